"""The method, top to bottom: a prepared book and a config in, every result of one run out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict

import polars as pl

from ratesmith.book.rows import Book
from ratesmith.book.sample import stands_for
from ratesmith.config import Config
from ratesmith.models.fitted import FittedModels
from ratesmith.models.tuning import Spread
from ratesmith.study.choosing import Choices, choose
from ratesmith.study.learning import Trained, train, tune_models
from ratesmith.study.plan import Plan, plan_study
from ratesmith.study.pricing import build_tariff
from ratesmith.study.relativities import extract_relativities
from ratesmith.study.results import EarlierRun, Facts, Study
from ratesmith.study.reviewing import review_balance, review_dislocation, review_drift, review_models
from ratesmith.study.rivals import compare_with_glm, fit_benchmark
from ratesmith.study.testing import score_on_test_fold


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
    """Train, explain, tabulate and review. A failed gate raises GateError, and no Study is made."""
    progress("Gathering and screening the training rows")
    plan, screening = plan_study(book, config, live.tariff if live else None, reconciliation)
    findings = screening.gated()
    tuned, trials = tune_models(plan, progress, spread)

    progress("Fitting the test fold's models")
    trial = train(plan.trial, tuned, config)
    progress("Choosing bands and two-way tables")
    trial_choices, choices = choose(plan, trial, tuned)
    progress(f"Scoring on the test fold ({plan.folds.test.name})")
    findings += trials + score_on_test_fold(plan, trial, trial_choices)
    del trial  # its SHAP values are as large as the book

    progress("Fitting the final models")
    final = train(plan.final, tuned, config)
    progress("Extracting relativities")
    shap, extraction = extract_relativities(final, choices.levels, config)

    progress("Building the tariff and the GLM benchmark")
    tariff, pricing = build_tariff(final, choices, shap.means, config, plan.live)
    findings = (findings + extraction + pricing).gated()
    benchmark = fit_benchmark(final, choices, config)
    glm, comparison = compare_with_glm(final, benchmark, shap.table)
    findings = (findings + comparison + review_balance(plan, final, choices, tariff, benchmark)).gated()

    progress("Reviewing stability, proxies and drift")
    findings += review_models(plan, final, choices.levels, shap.noises)
    findings += review_drift(tariff, shap.table, config, live, previous)
    findings += review_dislocation(plan, tariff)

    facts, models = _facts(plan, final, choices), _models(plan, final, choices)
    return Study(config, facts, tariff, glm, findings.tables(), models, shap.state, live)


def _models(plan: Plan, final: Trained, choices: Choices) -> FittedModels:
    risk = {model: explainer.model for model, explainer in final.explainers.items()}
    return FittedModels(risk, choices.levels, final.peril, tuple(p.ordinal for p in plan.folds.final_periods))


def _facts(plan: Plan, final: Trained, choices: Choices) -> Facts:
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
        tweedie_power=choices.tweedie.power if final.peril.pure_premium else None,
    )
