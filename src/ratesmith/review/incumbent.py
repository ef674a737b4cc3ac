"""The model in use today, as a rival on the scorecard."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.book.levels import MISSING, OTHER, Bands, Categories, Levels
from ratesmith.book.rows import INCUMBENT
from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.config.section import fold_name, spell_level
from ratesmith.errors import ConfigError, DataError
from ratesmith.experience.measures import Measure
from ratesmith.experience.targets import Peril
from ratesmith.review.scorecard import Predictor
from ratesmith.tariff.assemble import balanced
from ratesmith.tariff.frame import BASE, read_tariff_csv
from ratesmith.tariff.table import FactorTable, Rating

_KEY = "review.incumbent.table"
_LOWER_EDGE = re.compile(r"(?:\[|>=)?\s*(-?\d+(?:\.\d+)?)\s*(?:\+|(?:,|-|to)\s*-?\d+(?:\.\d+)?\)?)?")


@dataclass(frozen=True)
class _Column:
    name: str

    def __call__(self, rows: pl.DataFrame) -> np.ndarray:
        return rows[self.name].to_numpy()


def _lower_edge(factor: str, level: str) -> float:
    if level.startswith("<") and not level.startswith("<="):
        return -np.inf
    if match := _LOWER_EDGE.fullmatch(level):
        return float(match[1])
    raise ConfigError(
        f"{_KEY}: {factor} has the band {level!r}. Write bands like <22, 22-24, [22, 25) or 70+."
    )


def _factor_table(factor: str, stated: dict[str, float], config: Config) -> FactorTable:
    """A level that the file leaves out is NaN, so that rating a policy at it is noticed."""
    special = [stated.pop(name, np.nan) for name in (MISSING, OTHER)]
    if not config.factors[factor].numeric:
        return FactorTable(
            (Categories.of(factor, [*map(spell_level, stated)]),), np.array([*stated.values(), *special])
        )
    edges, values = zip(
        *sorted((_lower_edge(factor, level), value) for level, value in stated.items()), strict=True
    )
    axis: Levels = Bands(factor, edges[1:])
    return FactorTable((axis,), np.array([*values, special[0]]))


def _read_table(path: Path, config: Config) -> dict[str, Rating]:
    """A ratesmith tariff.csv, or a long file of factor, level, relativity and optionally model."""
    try:
        rows = pl.read_csv(path.read_bytes(), infer_schema=False)
        rows = rows.rename(lambda name: fold_name(name).replace("factorname", "factor"))
        if "factor 2" in rows.columns:
            return dict(read_tariff_csv(path).ratings)
        model = pl.col("model") if "model" in rows.columns else pl.lit(Measure.FREQUENCY.value)
        rows = rows.select(model.alias("model"), "factor", "level", pl.col("relativity").cast(pl.Float64))
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(
            f"{_KEY}: cannot read {path}: {cause}. Give a UTF-8 CSV of factor, level, relativity."
        ) from None
    rows = rows.drop_nulls().filter(pl.col("factor") != BASE)
    _require_factors(rows["factor"].unique().to_list(), config)
    tables: dict[str, list[FactorTable]] = {}
    for (name, factor), cells in rows.group_by("model", "factor", maintain_order=True):
        stated = dict(cells.select("level", "relativity").iter_rows())
        tables.setdefault(str(name), []).append(_factor_table(str(factor), stated, config))
    return {name: Rating(1.0, tuple(found)) for name, found in tables.items()}


def _require_factors(names: list[str], config: Config) -> None:
    if unknown := sorted(set(names) - set(config.factors)):
        raise ConfigError(
            f"{_KEY} rates on {listed(unknown)}, which `factors` lacks. Add them, as controls if they are "
            "not to be exported, or give the incumbent's predictions as a column."
        )


def incumbents(config: Config, book: pl.DataFrame, train: pl.DataFrame, peril: Peril) -> dict[str, Predictor]:
    """The incumbent's predictor for each model that it has, checked against every row of `book`.

    A table is balanced to `train`, as its rivals are. A column of predictions is taken as it stands.
    """
    targets = {target.name: target for target in peril.targets}
    if config.review.incumbent.table is None:
        found = {model: INCUMBENT[model] for model in targets if INCUMBENT[model] in book.columns}
        for model, column in found.items():
            if bad := book.height - (book[column] > 0).sum():
                raise DataError(f"review.incumbent.{model}: {bad:,} rows have no rate above 0. Fill them in.")
        return {model: _Column(column) for model, column in found.items()}
    ratings = {
        m: r for m, r in _read_table(Path(config.review.incumbent.table), config).items() if m in targets
    }
    if not ratings:
        raise ConfigError(f"{_KEY} has no rows for {' or '.join(targets)}. Check its `model` column.")
    for table in (table for rating in ratings.values() for table in rating.tables):
        _require_factors(list(table.factors), config)
        if (unrated := book.filter(~(table.look_up(book) > 0))).height:
            factor = table.factors[0]
            raise ConfigError(
                f"{_KEY} has no relativity above 0 for {factor} = {unrated[factor][0]}. "
                f"Add a row for it, or for {OTHER} or {MISSING}."
            )
    return {
        model: balanced(rating, targets[model].experience(train)).rate for model, rating in ratings.items()
    }
