"""All that is settled, and all that can be refused, before any model is trained."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import polars as pl

from ratesmith.checks import NOTHING_PUBLISHED, enforce
from ratesmith.config import Config
from ratesmith.data.book.folds import Folds, folds_table, make_folds
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.periods import grain_of, periods_in
from ratesmith.data.book.rows import Book
from ratesmith.data.book.sample import Sample, rows_that_fit, training_sample
from ratesmith.data.book.targets import Peril
from ratesmith.data.files.places import places_of
from ratesmith.data.prepare.reconcile import UNKNOWN_AMOUNTS, share_of_cost, steps_of
from ratesmith.data.prepare.shortfalls import shortfall_checks
from ratesmith.data.prepare.valuation import valuation
from ratesmith.data.screening import check_testable, require_claims, screen, screen_whole_book
from ratesmith.errors import ConfigError, DataError, GateError, RatesmithError
from ratesmith.model_id import UNNAMED, Measure
from ratesmith.price.gates import loading_checks
from ratesmith.price.phasing import Phasing
from ratesmith.projection.projected import Projected, source_totals
from ratesmith.projection.projecting import project
from ratesmith.results import Results, result_table
from ratesmith.review.ebm import require_interpret
from ratesmith.review.incumbent import incumbents
from ratesmith.review.peril_results import Priced
from ratesmith.study.findings import Findings
from ratesmith.study.study import EarlierRun


@dataclass(frozen=True, eq=False)
class Plan:
    """The book, the rows of it that are in memory, and their folds."""

    config: Config
    book: Book
    sample: Sample
    folds: Folds
    places: Mapping[str, pl.DataFrame]  # by factor: each level's latitude and longitude
    counted: Mapping[str, float] | None  # the claims and cost that preparation counted, by prepared column
    live: Priced | None  # this peril's part of the live run
    projected: Projected  # how `book` was restated
    is_testable: bool
    screening: Results

    @cached_property
    def valued_at(self) -> date:
        labels = (period.label for period in periods_in(self.sample.rows, grain_of(self.config)))
        return valuation(self.config, labels) or Phasing().day

    @property
    def test_is_immature(self) -> bool:
        """Whether the test period is one that the IBNR buffer keeps out of the price."""
        return self.folds.out_of_time and self.config.validation.ibnr_buffer > 0

    @property
    def has_room_for_two(self) -> bool:
        """Whether two steps of the study fit in memory at once."""
        return 2 * self.sample.rows.height <= rows_that_fit(self.config)


def _plan(
    book: Book,
    config: Config,
    live: Priced | None,
    preparation: pl.DataFrame | None,
    is_peril: bool,
    share: float,
) -> Plan:
    """Gather and split one peril's rows, and screen them. A named peril may be too rare to test.

    `share` is the peril's share of the whole book's cost.
    """
    is_counted = preparation is None or preparation["claim_count"].count() > 0
    model = (Measure.FREQUENCY if is_counted else Measure.PURE_PREMIUM).value
    # With perils, the whole book has been judged already.
    shortfalls = [] if preparation is None or is_peril else shortfall_checks(preparation, config, model)
    enforce(shortfalls)  # first, because lost claims can be why a book is too small to split
    has_unknowns = preparation is None or UNKNOWN_AMOUNTS in preparation["step"]
    projected = project(book, config, share, has_unknowns=has_unknowns)
    book, config = projected.book, projected.config
    sample = training_sample(book, config)
    folds = projected.with_a_fair_test(make_folds(sample.rows, config, is_peril=is_peril))
    peril = Peril.of(folds.final, config)
    testing = [check_testable(folds, config, model)] if is_peril else []
    if not is_peril:
        require_claims(folds, config)
    restated = {shift.axis.factor for shift in projected.projection.shifts}
    checks = shortfalls + testing + screen(sample, folds, config, peril, restated)
    peril = peril.loaded(folds.final)
    if peril.pure_premium:  # a loading that makes no sense need not wait for the training to be refused
        early = loading_checks(
            peril.pure_premium.name, peril.loadings.averages, config.tariff.accept_loadings
        )
        checks += [check for check in early if check.is_gate and not check.passed]
    incumbents(config, sample.rows, folds.final, peril)  # likewise a fault in the incumbent's table

    steps = [] if preparation is None else [preparation]
    reconciliation = result_table("reconciliation", [*steps, *projected.reconciled(preparation)])
    findings = Results(checks, folds=folds_table(folds), reconciliation=reconciliation)
    findings = (findings + projected.described(folds.final_periods)).gated()
    places, counted = places_of(sample.rows, config), source_totals(reconciliation)
    is_testable = all(check.passed for check in testing)
    return Plan(config, book, sample, folds, places, counted, live, projected, is_testable, findings)


def _as_one(errors: Sequence[RatesmithError]) -> RatesmithError:
    """Several perils' errors as one. If any is a failed gate, so is this, with the logs of them all."""
    message = "\n".join(map(str, errors))
    if gates := [error for error in errors if isinstance(error, GateError)]:
        logs = pl.concat(gate.log.drop("position") for gate in gates if gate.log is not None)
        message = message.replace(f"\n{NOTHING_PUBLISHED}", "") + f"\n{NOTHING_PUBLISHED}"
        return GateError(message, result_table("validation_log", [logs.unique(maintain_order=True)]))
    return errors[0] if len(errors) == 1 else type(errors[0])(message)


def plan_perils(
    book: Book, config: Config, live: EarlierRun | None, preparation: pl.DataFrame | None, findings: Findings
) -> dict[str, Plan]:
    """Each peril's Plan, or one error for all that are refused. `preparation` is the reconciliation."""
    if config.review.ebm:
        require_interpret()
    findings.add(UNNAMED, screen_whole_book(preparation, config))
    plans, errors = {}, []
    for name in config.peril_names:
        own = peril_book(book, config, name), config.for_peril(name), live.of_peril(name) if live else None
        steps = None if preparation is None else steps_of(preparation, name)
        share = 1.0 if preparation is None else share_of_cost(preparation, name)
        try:
            with findings.working_on(name):
                plans[name] = _plan(*own, steps, name != UNNAMED, share)
        except (ConfigError, DataError, GateError) as error:
            errors.append(error)
    if errors:
        raise _as_one(errors)
    for name, plan in plans.items():
        findings.add(name, plan.screening)
    return plans
