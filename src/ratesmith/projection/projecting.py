"""Develop and trend one peril's claims. The rest of the study then runs on the restated book."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ratesmith.checks import enforce
from ratesmith.config import Config
from ratesmith.data.book.folds import SLIVER
from ratesmith.data.book.passes import View
from ratesmith.data.book.rows import EXPOSURE, INCURRED, UNVALUED, Book
from ratesmith.data.book.sample import training_sample
from ratesmith.model_id import Measure
from ratesmith.projection.date_checks import timing_checks
from ratesmith.projection.development import develop, maturities
from ratesmith.projection.development_checks import factor_check
from ratesmith.projection.ground_up import GroundUp
from ratesmith.projection.large_losses import LargeLosses
from ratesmith.projection.layers.rating import Layers, layered_claims
from ratesmith.projection.lesser_steps import exclusion_checks, rare_events_note, with_lesser_steps
from ratesmith.projection.outlook import range_and_back_test
from ratesmith.projection.period_means import measure_periods, of_costs
from ratesmith.projection.projected import Projected
from ratesmith.projection.readings import Readings
from ratesmith.projection.restatement import SEGMENT_DEVELOPMENT, Projection, TrendPath
from ratesmith.projection.runoff import Runoff
from ratesmith.projection.segment_development import develop_segments
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend_checks import rate_checks
from ratesmith.projection.unknown_amounts import average_cost, with_average_costs
from ratesmith.results import Results


def project(book: Book, config: Config, share: float = 1.0, *, has_unknowns: bool = True) -> Projected:
    """Restate a peril's book, and fit its losses' sizes. A doubt that the user must settle raises GateError.

    `share` is the peril's share of the whole cost. Without `has_unknowns`, no empty cost is looked for.
    """
    average, filled_in, filled = None, 0.0, book
    may_fill = has_unknowns and config.has_costs and config.data.unknown_amounts == "average"
    if may_fill and UNVALUED in (rows := training_sample(book, config).rows).columns and rows[UNVALUED].sum():
        average = average_cost(rows, config)
        filled_in = float((with_average_costs(rows, average)[INCURRED] - rows[INCURRED]).sum())
        filled = View(book, partial(with_average_costs, average=average))
    if config.projection.is_set:
        found = _projected(filled, config, share)
    elif config.excess or config.limit:
        claims, _ = layered_claims(training_sample(filled, config).rows, config)
        found = Projected(filled, config, layers=Layers.fit(claims, 1.0, config))
    else:
        found = Projected(filled, config)
    projection = replace(found.projection, average=average)
    return replace(found, book=projection.applied_to(book), projection=projection, filled_in=filled_in)


def _buffered(runoff: Runoff, config: Config) -> Config:
    """`config`, with a barely begun period added to the IBNR buffer, as it leaves no time to develop."""
    settings, exposure = config.validation, runoff.sums[EXPOSURE]
    has_spare = len(exposure) > settings.min_train_periods + settings.ibnr_buffer + 1
    if settings.ibnr_buffer and has_spare and exposure[-1] < SLIVER * exposure[-2]:
        return config.changed(validation=settings.changed(ibnr_buffer=settings.ibnr_buffer + 1))
    return config


def _projected(book: Book, config: Config, share: float) -> Projected:
    """Measure a peril's development and trends. The caller restates the book by them."""
    runoff = Runoff.of(book, config)
    settings = config.projection.changed(valued_at=runoff.valued_at)
    config, to = _buffered(runoff, config.changed(projection=settings)), settings.priced_for
    first = (Measure.FREQUENCY if runoff.is_counted else Measure.PURE_PREMIUM).value
    enforce(checks := timing_checks(first, runoff, config))

    timeline = Timeline(runoff, *develop(runoff, config), config)
    checks += [factor_check(m.value, each) for m, each in timeline.developed.items() if len(each.links)]
    enforce(checks := checks + exclusion_checks(timeline))
    flags, shifts = develop_segments(timeline, share)
    projection = Projection(maturities(runoff, timeline.counts, timeline.costs))
    rows = training_sample(projection.applied_to(book), config).rows
    projection = replace(projection, shifts=shifts)

    own = projection.by_segment(rows, SEGMENT_DEVELOPMENT)
    ground_up = GroundUp.of(rows, timeline) if config.excess or config.limit else None
    measured = measure_periods(own, timeline, ground_up)
    trends, severity = {measure: each.trended for measure, each in measured.items()}, of_costs(measured)
    rates = [check for each in trends.values() for check in (rate_checks(each, timeline.to) if to else ())]
    readings = Readings(timeline, list(trends.values()), share).checks()
    enforce(checks + readings)  # first, as a change in the newest period also makes a trend seem wild
    found = Results([*checks, *readings, *rates]).gated()
    flags += [check for each in measured.values() for check in each.checks]
    found += Results([*flags, rare_events_note(timeline)]).gated()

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
    found += Results(large.notes(list(trends)[-1].value))
    found += range_and_back_test(timeline, list(trends.values()), large) if to else Results()
    if cap := config.large_losses.cap:
        moved = config.large_losses.changed(cap=round(cap * index, 2))
        config = config.changed(large_losses=moved)
    layers = severity.layers if severity else None
    return Projected(book, config, projection, timeline, trends, layers, found=found)
