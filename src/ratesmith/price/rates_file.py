"""Read the table of rates or relativities that is in use today."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.config.section import fold_name, spell_level
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, folded
from ratesmith.errors import ConfigError
from ratesmith.model_id import PREMIUM, Measure
from ratesmith.price.frame import BASE, read_tariff_csv
from ratesmith.price.table import FactorTable, Rating

FEE = "(fee)"
_NUMBER = r"\s*(-?\d+(?:\.\d+)?)\s*"
_BELOW, _FROM = re.compile(rf"<{_NUMBER}"), re.compile(rf">={_NUMBER}|{_NUMBER}\+")
_INTERVAL = re.compile(rf"\[{_NUMBER},{_NUMBER}\)")
_RANGE = re.compile(rf"{_NUMBER}(?:(?:,|-|to){_NUMBER})?")


class _Band(NamedTuple):
    """A band as written. If it holds `upper` itself, `step` is one unit in that number's last place."""

    lower: float
    upper: float
    step: float
    label: str

    @property
    def end(self) -> float:
        """Where the next band should start."""
        return self.upper + self.step


def _band(factor: str, label: str) -> _Band:
    if match := _BELOW.fullmatch(label):
        return _Band(-np.inf, float(match[1]), 0, label)
    if match := _FROM.fullmatch(label):
        return _Band(float(match[1] or match[2]), np.inf, 0, label)
    if match := _INTERVAL.fullmatch(label):
        return _Band(float(match[1]), float(match[2]), 0, label)
    if match := _RANGE.fullmatch(label):
        last = match[2] or match[1]
        return _Band(float(match[1]), float(last), 10.0 ** -len(last.partition(".")[2]), label)
    if label == "all":
        return _Band(-np.inf, np.inf, 0, label)
    raise ConfigError(f"{factor} has the band {label!r}. Write bands like <22, 22-24, [22, 25) or 70+.")


def _check_cover(factor: str, bands: list[_Band], values: pl.Series) -> None:
    """Refuse a gap or an overlap between bands, and any of the book's `values` beyond the outer two."""
    remedy = "Make each band start where the one before it ends, as in <22, 22-24, [25, 70) and 70+."
    # In a measurement, 0-5 and 5-10 only touch. In whole numbers, they both claim the 5s.
    measured = (values % 1 != 0).any()
    for a, b in pairwise(bands):
        touch = measured and a.lower < a.upper == b.lower
        # Single values, such as excesses of 100 and 250, leave no gap unless a policy lies between them.
        apart = a.lower == a.upper < b.lower and not values.is_between(a.upper, b.lower, "none").any()
        if not (touch or apart or np.isclose(b.lower, a.end, rtol=1e-12, atol=1e-12)):
            fault = "a gap" if b.lower > a.end else "an overlap"
            raise ConfigError(f"{factor} has {fault} between {a.label!r} and {b.label!r}. {remedy}")
    if bands and (beyond := values.filter((values < bands[0].lower) | (values >= bands[-1].end))).len():
        raise ConfigError(
            f"{factor} has no band for {beyond[0]:g}. Add one, or leave the outer bands open, "
            "as in <22 and 70+."
        )


def _factor_table(factor: str, stated: dict[str, float], config: Config, book: pl.DataFrame) -> FactorTable:
    """A level that the file leaves out is NaN, so that rating a policy at it is noticed."""
    special = [stated.pop(name, np.nan) for name in (MISSING, OTHER)]
    if not config.factors[factor].numeric:
        return FactorTable((Categories.of(factor, list(stated)),), np.array([*stated.values(), *special]))
    bands = sorted(_band(factor, label) for label in stated)
    _check_cover(factor, bands, book[factor])
    axis = Bands(factor, tuple(band.lower for band in bands[1:]))
    values = [stated[band.label] for band in bands] or [np.nan]
    return FactorTable((axis,), np.array([*values, special[0]]))


def _filled(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows that are not wholly empty, or a ConfigError if one has a blank."""
    empty = pl.col("factor", "level", "relativity").is_null()
    rows = rows.with_row_index("line", 2).filter(~pl.all_horizontal(empty))
    rows = rows.remove(pl.col("factor").is_in([BASE, FEE]))
    for row in rows.iter_rows(named=True):
        if blank := [column for column, value in row.items() if value is None]:
            raise ConfigError(f"line {row['line']} has no {blank[0]}. Fill it in.")
    return rows


@dataclass(frozen=True, eq=False)
class RatesFile:
    """A ratesmith tariff.csv, or a long file of factor, level, relativity and optionally model."""

    path: Path
    key: str  # the setting that names it
    config: Config

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            raise ConfigError(f"{self.key}: {error}") from None

    def _cells(self, model: str) -> pl.DataFrame | None:
        """Its rows, which are of this `model` unless they say. None if it is a tariff.csv."""
        try:
            rows = pl.read_csv(self.path.read_bytes(), infer_schema=False)
            rows = rows.rename(lambda name: fold_name(name).replace("factorname", "factor"))
            if "factor 2" in rows.columns:
                return None
            rows = rows if "model" in rows.columns else rows.with_columns(model=pl.lit(model))
            return rows.select("model", "factor", "level", pl.col("relativity").cast(pl.Float64))
        except (OSError, pl.exceptions.PolarsError) as error:
            cause = str(error).splitlines()[0]
            raise ConfigError(
                f"cannot read {self.path}: {cause}. Give a UTF-8 CSV of factor, level, relativity."
            ) from None

    def _ratings(self, rows: pl.DataFrame, book: pl.DataFrame) -> dict[str, Rating]:
        rows = _filled(rows)
        self._require_factors(rows["factor"].unique().to_list())
        tables: dict[str, list[FactorTable]] = {}
        for (name, factor), cells in rows.group_by("model", "factor", maintain_order=True):
            levels = [spell_level(level) for level in cells["level"]]
            if twice := [level for level, count in Counter(map(folded, levels)).items() if count > 1]:
                raise ConfigError(f"{factor} lists {twice[0]!r} twice. Keep one.")
            stated = dict(zip(levels, cells["relativity"], strict=True))
            tables.setdefault(str(name), []).append(_factor_table(str(factor), stated, self.config, book))
        return {name: Rating(1.0, tuple(found)) for name, found in tables.items()}

    def _require_factors(self, names: list[str]) -> None:
        if unknown := sorted(set(names) - set(self.config.factors)):
            raise ConfigError(
                f"it rates on {listed(unknown)}, which `factors` lacks. Add them, as controls if they are "
                "not to be exported, or give what it predicts as a column."
            )

    def require_rated(self, rating: Rating, book: pl.DataFrame) -> None:
        """Refuse a rating that has no relativity for some row of `book`."""
        for table in rating.tables:
            with self._named():
                self._require_factors(list(table.factors))
            if (unrated := book.filter(~(table.look_up(book) > 0))).height:
                factor = table.factors[0]
                raise ConfigError(
                    f"{self.key} has no relativity above 0 for {factor} = {unrated[factor][0]}. "
                    f"Add a row for it, or for {OTHER} or {MISSING}."
                )

    def models(self, book: pl.DataFrame) -> dict[str, Rating]:
        """Each model's relativities. `book` holds the values that its bands must cover."""
        with self._named():
            rows = self._cells(Measure.FREQUENCY.value)
            return dict(read_tariff_csv(self.path).ratings) if rows is None else self._ratings(rows, book)

    def premium(self, book: pl.DataFrame) -> tuple[Rating, float]:
        """The rating and the fee of a table of premiums."""
        with self._named():
            rows = self._cells(PREMIUM)
            if rows is None or rows["model"].n_unique() > 1:
                raise ConfigError(
                    "it holds several models. Give one table of premiums, or use the live tariff."
                )
            if twice := [name for name in (BASE, FEE) if rows.filter(factor=name).height > 1]:
                raise ConfigError(
                    f"it has several rows for {twice[0]}. Keep one, and give what tells them apart as a "
                    "factor."
                )
            base, fee = (rows.filter(factor=name)["relativity"].sum() for name in (BASE, FEE))
            if not base > 0:
                raise ConfigError(f"it has no base rate. Add a row with the factor {BASE}.")
            tables = [table for rating in self._ratings(rows, book).values() for table in rating.tables]
        self.require_rated(rating := Rating(float(base), tuple(tables)), book)
        return rating, float(fee)
