"""Explain a book with stored models, for the weekly refresh and for an audit. Nothing is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from ratesmith.book.perils import peril_book
from ratesmith.book.periods import grain_of, periods_in
from ratesmith.book.rows import CLAIMS, Book
from ratesmith.book.sample import book_in_periods, in_periods, training_sample
from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.config.perils import UNNAMED, for_peril
from ratesmith.errors import DataError
from ratesmith.experience.development import maturities_of
from ratesmith.explain.extraction import explain_rows, explainers_for
from ratesmith.explain.intervals import claims_noise
from ratesmith.explain.relativities import relativities_table
from ratesmith.models.fitted import FittedModels
from ratesmith.review.mix import Priced
from ratesmith.study.findings import Findings
from ratesmith.study.perils import earlier_peril, named, working_on
from ratesmith.study.relativities import gated_means
from ratesmith.study.results import EarlierRun, result_table
from ratesmith.study.reviewing import review_drift

_TABLES = ("relativities", "validation_log", "drift")
_NO_CLAIMS = "The periods to explain have no claims with a cost."


def _explain_peril(
    book: Book,
    config: Config,
    models: FittedModels,
    current: bool,
    live: EarlierRun | None,
    previous: EarlierRun | None,
) -> Findings:
    """One peril's relativities, with their gates and drift. With no claims to explain, it is only a flag."""
    projection = models.projection
    if current and projection.periods:
        projection = replace(projection, periods=maturities_of(book, config))
    book = projection.applied_to(book)
    sample = training_sample(book, config).rows
    last_year = max(models.periods) - grain_of(config).per_year + 1
    periods = tuple(
        period
        for period in periods_in(sample, grain_of(config))
        if (period.ordinal >= last_year if current else period.ordinal in models.periods)
    )
    rows, book = in_periods(sample, periods), book_in_periods(book, periods)
    if not rows[CLAIMS].sum() or not all(t.experience(rows).claims.any() for t in models.peril.targets):
        return Findings.of([Check(models.peril.frequency.name, "explained", False, 0, 1, _NO_CLAIMS)])
    explainers = explainers_for(models.risk, config.explain.shap, rows, book, known=sample)
    explained = explain_rows(rows, explainers, models.peril)
    means, findings = gated_means(book, explainers, explained, models.levels)
    noises = claims_noise(explained, models.levels)
    table = relativities_table(means, noises, config.explain.normalise, config.controls)
    now = Priced(None, table, result_table("adequacy"))
    return findings + Findings.of(relativities=table) + review_drift(now, config, live, previous)


def explain_again(
    book: Book,
    config: Config,
    models: FittedModels | Mapping[str, FittedModels],
    *,
    current: bool,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
) -> dict[str, pl.DataFrame]:
    """The tables `relativities`, `validation_log` and `drift`, from stored models: with perils, each one's.

    They cover the models' own training periods, or if `current`, their last year and all that came after.
    """
    parts: dict[str, list[pl.DataFrame]] = {name: [] for name in _TABLES}
    for peril, own in ({UNNAMED: models} if isinstance(models, FittedModels) else models).items():
        with working_on(peril, *parts["validation_log"]):
            earlier = earlier_peril(live, peril), earlier_peril(previous, peril)
            found = _explain_peril(
                peril_book(book, config, peril), for_peril(config, peril), own, current, *earlier
            )
        for name, tables in parts.items():
            tables.append(named(found.table(name), peril))
    if not any(table.height for table in parts["relativities"]):
        raise DataError(f"{_NO_CLAIMS} Check the source and its filters.")
    return {name: result_table(name, tables) for name, tables in parts.items()}
