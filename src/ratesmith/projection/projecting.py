"""Develop and trend one peril's claims. The rest of the study then runs on the restated book."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import CheckResult, enforce
from ratesmith.config import Config
from ratesmith.data.book.passes import View
from ratesmith.data.book.rows import INCURRED, Book
from ratesmith.data.book.sample import training_sample
from ratesmith.data.book.targets import is_counted
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection.date_checks import timing_gates
from ratesmith.projection.development import HISTORY, Developed, develop, maturities
from ratesmith.projection.development_checks import (
    factor_check,
)
from ratesmith.projection.ground_up import GroundUp
from ratesmith.projection.history_checks import exclusion_checks, rare_events_note, unevenness_checks
from ratesmith.projection.large_losses import LargeLosses
from ratesmith.projection.layers.rating import Layers, layered_claims
from ratesmith.projection.lesser_steps import with_lesser_steps
from ratesmith.projection.outlook import Outlook, back_test, tail_error
from ratesmith.projection.period_levels import measure_levels, of_costs
from ratesmith.projection.projected import MEASURES, Projected
from ratesmith.projection.restatement import (
    SEGMENT_DEVELOPMENT,
    Projection,
    Shift,
    TrendPath,
)
from ratesmith.projection.runoff import Runoff
from ratesmith.projection.segment_development import Segments, develop_segments, segment_shifts
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended
from ratesmith.projection.trend_checks import rate_checks
from ratesmith.projection.unknown_amounts import average_cost, with_average_costs
from ratesmith.results import Results


def _with_cap_moved(config: Config, index: float) -> Config:
    cap = config.large_losses.cap
    moved = config.large_losses.model_copy(update={"cap": cap and round(cap * index, 2)})
    return config.model_copy(update={"large_losses": moved})


def _by_segment(
    runoff: Runoff, developed: Mapping[Measure, Developed], config: Config
) -> tuple[list[CheckResult], list[Shift]]:
    """The flags on the segments' development, and the shifts that give any segment its own."""
    checks, own = [], {}
    for measure, each in developed.items():
        if each.source == HISTORY and each.ladder:
            segments = Segments(runoff, MEASURES[measure][1], each.ladder)
            check, own[measure] = develop_segments(measure.value, segments, config)
            checks.append(check)
    return checks, segment_shifts(runoff, own.get(Measure.FREQUENCY), own.get(Measure.PURE_PREMIUM))


def _outlook(
    model: str, timeline: Timeline, trends: Mapping[Measure, Trended], large: LargeLosses
) -> Results:
    runoff, costs = timeline.runoff, timeline.costs
    to_come = dict(zip((period.ordinal for period in runoff.periods), np.log(costs.factors), strict=True))
    outlook = Outlook.of(list(trends.values()), to_come, tail_error(costs), timeline.to)
    outlook = outlook.with_large_losses(large, timeline.training.sum() * runoff.step / 12)
    return Results(cost_range=outlook.row(model), back_test=back_test(model, timeline, trends))


def project(book: Book, config: Config) -> Projected:
    """Restate a peril's book, and fit its losses' sizes. A wrong date or trend raises GateError."""
    average, filled_in, filled = None, 0.0, book
    if config.has_costs and config.data.unknown_amounts == "average":
        rows = training_sample(book, config).rows
        average = average_cost(rows, config)
        filled_in = float((with_average_costs(rows, average)[INCURRED] - rows[INCURRED]).sum())
        filled = View(book, partial(with_average_costs, average=average))
    if config.projection.is_set:
        found = _projected(filled, config)
    elif config.excess or config.limit:
        claims, _ = layered_claims(_with_counts(training_sample(filled, config).rows, config), config)
        found = Projected(filled, config, layers=Layers.fit(claims, 1.0, config))
    else:
        found = Projected(filled, config)
    projection = replace(found.projection, average=average)
    return replace(found, book=projection.applied_to(book), projection=projection, filled_in=filled_in)


def _with_counts(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    if not is_counted(rows, config):
        raise ConfigError(
            "columns.excess and columns.limit need each claim's cost. Give counts, or a claims table."
        )
    return rows


def _projected(book: Book, config: Config) -> Projected:
    """Measure a peril's development and trends, and restate its book by them."""
    runoff = Runoff.of(book, config)
    settings = config.projection.model_copy(update={"valued_at": runoff.valued_at})
    config, to = config.model_copy(update={"projection": settings}), settings.priced_for
    first = (Measure.FREQUENCY if runoff.is_counted else Measure.PURE_PREMIUM).value
    enforce(checks := timing_gates(first, runoff, config))

    counts, costs = develop(runoff, config)
    developed = {Measure.FREQUENCY: counts} if runoff.is_counted else {}
    developed |= {Measure.PURE_PREMIUM: costs} if INCURRED in runoff.sums else {}
    timeline, price = Timeline(runoff, counts, costs, config), list(developed)[-1].value
    checks += [factor_check(m.value, each) for m, each in developed.items() if len(each.links)]
    enforce(checks := checks + exclusion_checks(first, timeline))
    flags, shifts = _by_segment(runoff, developed, config)
    projection = Projection(maturities(runoff, counts, costs))
    rows = training_sample(projection.applied_to(book), config).rows
    projection = replace(projection, shifts=shifts)

    own = projection.by_segment(rows, SEGMENT_DEVELOPMENT)
    has_layers = bool(config.excess or config.limit)
    measured = measure_levels(
        own, timeline, GroundUp.of(_with_counts(rows, config), timeline) if has_layers else None
    )
    trends, severity = {measure: each.trended for measure, each in measured.items()}, of_costs(measured)
    rates = [check for each in trends.values() for check in (rate_checks(each, timeline.to) if to else ())]
    found = Results([*checks, *rates, *unevenness_checks(timeline, developed, trends)]).gated()
    flags += [check for each in measured.values() for check in each.checks]
    found += Results([*flags, rare_events_note(price, timeline)])

    large = LargeLosses.of(own, timeline, severity) if severity and to else LargeLosses()
    projection = replace(
        projection,
        to=to,
        shifts=(*shifts, *(shift for each in measured.values() for shift in each.shifts)),
        large_losses=large.applied,
        load=settings.catastrophes.load if settings.catastrophes else 0.0,
        frequency=trends[Measure.FREQUENCY].trend_path if runoff.is_counted else TrendPath(),
        severity=severity.trended.trend_path if severity else TrendPath(),
    )
    index = projection.index(runoff.valued_at)[1]
    if large.applied and severity and severity.cap:
        projection = replace(projection, cap=round(severity.cap * index / (1 + projection.load), 2))
    projection = with_lesser_steps(projection, rows, timeline, measured)
    found += Results(large.checks(list(trends)[-1].value, isinstance(settings.trend.large_losses, float)))
    found += _outlook(price, timeline, trends, large) if to else Results()
    book = projection.applied_to(book)
    config = _with_cap_moved(config, index)
    layers = severity.layers if severity else None
    return Projected(book, config, projection, runoff, developed, trends, layers, found=found)
