"""Where each period of a newer book stands, under the projection that the live tariff was priced with."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config import Config
from ratesmith.config.projection import FITTED, months_after
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Period, grain_of
from ratesmith.data.book.rows import EXPOSURE, Book
from ratesmith.model_id import Measure
from ratesmith.projection.development import AS_COUNTS, HISTORY, UNDEVELOPED, Developed, develop, maturities
from ratesmith.projection.restatement import Maturity, Projection
from ratesmith.projection.runoff import Runoff
from ratesmith.review.monitoring.cohorts import NEARLY_WHOLE
from ratesmith.review.monitoring.sums import Stage


def _stage(projection: Projection, maturity: Maturity) -> Stage:
    frequency, severity = projection.index(maturity.loss_date)
    return Stage(1 / frequency, 1 / severity, maturity.counts, maturity.costs)


def trained_stages(projection: Projection) -> dict[int, Stage]:
    """Each period as it stood when the tariff was fitted."""
    return {period: _stage(projection, maturity) for period, maturity in projection.periods.items()}


def _valued_in_step(runoff: Runoff, config: Config, projection: Projection) -> date | None:
    """The valuation of claims that have no dates: as long after the last cover as it was in training.

    It is None if the book has no terms and its newest period is part earned, since then nothing tells.
    """
    roles, settings, exposure = config.columns, config.projection, runoff.sums[EXPOSURE]
    if not settings.valued_at:
        return runoff.valued_at
    if not roles.has_terms and len(exposure) > 1 and exposure[-1] < NEARLY_WHOLE * exposure[-2]:
        return None
    last_cover = min(config.data.earned_to or date.max, settings.valued_at)
    if roles.cuts_terms or not roles.has_terms:
        following = Period(grain_of(config), max(projection.periods) + 1).first_day
        last_cover = min(last_cover, months_after(following, settings.period_offset or 0) - timedelta(1))
    return max(settings.valued_at, runoff.valued_at + (settings.valued_at - last_cover))


def _trend_errors(trend: pl.DataFrame) -> np.ndarray:
    """The standard errors of the yearly trends in frequency and severity. A given rate has none."""
    width = (pl.col("rate_upper").log1p() - pl.col("rate_lower").log1p()) / (2 * Z)
    fitted = dict(trend.filter(source=FITTED).select("model", width.fill_null(0)).rows())
    of_costs = fitted.get(Measure.SEVERITY, fitted.get(Measure.PURE_PREMIUM, 0.0))
    return np.array([fitted.get(Measure.FREQUENCY, 0.0), of_costs])


def current_stages(
    book: Book,
    config: Config,
    projection: Projection,
    trend: pl.DataFrame,
    trained: Collection[int],
    valued_at: date | None,
) -> dict[int, Stage]:
    """Each period of one peril's `book`, whose claims are `valued_at` a date if their own dates give one.

    All else is the live version's: its `config`, `projection`, table `trend`, and the periods `trained` on.
    """
    if not projection.periods:
        return {}
    settings = config.projection.changed(valued_at=valued_at)
    runoff = Runoff.of(book, config.changed(projection=settings))
    valued_at = valued_at or _valued_in_step(runoff, config, projection)
    nothing = Developed.as_reported(runoff)
    counts, costs = develop(replace(runoff, valued_at=valued_at), config) if valued_at else (nothing, nothing)
    # A source that holds only recent periods has too short a triangle to show the development.
    if len(runoff.periods) < len(trained) and HISTORY in (counts.source, costs.source):
        counts = costs = nothing
    centre = np.mean([projection.periods[period].loss_date.toordinal() for period in trained])
    stages, yearly = {}, _trend_errors(trend)
    for at, (period, maturity) in enumerate(maturities(runoff, counts, costs).items()):
        frequency, severity = yearly * (maturity.loss_date.toordinal() - centre) / DAYS_IN_A_YEAR
        stages[period] = replace(
            _stage(projection, maturity),
            develops_counts=counts.source != UNDEVELOPED,
            develops_costs=costs.source not in (UNDEVELOPED, AS_COUNTS),
            count_error=float(np.hypot(frequency, counts.errors[at])),
            cost_error=float(np.linalg.norm([frequency, severity, costs.errors[at]])),
        )
    return stages
