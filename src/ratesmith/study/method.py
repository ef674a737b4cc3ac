"""The method, top to bottom: a prepared book and a config in, every result of one run out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace

import polars as pl
from threadpoolctl import threadpool_limits

from ratesmith.book.passes import answers
from ratesmith.book.rows import Book
from ratesmith.book.sample import stands_for
from ratesmith.config import Config
from ratesmith.config.perils import for_peril
from ratesmith.experience.measures import TWEEDIE, Family
from ratesmith.models.fitted import FittedModels
from ratesmith.models.tuning import Spread
from ratesmith.review.mix import Priced
from ratesmith.study.bases import final_bases, trial_basis
from ratesmith.study.basis import Basis
from ratesmith.study.learning import Trained, train, tune_models
from ratesmith.study.perils import earlier_peril, named, saying, working_on
from ratesmith.study.plan import Plan, plan_perils
from ratesmith.study.pricing import build_tariff
from ratesmith.study.relativities import extract_relativities
from ratesmith.study.results import EarlierRun, Facts, Study
from ratesmith.study.reviewing import (
    describe_basis,
    reconcile,
    review_adequacy,
    review_dislocation,
    review_drift,
    review_models,
    review_training,
)
from ratesmith.study.rivals import choose_tweedie, compare_with_glm, fit_benchmark
from ratesmith.study.summing import Summand, screen_whole_book, whole_study
from ratesmith.study.tabulating import add_pairs, tabulate
from ratesmith.study.testing import score_on_test_fold


# Its matrices are small: several threads would wait for each other for longer than they saved.
@threadpool_limits.wrap(1, user_api="blas")
def run_study(
    book: Book,
    config: Config,
    *,
    reconciliation: pl.DataFrame | None = None,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
    progress: Callable[[str], None] = lambda step: None,
    spread: Spread | None = None,
) -> Study:
    """Study each peril as a book of its own, and add them up. A failed gate raises GateError."""
    progress("Gathering and screening the training rows")
    opening = screen_whole_book(reconciliation, config).gated()
    logs = [opening.table("validation_log")]
    plans = plan_perils(book, config, live, reconciliation, logs[0])
    progress("Fitting the curves and the loadings")
    bases, perils = final_bases(plans, config, live.tariff if live else None), {}
    for name, plan in plans.items():
        earlier = earlier_peril(live, name), earlier_peril(previous, name)
        with working_on(name, *logs):
            study = _study_peril(plan, bases.pop(name), *earlier, saying(name, progress), spread)
        study = replace(study, config=for_peril(config, name))  # as it was given, before any cap was moved
        perils[name] = Summand(study, plan.book, plan.folds.final)
        logs.append(named(study.tables["validation_log"], name))
    return whole_study(perils, book, config, opening, live, previous)


def _study_peril(
    plan: Plan,
    basis: Basis,
    live: EarlierRun | None,
    previous: EarlierRun | None,
    progress: Callable[[str], None],
    spread: Spread | None,
) -> Study:
    """Train, explain, tabulate and review one peril."""
    book, config, tweedie = plan.book, plan.config, TWEEDIE
    earlier = trial_basis(plan) if plan.is_testable else basis
    tuned, trials = tune_models(plan, earlier, progress, spread)
    findings = plan.screening + trials
    if plan.is_testable:
        progress(f"Building a tariff to test, and scoring it on the test fold ({plan.folds.test.name})")
        trial = train(earlier, tuned, config)
        tweedie = choose_tweedie(trial, config.seed)
        findings += score_on_test_fold(plan, trial, tweedie, basis, live)
        del earlier, trial  # they are as large as the book

    progress("Fitting the final models")
    final = train(basis, tuned, config)
    progress("Extracting relativities")
    shap, extraction = extract_relativities(final, config)

    progress("Building the tariff")
    curves, pairs = add_pairs(final, config)
    tables = tabulate(basis, curves, config, shap.means if config.tariff.method == "shap" else None)
    tariff, pricing = build_tariff(tables, basis.book, basis.rows, basis.peril, config, plan.live)
    findings = (findings + extraction + pairs + pricing + describe_basis(basis, plan.places)).gated()

    progress("Fitting the GLM benchmark, and checking that the tariff pays for the claims")
    benchmark = fit_benchmark(final, tweedie, config)
    adequacy, steps, one_ways, dislocation = answers(
        [
            review_adequacy(book, basis.rows, basis.peril, config, tariff, plan.counted),
            reconcile(plan, basis.peril),
            review_training(plan, final, tweedie, tariff, benchmark),
            review_dislocation(book, config, basis.peril.frequency.name, plan.live, tariff),
        ]
    )
    findings, money = (findings + adequacy + steps).gated(), adequacy.table("adequacy")
    findings = (findings + plan.projected.bridged(basis.rows, basis.peril, tariff, money)).gated()

    progress("Reviewing stability, proxies and drift")
    glm, comparison = compare_with_glm(final, benchmark, shap.table)
    findings += comparison + one_ways + review_models(plan, final, shap.noises)
    findings += review_drift(Priced(tariff, shap.table, money), config, live, previous) + dislocation

    facts, models = _facts(plan, final, tweedie), _models(plan, final)
    return Study(config, facts, tariff, glm, findings.tables(), models, shap.state, live)


def _models(plan: Plan, final: Trained) -> FittedModels:
    risk = {model: explainer.model for model, explainer in final.explainers.items()}
    periods = tuple(period.ordinal for period in plan.folds.final_periods)
    return FittedModels(risk, final.basis.levels, final.peril, periods, plan.projected.projection)


def _facts(plan: Plan, final: Trained, tweedie: Family) -> Facts:
    folds = plan.folds
    return Facts(
        out_of_time=folds.out_of_time,
        training_periods=[period.ordinal for period in folds.final_periods] if folds.out_of_time else [],
        test_fold=folds.test.name,
        test_is_immature=plan.test_is_immature,
        training_rows=round(stands_for(final.basis.rows).sum()),
        sample_rate=plan.sample.rate,
        parameters={model: asdict(parameters) for model, parameters in final.parameters.items()},
        large_loss_cap=final.peril.cap.limit,
        tweedie_power=tweedie.power if final.peril.pure_premium else None,
    )
