"""Lean on the expected cost where a period's own cannot be trusted: if it is immature, or is excluded."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ratesmith.model_id import Measure
from ratesmith.projection.period_levels import Measured, of_costs
from ratesmith.projection.timeline import Timeline

FURTHEST = 10.0  # that Cape Cod may scale one period's claims, up or down
_LEAST = (
    1e-9  # an excluded period with no claims keeps this share of its exposure, as every row must have some
)


def cape_cod(ultimates: np.ndarray, volumes: np.ndarray, emerged: np.ndarray) -> np.ndarray:
    """Chain-ladder ultimates, with the part of each that has not emerged put at its expected cost.

    The expected cost is all that has emerged, over the volume that is used up. So it is the
    Bornhuetter-Ferguson method with a prior that is taken from the claims.

    >>> cape_cod(np.array([100.0, 160]), np.ones(2), np.array([1, 0.25])).tolist()
    [100.0, 124.0]
    """
    rate = emerged @ ultimates / (emerged @ volumes)
    return np.asarray(emerged * ultimates + (1 - emerged) * rate * volumes)


def immature_periods(timeline: Timeline, severity: Measured, costs: np.ndarray) -> np.ndarray:
    """By period, what takes its `costs` to their Cape Cod ultimate. Its volume is its claims, trended."""
    held = timeline.training & ~timeline.excluded & (severity.volume > 0)
    times = np.ones(len(held))
    index = severity.trended.likeliest_trend_path.index(timeline.years, timeline.to)
    if not held.any() or (timeline.emerged[held] == 1).all() or (trended := (costs * index)[held]).sum() <= 0:
        return times
    leaning = cape_cod(trended, severity.volume[held], timeline.emerged[held])
    scales = np.where(trended > 0, leaning / trended.clip(1e-300), 1).clip(1 / FURTHEST, FURTHEST)
    # A period that has cost next to nothing has no claims to scale, so the others carry its expected cost.
    times[held] = scales * max(leaning.sum() / (scales @ trended), 1 / FURTHEST)
    return times


def excluded_periods(
    timeline: Timeline, measured: Mapping[Measure, Measured], costs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """By period, what exposure and amounts are multiplied by to put an excluded one at the others' level."""
    rest, excluded = timeline.training & ~timeline.excluded, timeline.excluded
    exposure, amounts = np.ones((2, len(rest)))
    if counts := measured.get(Measure.FREQUENCY):
        due = counts.volume / counts.trended.trend_path.index(timeline.years, timeline.to)
        due *= counts.whole[rest].sum() / due[rest].sum()
        exposure[excluded] = (counts.whole / due.clip(1e-300)).clip(_LEAST)[excluded]
    if costs is not None and (severity := of_costs(measured)):
        costs = costs * severity.trended.trend_path.index(timeline.years, timeline.to)
        due = severity.volume * costs[rest].sum() / severity.volume[rest].sum()
        scaled = excluded & (costs > 0) & (due > 0)
        amounts[scaled] = due[scaled] / costs[scaled]
    return exposure, amounts
