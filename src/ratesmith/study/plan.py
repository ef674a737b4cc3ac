"""All that is settled, and all that can be refused, before any model is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.book.perils import peril_book
from ratesmith.book.reconcile import steps_of
from ratesmith.book.rows import Book
from ratesmith.book.sample import Sample, training_sample
from ratesmith.book.shortfalls import shortfall_checks
from ratesmith.checks import enforce
from ratesmith.config import Config
from ratesmith.config.perils import UNNAMED, for_peril, peril_names
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.experience.measures import Measure
from ratesmith.experience.targets import Peril
from ratesmith.ingest.places import places_of
from ratesmith.models.folds import Folds, folds_table, make_folds
from ratesmith.review.gates import loading_checks
from ratesmith.review.incumbent import incumbents
from ratesmith.review.screening import check_testable, require_claims, screen
from ratesmith.study.findings import Findings
from ratesmith.study.perils import as_one, earlier_peril, working_on
from ratesmith.study.projecting import Projected, project, source_totals
from ratesmith.study.results import EarlierRun, result_table
from ratesmith.tariff.ebm import require_interpret
from ratesmith.tariff.table import Tariff


@dataclass(frozen=True, eq=False)
class Plan:
    """The book, the rows of it that are in memory, and their folds."""

    config: Config
    book: Book
    sample: Sample
    folds: Folds
    places: Mapping[str, pl.DataFrame]  # by factor: each level's latitude and longitude
    counted: Mapping[str, float] | None  # the claims and cost that preparation counted, by prepared column
    live: Tariff | None
    projected: Projected  # how `book` was restated
    is_testable: bool
    screening: Findings

    @property
    def test_is_immature(self) -> bool:
        """Whether the test period is one that the IBNR buffer keeps out of the price."""
        return self.folds.out_of_time and self.config.validation.ibnr_buffer > 0


def _plan(
    book: Book, config: Config, live: Tariff | None, preparation: pl.DataFrame | None, is_peril: bool
) -> Plan:
    """Gather and split one peril's rows, and screen them. A named peril may be too rare to test."""
    model = Measure.FREQUENCY.value
    shortfalls = [] if preparation is None else shortfall_checks(preparation, config, model)
    shortfalls = [check for check in shortfalls if check.value or not is_peril]  # the whole book has its own
    enforce(shortfalls)  # first, because lost claims can be why a book is too small to split
    projected = project(book, config)
    book, config = projected.book, projected.config
    sample = training_sample(book, config)
    folds = projected.with_a_fair_test(make_folds(sample.rows, config, is_peril=is_peril))
    peril = Peril.of(folds.final, config)
    testing = [check_testable(folds, config, model)] if is_peril else []
    if not is_peril:
        require_claims(folds, config)
    checks = shortfalls + testing + screen(sample, folds, config, peril)
    peril = peril.loaded(folds.final)
    if peril.pure_premium:  # a loading that makes no sense need not wait for the training to be refused
        averages = {name: loading.average for name, loading in peril.loadings.by_name.items()}
        checks += loading_checks(peril.pure_premium.name, averages, config.tariff.accept_loadings)
    incumbents(config, sample.rows, folds.final, peril)  # likewise a fault in the incumbent's table

    steps = [] if preparation is None else [preparation]
    reconciliation = result_table("reconciliation", [*steps, *projected.reconciled(preparation)])
    findings = Findings.of(checks, folds=folds_table(folds), reconciliation=reconciliation)
    findings = (findings + projected.described(folds.final_periods)).gated()
    places, counted = places_of(sample.rows, config), source_totals(reconciliation)
    is_testable = all(check.passed for check in testing)
    return Plan(config, book, sample, folds, places, counted, live, projected, is_testable, findings)


def plan_perils(
    book: Book, config: Config, live: EarlierRun | None, preparation: pl.DataFrame | None, log: pl.DataFrame
) -> dict[str, Plan]:
    """Each peril's Plan, or one error for all that are refused.

    `preparation` is the reconciliation so far, and `log` holds the checks so far.
    """
    if config.review.ebm:
        require_interpret()
    plans, errors = {}, []
    for name in peril_names(config):
        own, approved = (peril_book(book, config, name), for_peril(config, name)), earlier_peril(live, name)
        steps = None if preparation is None else steps_of(preparation, name)
        try:
            with working_on(name):
                plans[name] = _plan(*own, approved.tariff if approved else None, steps, name != UNNAMED)
        except (ConfigError, DataError, GateError) as error:
            errors.append(error)
    if errors:
        raise as_one(errors, log)
    return plans
