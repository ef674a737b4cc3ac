"""A peril's periods: when each was, how mature it is, and whether it counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.projection import overlaps
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.periods import Periods
from ratesmith.data.book.rows import CLAIMS, INCURRED, MOVED_BY, OPENED, PERIOD
from ratesmith.model_id import Measure
from ratesmith.projection.development import Developed
from ratesmith.projection.points import Points
from ratesmith.projection.restatement import DECIMALS, Shift, in_years
from ratesmith.projection.runoff import NEARLY_WHOLE, Runoff
from ratesmith.projection.trend import Trended

# By the measure that is developed: its prepared column, and its column in the claims' history.
PREPARED_COLUMN = {Measure.FREQUENCY: CLAIMS, Measure.PURE_PREMIUM: INCURRED}
HISTORY_COLUMN = {Measure.FREQUENCY: OPENED, Measure.PURE_PREMIUM: MOVED_BY}


@dataclass(frozen=True, eq=False)
class Timeline:
    """A peril's periods and their development. Every array has an entry for each period."""

    runoff: Runoff
    counts: Developed
    costs: Developed
    config: Config

    @property
    def developed(self) -> dict[Measure, Developed]:
        """The development of the counts and of the costs, whichever the book has."""
        found = {Measure.FREQUENCY: self.counts} if self.runoff.is_counted else {}
        return found | ({Measure.PURE_PREMIUM: self.costs} if INCURRED in self.runoff.sums else {})

    @property
    def models(self) -> list[str]:
        """Their names. Checks on the whole book go under the first, and the last is the price."""
        return [measure.value for measure in self.developed]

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
        settings, months = self.config.projection, self.runoff.step
        return np.array([settings.excludes(period * months, months) for period in self.runoff.ordinals])

    @cached_property
    def lasting(self) -> Periods:
        """The first period of each change that the user says will stay."""
        periods, months = self.runoff.periods, self.runoff.step
        named = (
            [p for p in periods if overlaps(x, p.ordinal * months, months)]
            for x in self.config.projection.lasting
        )
        return tuple(found[0] for found in named if found)

    @cached_property
    def mature(self) -> np.ndarray:
        """The periods that are outside the IBNR buffer."""
        return np.arange(len(self.years)) < len(self.years) - self.config.validation.ibnr_buffer

    @cached_property
    def training(self) -> np.ndarray:
        window = self.config.validation.train_periods or len(self.years)
        return self.mature & (np.arange(len(self.years)) >= self.mature.sum() - window)

    @property
    def priced_on(self) -> np.ndarray:
        """The periods whose average sets the price."""
        return self.training & ~self.excluded

    @property
    def training_years(self) -> float:
        return float(self.training.sum() * self.runoff.step / 12)

    @cached_property
    def emerged(self) -> np.ndarray:
        """The share of the average claim's cost that has emerged, up to 1."""
        return (self.counts.factors / self.costs.factors).clip(max=1)

    def periods_of(self, rows: pl.DataFrame) -> np.ndarray:
        return np.searchsorted(self.runoff.ordinals, rows[PERIOD].to_numpy())

    def sums(self, rows: pl.DataFrame, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.periods_of(rows), values, len(self.years))

    def shift(self, step: str, axis: Levels, of_counts: bool, logs: np.ndarray) -> Shift:
        """The Shift whose `logs` have a row for each period, and a column for each level."""
        by_period = zip(self.runoff.ordinals, logs.round(DECIMALS).tolist(), strict=True)
        return Shift(step, axis, of_counts, {period: each for period, each in by_period if any(each)})

    def points(self, means: np.ndarray, weights: np.ndarray, errors: np.ndarray, are_counts: bool) -> Points:
        seasons = np.array([period.ordinal % period.grain.per_year for period in self.runoff.periods])
        return Points(self.years, seasons, means, weights, errors, are_counts)

    def trended(self, measure: Measure, points: Points) -> Trended:
        """The trend of `points`, which has an entry for every period. One with no weight is left out."""
        held, setting = points.weights > 0, self.config.projection.trend.of(measure)
        periods, valued_at = tuple(compress(self.runoff.periods, held)), in_years(self.runoff.valued_at)
        used = self.mature & ~self.excluded & (self.runoff.shares_on_cover >= NEARLY_WHOLE)
        masks = used[held], self.priced_on[held]
        return Trended(measure, setting, periods, points.where(held), *masks, valued_at, self.lasting)

    def of_every_period(self, trended: Trended, multipliers: np.ndarray) -> np.ndarray:
        """`multipliers`, which are for the periods of `trended`, with 1 for any other."""
        known = dict(zip(trended.periods, multipliers, strict=True))
        return np.array([known.get(period, 1.0) for period in self.runoff.periods])
