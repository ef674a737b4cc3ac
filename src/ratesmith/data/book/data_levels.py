"""Levels read off the data alone: the categories present, and a fine grid of round numeric edges."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import polars as pl

from ratesmith.config import Factor
from ratesmith.config.section import nearest
from ratesmith.data.book.levels import MISSING, OTHER, Bands, Categories, Levels, folded
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.errors import ConfigError

FINE_BANDS = 128  # enough for each year of age, or each step of a bonus scale, to have its own


def roundest(above: float, up_to: float) -> float:
    """The number in (above, up_to] that is shortest to write.

    >>> roundest(7930, 8120), roundest(24, 25), roundest(0.31, 0.38)
    (8000.0, 25.0, 0.35)
    """
    if above < 0 <= up_to:
        return 0.0
    top, largest = Decimal(repr(float(up_to))), math.ceil(math.log10(max(abs(above), abs(up_to))))
    for exponent in range(largest, largest - 17, -1):
        for step in (Decimal(1).scaleb(exponent), Decimal(5).scaleb(exponent - 1)):
            if (edge := float(math.floor(top / step) * step)) > above:
                return edge
    return float(up_to)


def fine_bands(rows: pl.DataFrame, factor: str, count: int = FINE_BANDS) -> Bands:
    """A band for each value if there are few, else about `count` bands of equal exposure with round edges."""
    present = rows[factor].is_not_null().to_numpy()
    values, inverse = np.unique(rows[factor].to_numpy()[present], return_inverse=True)
    if len(values) <= count:
        return Bands(factor, tuple(map(roundest, values[:-1], values[1:])))
    exposure = np.bincount(inverse, rows[EXPOSURE].to_numpy()[present])
    quantiles = np.searchsorted(np.cumsum(exposure), np.arange(1, count) / count * exposure.sum())
    # A common value, such as a default or a nil, often behaves unlike its neighbours: give it its own band.
    common = np.flatnonzero(exposure > 2 * exposure.sum() / count)
    marks = values[np.unique(np.clip([0, *quantiles, *common - 1, *common + 1], 0, len(values) - 1))]
    return Bands(factor, tuple(map(roundest, marks[:-1], marks[1:])))


def _natural_order(value: str) -> tuple[list[tuple[float, str]], str]:
    """Sorts `G2` before `G10`, and -2 before -1."""
    parts = re.findall(r"(^-?[0-9]{1,15}(?:\.[0-9]+)?|[0-9]{1,15})|([^0-9]+)", value)
    return [(float(number), "") if number else (math.inf, text) for number, text in parts], value


def categories_in(rows: pl.DataFrame, factor: str) -> Categories:
    values = set(rows[factor].drop_nulls().unique()) - {MISSING}
    return Categories.of(factor, sorted(values, key=_natural_order))


def categories_for(rows: pl.DataFrame, name: str, factor: Factor, also: Iterable[str] = ()) -> Categories:
    """A factor's categories: those in `rows` and in `also`, and any that its `order` or `fixed` lists."""
    found = categories_in(rows, name).groups
    if factor.order is None:
        spelt = {folded(level) for level in found}
        others = (level for level in also if folded(level) not in spelt)
        listed = {*found, *others, *(factor.fixed or ())} - {MISSING, OTHER}
        return Categories.of(name, sorted(listed, key=_natural_order))
    if strays := [value for value in found if value not in factor.order]:
        raise ConfigError(
            f"factors.{name}.order lacks {len(strays):,} of the data's levels (first: {strays[0]!r}). "
            "Add each in its place."
        )
    return Categories.of(name, [level for level in factor.order if level not in (MISSING, OTHER)])


def fine_levels(rows: pl.DataFrame, factor: str, count: int = FINE_BANDS) -> Levels:
    return fine_bands(rows, factor, count) if rows[factor].dtype.is_numeric() else categories_in(rows, factor)


def level_sums(levels: Levels, rows: pl.DataFrame, values: np.ndarray) -> np.ndarray:
    return np.bincount(levels.locate(rows[levels.factor]), values, len(levels))


def based(levels: Levels, rows: pl.DataFrame, base: str | None, *, required: bool = True) -> Levels:
    """`levels` with the named base, or else with the level that has most exposure as the base."""
    exposure = level_sums(levels, rows, rows[EXPOSURE].to_numpy())
    position = None if base is None else levels.find(base)
    if position is not None and exposure[position] > 0:
        return levels.with_base(position)
    if base is not None and required:
        present = [label for label, held in zip(levels.labels, exposure, strict=True) if held > 0]
        raise ConfigError(
            f"factors.{levels.factor}.base: no training row is at {base!r}. {nearest(base, present)} "
            "Or leave base out, to use the level with most exposure."
        )
    ordinary = exposure[: levels.missing]
    return levels.with_base(int((ordinary if ordinary.any() else exposure).argmax()))


def plain_levels(rows: pl.DataFrame, name: str, factor: Factor, bands: int = 10) -> Levels:
    """Levels that need no model: the categories, the given bands, or round bands of equal exposure."""
    if factor.edges is not None:
        return Bands(name, factor.edges)
    return fine_levels(rows, name, bands)


def middle_values(rows: pl.DataFrame, factors: Iterable[str]) -> pl.DataFrame:
    """One row: each factor's median, or for a category its commonest value."""
    return rows.select(
        pl.col(name).quantile(0.5) if rows[name].dtype.is_numeric() else pl.col(name).mode().sort().first()
        for name in factors
    )


def with_values(rows: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """`rows` with each column of the single row `values` set throughout."""
    return rows.with_columns(pl.lit(column[0], column.dtype).alias(column.name) for column in values)
