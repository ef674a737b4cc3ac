"""The method, top to bottom: a prepared book and a config in, every result of one run out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl
from threadpoolctl import threadpool_limits

from ratesmith.config import Config
from ratesmith.data.book.experience import TWEEDIE, Family
from ratesmith.data.book.rows import Book
from ratesmith.gbm.tuning import Spread
from ratesmith.model_id import UNNAMED
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.results import Results
from ratesmith.study.charging import charge
from ratesmith.study.curves import fit_final_curves, fit_test_curves
from ratesmith.study.findings import Findings
from ratesmith.study.gbm_share import Weights, gbm_contribution, shap_weights
from ratesmith.study.gbms import Relativities, Trained, extract_relativities, train, tune_models
from ratesmith.study.holdout import score_on_test_fold
from ratesmith.study.levels import CurveFit
from ratesmith.study.meanwhile import Start, meanwhile
from ratesmith.study.model_review import ModelledPeril, describe_levels, review_models
from ratesmith.study.plan import Plan, plan_perils
from ratesmith.study.price_review import price_aggregations, review_drift, split_by_peril
from ratesmith.study.pricing import make_price
from ratesmith.study.rivals import Benchmark, choose_tweedie, compare_with_glm, fit_benchmark
from ratesmith.study.study import EarlierRun, Study
from ratesmith.study.table_review import review_proxies, review_tables
from ratesmith.study.tables import add_pairs, tabulate

Progress = Callable[[str], None]


# Its matrices are small: several threads would wait for each other for longer than they saved.
@threadpool_limits.wrap(1, user_api="blas")
def run_study(
    book: Book,
    config: Config,
    *,
    reconciliation: pl.DataFrame | None = None,
    live: EarlierRun | None = None,
    previous: EarlierRun | None = None,
    progress: Progress = lambda step: None,
    spread: Spread | None = None,
) -> Study:
    """Fit each peril's tables, finish them into one price, and review it. A failed gate raises GateError."""
    findings, approved = Findings(), live.tariff if live else None
    progress("Gathering and screening the training rows")
    plans = plan_perils(book, config, live, reconciliation, findings)
    current = CurrentRates.of(
        config, live.rating_plan if live else None, next(iter(plans.values())).sample.rows
    )

    progress("Fitting the curves and the loadings")
    curves, tested, perils = fit_final_curves(plans, config, approved), {}, {}
    with meanwhile(all(plan.has_room_for_two for plan in plans.values())) as start:
        for name, plan in plans.items():
            with findings.working_on(name):
                tested[name] = _test(plan, curves[name], start, _saying(name, progress), spread)
        benchmarks = {name: start(tested[name].benchmark) for name in plans}
        for name in plans:
            with findings.working_on(name):
                perils[name], found = _build_tables(tested[name], benchmarks[name], _saying(name, progress))
            findings.add(name, found)

    progress("Finishing the price")
    balancing = {name: peril.balancing for name, peril in perils.items()}
    price = make_price({name: p.tables for name, p in perils.items()}, balancing, config, approved, findings)

    progress("Checking that the price pays for the claims, and what it changes")
    aggregations = price_aggregations(price, balancing, book, config, live)
    aggregations += [
        (name, q) for name, peril in perils.items() for q in peril.aggregations(price.tariffs[name])
    ]
    findings.compute(aggregations)
    for name, peril in perils.items():
        findings.add(name, review_proxies(price.tariffs[name], balancing[name].rows, config))
        findings.add(name, peril.bridge(price.tariffs[name], findings[name].adequacy))
    findings.add(UNNAMED, split_by_peril(price, balancing, findings))
    review_drift(price, config.drift, live, previous, findings)
    if current:
        progress("Setting the premium")
        charge(price, balancing, book, current, findings)

    fits, gbms = {n: p.summary for n, p in perils.items()}, {n: p.gbms for n, p in perils.items()}
    return Study(config, price, findings.published(), fits, gbms, approved)


@dataclass(frozen=True, eq=False)
class _Tested:
    """One peril once the method has been tested on it. The functions wait for work on its final GBMs."""

    plan: Plan
    tweedie: Family
    weights: Weights
    found: Results
    final: Callable[[], Trained]
    relativities: Callable[[], tuple[Relativities, Results]]
    review: Callable[[], Results]

    def benchmark(self) -> Benchmark:
        return fit_benchmark(self.final(), self.tweedie, self.plan.config, is_published=True)


def _test(plan: Plan, curves: CurveFit, start: Start, progress: Progress, spread: Spread | None) -> _Tested:
    """Tune one peril's GBMs and start the final ones. Meanwhile, test the whole method on the test fold."""
    config, tweedie = plan.config, TWEEDIE
    earlier = fit_test_curves(plan) if plan.is_testable else curves
    tuned, found = tune_models(plan, earlier, progress, spread)
    final = start(lambda: train(curves, tuned, config))
    relativities = start(lambda: extract_relativities(final(), config))
    review = start(lambda: review_models(plan, final(), relativities()[0].noises))
    weights = shap_weights(plan, earlier, tuned)
    if plan.is_testable:
        progress(f"Building a tariff to test, and scoring it on the test fold ({plan.folds.test.name})")
        trial = train(earlier, tuned, config)
        tweedie = choose_tweedie(trial, config.seed)
        found += score_on_test_fold(plan, trial, tweedie, weights, curves)
    return _Tested(plan, tweedie, weights, found, final, relativities, review)


def _build_tables(
    tested: _Tested, benchmarking: Callable[[], Benchmark], progress: Progress
) -> tuple[ModelledPeril, Results]:
    """Read one peril's tables off its curves and its final GBMs, and review them."""
    plan, config, found = tested.plan, tested.plan.config, tested.found
    progress("Fitting the final models")
    final = tested.final()
    progress("Extracting relativities")
    shap, extraction = tested.relativities()

    progress("Building the tariff")
    curves, weights = final.fit, tested.weights[config.tariff.method]
    with_pairs, pairs = add_pairs(final, config, plan.live and plan.live.tariff)
    tables = tabulate(curves, with_pairs, config, shap.means, weights)
    found += Results(gbm_contribution(found, tables, weights, config.tariff.method))

    progress("Fitting the GLM benchmark, and reviewing stability and proxies")
    of_tables, benchmark = review_tables(plan, curves, tables), benchmarking()
    glm, comparison = compare_with_glm(final, benchmark, shap.table)
    found += extraction + pairs + describe_levels(curves, plan.places, config) + comparison
    found += of_tables + tested.review()
    return ModelledPeril(plan, final, tables, shap.state, tested.tweedie, benchmark, glm), found


def _saying(peril: str, progress: Progress) -> Progress:
    """`progress`, with the peril's name before each step."""
    return (lambda step: progress(f"{peril}: {step}")) if peril else progress
