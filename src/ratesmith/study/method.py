"""The method, top to bottom: a prepared book and a config in, every result of one run out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict

import polars as pl

from ratesmith.book.rows import CLAIMS, PERIOD, Book
from ratesmith.book.sample import in_periods, stands_for, training_sample
from ratesmith.config import Config
from ratesmith.errors import DataError
from ratesmith.experience.outcomes import SEVERITY, experience
from ratesmith.explain.extraction import explain_rows, explainers_for
from ratesmith.explain.state import ShapState, curves_table
from ratesmith.models.fitted import FittedModels
from ratesmith.models.folds import folds_table
from ratesmith.models.tuning import Spread
from ratesmith.models.zones import zone_rows
from ratesmith.study import pricing, reviewing
from ratesmith.study.choosing import choose_and_test
from ratesmith.study.evidence import Evidence
from ratesmith.study.plan import plan_study
from ratesmith.study.results import EarlierRun, Facts, Study
from ratesmith.study.stage import Stage, train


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
    plan = plan_study(book, config, live)
    evidence, periods = Evidence(list(plan.checks)), plan.folds.final_periods
    evidence.add(folds=folds_table(plan.folds), reconciliation=plan.reconciled(reconciliation))

    choices = choose_and_test(plan, evidence, progress, spread)

    progress("Fitting the final models")
    stage = train(plan.final, book, periods, choices.tuned, config, plan.cap)

    progress("Extracting relativities")
    means, noises = pricing.relativities(book, periods, stage, choices.levels, config, evidence)
    state = ShapState.of(stage.explained, choices.levels, config)
    evidence.add(curves=curves_table(state, noises, config.explain.normalise))

    progress("Building the tariff and the GLM benchmark")
    tariff = pricing.price(plan, stage, choices, means, evidence)
    glm = pricing.benchmark(plan, stage, choices, evidence)
    pricing.reconcile(plan, stage, choices, tariff, glm, evidence)

    progress("Reviewing stability, proxies and drift")
    reviewing.review_models(plan, stage, choices.levels, noises, evidence)
    reviewing.review_drift(tariff, config, live, previous, evidence)
    reviewing.review_dislocation(plan, tariff, evidence)

    facts = Facts(
        out_of_time=plan.folds.out_of_time,
        training_periods=list(periods) if plan.folds.out_of_time else [],
        test_fold=plan.folds.test.name,
        test_is_immature=plan.folds.out_of_time,
        training_rows=round(stands_for(plan.final.rows).sum()),
        sample_rate=plan.sample.rate,
        parameters={model: asdict(parameters) for model, parameters in stage.parameters.items()},
        large_loss_cap=plan.cap,
        tweedie_power=choices.tweedie_power if SEVERITY in stage.explainers else None,
    )
    risk = {model: explainer.model for model, explainer in stage.explainers.items()}
    models = FittedModels(risk, choices.levels, plan.cap, periods)
    return Study(config, facts, tariff, glm, evidence.tables(), models, state, live)


def explain_again(
    book: Book,
    config: Config,
    models: FittedModels,
    *,
    current: bool,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
) -> dict[str, pl.DataFrame]:
    """Gated relativities from stored models, with no retraining, and their drift from the earlier runs.

    They cover the models' own training periods, or if `current`, the last of those and all that came after.
    """
    sample = training_sample(book, config).rows
    periods = (
        tuple(p for p in sample[PERIOD].unique() if p >= max(models.periods)) if current else models.periods
    )
    rows = in_periods(sample, periods)
    if not rows[CLAIMS].sum() or not all(experience(model, rows).claims.any() for model in models.risk):
        raise DataError(
            "The periods to explain have no claims with a cost. Check the source and its filters."
        )
    rows = rows if current else zone_rows(rows, config).rows
    explainers = explainers_for(models.risk, config.explain.shap, sample, book, periods)
    stage, evidence = Stage({}, explainers, explain_rows(rows, explainers, models.cap), {}), Evidence()
    pricing.relativities(book, periods, stage, models.levels, config, evidence)
    reviewing.review_drift(None, config, live, previous, evidence)
    return {name: evidence.table(name) for name in ("relativities", "validation_log", "drift")}
