"""Explain a book with stored models, for the weekly refresh and for an audit. Nothing is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import polars as pl

from ratesmith.checks import Note
from ratesmith.config import Config
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.periods import grain_of, periods_in
from ratesmith.data.book.rows import CLAIMS, Book
from ratesmith.data.book.sample import book_in_periods, in_periods, training_sample
from ratesmith.errors import DataError
from ratesmith.gbm.extraction import explain_rows, explainers_for
from ratesmith.gbm.fitted import FittedModels
from ratesmith.gbm.relativities import claims_noise, relativities_table
from ratesmith.model_id import UNNAMED
from ratesmith.projection.development import maturities_of
from ratesmith.results import Results
from ratesmith.review.drift import relativity_drift
from ratesmith.study.findings import Findings
from ratesmith.study.gbms import gated_means
from ratesmith.study.price_review import drift_from
from ratesmith.study.study import EarlierRun

_NO_CLAIMS = "The periods to explain have no claims with a cost."


def _explain_peril(book: Book, config: Config, models: FittedModels, current: bool) -> Results:
    """One peril's relativities, with their gates. With no claims to explain, it is only a note."""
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
        return Results([Note(models.peril.by_exposure.name, "explained", _NO_CLAIMS)])
    explainers = explainers_for(models.risk, config.explain.shap, rows, book, known=sample)
    explained = explain_rows(rows, explainers, models.peril)
    means, findings = gated_means(book, explainers, explained, models.levels)
    noises = claims_noise(explained, models.levels)
    table = relativities_table(means, noises, config.explain.normalise, config.controls)
    return findings + Results(relativities=table)


def _moves_since(
    peril: str, relativities: pl.DataFrame, config: Config, run: EarlierRun, limit: float
) -> pl.DataFrame | None:
    if then := run.of_peril(peril):
        return relativity_drift(then.results.relativities, relativities, limit, config.drift.mix_shift)
    return None


def explain_again(
    book: Book,
    config: Config,
    models: FittedModels | Mapping[str, FittedModels],
    *,
    current: bool,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
) -> Results:
    """The tables `relativities`, `validation_log` and `drift`, from stored models: with perils, each one's.

    They cover the models' own training periods, or if `current`, their last year and all that came after.
    """
    findings = Findings()
    for peril, own in ({UNNAMED: models} if isinstance(models, FittedModels) else models).items():
        with findings.working_on(peril):
            found = _explain_peril(peril_book(book, config, peril), config.for_peril(peril), own, current)
        if found.relativities.height:
            moves = partial(_moves_since, peril, found.relativities, config)
            found += drift_from(config.drift, live, previous, moves)
        findings.add(peril, found)
    results = findings.published()
    if results.relativities.is_empty():
        raise DataError(f"{_NO_CLAIMS} Check the source and its filters.")
    return results
