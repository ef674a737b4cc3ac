"""The stored form of a price: the `tariff` table, one row for each cell."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, Levels
from ratesmith.data.book.peril_views import NOT_COVERED
from ratesmith.errors import DataError
from ratesmith.model_id import cover_factor
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.results import SCHEMAS
from ratesmith.spreadsheet import unescaped

BASE = "(base)"


class ListedLevel(NamedTuple):
    """One level as a table lists it. `position` is its place on the axis."""

    position: int
    level: str
    lower: float | None = None
    upper: float | None = None
    group: str | None = None


def listed_levels(axis: Levels) -> list[ListedLevel]:
    """Every band, or every value that the data spells, then `(missing)` and `(other)`."""
    if isinstance(axis, Bands):
        bands = [ListedLevel(i, axis.labels[i], *bounds) for i, bounds in enumerate(axis.bounds)]
        return [*bands, ListedLevel(axis.missing, MISSING)]
    members = sorted(axis.members.items(), key=lambda member: member[1])
    grouped = axis.grouped
    values = [ListedLevel(i, value, group=axis.groups[i] if grouped else None) for value, i in members]
    return [*values, ListedLevel(axis.missing, MISSING), ListedLevel(axis.other, OTHER)]


def _cells(table: FactorTable) -> Iterator[dict[str, Any]]:
    one_way = len(table.axes) == 1
    for cell in product(*map(listed_levels, table.axes)):
        relativity = float(table.relativities[tuple(listed.position for listed in cell)])
        if not one_way and relativity == 1 and any(listed.level in (MISSING, OTHER) for listed in cell):
            continue
        row: dict[str, Any] = {
            "relativity": relativity,
            "is_base": one_way and cell[0].position == table.axes[0].base,
        }
        for suffix, axis, listed in zip(("", "_2"), table.axes, cell, strict=False):
            names = ("factor", "level", "lower", "upper", "level_group")
            row |= {name + suffix: v for name, v in zip(names, (axis.factor, *listed[1:]), strict=True)}
        yield row


def tariff_to_frame(tariff: Tariff | Price) -> pl.DataFrame:
    rows: list[dict[str, Any]] = []
    for model, rating in tariff.ratings.items():
        base = {"factor": BASE, "level": BASE, "relativity": rating.base_rate, "is_base": False}
        cells = [base, *(cell for table in rating.tables for cell in _cells(table))]
        rows += [{"model": model, **cell} for cell in cells]
    frame = pl.DataFrame(rows, schema=SCHEMAS["tariff"])
    return frame.with_columns(position=pl.int_range(frame.height, dtype=pl.Int64))


def _read_axis(cells: pl.DataFrame, suffix: str, numeric: Mapping[str, bool]) -> tuple[Levels, np.ndarray]:
    """The axis that a table's rows describe, and each row's position on it."""
    factor, level = cells[f"factor{suffix}"][0], cells[f"level{suffix}"]
    if numeric[factor]:
        lower, upper = cells[f"lower{suffix}"], cells[f"upper{suffix}"]
        bands = Bands(factor, tuple(sorted({*lower.drop_nulls(), *upper.drop_nulls()}))).labelled_like(level)
        positions = bands.locate(lower.fill_null(-np.inf))
        return bands, np.where((level == MISSING).fill_null(False).to_numpy(), bands.missing, positions)
    pairs = zip(level, cells[f"level_group{suffix}"], strict=True)
    group_of = {value: group or value for value, group in pairs if value not in (MISSING, OTHER)}
    groups = {group: i for i, group in enumerate(dict.fromkeys(group_of.values()))}
    categories = Categories(factor, tuple(groups), {v: groups[group] for v, group in group_of.items()})
    return categories, categories.locate(level)


def _read_table(cells: pl.DataFrame, numeric: Mapping[str, bool]) -> FactorTable:
    suffixes = ("",) if cells["factor_2"][0] is None else ("", "_2")
    axes, positions = zip(*(_read_axis(cells, suffix, numeric) for suffix in suffixes), strict=True)
    relativities = np.full([len(axis) for axis in axes], np.nan if len(axes) == 1 else 1.0)
    stated = cells["relativity"].to_numpy()
    relativities[positions] = stated
    name = f"The {cells['model'][0]} table of {' x '.join(axis.factor for axis in axes)}"
    if not np.array_equal(relativities[positions], stated):
        raise DataError(f"{name} gives one level or zone two relativities. Keep one.")
    if np.isnan(relativities).any():
        absent = axes[0].labels[int(np.isnan(relativities).argmax())]
        raise DataError(f"{name} has no row for {absent}. Restore the row, or the whole file.")
    if len(axes) == 1:
        axes = (axes[0].with_base(positions[0][cells["is_base"].fill_null(False).arg_max() or 0]),)
    return FactorTable(axes, relativities)


def ratings_from_frame(frame: pl.DataFrame) -> dict[str, Rating]:
    """Each model's Rating in a table of cells. Row order is free, and extra columns are ignored."""
    if absent := [name for name in ("model", "factor", "level", "relativity") if name not in frame.columns]:
        raise DataError(f"The tariff table lacks {', '.join(absent)}. Use one that ratesmith wrote.")
    frame = frame.select(
        (pl.col(name) if name in frame.columns else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in SCHEMAS["tariff"].items()
    ).sort("position", maintain_order=True)
    is_free = (pl.col("relativity") == 0) & (pl.col("level") == NOT_COVERED)
    is_free &= pl.col("factor").str.ends_with(cover_factor(""))
    usable = (pl.col("relativity").is_finite() & ((pl.col("relativity") > 0) | is_free)).fill_null(False)
    if (bad := frame.filter(~usable)).height:
        raise DataError(
            f"The tariff gives {bad['factor'][0]} {bad['level'][0]} a relativity of {bad['relativity'][0]}. "
            "Every relativity must be a number above 0: correct it, or restore the file."
        )
    # A numeric factor has bounds, or a single band and so no use for an (other) row.
    one_way = frame.filter(pl.col("factor_2").is_null()).group_by("factor")
    bounded = (pl.col("lower").is_not_null() | pl.col("upper").is_not_null()).any()
    numeric = dict(one_way.agg(bounded | pl.col("level").is_in(["all", MISSING]).all()).iter_rows())
    ratings = {}
    for (model,), rows in frame.group_by("model", maintain_order=True):
        base = rows.filter(pl.col("factor") == BASE)
        if base.height != 1:
            raise DataError(f"The {model} tariff has {base.height} rows for {BASE}. It needs exactly one.")
        tables = rows.filter(pl.col("factor") != BASE).partition_by("factor", "factor_2")
        ratings[str(model)] = Rating(base["relativity"][0], tuple(_read_table(t, numeric) for t in tables))
    if not ratings:
        raise DataError("The tariff table is empty. Use one that ratesmith wrote.")
    return ratings


def price_from_frame(frame: pl.DataFrame, covers: Collection[str] = ()) -> Price:
    """Rebuild a Price from the table `tariff`. `covers` names the tables that are its covers."""
    try:
        return Price.read(ratings_from_frame(frame), covers)
    except ValueError as error:
        raise DataError(f"In the tariff table, {error}. Use one that ratesmith wrote.") from None


def read_tariff_csv(path: Path, covers: Collection[str] = (), *, is_escaped: bool = True) -> Price:
    """Open a `tariff.csv`, keeping every level as the text that it is."""
    try:
        frame = pl.read_csv(path.read_bytes(), infer_schema=False)
        if "is_base" in frame.columns:
            frame = frame.with_columns(pl.col("is_base").str.to_lowercase() == "true")
        return price_from_frame(unescaped(frame) if is_escaped else frame, covers)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"Cannot read {path}: {cause}. Give a tariff.csv that ratesmith wrote.") from None
