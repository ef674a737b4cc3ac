"""One measure's trend: the path and shocks that its setting and claims give, and the mean that follows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config.projection import FITTED, NONE, OBSERVED, Trend, TwoStep
from ratesmith.data.book.periods import Period, Periods
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection.departures import BY_MEASURE, LASTING_SIZES, WANDER, Histories
from ratesmith.projection.points import Points
from ratesmith.projection.restatement import DECIMALS, TrendPath, day_of, in_years
from ratesmith.projection.time_model import TimeModel

GIVEN, TO = "given", "(to)"
_LONG_AGO = 200.0  # years: before any book


@dataclass(frozen=True, eq=False)
class Trended:
    """One measure's trend, and the points behind it. Every array has an entry for each of `periods`."""

    measure: Measure
    setting: Trend
    periods: Periods  # none, if there are too few claims to show any period's mean
    points: Points
    used: np.ndarray  # those that the trend is fitted to
    trained: np.ndarray  # those whose average sets the price
    valued_at: float  # `in_years`
    lasting: Periods = ()  # those that began a change which will stay

    def among(self, periods: Collection[Period]) -> np.ndarray:
        """Which of its own periods are among these."""
        return np.array([period in periods for period in self.periods], bool)

    def without(self, periods: Collection[Period]) -> Self:
        """The trend that would be, if these periods were excluded too."""
        kept = ~self.among(periods)
        return replace(self, used=self.used & kept, trained=self.trained & kept)

    @property
    def key(self) -> str:
        """Its setting's name. With no counts, the whole cost moves as severity does."""
        return f"projection.trend.{'frequency' if self.measure is Measure.FREQUENCY else 'severity'}"

    @property
    def steps(self) -> TwoStep:
        """The setting, as a past and a future."""
        setting = 0.0 if self.setting == NONE else self.setting
        return setting if isinstance(setting, TwoStep) else TwoStep(past=setting, future=setting)

    @property
    def is_fitted(self) -> bool:
        """Whether its past is taken from the claims."""
        return isinstance(self.steps.past, str)

    @cached_property
    def _expected(self) -> TrendPath:
        """The trend before the claims are seen: what is given, and the prior's rate for the rest."""
        usual = BY_MEASURE[self.measure].rate
        past, future = self.steps.past, usual if isinstance(self.steps.future, str) else self.steps.future
        if isinstance(past, str):
            return TrendPath(usual)
        if not isinstance(past, dict):
            start = self.valued_at - _LONG_AGO, -_LONG_AGO * np.log1p(past)
            return TrendPath(future, (start, (self.valued_at, 0.0)))
        if self.periods and (first := day_of(self.points.years[0]).year) < min(past):
            raise ConfigError(
                f"{self.key}.past starts in {min(past)}, but the book starts in {first}. Give a rate for "
                "each year."
            )
        starts = [in_years(date(year, 1, 1)) for year in (*past, max(past) + 1)]
        return TrendPath(future, tuple(zip(starts, np.cumsum(np.log1p([0, *past.values()])), strict=True)))

    @cached_property
    def model(self) -> TimeModel | None:
        if not self.used.any():
            return None
        points, beliefs = self.points.where(self.used), BY_MEASURE[self.measure]
        per_year = self.periods[0].grain.per_year
        starts, histories = self.points.years - 0.5 / per_year, Histories(per_year)
        if self.steps.past == OBSERVED:  # every period begins a change which will stay
            histories = Histories(per_year, starts[self.used][1:], {WANDER / per_year**0.5: 1.0}, False)
        elif (named := self.among(self.lasting) & self.used).any():
            histories = Histories(per_year, starts[named], LASTING_SIZES)
        return TimeModel.of(points, self._expected, beliefs if self.is_fitted else beliefs.given(), histories)

    @cached_property
    def shown(self) -> tuple[float, float, float]:
        """The yearly rate that the claims lead one to expect from now on, and its 95% interval."""
        beliefs = BY_MEASURE[self.measure]
        fitted = self if self.is_fitted else replace(self, setting=FITTED)
        slope, error = fitted.model.slope() if fitted.model else (np.log1p(beliefs.rate), max(beliefs.slopes))
        rate, lower, upper = np.expm1(slope + Z * error * np.array([0, -1, 1])).round(DECIMALS).tolist()
        return rate, lower, upper

    @cached_property
    def trend_path(self) -> TrendPath:
        """The trend path that is applied: the posterior mean of each period, but for its shock."""
        if self.setting == NONE:
            return TrendPath()
        expected, future = self._expected, self.steps.future
        known = self.model.years if self.model else np.array([self.valued_at])
        end = known[-1] if self.steps.past == OBSERVED else max(self.valued_at, known[-1])
        years = np.unique([known[0] - _LONG_AGO, *known, end, *(year for year, _ in expected.past)])
        logs = expected.logs(years)
        if self.model:
            seen = years if self.is_fitted else years.clip(known[0], known[-1])
            logs = logs + self.model.departure(seen)
        past = np.transpose([years, logs - logs[-1]]).round(DECIMALS + 4).tolist()
        return TrendPath(self.shown[0] if isinstance(future, str) else future, tuple(map(tuple, past)))

    @cached_property
    def likeliest_trend_path(self) -> TrendPath:
        """The same; or where no trend is applied, the one that the claims show."""
        return replace(self, setting=FITTED).trend_path if self.setting == NONE else self.trend_path

    @cached_property
    def shocks(self) -> np.ndarray:
        """What a one-off multiplied each period's mean by."""
        logs = np.zeros(len(self.periods))
        if self.model and self.setting != NONE:
            logs[self.used] = self.model.shocks
        return np.exp(logs.round(DECIMALS))

    def mean_at(self, to: float) -> float:
        """The training periods' average without their shocks, moved to `to`. It is 1 if nothing is known."""
        held = self.trained if self.trained.any() else self.used
        if not held.any():
            return 1.0
        index = self.trend_path.index(self.points.years, to) / self.shocks
        return max(self.points.where(held).average(index[held]), 1e-12)

    def table(self, to: date) -> pl.DataFrame:
        """A row for each point, and one for the date that is priced for."""
        points, years = self.points, np.r_[self.points.years, in_years(to)]
        typical = points.means.mean() if self.periods else np.nan
        reach = np.exp(Z * np.sqrt(points.variances(np.where(points.means > 0, points.means, typical))))
        index = self.trend_path.index(years, years[-1])
        columns = {
            "model": self.measure.value,
            "period": [*(period.label for period in self.periods), TO],
            "source": NONE if self.setting == NONE else FITTED if self.steps.future == FITTED else GIVEN,
            "loss_date": [day_of(year).isoformat() for year in years],
            "level": np.r_[points.means, np.nan],
            "lower_ci": np.r_[points.means / reach, np.nan],
            "upper_ci": np.r_[points.means * reach, np.nan],
            "line": (self.mean_at(years[-1]) if self.periods else np.nan) / index,
            "index": index,
            "shock": np.r_[self.shocks, np.nan],
            "rate": self.trend_path.rate,
            "rate_lower": self.shown[1],
            "rate_upper": self.shown[2],
            "is_used": [*self.used.tolist(), False],
        }
        return pl.DataFrame(columns).fill_nan(None)
