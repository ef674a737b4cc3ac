"""Score a tariff, built on the rows before the test fold, against its benchmarks on that fold."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import polars as pl

from ratesmith.data.book.experience import TWEEDIE, CostedClaims, Family
from ratesmith.data.book.folds import NOT_OUT_OF_TIME
from ratesmith.data.book.rows import CLAIMS, LocalBook
from ratesmith.gbm.extraction import extract
from ratesmith.gbm.tuning import Tuned
from ratesmith.model_id import UNNAMED, Measure
from ratesmith.price.assemble import balanced, without_controls
from ratesmith.price.engine import with_engine_levels
from ratesmith.price.finish import Totals, finish
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.phasing import Phasing
from ratesmith.price.price import Price
from ratesmith.price.rules import PriceRules
from ratesmith.price.table import Rating, Tariff
from ratesmith.results import Results
from ratesmith.review.candidates import LiveBenchmark, uncontrolled
from ratesmith.review.ebm import fit_ebm
from ratesmith.review.one_ways import one_ways
from ratesmith.review.scorecard import (
    CONSTANT,
    CURVES,
    EBM,
    GAM,
    GBM,
    GLM,
    LIVE,
    TARIFF,
    Predictor,
    against_benchmark,
    factor_gains,
    overall_level,
    score,
)
from ratesmith.study.benchmarks import candidates, choose_tweedie, fit_benchmark, fit_gam
from ratesmith.study.gbms import Trained, train
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan
from ratesmith.study.tables import add_pairs, tabulate

IMMATURE = "newest period: claims are immature, so read the level with care"
NEWEST = "newest period, which a buffer of 0 takes to be mature"
DEVELOPED = "newest period, developed to ultimate and weighted by its maturity"


def _tables(plan: Plan, trial: Trained, tweedie: Family) -> dict[str, Mapping[str, Rating]]:
    """By name: the tariff, the GLM, the GAM, any EBM, and before overrides the curves and each method."""
    config, fit = plan.config, trial.fit
    means, _ = extract(fit.book, trial.explainers, fit.levels, fit.peril)
    curves, _ = add_pairs(trial, config)  # the live tariff's pairs were chosen on the test fold's claims too
    by_method = {"shap": tabulate(fit, curves, config, means), "refit": tabulate(fit, curves, config)}
    live = Price.of(plan.live.tariff) if plan.live and plan.live.tariff else None
    extracted, totals = by_method[config.tariff.method], Totals(fit.peril, fit.rows)
    finished = finish(
        {UNNAMED: extracted}, PriceRules.of(config, Phasing(plan.valued_at, live)), {UNNAMED: totals}
    )
    tariff = with_engine_levels(finished.price, config)
    tables = {
        TARIFF: {**tariff.ratings, **finished.workings[UNNAMED].loadings},
        GLM: fit_benchmark(trial, tweedie, config, is_published=False).ratings,
        GAM: fit_gam(fit, config),
        CURVES: tabulate(fit, fit.curves, config).models,
    }
    tables |= {f"{TARIFF}_{method}": built.models for method, built in by_method.items()}
    if config.review.ebm:
        tables[EBM] = ebms = {}
        for target in fit.peril.targets:
            data = trial.experience(target)
            rating = without_controls(fit_ebm(data, fit.levels, config), data, config)[0]
            ebms[target.name] = balanced(rating, target.experience(fit.rows))
    return tables


def _still_to_close(plan: Plan) -> float:
    """What the test fold's severity is multiplied by, because some of its open claims will close at nil.

    Development allows for those by lowering every claim's cost, so those that have a cost seem too cheap.
    """
    if not plan.config.develops():
        return 1.0
    train, test = (
        CostedClaims.of(rows).counts().sum() / rows[CLAIMS].sum()
        for rows in (plan.folds.test.train, plan.folds.test.test)
    )
    return float(train / test)


def _score(plan: Plan, trial: Trained, tweedie: Family, final: CurveFit) -> Results:
    """The scorecard, its charts' tables, the test fold's one-ways, and what each factor adds there."""
    config, test, tables = plan.config, plan.folds.test, _tables(plan, trial, tweedie)
    others: dict[str, dict[str, Predictor]] = {GBM: {}, CONSTANT: {}}
    for data in (target.experience(trial.fit.rows) for target in trial.peril.targets):
        gbm = trial.explainers[data.model].model
        others[GBM][data.model] = uncontrolled(gbm.predict, data, config.controls)
        others[CONSTANT][data.model] = Rating(data.rate, ()).rate
    approved = None
    if (live := plan.live) and live.tariff:
        approved = LiveBenchmark.of(live.tariff, live.results.adequacy, plan.folds, trial.peril)
    if approved:
        tables[LIVE] = approved.ratings
    compared = candidates(plan, trial, tweedie, tables, others)

    findings = Results(ebm_tariff=tariff_to_frame(Tariff(tables[EBM]))) if EBM in tables else Results()
    newest = DEVELOPED if config.develops() else NEWEST
    note = IMMATURE if plan.test_is_immature else newest if plan.folds.out_of_time else NOT_OUT_OF_TIME
    errors = plan.projected.forecast_errors(plan.folds) if config.projection.is_set else {}
    for data, rates in compared.on(test.test):
        if data.rows.height:
            scores = score(data, rates, test.name, note, {LIVE: approved.caveat} if approved else None)
            checks = [against_benchmark(scores, candidate, config.tariff.method) for candidate in (GLM, GAM)]
            checks += [approved.check(scores)] if approved and LIVE in rates else []
            expected = rates[TARIFF] * (_still_to_close(plan) if data.measure is Measure.SEVERITY else 1)
            checks.append(
                overall_level(data, expected, test.name, plan.test_is_immature, errors.get(data.measure))
            )
            findings += Results(checks) + scores
            if curves := final.curves.get(data.model):
                shapes = {name: ", ".join(e.prior.shapes) or "flat" for name, e in curves.factors.items()}
                gains = factor_gains(data, tables[TARIFF][data.model])
                shape = pl.col("feature").replace_strict(shapes, default="fixed", return_dtype=pl.String)
                findings += Results(factor_gains=gains.with_columns(shape=shape))
    rated = {name: trial.fit.levels[name] for name in config.rated_factors}
    table = one_ways(LocalBook(test.test), compared, rated, config.review.one_ways).compute()
    return findings + Results(one_ways=table.remove(candidate=CONSTANT).with_columns(sample=pl.lit("test")))


def score_on_test_fold(
    plan: Plan,
    earlier: CurveFit,
    tuned: Mapping[str, Tuned],
    final: CurveFit,
    progress: Callable[[str], None],
) -> tuple[Family, Results]:
    """Run the whole method on the `earlier` rows, and score it. Also gives the pure premium's likelihood."""
    if not plan.is_testable:
        return TWEEDIE, Results()
    progress(f"Building a tariff to test, and scoring it on the test fold ({plan.folds.test.name})")
    trial = train(earlier, tuned, plan.config)
    tweedie = choose_tweedie(trial, plan.config.seed)
    return tweedie, _score(plan, trial, tweedie, final)
