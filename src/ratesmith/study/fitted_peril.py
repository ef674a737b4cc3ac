"""Fit one peril's final GBMs and its tables, and hold them until the price is finished."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.gbm.fitted import FittedModels
from ratesmith.gbm.state import ShapState
from ratesmith.gbm.tuning import Tuned
from ratesmith.price.assemble import pooling_notes
from ratesmith.price.finish import Extracted
from ratesmith.price.table import Tariff
from ratesmith.results import Results
from ratesmith.review.adequacy import control_checks
from ratesmith.review.one_ways import one_ways
from ratesmith.review.proxies import review_proxies
from ratesmith.review.reconciliation import to_the_models
from ratesmith.review.scorecard import GBM, GLM, TARIFF
from ratesmith.study.benchmarks import Benchmark, candidates
from ratesmith.study.gbms import Trained, extract_relativities, train
from ratesmith.study.late_levels import with_late_levels
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan
from ratesmith.study.pricing import BalancingData
from ratesmith.study.study import Facts, Gbms, PerilFit
from ratesmith.study.table_review import review_tables
from ratesmith.study.tables import add_pairs, fixed_table, tabulate


def describe_levels(fit: CurveFit, places: Mapping[str, pl.DataFrame], config: Config) -> Results:
    """The tables `fixed` and `places`, and the flag for pooled categories."""
    rated = {name: fit.axes[name] for name in config.rated_factors}
    findings = Results(
        pooling_notes(fit.peril.by_exposure.name, rated, fit.rows, config), fixed=fixed_table(fit)
    )
    for name, listed in places.items():
        values = fit.grids[name].levels
        exposure = level_sums(values, fit.rows, fit.rows[EXPOSURE].to_numpy())[values.locate(listed["level"])]
        findings += Results(places=listed.with_columns(factor=pl.lit(name), exposure=exposure))
    return findings


def fit_final(
    plan: Plan, curves: CurveFit, tuned: Mapping[str, Tuned]
) -> tuple[Trained, ShapState, Extracted, Results]:
    """Train the final GBMs and gate their SHAP values. Then read the tables off the curves, or off SHAP."""
    config = plan.config
    final = train(curves, tuned, config)
    state = ShapState.of(final.explained, curves.levels, config)
    means, results = extract_relativities(final, state, config)
    with_pairs, pairs = add_pairs(final, config, plan.live and plan.live.tariff)
    tables = tabulate(curves, with_pairs, config, means if config.tariff.method == "shap" else None)
    results += pairs + describe_levels(curves, plan.places, config) + review_tables(plan, curves, tables)
    tables, notes = with_late_levels(tables, curves, plan)
    return final, state, tables, results + Results(notes)


@dataclass(frozen=True, eq=False)
class FittedPeril:
    """One peril once it is fitted and tested, and before its tables are finished."""

    plan: Plan
    final: Trained
    state: ShapState
    tables: Extracted
    benchmark: Benchmark

    @property
    def balancing(self) -> BalancingData:
        plan, fit = self.plan, self.final.fit
        training = plan.folds.final_periods
        return BalancingData(
            fit.peril, plan.book, fit.rows, training, plan.counted, plan.projected.projection
        )

    @property
    def gbms(self) -> Gbms:
        fit = self.final.fit
        models = FittedModels(
            fit.levels,
            fit.peril,
            tuple(period.ordinal for period in self.plan.folds.final_periods),
            self.plan.projected.projection,
            {model: asdict(each) for model, each in self.final.parameters.items()},
            self.benchmark.tweedie.power if fit.peril.pure_premium else None,
            {model: explainer.model for model, explainer in self.final.explainers.items()},
        )
        return Gbms(models, self.state)

    @property
    def summary(self) -> PerilFit:
        folds, fit = self.plan.folds, self.final.fit
        facts = Facts.of(self.gbms.models, fit.rows, self.plan.config, folds.test.name, folds.out_of_time)
        return PerilFit(facts, fit.levels, self.benchmark.of_the_whole_cost(fit.peril))

    def aggregations(self, tariff: Tariff) -> list[Aggregation[Results]]:
        """The last steps of the reconciliation, every candidate's one-ways, and the checks on controls."""
        plan, fit, config = self.plan, self.final.fit, self.plan.config
        steps = to_the_models(plan.book, plan.folds.final_periods, fit.peril)
        gbms = {model: explainer.model.predict for model, explainer in self.final.explainers.items()}
        tables = {TARIFF: tariff.ratings, GLM: self.benchmark.ratings}
        compared = candidates(plan, self.final, self.benchmark.tweedie, tables, {GBM: gbms})
        rates, rated = tariff.price.rate(fit.rows), {name: fit.levels[name] for name in config.rated_factors}
        parts = list(fit.curves.values())
        checks = control_checks(fit.peril.price.name, fit.rows, rates, parts, rated, config.controls)
        return [
            steps.then(lambda table: Results(reconciliation=table)),
            one_ways(fit.book, compared, fit.levels, config.review.one_ways).then(
                lambda table: Results(checks, one_ways=table.with_columns(sample=pl.lit("training")))
            ),
        ]

    def completed(self, tariff: Tariff, found: Results) -> Results:
        """`found`, with the proxies and the bridge to the finished base rate."""
        fit = self.final.fit
        bridge = self.plan.projected.bridged(fit.rows, fit.peril, tariff.price.base_rate, found.adequacy)
        return found + review_proxies(tariff, fit.rows, self.plan.config) + bridge
