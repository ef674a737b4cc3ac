"""The Tariff, and the one definition of how it rates a policy."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Bands, Categories, Levels, Located, parent_positions
from ratesmith.errors import DataError
from ratesmith.model_id import price_among


@dataclass(frozen=True, eq=False)
class FactorTable:
    """Relativities over the levels of one factor, or of two. The array has one dimension per axis."""

    axes: tuple[Levels, ...]
    relativities: np.ndarray

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(axis.factor for axis in self.axes)

    def look_up(self, rows: pl.DataFrame, located: Located | None = None) -> np.ndarray:
        return self.relativities[tuple(map(located or Located(rows), self.axes))]

    def read_on(self, axes: Sequence[Levels]) -> np.ndarray:
        """The relativities at each level of `axes`, which are as fine as its own."""
        return self.relativities[np.ix_(*map(parent_positions, axes, self.axes))]


@dataclass(frozen=True, eq=False)
class Rating:
    """One model's price: the base rate times one relativity from each table."""

    base_rate: float
    tables: tuple[FactorTable, ...]

    @property
    def main(self) -> dict[str, FactorTable]:
        """The one-way tables, by factor."""
        return {table.factors[0]: table for table in self.tables if len(table.axes) == 1}

    @property
    def two_way(self) -> list[FactorTable]:
        return [table for table in self.tables if len(table.axes) == 2]

    def rate(self, rows: pl.DataFrame, located: Located | None = None) -> np.ndarray:
        rates, located = np.full(rows.height, self.base_rate), located or Located(rows)
        for table in self.tables:
            rates *= table.look_up(rows, located)
        return rates

    def scaled(self, by: float) -> Self:
        return replace(self, base_rate=float(self.base_rate * by))

    def without(self, factors: Collection[str]) -> Self:
        """This rating, less every table that has one of `factors`."""
        return replace(self, tables=tuple(t for t in self.tables if set(t.factors).isdisjoint(factors)))


def _finest(axes: Sequence[Levels]) -> Levels:
    """Levels on which each of `axes` can be read, with a base that lies in as many of theirs as it can."""
    first = axes[0]
    if all(axis.with_base(first.base) == first for axis in axes):
        return first
    finest: Levels
    if isinstance(first, Bands):
        finest = first.with_edges(sorted({edge for a in axes if isinstance(a, Bands) for edge in a.edges}))
    else:
        values = (
            v for a in axes if isinstance(a, Categories) for v in sorted(a.members, key=a.members.__getitem__)
        )
        finest = Categories.of(first.factor, list(dict.fromkeys(values)))
    return finest.with_base(int(np.argmax(sum(parent_positions(finest, a) == a.base for a in axes))))


def shared_levels(ratings: Iterable[Rating]) -> dict[str, Levels]:
    """Each factor's levels. Where the ratings group its values differently, it is given value by value."""
    axes: dict[str, list[Levels]] = {}
    for rating in ratings:
        for factor, table in rating.main.items():
            axes.setdefault(factor, []).append(table.axes[0])
    return {factor: _finest(found) for factor, found in axes.items()}


@dataclass(frozen=True, eq=False)
class Tariff:
    """One peril's tables: a Rating for `frequency`, and for `severity` and `pure_premium` where modelled."""

    ratings: Mapping[str, Rating]

    @property
    def price(self) -> Rating:
        """The pure premium if there is one, and else frequency."""
        return self.ratings[price_among(self.ratings)]

    @cached_property
    def levels(self) -> dict[str, Levels]:
        """The bands or categories, with the base level, of each factor that any model rates."""
        return shared_levels(self.ratings.values())

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One column of rates per model, in row order, for rows whose factors are derived and typed."""
        return rate_each(self.ratings, rows)


def rate_each(
    ratings: Mapping[str, Rating], rows: pl.DataFrame, located: Located | None = None
) -> pl.DataFrame:
    """A column of rates for each of `ratings`. Raises DataError if `rows` lack a factor."""
    factors = dict.fromkeys(factor for rating in ratings.values() for factor in rating.main)
    if absent := [factor for factor in factors if factor not in rows.columns]:
        raise DataError(f"The rows to rate lack {', '.join(absent)}. Add a column for every factor.")
    located = located or Located(rows)
    return pl.DataFrame({model: rating.rate(rows, located) for model, rating in ratings.items()})


def rebased(rating: Rating, bases: Mapping[str, int] | None = None) -> Rating:
    """The same prices, with every base level at 1. `bases` gives any factor another position as its base."""
    tables, multiplier = [], 1.0
    for table in rating.tables:
        if len(table.axes) == 1:
            axis = table.axes[0]
            axis = axis.with_base(bases[axis.factor]) if bases and axis.factor in bases else axis
            multiplier *= table.relativities[axis.base]
            tables.append(FactorTable((axis,), table.relativities / table.relativities[axis.base]))
        else:
            tables.append(table)
    return Rating(float(rating.base_rate * multiplier), tuple(tables))


def unreadable(levels: Mapping[str, Levels], rows: pl.DataFrame) -> list[str]:
    """The factors of an earlier tariff that `rows` lack, or have as another type."""
    is_numeric = {name: dtype.is_numeric() for name, dtype in rows.schema.items()}
    return [name for name, axis in levels.items() if is_numeric.get(name) != isinstance(axis, Bands)]
