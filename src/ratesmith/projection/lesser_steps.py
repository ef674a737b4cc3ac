"""Work out, period by period, the steps of a projection that follow its development and its trend."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from ratesmith.data.book.rows import EXPOSURE, INCURRED
from ratesmith.model_id import Measure
from ratesmith.projection.expected import excluded_periods, immature_periods
from ratesmith.projection.period_levels import Measured, of_costs
from ratesmith.projection.restatement import (
    BY_SEGMENT,
    CAPE_COD,
    DECIMALS,
    EXCLUDED,
    FREQUENCY_TREND,
    LARGE_LOSS_TREND,
    SEVERITY_TREND,
    Projection,
)
from ratesmith.projection.timeline import Timeline


def _with_steps(projection: Projection, steps: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Projection:
    """`projection` with these lesser steps, each as its multipliers of exposure and of amounts by period."""
    lesser = dict(projection.lesser)
    for step, times in steps.items():
        pairs = zip(projection.periods, np.transpose(times).round(DECIMALS + 4).tolist(), strict=True)
        lesser[step] = {
            period: (exposure, cost) for period, (exposure, cost) in pairs if (exposure, cost) != (1, 1)
        }
    return replace(projection, lesser=lesser)


def with_lesser_steps(
    projection: Projection, rows: pl.DataFrame, timeline: Timeline, measured: Mapping[Measure, Measured]
) -> Projection:
    """`projection` with its lesser steps. `rows` are a sample, developed by the book's own factors."""

    def change(before: pl.DataFrame, after: pl.DataFrame, column: str) -> np.ndarray:
        old, new = (
            timeline.sums(each, each.get_column(column, default=each[EXPOSURE]).to_numpy())
            for each in (before, after)
        )
        return np.divide(new, old, out=np.ones(len(old)), where=(old != 0) & (column in before.columns))

    stages = [projection.by_period(rows, FREQUENCY_TREND, SEVERITY_TREND)]
    for step in BY_SEGMENT:
        stages += [projection.by_segment(stages[-1], step)]
    stages += [projection.above_the_cap(stages[-1])]
    steps = {
        step: (change(*pair, EXPOSURE), change(*pair, INCURRED))
        for step, pair in zip((*BY_SEGMENT, LARGE_LOSS_TREND), pairwise(stages), strict=True)
    }
    costs = None
    if severity := of_costs(measured):
        costs = severity.whole * steps[LARGE_LOSS_TREND][1]
        steps[CAPE_COD] = np.ones(len(costs)), immature_periods(timeline, severity, costs)
        costs = costs * steps[CAPE_COD][1]
    if timeline.excluded.any():
        steps[EXCLUDED] = excluded_periods(timeline, measured, costs)
    return _with_steps(projection, steps)
