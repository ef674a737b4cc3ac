"""Periods of experience: years, quarters or months."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from enum import StrEnum

import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import months_of, sources
from ratesmith.config.projection import months_after
from ratesmith.config.section import fold_name
from ratesmith.data.book.rows import PERIOD

DATED_YEARS = range(1900, 2200)  # outside them, a period is a count and no date
DAYS_IN_A_YEAR = 365.25


class Grain(StrEnum):
    """The length of a book's periods."""

    YEAR = "year"
    QUARTER = "quarter"
    MONTH = "month"

    @property
    def per_year(self) -> int:
        return {Grain.YEAR: 1, Grain.QUARTER: 4, Grain.MONTH: 12}[self]

    @property
    def months(self) -> int:
        return 12 // self.per_year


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
    return Grain(config.data.period_length)


def tells_the_time(name: str, config: Config) -> bool:
    """Whether a column is computed from nothing but the period, or the dates of the term."""
    roles, derived = config.columns, config.derived
    clocks = [role for role in (roles.period, roles.start_date, roles.end_date) if role]
    known = {fold_name(source) for clock in clocks for source in sources(clock, derived)}
    return known.issuperset(map(fold_name, sources(name, derived)))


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


def ordinal_of(day: pl.Expr, grain: Grain) -> pl.Expr:
    """The ordinal of the period that holds each day."""
    return (12 * day.dt.year().cast(pl.Int64) + day.dt.month() - 1) // grain.months


def first_day_of(ordinal: pl.Expr, grain: Grain) -> pl.Expr:
    month = ordinal * grain.months
    return pl.date(month // 12, month % 12 + 1, 1)


def last_day_of(period: int | str | None, config: Config, more_periods: int = 0) -> date | None:
    """That of the period with this label, or of a later one. It is None if the label is no date."""
    if period is None or months_of(period)[1] // 12 not in DATED_YEARS:
        return None
    month = months_of(period)[1] + 1 + more_periods * grain_of(config).months
    following = date(month // 12, month % 12 + 1, 1)
    return months_after(following, config.projection.period_offset or 0) - timedelta(1)
