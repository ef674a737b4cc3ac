"""Periods of experience: years, quarters or months."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from enum import StrEnum

import polars as pl

from ratesmith.book.rows import PERIOD
from ratesmith.config import Config


class Grain(StrEnum):
    """The length of a book's periods."""

    YEAR = "year"
    QUARTER = "quarter"
    MONTH = "month"

    @property
    def per_year(self) -> int:
        return {Grain.YEAR: 1, Grain.QUARTER: 4, Grain.MONTH: 12}[self]


@dataclass(frozen=True, order=True)
class Period:
    """One period. `ordinal` counts periods from the start of year 0, and is what a prepared book holds.

    >>> [Period(grain, 2022 * grain.per_year + grain.per_year - 1).label for grain in Grain]
    ['2022', '2022Q4', '2022-12']
    >>> Period(Grain.YEAR, 2022).midpoint
    datetime.date(2022, 7, 2)
    """

    grain: Grain
    ordinal: int

    @property
    def label(self) -> str:
        year, part = divmod(self.ordinal, self.grain.per_year)
        suffix = {Grain.YEAR: "", Grain.QUARTER: f"Q{part + 1}", Grain.MONTH: f"-{part + 1:02}"}
        return f"{year}{suffix[self.grain]}"

    @property
    def first_day(self) -> date:
        year, part = divmod(self.ordinal, self.grain.per_year)
        return date(year, 1 + part * 12 // self.grain.per_year, 1)

    @property
    def midpoint(self) -> date:
        """The day halfway through the period, which is the average date of its losses."""
        following = Period(self.grain, self.ordinal + 1)
        return self.first_day + (following.first_day - self.first_day) / 2


Periods = tuple[Period, ...]
"""Periods in order, oldest first."""


def grain_of(config: Config) -> Grain:
    """The length of the periods of a book that was prepared under `config`."""
    return Grain.YEAR


def periods_in(rows: pl.DataFrame, grain: Grain) -> Periods:
    """The periods that have rows. A book with no period column has one."""
    return tuple(Period(grain, ordinal) for ordinal in sorted(rows[PERIOD].unique()))


def is_in(periods: Sequence[Period]) -> pl.Expr:
    """Whether a prepared row belongs to one of `periods`."""
    return pl.col(PERIOD).is_in([period.ordinal for period in periods])


def span(periods: Sequence[Period]) -> str:
    """The first and last of `periods`, as a label.

    >>> span([Period(Grain.YEAR, 2019), Period(Grain.YEAR, 2022)])
    '2019-2022'
    """
    first, last = periods[0], periods[-1]
    between = "-" if first.grain is Grain.YEAR else " to "
    return first.label if first == last else f"{first.label}{between}{last.label}"
