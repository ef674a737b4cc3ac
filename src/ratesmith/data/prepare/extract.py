"""How far an extract runs: the days on which its cover began and ended, and its claims fell and moved."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, partial

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.periods import DATED_YEARS, first_day_of, grain_of
from ratesmith.data.book.rows import Book, Sums
from ratesmith.data.prepare.claims import ClaimsTable
from ratesmith.data.prepare.columns import TypedColumns

# These are judgements. A table that is kept up has about 5% of its rows in its last three months.
_LATELY, _LEAST_LATELY = 92, 0.002
_TWO_YEARS = 732  # days that hold every season, and the wait between two yearly valuations


@dataclass(frozen=True, eq=False)
class Days:
    """The number of rows that have each date in one column."""

    counts: Counter[date]

    @cached_property
    def _ordinals(self) -> np.ndarray:
        """Each day in order, up to the last that has others around it. A lone date far ahead is a slip."""
        days = sorted(self.counts)
        ordinals = np.array([day.toordinal() for day in days])
        so_far = np.cumsum([0, *(self.counts[day] for day in days)])
        lately = so_far[1:] - so_far[np.searchsorted(ordinals, ordinals - _LATELY, "right")]
        return ordinals[: np.flatnonzero(lately >= _LEAST_LATELY * so_far[-1]).max(initial=0) + 1]

    @property
    def last(self) -> date:
        return date.fromordinal(int(self._ordinals[-1]))

    @property
    def longest_wait(self) -> timedelta:
        """From one date to the next, in the last two years."""
        recent = self._ordinals[self._ordinals > self._ordinals[-1] - _TWO_YEARS]
        return timedelta(int(np.diff(recent).max(initial=0)))


def _tally(columns: pl.DataFrame) -> Sums:
    """The `len` for each other column and day. What cannot be read is left for preparation to report."""
    days = columns.unpivot(index="len").drop_nulls().group_by("variable", "value").agg(pl.sum("len"))
    return {(name, day): count for name, day, count in days.rows()}


def _counted(columns: dict[str, pl.Series]) -> pl.DataFrame:
    return pl.DataFrame(columns).group_by(list(columns)).len()


def _cover_days(rows: pl.DataFrame, config: Config, today: date) -> Sums:
    """Of the terms, or else of the periods. Cover that has not begun is no part of the extract yet."""
    typed, roles, grain = TypedColumns(rows, config.derived, config.data), config.columns, grain_of(config)
    if roles.start_date and roles.end_date:
        cover = _counted({"starts": typed.date(roles.start_date), "ends": typed.date(roles.end_date)})
    else:
        period, offset = pl.col("period"), f"{config.projection.period_offset or 0}mo"
        periods = _counted({"period": typed.period(str(roles.period))})
        periods = periods.filter((period // grain.per_year).is_between(DATED_YEARS[0], DATED_YEARS[-1]))
        start, following = (first_day_of(period + step, grain).dt.offset_by(offset) for step in (0, 1))
        cover = periods.select("len", starts=start, ends=following - timedelta(1))
    begun = cover.filter(pl.col("starts") <= today)
    return _tally(begun.with_columns(pl.col("ends").fill_null(today).clip(upper_bound=today)))


def _claim_days(rows: pl.DataFrame, config: Config) -> Sums:
    typed = TypedColumns(rows, ClaimsTable.of(config, rows.columns).derived, config.data)
    names = {"booked": config.data.claims.as_at, "lost": config.data.claims.loss_date}
    return _tally(_counted({kind: typed.moment(name) for kind, name in names.items() if name}))


@dataclass(frozen=True, eq=False)
class Extract:
    """The dates in the source tables. Each is None where the tables have none."""

    today: date
    starts: Days | None = None
    ends: Days | None = None  # cover that is still running counts as ending today
    lost: Days | None = None
    booked: Days | None = None

    @classmethod
    def of(cls, config: Config, policies: Book, claims: Book | None) -> Extract:
        """In one pass over each table."""
        today = datetime.now(UTC).date()
        totals = policies.total(partial(_cover_days, config=config, today=today))
        if claims and (config.data.claims.as_at or config.data.claims.loss_date):
            totals |= claims.total(partial(_claim_days, config=config))
        counts = defaultdict[str, Counter[date]](Counter)
        for (name, day), count in totals.items():
            counts[name][day] = count
        return cls(today, **{name: Days(each) for name, each in counts.items()})

    @property
    def is_running(self) -> bool:
        """Whether any of its cover has yet to end."""
        return bool(self.ends and self.today in self.ends.counts)

    @property
    def running_starts(self) -> Days | None:
        """The `starts`, if more than a few strays of its cover have yet to end."""
        return self.starts if self.ends and self.ends.last == self.today else None
