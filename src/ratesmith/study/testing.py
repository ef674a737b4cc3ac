"""Score a tariff, built on the rows before the test fold, against its rivals on that fold."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.book.rows import LocalBook
from ratesmith.explain.extraction import extract
from ratesmith.models.folds import NOT_OUT_OF_TIME
from ratesmith.review.candidates import Flat, Uncontrolled
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import (
    CONSTANT,
    EBM,
    GBM,
    GLM,
    TARIFF,
    Predictor,
    beats_glm,
    overall_level,
    score,
)
from ratesmith.study.choosing import Choices
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.study.pricing import build_tariff
from ratesmith.study.rivals import candidates, fit_benchmark
from ratesmith.tariff.assemble import balanced, without_controls
from ratesmith.tariff.ebm import fit_ebm
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.table import Rating, Tariff

IMMATURE = "newest period: claims are immature, so read the level with care"
NEWEST = "newest period, which a buffer of 0 takes to be mature"
METHODS = ("shap", "refit")


def _tables(plan: Plan, trial: Trained, choices: Choices) -> dict[str, Mapping[str, Rating]]:
    """By rival: the tariff, the GLM, each method's tariff before any override, and any EBM."""
    config, peril = plan.config, trial.peril
    means, _ = extract(trial.basis.book, trial.explainers, choices.levels, peril)
    tariff, _ = build_tariff(trial, choices, means, config, plan.live)
    tables = {TARIFF: tariff.ratings, GLM: fit_benchmark(trial, choices, config).ratings}
    for method in METHODS:
        settings = config.tariff.model_copy(update={"method": method, "overrides": ()})
        plain = config.model_copy(update={"tariff": settings})
        built = tariff if plain == config else build_tariff(trial, choices, means, plain, plan.live)[0]
        tables[f"{TARIFF}_{method}"] = built.ratings
    if config.review.ebm:
        data = [trial.experience(target) for target in peril.targets]
        tables[EBM] = {
            d.model: without_controls(fit_ebm(d, choices.levels, config), d, config)[0] for d in data
        }
    # The models learn from stand-in zones, so the rivals are balanced again on the rows as they are quoted.
    quoted = [target.experience(trial.basis.rows) for target in peril.targets]
    return {
        name: {**by, **{d.model: balanced(by[d.model], d) for d in quoted}} for name, by in tables.items()
    }


def score_on_test_fold(plan: Plan, trial: Trained, choices: Choices) -> Findings:
    """The scorecard, its charts' tables and the test fold's one-ways."""
    config, test, tables = plan.config, plan.folds.test, _tables(plan, trial, choices)
    others: dict[str, dict[str, Predictor]] = {GBM: {}, CONSTANT: {}}
    for data in (target.experience(trial.basis.rows) for target in trial.peril.targets):
        others[GBM][data.model] = Uncontrolled.of(trial.explainers[data.model].model, data, config.controls)
        others[CONSTANT][data.model] = Flat(data.rate)
    rivals = candidates(plan, trial, choices, tables, others)

    findings = Findings.of(ebm_tariff=tariff_to_frame(Tariff(tables[EBM]))) if EBM in tables else Findings()
    note = IMMATURE if plan.test_is_immature else NEWEST if plan.folds.out_of_time else NOT_OUT_OF_TIME
    for data, rates in rivals.on(test.test):
        if data.rows.height:
            scores = score(data, rates, test.name, note)
            checks = [beats_glm(scores, config.tariff.method), overall_level(scores)]
            findings += Findings.of(checks, **vars(scores))
    rated = {name: choices.levels[name] for name in config.rated_factors}
    table = one_ways(LocalBook(test.test), rivals, rated, config.review.one_ways)
    return findings + Findings.of(
        one_ways=table.remove(candidate=CONSTANT).with_columns(sample=pl.lit("test"))
    )
