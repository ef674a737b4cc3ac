"""One measure's trend: the path that its setting gives, and the mean that this leads to."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config.projection import FITTED, OBSERVED, Trend, TwoStep
from ratesmith.data.book.periods import Period, Periods
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection import time_model
from ratesmith.projection.points import Line, Points
from ratesmith.projection.restatement import DECIMALS, TrendPath, day_of, in_years
from ratesmith.projection.time_model import Posterior, TimeModel

GIVEN, NONE, TO = "given", "none", "(to)"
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
        setting = self.setting or 0.0
        return setting if isinstance(setting, TwoStep) else TwoStep(past=setting, future=setting)

    @cached_property
    def line(self) -> Line | None:
        return Line.of(self.points.where(self.used)) if self.used.any() else None

    @cached_property
    def model(self) -> TimeModel | None:
        beliefs = time_model.BY_MEASURE[self.measure]
        return TimeModel.of(self.points.where(self.used), beliefs) if self.used.any() else None

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return self.model.posteriors() if self.model else []

    @cached_property
    def credible_rate(self) -> float:
        return round(self.model.credible_rate(), DECIMALS) if self.model else 0.0

    def _past(self) -> tuple[np.ndarray, np.ndarray]:
        """The dates and log means that the past runs through."""
        past = self.steps.past
        if isinstance(past, dict):
            if self.periods and (first := day_of(self.points.years[0]).year) < min(past):
                raise ConfigError(
                    f"{self.key}.past starts in {min(past)}, but the book starts in "
                    f"{first}. Give a rate for each year."
                )
            starts = [in_years(date(year, 1, 1)) for year in (*past, max(past) + 1)]
            return np.array(starts), np.cumsum(np.log1p([0, *past.values()]))
        if past == OBSERVED and self.model:
            years, logs, rate = self.model.years, self.model.observed(), self.credible_rate
        else:
            years, logs = np.array([self.valued_at]), np.zeros(1)
            rate = self.credible_rate if isinstance(past, str) else past
        return np.r_[years[0] - _LONG_AGO, years], np.r_[logs[0] - _LONG_AGO * np.log1p(rate), logs]

    @cached_property
    def trend_path(self) -> TrendPath:
        """The trend path that is applied."""
        past, future = self.steps.past, self.steps.future
        rate = self.credible_rate if isinstance(future, str) else future
        if past == future:
            return TrendPath(rate)
        return TrendPath(rate, tuple(map(tuple, np.transpose(self._past()).round(DECIMALS).tolist())))

    @property
    def likeliest_trend_path(self) -> TrendPath:
        """The same; or where no trend is applied, the one that the claims show."""
        return TrendPath(self.credible_rate) if self.setting is None else self.trend_path

    def mean_at(self, to: float) -> float:
        """The training periods' average, moved to `to`. It is 1 if nothing is known."""
        points = self.points.where(self.trained if self.trained.any() else self.used)
        return (
            max(points.average(self.trend_path.index(points.years, to)), 1e-12) if len(points.years) else 1.0
        )

    def move_under(self, setting: Trend, to: float) -> float:
        """What another setting would multiply the price at `to` by."""
        return replace(self, setting=setting).mean_at(to) / self.mean_at(to)

    def table(self, to: date) -> pl.DataFrame:
        """A row for each point, and one for the date that is priced for."""
        points, line, years = self.points, self.line, np.r_[self.points.years, in_years(to)]
        typical = points.means.mean() if self.periods else np.nan
        reach = np.exp(Z * np.sqrt(points.variances(np.where(points.means > 0, points.means, typical))))
        index = self.trend_path.index(years, years[-1])
        columns = {
            "model": self.measure.value,
            "period": [*(period.label for period in self.periods), TO],
            "source": NONE if self.setting is None else FITTED if self.steps.future == FITTED else GIVEN,
            "loss_date": [day_of(year).isoformat() for year in years],
            "level": np.r_[points.means, np.nan],
            "lower_ci": np.r_[points.means / reach, np.nan],
            "upper_ci": np.r_[points.means * reach, np.nan],
            "line": (self.mean_at(years[-1]) if self.periods else np.nan) / index,
            "index": index,
            "rate": self.trend_path.rate,
            "rate_lower": line and line.lower,
            "rate_upper": line and line.upper,
            "is_used": [*self.used.tolist(), False],
        }
        return pl.DataFrame(columns).fill_nan(None)
