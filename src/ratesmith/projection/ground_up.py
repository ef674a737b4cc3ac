"""Trend losses from the ground up. A fixed excess makes claims grow faster, and a limit slower."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.projection.layers.observed import LayeredClaims
from ratesmith.projection.layers.rating import Layers, layered_claims
from ratesmith.projection.restatement import LEVERAGE, Shift
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended

# These are judgements. Open reserves are a poor guide to sizes, so settled periods are used if they will do.
SETTLED, AMPLE_CLAIMS = 0.1, 200
LEAST_ELASTICITY = 0.2  # below it nearly every claim is at its limit, and says little of inflation


@dataclass(frozen=True, eq=False)
class Leverage:
    """The sizes of losses at the date that is priced for, and what takes each period's rows there."""

    layers: Layers
    logs: np.ndarray  # by period: the log of what takes its losses to that date
    shifts: Sequence[Shift]


@dataclass(frozen=True, eq=False)
class GroundUp:
    """One peril's claims as they were reported, with the period of each."""

    timeline: Timeline
    rows: pl.DataFrame
    claims: LayeredClaims
    periods: np.ndarray

    @classmethod
    def of(cls, rows: pl.DataFrame, timeline: Timeline) -> GroundUp:
        """From a sample of rows that are developed by the book's own factors."""
        claims, row = layered_claims(rows, timeline.config)
        periods = timeline.periods_of(rows)[row]
        development = (timeline.costs.factors / timeline.counts.factors)[periods]
        kept = np.abs(development - 1) < SETTLED
        kept |= kept.sum() < AMPLE_CLAIMS
        amounts = claims.amounts / development
        reported = LayeredClaims(amounts[kept], claims.excesses[kept], claims.limits[kept])
        return cls(timeline, rows, reported, periods[kept])

    def _elasticity(self, layers: Layers) -> float:
        """The share of a rise in the losses that shows in the average claim."""
        sizes, excesses, limits = layers.sizes, self.claims.excesses, self.claims.limits
        now, later = (scale * sizes.severity(excesses / scale, limits / scale).sum() for scale in (1, 1.01))
        return max(float(np.log(later / now) / np.log(1.01)), LEAST_ELASTICITY)

    def leverage(self, severity: Trended, before: Leverage | None) -> Leverage:
        """Under the trend of `severity`, which was measured on rows that any earlier Leverage had shifted.

        A fitted trend shows only part of the last one's error, so Newton's method scales up the change.
        """
        timeline = self.timeline
        logs = np.log(severity.trend_path.index(timeline.years, timeline.to))
        if before and severity.is_fitted:
            logs = before.logs + (logs - before.logs) / self._elasticity(before.layers)
        elif before:
            return before
        layers, shifts = Layers.fit(self.claims, np.exp(logs)[self.periods], timeline.config), []
        for axis, (counts, costs) in layers.leverage(self.rows, np.exp(logs)):
            shifts.append(timeline.shift(LEVERAGE, axis, True, counts))
            shifts.append(timeline.shift(LEVERAGE, axis, False, costs))
        return Leverage(layers, logs, [shift for shift in shifts if shift.logs])
