"""The projection as a value: how mature each period is, how costs move, and the rows restated by both.

Restating keeps each row's claims, and changes what they are set against:

    exposure x the share of the claims that are reported / the frequency trend
    each amount x the development of the average cost x the severity trend

So a period counts for as much as has been reported of it, and every rate is at the date that is priced for.
`Projection.steps` lists these and the lesser steps, in order.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Levels, levels_from_json, levels_to_json
from ratesmith.data.book.loadings import Loading
from ratesmith.data.book.passes import View
from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.data.book.rows import (
    AMOUNTS,
    CHARGED,
    CLAIMS,
    EXPOSURE,
    HISTORY,
    INCURRED,
    PERIOD,
    TERM,
    UNVALUED,
    WRITTEN,
    Book,
)
from ratesmith.errors import DataError
from ratesmith.projection.unknown_amounts import with_average_costs

DECIMALS = 8  # kept of a factor or a rate, so that the order in which Spark adds cannot change a restated row

COUNT_DEVELOPMENT, COST_DEVELOPMENT = "count development", "cost development"
SEGMENT_DEVELOPMENT, CAPE_COD = "segment development", "Cape Cod development"
FREQUENCY_TREND, SEVERITY_TREND = "frequency trend", "severity trend"
SEGMENT_TREND, LARGE_LOSS_TREND = "segment trend", "large-loss trend"
LEVERAGE = "excesses and limits"
SHOCKS, EXCLUDED, CATASTROPHES = "past shocks", "excluded periods", "catastrophes"
DEVELOPMENT = COUNT_DEVELOPMENT, COST_DEVELOPMENT, SEGMENT_DEVELOPMENT, CAPE_COD
TREND = FREQUENCY_TREND, SEVERITY_TREND, LEVERAGE, SEGMENT_TREND, LARGE_LOSS_TREND
BY_SEGMENT = SEGMENT_DEVELOPMENT, LEVERAGE, SEGMENT_TREND
STEPS = (*DEVELOPMENT, *TREND, SHOCKS, EXCLUDED, CATASTROPHES)

Multipliers = tuple[float, float]
"""Of exposure, and of amounts."""


def in_years(day: date) -> float:
    """A date on a scale of years, whose origin does not matter."""
    return day.toordinal() / DAYS_IN_A_YEAR


def day_of(years: float) -> date:
    return date.fromordinal(round(years * DAYS_IN_A_YEAR))


@dataclass(frozen=True)
class Maturity:
    """One period's average loss date, and the factors that take its claims and their cost to ultimate."""

    loss_date: date
    counts: float = 1.0
    costs: float = 1.0


@dataclass(frozen=True)
class TrendPath:
    """How a mean moves with time. Its log runs straight between the `past` points, and then at `rate`.

    >>> TrendPath(0.1, ((2020, 0.0), (2022, 0.5))).logs(np.array([2021, 2023])).round(3).tolist()
    [0.25, 0.595]
    """

    rate: float = 0.0  # a year
    past: Sequence[tuple[float, float]] = ()  # `in_years`, and its log then

    def logs(self, years: np.ndarray) -> np.ndarray:
        if not self.past:
            return np.asarray(np.log1p(self.rate) * years)
        times, logs = np.transpose(self.past)
        return np.asarray(np.interp(years, times, logs) + np.log1p(self.rate) * (years - times[-1]).clip(0))

    def index(self, years: np.ndarray, to: float) -> np.ndarray:
        """What takes its value at each of `years` to its value at `to`."""
        return np.exp(self.logs(np.array([to])) - self.logs(years)).round(12)


@dataclass(frozen=True)
class Shift:
    """How one factor's levels are restated unlike the book: by period, the log of each one's multiplier."""

    step: str
    axis: Levels
    of_counts: bool  # or else of the average cost
    logs: Mapping[int, Sequence[float]]

    def of_rows(self, rows: pl.DataFrame) -> np.ndarray:
        """Each row's multiplier. It is 1 in a period that the projection never saw."""
        periods, which = np.unique(rows[PERIOD].to_numpy(), return_inverse=True)
        unmoved = np.zeros(len(self.axis))
        logs = np.reshape([self.logs.get(p, unmoved) for p in periods.tolist()], (-1, len(self.axis)))
        return np.exp(logs[which, self.axis.locate(rows[self.axis.factor])])

    def applied_to(self, rows: pl.DataFrame) -> pl.DataFrame:
        times, ones = self.of_rows(rows), np.ones(rows.height)
        return rescaled(rows, 1 / times, ones) if self.of_counts else rescaled(rows, ones, times)


@dataclass(frozen=True)
class Projection:
    """All that is needed to restate a peril's rows. With no periods, it leaves them as they are."""

    periods: Mapping[int, Maturity] = field(default_factory=dict)  # by ordinal
    to: date | None = None
    frequency: TrendPath = TrendPath()
    severity: TrendPath = TrendPath()
    shifts: Sequence[Shift] = ()
    cap: float | None = None  # in the money of `to`
    large_losses: float = 0.0  # how much faster than severity the cost above the cap moves, a year
    load: float = 0.0  # for catastrophes
    # By step and period. Those of a step that treats rows unalike are what it comes to in total.
    lesser: Mapping[str, Mapping[int, Multipliers]] = field(default_factory=dict)
    average: Loading | None = None  # the cost that is given to a claim whose own is not known

    def _trends(self, day: date) -> tuple[float, float]:
        then, to = np.array([in_years(day)]), in_years(self.to or day)
        return float(self.frequency.index(then, to)[0]), float(self.severity.index(then, to)[0])

    def index(self, day: date) -> tuple[float, float]:
        """What takes an ordinary frequency and severity on `day` to those that are priced for."""
        frequency, severity = self._trends(day)
        return frequency, severity * (1 + self.load)

    def steps(self, period: int) -> dict[str, Multipliers]:
        """What each of STEPS multiplies one period's totals by."""
        if period not in self.periods:
            raise DataError("The book has a period that the stored projection lacks. Fit it again.")
        maturity = self.periods[period]
        frequency, severity = self._trends(maturity.loss_date)
        main = {
            COUNT_DEVELOPMENT: (1 / maturity.counts, 1.0),
            COST_DEVELOPMENT: (1.0, maturity.costs / maturity.counts),
            FREQUENCY_TREND: (1 / frequency, 1.0),
            SEVERITY_TREND: (1.0, severity),
            CATASTROPHES: (1.0, 1 + self.load),
        }
        return {step: main.get(step) or self.lesser.get(step, {}).get(period, (1.0, 1.0)) for step in STEPS}

    def multipliers(self, period: int, steps: Sequence[str] = STEPS) -> np.ndarray:
        """What these steps together multiply one period's exposure, and its cost, by."""
        each = self.steps(period)
        return np.asarray(np.prod([each[step] for step in steps], axis=0))

    def by_period(self, rows: pl.DataFrame, *steps: str) -> pl.DataFrame:
        """`rows` after some steps that treat all of a period's rows alike."""
        periods, which = np.unique(rows[PERIOD].to_numpy(), return_inverse=True)
        times = np.reshape([self.multipliers(period, steps) for period in periods.tolist()], (-1, 2))
        return rows if (times == 1).all() else rescaled(rows, *times[which].T)

    def by_segment(self, rows: pl.DataFrame, step: str) -> pl.DataFrame:
        for shift in self.shifts:
            rows = shift.applied_to(rows) if shift.step == step else rows
        return rows

    def above_the_cap(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`rows`, which are trended, with the part of each claim that is above the cap moved further."""
        if not (self.cap and self.large_losses and self.to):
            return rows
        years = {p: (self.to - each.loss_date).days / DAYS_IN_A_YEAR for p, each in self.periods.items()}
        rise = (1 + self.large_losses) ** pl.col(PERIOD).replace_strict(years, return_dtype=pl.Float64) - 1
        if AMOUNTS not in rows.columns:
            above = (pl.col(INCURRED) - self.cap * pl.col(CLAIMS)).clip(0) * (pl.col(CLAIMS) > 0)
            return rows.with_columns(pl.col(INCURRED) + above * rise)
        added = pl.col(AMOUNTS).list.eval((pl.element() - self.cap).clip(0)) * rise
        return rows.with_columns(pl.col(AMOUNTS) + added, pl.col(INCURRED) + added.list.sum())

    def restate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Prepared rows at ultimate, trended to `to`, without the columns that no model reads."""
        rows = with_average_costs(rows, self.average)
        rows = rows.drop(*HISTORY, *TERM, WRITTEN, CHARGED, UNVALUED, strict=False)
        if not self.periods:
            return rows
        rows = self.by_period(rows, COUNT_DEVELOPMENT, COST_DEVELOPMENT, FREQUENCY_TREND, SEVERITY_TREND)
        for shift in self.shifts:
            rows = shift.applied_to(rows)
        return self.by_period(self.above_the_cap(rows), CAPE_COD, SHOCKS, EXCLUDED, CATASTROPHES)

    def applied_to(self, book: Book) -> Book:
        """`book` with every row restated."""
        return View(book, self.restate)

    def to_json(self) -> dict[str, Any]:
        periods = [
            asdict(maturity) | {"period": period, "loss_date": maturity.loss_date.isoformat()}
            for period, maturity in self.periods.items()
        ]
        return {
            "periods": periods,
            "to": self.to and self.to.isoformat(),
            "frequency": self.frequency.rate,
            "severity": self.severity.rate,
            "past": {"frequency": self.frequency.past, "severity": self.severity.past},
            "shifts": [
                vars(shift) | {"axis": levels_to_json(shift.axis), "logs": list(shift.logs.items())}
                for shift in self.shifts
            ],
            "cap": self.cap,
            "large_losses": self.large_losses,
            "load": self.load,
            "average": self.average and self.average.to_json(),
            "lesser": {step: list(by_period.items()) for step, by_period in self.lesser.items()},
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any] | None) -> Projection:
        if not saved:
            return cls()
        periods = {
            each["period"]: Maturity(date.fromisoformat(each["loss_date"]), each["counts"], each["costs"])
            for each in saved["periods"]
        }
        frequency, severity = (
            TrendPath(saved[measure], tuple(map(tuple, saved["past"][measure])))
            for measure in ("frequency", "severity")
        )
        shifts = tuple(
            Shift(each["step"], levels_from_json(each["axis"]), each["of_counts"], dict(each["logs"]))
            for each in saved["shifts"]
        )
        lesser = {
            step: {period: tuple(times) for period, times in by_period}
            for step, by_period in saved["lesser"].items()
        }
        to = date.fromisoformat(saved["to"]) if saved["to"] else None
        large = saved["cap"], saved["large_losses"]
        average = Loading.from_json(saved["average"]) if saved["average"] else None
        return cls(periods, to, frequency, severity, shifts, *large, saved["load"], lesser, average)


def rescaled(rows: pl.DataFrame, exposure: np.ndarray, amounts: np.ndarray) -> pl.DataFrame:
    """`rows` with each one's exposure, and each one's amounts, multiplied."""
    money = [name for name in (INCURRED, AMOUNTS) if name in rows.columns]
    return rows.with_columns(
        rows[EXPOSURE] * pl.Series(exposure), *(rows[name] * pl.Series(amounts) for name in money)
    )
