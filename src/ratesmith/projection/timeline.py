"""A peril's periods: when each was, how mature it is, and whether it counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import PERIOD
from ratesmith.model_id import Measure
from ratesmith.projection.date_checks import is_whole
from ratesmith.projection.development import Developed
from ratesmith.projection.points import Points
from ratesmith.projection.restatement import in_years
from ratesmith.projection.runoff import Runoff
from ratesmith.projection.trend import Trended


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a peril's levels are measured against. Every array has an entry for each period."""

    runoff: Runoff
    counts: Developed
    costs: Developed
    config: Config

    @cached_property
    def years(self) -> np.ndarray:
        return np.array([in_years(day) for day in self.runoff.loss_dates])

    @property
    def to(self) -> float:
        """The date that is priced for; or with none, a year after the valuation."""
        to = self.config.projection.priced_for
        return in_years(to) if to else in_years(self.runoff.valued_at) + 1

    @cached_property
    def excluded(self) -> np.ndarray:
        months = self.runoff.step
        return np.array(
            [self.config.projection.excludes(p.ordinal * months, months) for p in self.runoff.periods]
        )

    @cached_property
    def mature(self) -> np.ndarray:
        """The periods that are outside the IBNR buffer."""
        return np.arange(len(self.years)) < len(self.years) - self.config.validation.ibnr_buffer

    @cached_property
    def training(self) -> np.ndarray:
        window = self.config.validation.train_periods or len(self.years)
        return self.mature & (np.arange(len(self.years)) >= self.mature.sum() - window)

    @cached_property
    def emerged(self) -> np.ndarray:
        """The share of the average claim's cost that has emerged, up to 1."""
        return (self.counts.factors / self.costs.factors).clip(max=1)

    def periods_of(self, rows: pl.DataFrame) -> np.ndarray:
        return np.searchsorted([period.ordinal for period in self.runoff.periods], rows[PERIOD].to_numpy())

    def sums(self, rows: pl.DataFrame, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.periods_of(rows), values, len(self.years))

    def trended(self, measure: Measure, points: Points) -> Trended:
        """The trend of `points`, which has an entry for every period. One with no weight is left out."""
        held, periods = points.weights > 0, self.runoff.periods
        used = self.mature & ~self.excluded & np.array([is_whole(self.runoff, period) for period in periods])
        return Trended(
            measure,
            self.config.projection.trend.of(measure),
            tuple(period for period, kept in zip(periods, held, strict=True) if kept),
            points.where(held),
            used[held],
            (self.training & ~self.excluded)[held],
            in_years(self.runoff.valued_at),
        )

    def points(self, levels: np.ndarray, weights: np.ndarray, errors: np.ndarray, are_counts: bool) -> Points:
        seasons = np.array([period.ordinal % period.grain.per_year for period in self.runoff.periods])
        return Points(self.years, seasons, levels, weights, errors, are_counts)
