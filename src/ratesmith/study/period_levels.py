"""Measure each period's developed frequency and severity, net of the mix of risks, and fit their trends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.dependence import follows
from ratesmith.book.periods import tells_the_time
from ratesmith.book.rows import CLAIMS, INCURRED, PERIOD
from ratesmith.config import Config
from ratesmith.experience.costs import CostedClaims
from ratesmith.experience.development import HISTORY, Developed, below_a_cap
from ratesmith.experience.measures import Measure
from ratesmith.experience.outcomes import Experience
from ratesmith.experience.runoff import Runoff
from ratesmith.experience.targets import Peril, Target
from ratesmith.experience.trend import Points, Trend
from ratesmith.models.folds import MIN_VALIDATION_CLAIMS
from ratesmith.review.timing import is_whole
from ratesmith.smoothing.curves import Curves, Grid, grids_for
from ratesmith.smoothing.joint import TAMED_ROWS, TAMED_SHARE
from ratesmith.study.trending import Trended

_CAP_ROUNDS = 5  # of moving the cap by the trend and refitting. Each leaves a small part of the last's error


@dataclass(frozen=True, eq=False)
class _Trending:
    """What both of a peril's trends are measured from. Arrays of `years` and errors are by period."""

    runoff: Runoff
    counts: Developed
    costs: Developed
    grids: Mapping[str, Grid]
    config: Config

    @property
    def years(self) -> np.ndarray:
        return np.array([self.runoff.years_to(day) for day in self.runoff.loss_dates])

    def _periods_of(self, rows: pl.DataFrame) -> np.ndarray:
        return np.searchsorted([period.ordinal for period in self.runoff.periods], rows[PERIOD].to_numpy())

    def _mix(self, data: Experience) -> np.ndarray:
        """Each row's rate against the average row's, from its factors alone."""
        curves = Curves.fit(replace(data, actual=data.actual.clip(0)), self.grids)
        mix = curves.joint.rates / curves.levelling.of_rows(data.rows)
        return np.asarray(mix / np.average(mix, weights=data.weight))

    def _fitted(self, data: Experience, mix: np.ndarray, errors: np.ndarray) -> Trended:
        """The trend in `data`, once its `mix` is taken out. `errors` is the variance from development."""
        runoff, even = self.runoff, data.relative_to(mix)
        at, period = np.unique(self._periods_of(data.rows), return_inverse=True)
        periods, weights = tuple(runoff.periods[i] for i in at), np.bincount(period, even.weight)
        levels = np.bincount(period, even.actual) / weights
        dispersion = data.dispersion(mix * levels.clip(abs(even.rate) / 10)[period], len(levels))
        seasons = np.array([each.ordinal % each.grain.per_year for each in periods])
        are_counts = data.measure is Measure.FREQUENCY
        points = Points(self.years[at], seasons, levels, weights / dispersion, errors[at], are_counts)
        is_mature = at < len(runoff.periods) - self.config.validation.ibnr_buffer
        used = is_mature & np.array([is_whole(runoff, each) for each in periods])
        setting = getattr(self.config.projection.trend, data.measure)
        return Trended(data.measure, setting, periods, points, used, Trend.of(points.where(used)))

    def frequency(self, target: Target, rows: pl.DataFrame) -> Trended:
        data = target.experience(rows)
        return self._fitted(data, self._mix(data), self.counts.errors**2)

    def _capped(
        self, target: Target, rows: pl.DataFrame, limits: np.ndarray
    ) -> tuple[Experience, np.ndarray]:
        """The net cost of every claim up to its period's limit, and the variance that development adds.

        The severity model leaves out nil claims and recoveries. But those come late, so without them the
        newest periods would seem cheap, and the two trends would not multiply to that of the whole cost.
        """
        period, costed, costs = self._periods_of(rows), CostedClaims.of(rows), self.costs
        if costs.source == HISTORY:  # large claims develop in their own way: cap first, and develop after
            costs = below_a_cap(self.runoff, costs, limits)
            limits = limits * self.costs.factors / self.counts.factors  # as the rows are developed already
        below = replace(costed, amount=np.minimum(costed.amount, limits[period[costed.row]])).costs()
        net = rows[INCURRED].to_numpy() - costed.costs() + below
        net, claims = net * (costs.factors / self.costs.factors)[period], rows[CLAIMS].to_numpy()
        data = Experience(target.name, target.measure, target.family, rows, net, claims, claims)
        return data, (costs.errors**2 - self.counts.errors**2).clip(0)

    def severity(self, target: Target, rows: pl.DataFrame) -> Trended:
        """With no cap set, the few largest claims are still cut back, so that none can set the trend."""
        rows = rows.filter(pl.col(CLAIMS) > 0)
        amounts = np.sort(CostedClaims.of(rows).amount)
        cap = target.cap.limit or amounts[-1 - min(TAMED_ROWS, int(TAMED_SHARE * len(amounts)))]
        data, errors = self._capped(target, rows, np.full(len(self.years), cap))
        mix = self._mix(data)
        found = self._fitted(data, mix, errors)
        for _ in range(_CAP_ROUNDS):  # a cap that stood still would hide some of the inflation
            data, errors = self._capped(target, rows, cap * (1 + found.rate) ** self.years)
            found = self._fitted(data, mix, errors)
        return found


def find_trends(
    rows: pl.DataFrame, runoff: Runoff, counts: Developed, costs: Developed, config: Config
) -> dict[Measure, Trended]:
    """Each modelled measure's trend, from a sample of rows that are developed by `counts` and `costs`."""
    # A factor that tells the time would take the trend for its own effect.
    factors = {
        name: factor
        for name, factor in config.factors.items()
        if not (tells_the_time(name, config) or follows(rows[name], rows[PERIOD]))
    }
    grids = grids_for(rows, config.model_copy(update={"factors": factors}), {}, {})
    trending, found = _Trending(runoff, counts, costs, grids, config), {}
    for target in Peril.of(rows, config).targets:
        measure = target.measure
        if target.experience(rows).claims.sum() < MIN_VALIDATION_CLAIMS:
            found[measure] = Trended.unseen(measure, getattr(config.projection.trend, measure))
        else:
            fit = trending.frequency if measure is Measure.FREQUENCY else trending.severity
            found[measure] = fit(target, rows)
    return found
