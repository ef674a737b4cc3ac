"""The steps of a projection that follow its development and its trend, period by period.

Where a period is immature or excluded, so that its own cost cannot be trusted, the expected cost is used.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Note, listed
from ratesmith.config.projection import overlaps
from ratesmith.data.book.rows import EXPOSURE, INCURRED
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection import restatement as steps
from ratesmith.projection.period_means import Measured, of_costs
from ratesmith.projection.restatement import DECIMALS, Projection
from ratesmith.projection.timeline import Timeline

FURTHEST = 10.0  # that Cape Cod may scale one period's claims, up or down
RARE = 20  # years: the return period of the event that is given as an example
_LEAST = 1e-9  # of its exposure, that an excluded period with no claims keeps, as every row must have some

EXCLUDED_PERIODS = Check("excluded_periods", "Is every period under `exclude` or `lasting` in the book?")


def cape_cod(ultimates: np.ndarray, volumes: np.ndarray, emerged: np.ndarray) -> np.ndarray:
    """Chain-ladder ultimates, with the part of each that has not emerged put at its expected cost.

    The expected cost is all that has emerged, over the volume that is used up. So it is the
    Bornhuetter-Ferguson method with a prior that is taken from the claims.

    >>> cape_cod(np.array([100.0, 160]), np.ones(2), np.array([1, 0.25])).tolist()
    [100.0, 124.0]
    """
    rate = emerged @ ultimates / (emerged @ volumes)
    return np.asarray(emerged * ultimates + (1 - emerged) * rate * volumes)


def _immature_periods(timeline: Timeline, severity: Measured, costs: np.ndarray) -> np.ndarray:
    """By period, what takes its `costs` to their Cape Cod ultimate. Its volume is its claims, trended."""
    held = timeline.priced_on & (severity.volume > 0)
    times = np.ones(len(held))
    index = severity.trended.likeliest_trend_path.index(timeline.years, timeline.to)
    if not held.any() or (timeline.emerged[held] == 1).all() or (trended := (costs * index)[held]).sum() <= 0:
        return times
    leaning = cape_cod(trended, severity.volume[held], timeline.emerged[held])
    scales = np.where(trended > 0, leaning / trended.clip(1e-300), 1).clip(1 / FURTHEST, FURTHEST)
    # A period that has cost next to nothing has no claims to scale, so the others carry its expected cost.
    times[held] = scales * max(leaning.sum() / (scales @ trended), 1 / FURTHEST)
    return times


def _excluded_periods(
    timeline: Timeline, measured: Mapping[Measure, Measured], costs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """By period, what exposure and amounts are multiplied by to put an excluded one at the others' rate."""
    rest, excluded = timeline.priced_on, timeline.excluded
    exposure, amounts = np.ones((2, len(rest)))
    if counts := measured.get(Measure.FREQUENCY):
        due = counts.volume / counts.trended.trend_path.index(timeline.years, timeline.to)
        due *= timeline.of_every_period(counts.trended, counts.trended.shocks)
        due *= counts.whole[rest].sum() / due[rest].sum()
        exposure[excluded] = (counts.whole / due.clip(1e-300)).clip(_LEAST)[excluded]
    if costs is not None and (severity := of_costs(measured)):
        costs = costs * severity.trended.trend_path.index(timeline.years, timeline.to)
        due = severity.volume * costs[rest].sum() / severity.volume[rest].sum()
        scaled = excluded & (costs > 0) & (due > 0)
        amounts[scaled] = due[scaled] / costs[scaled]
    return exposure, amounts


def with_lesser_steps(
    projection: Projection, rows: pl.DataFrame, timeline: Timeline, measured: Mapping[Measure, Measured]
) -> Projection:
    """`projection` with its lesser steps. `rows` are a sample, developed by the book's own factors."""

    def change(before: pl.DataFrame, after: pl.DataFrame, column: str) -> np.ndarray:
        if column not in before.columns:
            return np.ones(len(timeline.years))
        old, new = (timeline.sums(each, each[column].to_numpy()) for each in (before, after))
        return np.divide(new, old, out=np.ones(len(old)), where=old != 0)

    stages = [projection.by_period(rows, steps.FREQUENCY_TREND, steps.SEVERITY_TREND)]
    for step in steps.BY_SEGMENT:
        stages += [projection.by_segment(stages[-1], step)]
    stages += [projection.above_the_cap(stages[-1])]
    times = {
        step: (change(*pair, EXPOSURE), change(*pair, INCURRED))
        for step, pair in zip((*steps.BY_SEGMENT, steps.LARGE_LOSS_TREND), pairwise(stages), strict=True)
    }
    shocks = {m: timeline.of_every_period(x.trended, x.trended.shocks) for m, x in measured.items()}
    costs, severity, ones = None, of_costs(measured), np.ones(len(timeline.years))
    of_amounts = 1 / shocks[severity.trended.measure] if severity else ones
    times[steps.SHOCKS] = shocks.get(Measure.FREQUENCY, ones), of_amounts
    if severity:
        costs = severity.whole * times[steps.LARGE_LOSS_TREND][1] * of_amounts
        times[steps.CAPE_COD] = np.ones(len(costs)), _immature_periods(timeline, severity, costs)
        costs = costs * times[steps.CAPE_COD][1]
    if timeline.excluded.any():
        times[steps.EXCLUDED] = _excluded_periods(timeline, measured, costs)
    lesser = {}
    for step, arrays in times.items():
        pairs = zip(projection.periods, np.transpose(arrays).round(DECIMALS + 4).tolist(), strict=True)
        lesser[step] = {period: tuple(pair) for period, pair in pairs if pair != [1, 1]}
    return replace(projection, lesser=lesser)


def exclusion_checks(timeline: Timeline) -> list[CheckResult]:
    """A flag for a named period that is not in the book. Raises ConfigError if every one is excluded."""
    settings, months = timeline.config.projection, timeline.runoff.step
    if timeline.excluded.any() and not timeline.priced_on.any():
        raise ConfigError("projection.exclude leaves no training period to set the level. Exclude fewer.")
    named = settings.exclude | settings.lasting
    absent = [x for x in named if not any(overlaps(x, n * months, months) for n in timeline.runoff.ordinals)]
    meanings = {
        "set neither the level nor the trend": settings.exclude,
        "began a lasting change": settings.lasting,
    }
    clear = " ".join(
        f"These {meaning}: {'; '.join(f'{label} ({reason})' for label, reason in periods.items())}."
        for meaning, periods in meanings.items()
        if periods
    )
    advice = "named under projection, but not in the book."
    return [EXCLUDED_PERIODS.none_of(timeline.models[0], absent, clear, advice)] if named else []


def rare_events_note(timeline: Timeline) -> Note:
    """A statement of what the price holds for events that the history is too short to show."""
    catastrophes, years = timeline.config.projection.catastrophes, timeline.training_years
    message = (
        f"There is no load for catastrophes. {years:.3g} years of claims miss a 1-in-{RARE}-year event "
        f"{np.exp(-years / RARE):.0%} of the time: if the peril has such events, set "
        "projection.catastrophes.load."
    )
    if catastrophes:
        events = listed([event.name for event in catastrophes.events]) or "no event"
        message = f"{catastrophes.load:.0%} is added for catastrophes, with {events} taken out."
    return Note(timeline.models[-1], "rare_events", message, catastrophes.load if catastrophes else 0)
