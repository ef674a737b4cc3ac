"""Make every choice on the rows before the test fold, then score the result on that fold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import LocalBook
from ratesmith.experience.outcomes import (
    FREQUENCY,
    PURE_PREMIUM,
    USUAL_POWER,
    experience,
    large_loss_cap,
    models_of,
)
from ratesmith.explain.explained import level_means
from ratesmith.models.folds import NOT_OUT_OF_TIME, parts
from ratesmith.models.training import thinned
from ratesmith.models.tuning import Spread, Tuned, tune
from ratesmith.models.tweedie import choose_power
from ratesmith.models.zones import zone_rows
from ratesmith.review.candidates import Candidates, Flat, Uncontrolled
from ratesmith.review.incumbent import incumbents
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import (
    CONSTANT,
    GBM,
    GLM,
    INCUMBENT,
    TARIFF,
    Predictor,
    beats_glm,
    overall_level,
    score,
)
from ratesmith.study.evidence import Evidence
from ratesmith.study.plan import Plan
from ratesmith.study.stage import Stage, agree, benchmarks, design, tabulate, train
from ratesmith.tariff.assemble import balanced, without_controls
from ratesmith.tariff.bands import find_bands
from ratesmith.tariff.design import Design
from ratesmith.tariff.ebm import fit_ebm
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.levels import settle_levels
from ratesmith.tariff.loadings import Loadings
from ratesmith.tariff.table import Rating, Tariff

IMMATURE = "newest period: claims are immature, so read the level with care"


@dataclass(frozen=True, eq=False)
class Choices:
    """What the final fit takes over: it refits values, and chooses nothing."""

    tuned: Mapping[str, Tuned]
    levels: Mapping[str, Levels]
    designs: Mapping[str, Design]
    tweedie_power: float


def _tweedie_power(stage: Stage, levels: Mapping[str, Levels], seed: int) -> float:
    if PURE_PREMIUM not in stage.explained.models:
        return USUAL_POWER
    rows = thinned(stage.data(FREQUENCY), seed, "tweedie").rows
    data, held_out = experience(PURE_PREMIUM, rows, stage.explained.cap), parts(rows, seed, "power") < 2
    return choose_power(data.where(~held_out), data.where(held_out), levels)


def _candidates(
    plan: Plan, stage: Stage, levels: Mapping[str, Levels], choices: Choices, evidence: Evidence
) -> Candidates:
    """Every rival, built from the stage's rows exactly as the final tariff will be from its own."""
    config, explained, learn = plan.config, stage.explained, plan.folds.test.train
    means = level_means(explained.totals(levels), explained.models, levels)
    tables = tabulate(stage, means, levels, choices.designs, config, ["shap", "refit"])
    _, glms = benchmarks(stage, levels, choices.tweedie_power, config)
    ratings: dict[str, Mapping[str, Rating]] = {TARIFF: agree(stage, tables, config, plan.live)[0], GLM: glms}
    ratings |= {f"{TARIFF}_{method}": by_model for method, by_model in tables.by_method.items()}
    if config.review.ebm:
        data = {model: stage.data(model) for model in stage.explainers}
        ratings["ebm"] = {
            m: without_controls(fit_ebm(d, levels, config), d, config)[0] for m, d in data.items()
        }
        evidence.add(ebm_tariff=tariff_to_frame(Tariff(ratings["ebm"])))
    incumbent = incumbents(config, plan.sample.rows, learn, explained.cap)
    predictors: dict[str, dict[str, Predictor]] = {}
    for model, explainer in stage.explainers.items():
        as_quoted = experience(model, learn, explained.cap)  # the stage's own rows have stand-in zones
        predictors[model] = {
            name: balanced(by_model[model], as_quoted).rate for name, by_model in ratings.items()
        }
        gbm = Uncontrolled.of(explainer.model, as_quoted, config.controls)
        predictors[model] |= {GBM: gbm, CONSTANT: Flat(as_quoted.rate)}
        predictors[model] |= {INCUMBENT: incumbent[model]} if model in incumbent else {}
    tweedie = {GLM: glms[PURE_PREMIUM].rate} if PURE_PREMIUM in glms else {}
    share = Loadings.of(learn, explained.cap).nil_claims
    return Candidates(predictors, explained.cap, share, choices.tweedie_power, tweedie)


def _score(plan: Plan, candidates: Candidates, levels: Mapping[str, Levels], evidence: Evidence) -> None:
    test, config = plan.folds.test, plan.config
    for data, rates in candidates.on(test.test):
        if data.rows.height:
            evidence.add(
                **score(data, rates, test.name, IMMATURE if plan.folds.out_of_time else NOT_OUT_OF_TIME)
            )
    scorecard = evidence.table("scorecard")
    evidence.checks.extend(beats_glm(evidence.table("comparisons"), scorecard, config.tariff.method))
    evidence.checks.extend(overall_level(scorecard))
    rated = {name: levels[name] for name in config.rated_factors}
    table = one_ways(LocalBook(test.test), candidates, rated, config.review.one_ways)
    evidence.add(one_ways=table.filter(pl.col("candidate") != CONSTANT).with_columns(sample=pl.lit("test")))


def choose_and_test(
    plan: Plan, evidence: Evidence, progress: Callable[[str], None], spread: Spread | None
) -> Choices:
    config, learn = plan.config, plan.folds.test.train
    cap, tuned = large_loss_cap(learn, config.large_losses), {}
    for model in models_of(learn):
        trials = config.tuning.trials
        progress(f"Tuning {model}: {trials} trials" if trials else f"Finding how many trees {model} needs")
        tuned[model] = tune(experience(model, learn, cap), plan.folds.tuning, config, cap, spread)
        evidence.add(trials=tuned[model].trials)

    progress("Fitting the test fold's models")
    zoned = zone_rows(learn, config)
    stage = train(zoned, LocalBook(zoned.rows), None, tuned, config, cap)

    progress("Choosing bands and two-way tables")
    bands = find_bands(stage.explained, config, plan.approved)
    final = plan.final_levels(bands)
    levels = settle_levels(zoned.rows, config, {**bands, **zoned.zones}, final, strict=False)
    choices = Choices(
        tuned, final, design(stage, levels, tuned, config), _tweedie_power(stage, levels, config.seed)
    )

    progress(f"Scoring on the test fold ({plan.folds.test.name})")
    _score(plan, _candidates(plan, stage, levels, choices, evidence), levels, evidence)
    return choices
