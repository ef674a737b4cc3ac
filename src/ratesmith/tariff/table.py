"""The Tariff, and the one definition of how it rates a policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.errors import DataError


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


@dataclass(frozen=True, eq=False)
class Tariff:
    """The whole price: a Rating for `frequency`, and for `severity` and `pure_premium` where modelled."""

    ratings: Mapping[str, Rating]

    @property
    def levels(self) -> dict[str, Levels]:
        """The bands or categories, with the base level, of each rated factor. All models share them."""
        first = next(iter(self.ratings.values()))
        return {factor: table.axes[0] for factor, table in first.main.items()}

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One column of rates per model, in row order, for rows whose factors are derived and typed."""
        if absent := [factor for factor in self.levels if factor not in rows.columns]:
            raise DataError(f"The rows to rate lack {', '.join(absent)}. Add a column for every factor.")
        located = Located(rows)
        return pl.DataFrame({model: rating.rate(rows, located) for model, rating in self.ratings.items()})
