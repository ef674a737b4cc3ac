"""The prices that the tariff is measured against: the GLMs, the GBMs themselves and the incumbent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from ratesmith.config import Config
from ratesmith.models.glm import fit_glm
from ratesmith.review.benchmark import beside_shap, glm_checks, glm_table
from ratesmith.review.candidates import Candidates
from ratesmith.review.incumbent import incumbents
from ratesmith.review.scorecard import GLM, INCUMBENT, Predictor
from ratesmith.study.choosing import Choices
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.tariff.assemble import glm_rating, without_controls
from ratesmith.tariff.table import Rating, Tariff


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The Poisson, Gamma and Tweedie GLMs as tables, and their relativities with intervals."""

    ratings: Mapping[str, Rating]
    relativities: pl.DataFrame


def fit_benchmark(trained: Trained, choices: Choices, config: Config) -> Benchmark:
    """A GLM for each model, on the tariff's levels. Its tables have the controls absorbed."""
    ratings, tables = {}, []
    for target in trained.peril.reported:
        data = trained.experience(
            target if target in trained.peril.targets else replace(target, family=choices.tweedie)
        )
        glm = fit_glm(data, choices.levels, benchmark=True)
        ratings[target.name], _ = without_controls(glm_rating(glm, data), data, config)
        tables.append(glm_table(glm, data, config.explain.normalise))
    return Benchmark(ratings, pl.concat(tables))


def compare_with_glm(final: Trained, glm: Benchmark, relativities: pl.DataFrame) -> tuple[Tariff, Findings]:
    """The GLMs as a tariff of the whole cost, and their relativities beside SHAP's."""
    peril, ratings, table = final.peril, dict(glm.ratings), beside_shap(glm.relativities, relativities)
    if whole := peril.pure_premium:  # it is fitted to capped, positive costs, and knows of nil claims already
        ratings[whole.name] = ratings[whole.name].scaled(peril.loadings.total / peril.loadings.nil_claims)
    return Tariff(ratings), Findings.of(glm_checks(table, peril.frequency.name), glm_relativities=table)


def candidates(
    plan: Plan,
    trained: Trained,
    choices: Choices,
    tables: Mapping[str, Mapping[str, Rating]],
    others: Mapping[str, Mapping[str, Predictor]],
) -> Candidates:
    """The rivals in `tables` and `others`, each given by rival and then by model, and any incumbent."""
    peril = trained.peril
    rivals: dict[str, Mapping[str, Predictor]] = {
        name: {model: r.rate for model, r in ratings.items()} for name, ratings in tables.items()
    }
    rivals |= {**others, INCUMBENT: incumbents(plan.config, plan.sample.rows, trained.basis.rows, peril)}
    predictors = {
        t.name: {name: by_model[t.name] for name, by_model in rivals.items() if t.name in by_model}
        for t in peril.targets
    }
    if whole := peril.pure_premium:  # the GLM alone has a pure premium that is not a product
        predictors[whole.name] = {GLM: rivals[GLM][whole.name]}
    return Candidates(peril, predictors, choices.tweedie)
