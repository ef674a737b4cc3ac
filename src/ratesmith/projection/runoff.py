"""What development is measured on: when each period's cover fell, and how its claims have moved since.

Months end on the same day as the valuation, so every diagonal of a triangle is a whole number of periods
before it, and each period is compared with earlier ones at exactly the same age.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, partial

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.projection import months_after
from ratesmith.data.book.periods import DATED_YEARS, Periods, first_day_of, grain_of, periods_in
from ratesmith.data.book.rows import (
    CLAIMS,
    EXPOSURE,
    HISTORY,
    INCURRED,
    LOST_ON,
    MOVED_ON,
    PERIOD,
    Book,
    Sums,
)
from ratesmith.data.book.targets import is_counted
from ratesmith.data.prepare.terms import DAYS
from ratesmith.data.prepare.working_columns import END, START
from ratesmith.errors import DataError

ROW = "_row"  # UInt32: the position, among the rows with claims, of the row that a movement belongs to
UNDATED_FROM = 2000  # years that are only counted, as 1, 2 and 3, are shown from this one
NEARLY_WHOLE = 0.9  # of a period. A judgement
_EPOCH = date(1970, 1, 1)  # from which Polars counts days


def sums_by_cell(positions: Sequence[np.ndarray], values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values` added up in an array of `shape`. `positions` gives each one's place on every axis."""
    return np.bincount(np.ravel_multi_index(positions, shape), values, math.prod(shape)).reshape(shape)


def _with_terms(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """`rows` with START and END. A row with no term is on cover through its period, up to the valuation."""
    if config.columns.has_terms:
        return rows
    settings, grain = config.projection, grain_of(config)
    period = pl.col(PERIOD) + pl.when(pl.col(PERIOD) < 1000).then(UNDATED_FROM).otherwise(0)
    start, following = (
        first_day_of(period + step, grain).dt.offset_by(f"{settings.period_offset or 0}mo") for step in (0, 1)
    )
    end = (following - timedelta(1)).clip(upper_bound=settings.valued_at).clip(lower_bound=start)
    return rows.with_columns(start.alias(START), end.alias(END))


def _summarise(rows: pl.DataFrame, config: Config) -> Sums:
    """One batch's part of each of a Runoff's tables. They are in lists, which batches join."""
    periods = periods_in(rows, grain_of(config))
    strays = [p for p in periods if p.ordinal // p.grain.per_year not in DATED_YEARS]
    if strays and (config.projection.to or config.projection.valued_at):
        raise DataError(
            f"A projection with dates needs to know when each period was, and {strays[0].label} is not a "
            "date. Give columns.period as calendar years, quarters or months."
        )
    money = [name for name in (EXPOSURE, CLAIMS, INCURRED) if name in rows.columns]
    terms = _with_terms(rows, config).group_by(PERIOD, START, END).agg(pl.col(EXPOSURE).sum())
    daily = pl.col(EXPOSURE) / DAYS
    steps = pl.concat(
        terms.select(PERIOD, day=day, step=step)
        for day, step in ((pl.col(START), daily), (pl.col(END) + timedelta(1), -daily))
    )
    totals = {
        "sums": [rows.group_by(PERIOD).agg(pl.col(money).sum(), n_rows=pl.len())],
        "counted": [pl.DataFrame({"counted": is_counted(rows, config)})],
        "steps": [steps.group_by(PERIOD, "day").sum()],
    }
    if MOVED_ON in rows.columns:
        moved = rows.filter(pl.col(MOVED_ON).list.len() > 0)
        totals["claimed"] = [moved.select(PERIOD, EXPOSURE, *HISTORY, *config.rated_factors)]
    return totals


def _by_day(steps: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each day from a period's first to its last, and the exposure on it."""
    days = steps["day"].to_physical().to_numpy()
    exposure = np.bincount(days - days.min(), steps["step"].to_numpy()).cumsum()[:-1]
    return np.arange(days.min(), days.max()), exposure.clip(0)


@dataclass(frozen=True, eq=False)
class Runoff:
    """A peril's periods, oldest first. Every array has a row for each."""

    periods: Periods
    sums: pl.DataFrame  # n_rows, and the EXPOSURE, CLAIMS and any INCURRED, as reported
    daily: tuple[tuple[np.ndarray, np.ndarray], ...]  # the days on cover, and each one's exposure
    claimed: pl.DataFrame  # the rows that have a HISTORY; none if the book keeps none
    valued_at: date
    is_counted: bool  # whether the book has claim counts

    @classmethod
    def of(cls, book: Book, config: Config) -> Runoff:
        """Gather it in one pass. With no date of valuation, the last date that the book holds is taken."""
        totals = book.total(partial(_summarise, config=config))
        parts = {name: pl.concat(batches) for name, batches in totals.items()}
        if not parts:
            raise DataError("The book has no rows to model. Check the source, and any filters under `data`.")
        sums = parts["sums"].group_by(PERIOD).sum().sort(PERIOD)
        daily = tuple(_by_day(parts["steps"].filter(pl.col(PERIOD) == period)) for period in sums[PERIOD])
        claimed = parts.get("claimed", pl.DataFrame())
        booked = claimed.select(pl.col(MOVED_ON).list.max().max()).item() if claimed.height else None
        valued_at = config.projection.valued_at or booked or _day(max(days[-1] for days, _ in daily))
        periods = periods_in(sums, grain_of(config))
        return cls(periods, sums, daily, claimed, valued_at, parts["counted"][0, 0])

    @property
    def ordinals(self) -> list[int]:
        return [period.ordinal for period in self.periods]

    @property
    def step(self) -> int:
        """The months in a period."""
        return self.periods[0].grain.months

    @cached_property
    def loss_dates(self) -> list[date]:
        """Each period's average date of loss, if losses fall evenly on its cover."""
        # A year's average is a whole day or a half. The quarter keeps rounding errors from moving it.
        return [_day(np.average(days, weights=exposure) + 0.25) for days, exposure in self.daily]

    @cached_property
    def _month_ends(self) -> np.ndarray:
        """The days on which months end, back to before the first cover. The last is the valuation."""
        count = (self.valued_at - _day(min(days[0] for days, _ in self.daily))).days // 28 + 2
        return np.array([(months_after(self.valued_at, -n) - _EPOCH).days for n in range(count, -1, -1)])

    def months_back(self, days: np.ndarray) -> np.ndarray:
        """The whole months from each day to the valuation."""
        return (len(self._month_ends) - 1 - np.searchsorted(self._month_ends, days)).clip(0)

    @cached_property
    def ages(self) -> np.ndarray:
        """The months from the start of each period to the valuation. A part of a month counts as one."""
        month = 12 * self.valued_at.year + self.valued_at.month
        by_label = month - np.array(self.ordinals) * self.step
        by_cover = np.array([self.months_back(days[:1])[0] + 1 for days, _ in self.daily])
        # A year that is labelled 2019/20, or FY21, does not start when the calendar's does.
        return (by_label + min(int((by_cover - by_label).max()), 12)).clip(1)

    @property
    def columns(self) -> np.ndarray:
        """Each period's latest column in a triangle."""
        return (self.ages - 1) // self.step

    @property
    def column_ages(self) -> np.ndarray:
        """The age in months of each column of a triangle."""
        return np.arange((self.ages[0] - 1) % self.step + 1, self.ages[0] + 1, self.step)

    def _month_of(self, days: np.ndarray, period: np.ndarray | int) -> np.ndarray:
        """The month of its period in which each day falls, from 0."""
        return (self.ages[period] - 1 - self.months_back(days)).clip(0)

    @cached_property
    def cover(self) -> np.ndarray:
        """The exposure in each month from the start of each period."""
        months = ((self._month_of(days, at), exposure) for at, (days, exposure) in enumerate(self.daily))
        return np.array([np.bincount(month, exposure, self.ages[0]) for month, exposure in months])

    @cached_property
    def movements(self) -> pl.DataFrame:
        """The HISTORY, with each movement's ROW, `origin`, `column`, `months_back` and `month` of loss.

        The last is null where claims have no date of loss.
        """
        moves = self.claimed.select(PERIOD, *HISTORY).with_row_index(ROW).explode(*HISTORY)
        origin = np.searchsorted(self.ordinals, moves[PERIOD].to_numpy())
        back = self.months_back(moves[MOVED_ON].to_physical().to_numpy())
        month = self._month_of(moves[LOST_ON].to_physical().fill_null(0).to_numpy(), origin)
        return moves.with_columns(
            origin=pl.Series(origin),
            months_back=pl.Series(back),
            column=pl.Series((self.columns[origin] - back // self.step).clip(0)),
            month=pl.when(pl.col(LOST_ON).is_not_null()).then(pl.Series(month)),
        )

    @cached_property
    def known(self) -> np.ndarray:
        """Which cells of a triangle lie between the first date in the history and the valuation."""
        diagonal = self.columns[:, None] - np.arange(self.columns[0] + 1)
        first = self.movements["months_back"].to_numpy().max(initial=0) // self.step
        return (diagonal >= 0) & (diagonal <= first)

    def triangle(self, changes: pl.Expr, weights: np.ndarray | None = None) -> np.ndarray:
        """The cumulative sums of `changes`, one for each movement, with any `weights` by month of loss."""
        moves = self.movements
        values = moves.select(changes).to_series().to_numpy()
        values = values if weights is None else values * weights[moves["month"].to_numpy()]
        sums = sums_by_cell(
            (moves["origin"].to_numpy(), moves["column"].to_numpy()), values, self.known.shape
        )
        return np.where(self.known, sums.cumsum(axis=1), np.nan)

    @cached_property
    def shares_on_cover(self) -> np.ndarray:
        """The time from each period's first day of cover to its last, as a share of the period's length."""
        firsts = [_day(days[0]).replace(day=1) for days, _ in self.daily]
        lengths = [(months_after(first, self.step) - first).days for first in firsts]
        return np.array([len(days) for days, _ in self.daily]) / lengths


def _day(number: float) -> date:
    return _EPOCH + timedelta(round(number))
