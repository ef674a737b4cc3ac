"""The Tariff, and the one definition of how it rates a policy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.errors import DataError
from ratesmith.experience.measures import Measure


@dataclass(frozen=True, eq=False)
class Located:
    """Each row's position on an axis, found once however many tables share that axis."""

    rows: pl.DataFrame
    _found: list[tuple[Levels, np.ndarray]] = field(default_factory=list)

    def __call__(self, axis: Levels) -> np.ndarray:
        for known, positions in self._found:
            if known == axis:
                return positions
        self._found.append((axis, axis.locate(self.rows[axis.factor]).astype(np.intp)))
        return self._found[-1][1]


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


@dataclass(frozen=True, eq=False)
class Tariff:
    """The whole price: a Rating for `frequency`, and for `severity` and `pure_premium` where modelled.

    With perils, each has those three under its own name, and `pure_premium` is their sum, with no Rating.
    """

    ratings: Mapping[str, Rating]

    @property
    def perils(self) -> list[str]:
        """The perils whose prices are added up. Empty for a tariff that is one product."""
        ending = f"_{Measure.PURE_PREMIUM}"
        return [model.removesuffix(ending) for model in self.ratings if model.endswith(ending)]

    @property
    def summed(self) -> list[str]:
        """The models that add up to `pure_premium`, if it is a sum."""
        return [model_name(peril, Measure.PURE_PREMIUM) for peril in self.perils]

    @property
    def models(self) -> list[str]:
        """The columns that `rate` gives."""
        return [*self.ratings, *[Measure.PURE_PREMIUM.value] * bool(self.perils)]

    def of_peril(self, peril: str) -> Tariff:
        """One peril's tariff, for a policy that has its cover, with plain names for its models."""
        if peril == UNNAMED:
            return self
        own = {measure.value: self.ratings[model_name(peril, measure)] for measure in Measure}
        # A cover's table is told by its 0, since a book may have an ordinary factor of the same name.
        return Tariff(
            {m: replace(r, tables=tuple(t for t in r.tables if t.relativities.all())) for m, r in own.items()}
        )

    @cached_property
    def levels(self) -> dict[str, Levels]:
        """The bands or categories, with the base level, of each factor that any model rates.

        Perils may each have zones of their own, and then such a factor is given value by value.
        """
        axes: dict[str, list[Levels]] = {}
        for rating in self.ratings.values():
            for factor, table in rating.main.items():
                axes.setdefault(factor, []).append(table.axes[0])
        return {factor: _finest(found) if self.perils else found[0] for factor, found in axes.items()}

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One column of rates per model, in row order, for rows whose factors are derived and typed."""
        if absent := [factor for factor in self.levels if factor not in rows.columns]:
            raise DataError(f"The rows to rate lack {', '.join(absent)}. Add a column for every factor.")
        located = Located(rows)
        rates = {model: rating.rate(rows, located) for model, rating in self.ratings.items()}
        if self.perils:
            rates[Measure.PURE_PREMIUM.value] = np.sum([rates[model] for model in self.summed], axis=0)
        return pl.DataFrame(rates)
