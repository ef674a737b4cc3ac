"""Measure each period's developed frequency and severity, net of the mix of risks and of any drift in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl

from ratesmith.checks import Finding
from ratesmith.data.book.experience import CostedClaims, Experience
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS
from ratesmith.data.book.lookalikes import follows
from ratesmith.data.book.periods import tells_the_time
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD
from ratesmith.data.book.targets import Peril, Target
from ratesmith.glm.curves import Curves, Grid, grids_for
from ratesmith.glm.fit import WINSORISED_ROWS, WINSORISED_SHARE
from ratesmith.model_id import Measure
from ratesmith.projection.development import HISTORY, below_a_cap
from ratesmith.projection.ground_up import GroundUp
from ratesmith.projection.layers.rating import Layers
from ratesmith.projection.restatement import SEGMENT_TREND, Shift, in_years
from ratesmith.projection.segment_drift import LEAST_YEARS, drift_check, find_drifts
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended

_ROUNDS = 4  # of moving the cap by the trend and refitting. Each leaves a small part of the last's error


@dataclass(frozen=True, eq=False)
class Measured:
    """One measure by period. Each array has an entry for every period of the Runoff."""

    trended: Trended
    volume: np.ndarray  # the exposure or the claims, at the book's average mix
    whole: np.ndarray  # the claims, or their developed net cost
    capped: np.ndarray  # the same, up to `cap`
    cap: float | None = None  # in the money of the valuation
    shifts: Sequence[Shift] = ()
    checks: Sequence[Finding] = ()
    layers: Layers | None = None


def _is_enough(data: Experience) -> bool:
    """Whether there are enough claims to show a period's mean, and its noise."""
    return data.actual.sum() > 0 and (data.claims.sum() >= MIN_VALIDATION_CLAIMS or data.is_of_totals)


def of_costs(measured: Mapping[Measure, Measured]) -> Measured | None:
    """Severity; or with no counts, the pure premium. None where the book has no costs."""
    return measured.get(Measure.SEVERITY) or measured.get(Measure.PURE_PREMIUM)


@dataclass(frozen=True, eq=False)
class _Measuring:
    timeline: Timeline
    grids: Mapping[str, Grid]

    def _mix(self, data: Experience) -> np.ndarray:
        """Each row's rate against the average row's, from its factors alone."""
        if not _is_enough(data):
            return np.ones(len(data.weight))
        curves = Curves.fit(replace(data, actual=data.actual.clip(0)), self.grids)
        mix = curves.joint.rates / curves.period_adjusting.of_rows(data.rows)
        return np.asarray(mix / np.average(mix, weights=data.weight))

    def _rates(self, data: Experience, mix: np.ndarray) -> np.ndarray:
        """Each row's expected rate, at its own period's mean."""
        actual, volume = (self.timeline.sums(data.rows, each) for each in (data.actual, data.weight * mix))
        means = (actual / volume.clip(1e-300)).clip(max(abs(data.rate) / 10, 1e-12))
        return np.asarray(mix * means[self.timeline.periods_of(data.rows)])

    def _measured(self, data: Experience, mix: np.ndarray, errors: np.ndarray) -> Measured:
        """The periods' means in `data`, net of its `mix`. `errors` is the variance from development."""
        timeline, are_counts = self.timeline, data.measure is Measure.FREQUENCY
        actual, volume = (timeline.sums(data.rows, each) for each in (data.actual, data.weight * mix))
        weights = np.zeros(len(volume))
        if _is_enough(data):
            rates = self._rates(data, mix)
            # The precision of a frequency grows with its mean, and that of a cost with its claims.
            precision = 1 if are_counts else timeline.emerged * data.information(rates).sum() / volume.sum()
            weights = volume * precision / data.dispersion(rates, int(np.count_nonzero(volume)))
        points = timeline.points(actual / volume.clip(1e-300), weights, errors, are_counts)
        return Measured(timeline.trended(data.measure, points), volume, actual, actual)

    def _with_drift(self, data: Experience, mix: np.ndarray, errors: np.ndarray) -> Measured:
        timeline, are_counts = self.timeline, data.measure is Measure.FREQUENCY
        config, period = timeline.config, timeline.periods_of(data.rows)
        if not _is_enough(data):
            return self._measured(data, mix, errors)
        counts_for = timeline.mature * ~timeline.excluded * (1 if are_counts else timeline.emerged)
        rated = {name: grid for name, grid in self.grids.items() if name in config.rated_factors}
        drifts, times = find_drifts(
            data, self._rates(data, mix), timeline.years[period], counts_for[period], rated
        )
        is_priced = config.projection.looks_ahead and config.projection.segment_drift
        is_priced &= all(drift.last - drift.first > LEAST_YEARS for drift in drifts)
        shifts = []
        if is_priced:
            mix = mix * times
            for drift in drifts:
                logs = np.outer(drift.date_priced(timeline.to) - timeline.years, drift.yearly)
                shifts.append(timeline.shift(SEGMENT_TREND, drift.levels, are_counts, logs))
        checks = [drift_check(data, drifts, timeline.to, is_priced, config)]
        return replace(self._measured(data, mix, errors), shifts=shifts, checks=checks)

    def frequency(self, target: Target, rows: pl.DataFrame) -> Measured:
        data = target.experience(rows)
        return self._with_drift(data, self._mix(data), self.timeline.counts.errors**2)

    def _capped(
        self, target: Target, rows: pl.DataFrame, limits: np.ndarray
    ) -> tuple[Experience, np.ndarray]:
        """The net cost of every claim up to its period's limit, and the variance that development adds.

        The severity model leaves out nil claims and recoveries. But those come late, so without them the
        newest periods would seem cheap, and the two trends would not multiply to that of the whole cost.
        """
        whole, counts = self.timeline.costs, self.timeline.counts
        period, costed, costs = self.timeline.periods_of(rows), CostedClaims.of(rows), whole
        if whole.source == HISTORY:  # large claims develop in their own way: cap first, and develop after
            costs = below_a_cap(self.timeline.runoff, whole, limits)
            limits = limits * whole.factors / counts.factors  # as the rows are developed already
        below = replace(costed, amount=np.minimum(costed.amount, limits[period[costed.row]])).costs()
        net = rows[INCURRED].to_numpy() - costed.costs() + below
        net, claims = net * (costs.factors / whole.factors)[period], rows[CLAIMS].to_numpy()
        weight = claims if target.measure is Measure.SEVERITY else rows[EXPOSURE].to_numpy()
        data = Experience(target.name, target.measure, target.family, rows, net, weight, claims)
        return data, (costs.errors**2 - counts.errors**2).clip(0)

    def costs(self, target: Target, rows: pl.DataFrame, ground_up: GroundUp | None) -> Measured:
        """With no cap set, the few largest claims are still cut back, so that none can set the trend."""
        timeline, valued_at = self.timeline, in_years(self.timeline.runoff.valued_at)
        amounts = np.sort(np.r_[0, CostedClaims.of(rows).amount])
        cut_back = min(WINSORISED_ROWS, int(WINSORISED_SHARE * len(amounts)))
        cap = target.cap.limit or float(amounts[-1 - cut_back])
        weighted = pl.col(CLAIMS if target.measure is Measure.SEVERITY else EXPOSURE) > 0
        data, errors = self._capped(target, rows.filter(weighted), np.full(len(timeline.years), cap))
        mix, moved, leverage = self._mix(data), rows, None
        for _ in range(_ROUNDS):  # a cap, an excess or a limit that stood still would bend the inflation
            trended = self._measured(data, mix, errors).trended
            if ground_up:
                leverage = ground_up.leverage(trended, leverage)
                moved = reduce(lambda each, shift: shift.applied_to(each), leverage.shifts, rows)
            limits = cap / trended.likeliest_trend_path.index(timeline.years, valued_at)
            data, errors = self._capped(target, moved.filter(weighted), limits)
            if leverage and leverage.shifts:  # excesses and limits now have their effects at the priced date
                mix = self._mix(data)
        found = self._with_drift(data, mix, errors)
        if leverage:
            found = replace(found, shifts=[*leverage.shifts, *found.shifts], layers=leverage.layers)
        return replace(found, whole=timeline.sums(moved, moved[INCURRED].to_numpy()), cap=cap)


def measure_periods(
    rows: pl.DataFrame, timeline: Timeline, ground_up: GroundUp | None
) -> dict[Measure, Measured]:
    """Each modelled measure by period, from a sample of rows that are developed as `timeline` says."""
    config = timeline.config
    # A factor that tells the time would take the trend for its own effect.
    factors = {
        name: factor
        for name, factor in config.factors.items()
        if not (tells_the_time(name, config) or follows(rows[name], rows[PERIOD]))
    }
    measuring = _Measuring(timeline, grids_for(rows, config.changed(factors=factors), {}, {}))
    peril, found = Peril.of(rows, config), {}
    if peril.pure_premium:
        found[peril.targets[-1].measure] = costs = measuring.costs(peril.targets[-1], rows, ground_up)
        for shift in costs.shifts:  # as losses grow, more of them pass the excess
            rows = shift.applied_to(rows) if shift.of_counts else rows
    if (first := peril.by_exposure).measure is Measure.FREQUENCY:
        found = {first.measure: measuring.frequency(first, rows)} | found
    return found
