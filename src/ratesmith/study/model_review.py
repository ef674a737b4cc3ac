"""What a committee asks of the models behind a price: do they fit, are they stable, and are they fair?"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import Experience, Family, thinned
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.data.book.sample import stands_for
from ratesmith.data.book.targets import Target
from ratesmith.gbm.extraction import mean_shap
from ratesmith.gbm.fitted import FittedModels
from ratesmith.gbm.shap_values import Explainer, importance_table
from ratesmith.gbm.state import ShapState
from ratesmith.gbm.training import fit_risk_model
from ratesmith.glm.noise import Noise, Noises
from ratesmith.price.assemble import pooling_notes
from ratesmith.price.finish import Extracted
from ratesmith.price.table import Tariff
from ratesmith.results import Results
from ratesmith.review.adequacy import control_checks
from ratesmith.review.one_ways import one_ways
from ratesmith.review.proxies import proxies_table
from ratesmith.review.reconciliation import to_the_models
from ratesmith.review.scorecard import GBM, GLM, TARIFF
from ratesmith.review.stability import stability_table
from ratesmith.study.gbms import Trained
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan
from ratesmith.study.pricing import BalancingData
from ratesmith.study.rivals import Benchmark, candidates
from ratesmith.study.study import Facts, Gbms, PerilFit
from ratesmith.study.tables import fixed_table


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


def _gbm_stability(plan: Plan, final: Trained, target: Target, noises: Mapping[str, Noise]) -> pl.DataFrame:
    config, fit = plan.config, final.fit
    levels = {name: fit.levels[name] for name in config.rated_factors}
    errors = {n: noises[n].against(np.eye(1, len(axis), axis.base)[0])[1] for n, axis in levels.items()}

    def refit(part: Experience) -> dict[str, np.ndarray]:
        model = fit_risk_model(part, final.parameters[target.name], config, fit.encoding, quick=True)
        return mean_shap(Explainer.of(model, part.rows), part, levels, config)

    # All windows share one thinned sample, so that their differences hold no extra sampling noise.
    data = thinned(final.experience(target), config.seed, "stability")
    return stability_table(data, plan.folds.final_periods, errors, levels, refit, config)


def review_models(plan: Plan, final: Trained, noises: Noises) -> Results:
    """The GBMs' importance, stability over time, and proxies for protected columns."""
    findings, config, explained = Results(), plan.config, final.explained
    for target in final.peril.targets:
        (data, shap, _), model = explained.fitted(target), target.name
        stability = _gbm_stability(plan, final, target, noises[model])
        findings += Results(
            importance=importance_table(final.explainers[model], data, shap),
            stability=stability,
        )
    effects = {}
    for target in final.peril.reported if config.protected else ():
        shap = explained.explanation(target).shap
        effects[target.name] = {name: shap[:, explained.factors.index(name)] for name in config.rated_factors}
    proxies = proxies_table(explained.rows, effects, config)
    return findings + Results(proxies=proxies)


@dataclass(frozen=True, eq=False)
class ModelledPeril:
    """One peril once its models are trained and its tables fitted, and before they are finished."""

    plan: Plan
    final: Trained
    tables: Extracted
    state: ShapState
    tweedie: Family
    benchmark: Benchmark
    glm: Tariff  # the benchmark, as a price of the whole cost

    @property
    def balancing(self) -> BalancingData:
        plan, fit = self.plan, self.final.fit
        training = plan.folds.final_periods
        return BalancingData(
            fit.peril, plan.book, fit.rows, training, plan.counted, plan.projected.projection
        )

    @property
    def summary(self) -> PerilFit:
        plan, folds, fit = self.plan, self.plan.folds, self.final.fit
        facts = Facts(
            out_of_time=folds.out_of_time,
            training_periods=[period.ordinal for period in folds.final_periods] if folds.out_of_time else [],
            test_fold=folds.test.name,
            test_is_immature=plan.test_is_immature,
            training_rows=round(stands_for(fit.rows).sum()),
            sample_rate=plan.sample.rate,
            parameters={model: asdict(each) for model, each in self.final.parameters.items()},
            large_loss_cap=fit.peril.cap.limit,
            tweedie_power=self.tweedie.power if fit.peril.pure_premium else None,
        )
        return PerilFit(facts, fit.levels, self.glm)

    @property
    def gbms(self) -> Gbms:
        fit, projection = self.final.fit, self.plan.projected.projection
        periods = tuple(period.ordinal for period in self.plan.folds.final_periods)
        risk = {model: explainer.model for model, explainer in self.final.explainers.items()}
        facts = self.summary.facts
        record = fit.levels, fit.peril, periods, projection, facts.parameters, facts.tweedie_power
        return Gbms(FittedModels(*record, risk), self.state)

    def aggregations(self, tariff: Tariff) -> list[Aggregation[Results]]:
        """The last steps of the reconciliation, every rival's one-ways, and the checks on controls."""
        plan, fit, config = self.plan, self.final.fit, self.plan.config
        steps = to_the_models(plan.book, plan.folds.final_periods, fit.peril)
        gbms = {model: explainer.model.predict for model, explainer in self.final.explainers.items()}
        tables = {TARIFF: tariff.ratings, GLM: self.benchmark.ratings}
        rivals = candidates(plan, self.final, self.tweedie, tables, {GBM: gbms})
        rates, rated = tariff.price.rate(fit.rows), {name: fit.levels[name] for name in config.rated_factors}
        parts = list(fit.curves.values())
        checks = control_checks(fit.peril.price.name, fit.rows, rates, parts, rated, config.controls)
        return [
            steps.then(lambda table: Results(reconciliation=table)),
            one_ways(fit.book, rivals, fit.levels, config.review.one_ways).then(
                lambda table: Results(checks, one_ways=table.with_columns(sample=pl.lit("training")))
            ),
        ]

    def bridge(self, tariff: Tariff, adequacy: pl.DataFrame) -> Results:
        fit = self.final.fit
        return self.plan.projected.bridged(fit.rows, fit.peril, tariff.price.base_rate, adequacy)
