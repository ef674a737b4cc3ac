"""Score a tariff, built on the rows before the test fold, against its rivals on that fold."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.book.periods import grain_of
from ratesmith.book.rows import LocalBook
from ratesmith.experience.measures import Family
from ratesmith.explain.extraction import extract
from ratesmith.models.folds import NOT_OUT_OF_TIME
from ratesmith.review.candidates import Flat, Uncontrolled
from ratesmith.review.live import LiveRival
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import (
    CONSTANT,
    EBM,
    GAM,
    GBM,
    GLM,
    LIVE,
    TARIFF,
    Predictor,
    against_rival,
    factor_gains,
    overall_level,
    score,
)
from ratesmith.study.basis import Basis
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.study.pricing import build_tariff
from ratesmith.study.results import EarlierRun
from ratesmith.study.rivals import candidates, fit_benchmark, fit_gam
from ratesmith.study.tabulating import add_pairs, tabulate
from ratesmith.tariff.assemble import balanced, without_controls
from ratesmith.tariff.ebm import fit_ebm
from ratesmith.tariff.frame import tariff_to_frame
from ratesmith.tariff.table import Rating, Tariff

IMMATURE = "newest period: claims are immature, so read the level with care"
NEWEST = "newest period, which a buffer of 0 takes to be mature"
DEVELOPED = "newest period, developed to ultimate and weighted by its maturity"


def _tables(plan: Plan, trial: Trained, tweedie: Family) -> dict[str, Mapping[str, Rating]]:
    """By rival: the tariff, the GLM, the GAM, each method's tables before any override, and any EBM."""
    config, basis = plan.config, trial.basis
    means, _ = extract(basis.book, trial.explainers, basis.levels, basis.peril)
    curves, _ = add_pairs(trial, config)
    by_method = {"shap": tabulate(basis, curves, config, means), "refit": tabulate(basis, curves, config)}
    tariff, _ = build_tariff(
        by_method[config.tariff.method], basis.book, basis.rows, basis.peril, config, plan.live
    )
    tables = {
        TARIFF: tariff.ratings,
        GLM: fit_benchmark(trial, tweedie, config).ratings,
        GAM: fit_gam(basis, config),
    }
    tables |= {f"{TARIFF}_{method}": built.models for method, built in by_method.items()}
    if config.review.ebm:
        tables[EBM] = ebms = {}
        for target in basis.peril.targets:
            data = trial.experience(target)
            rating = without_controls(fit_ebm(data, basis.levels, config), data, config)[0]
            ebms[target.name] = balanced(rating, target.experience(basis.rows))
    return tables


def score_on_test_fold(
    plan: Plan, trial: Trained, tweedie: Family, final: Basis, live: EarlierRun | None
) -> Findings:
    """The scorecard, its charts' tables, the test fold's one-ways, and what each factor adds there."""
    config, test, tables = plan.config, plan.folds.test, _tables(plan, trial, tweedie)
    others: dict[str, dict[str, Predictor]] = {GBM: {}, CONSTANT: {}}
    for data in (target.experience(trial.basis.rows) for target in trial.peril.targets):
        others[GBM][data.model] = Uncontrolled.of(trial.explainers[data.model].model, data, config.controls)
        others[CONSTANT][data.model] = Flat(data.rate)
    approved = live and LiveRival.of(live.tariff, live.adequacy, plan.folds, trial.peril, grain_of(config))
    if approved:
        tables[LIVE] = approved.ratings
    rivals = candidates(plan, trial, tweedie, tables, others)

    findings = Findings.of(ebm_tariff=tariff_to_frame(Tariff(tables[EBM]))) if EBM in tables else Findings()
    newest = DEVELOPED if config.projection.development else NEWEST
    note = IMMATURE if plan.test_is_immature else newest if plan.folds.out_of_time else NOT_OUT_OF_TIME
    for data, rates in rivals.on(test.test):
        if data.rows.height:
            scores = score(data, rates, test.name, note, {LIVE: approved.caveat} if approved else None)
            checks = [against_rival(scores, rival, config.tariff.method) for rival in (GLM, GAM)]
            checks += [approved.check(scores)] if approved and LIVE in rates else []
            checks.append(
                overall_level(data, rates[TARIFF], test.name, plan.test_is_immature, config.projection.is_set)
            )
            findings += Findings.of(checks, **vars(scores))
            if curves := final.curves.get(data.model):
                shapes = {name: ", ".join(e.prior.shapes) or "flat" for name, e in curves.factors.items()}
                gains = factor_gains(data, tables[TARIFF][data.model])
                shape = pl.col("feature").replace_strict(shapes, default="fixed", return_dtype=pl.String)
                findings += Findings.of(factor_gains=gains.with_columns(shape=shape))
    rated = {name: trial.basis.levels[name] for name in config.rated_factors}
    table = one_ways(LocalBook(test.test), rivals, rated, config.review.one_ways).answer()
    return findings + Findings.of(
        one_ways=table.remove(candidate=CONSTANT).with_columns(sample=pl.lit("test"))
    )
