"""The prices that the tariff is measured against: the GLMs, a GAM, the GBMs themselves and the incumbent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.checks import none_of
from ratesmith.config import Config
from ratesmith.experience.loadings import NIL_CLAIMS
from ratesmith.experience.measures import TWEEDIE, Family
from ratesmith.models.folds import parts
from ratesmith.models.glm import fit_glm
from ratesmith.models.training import thinned
from ratesmith.models.tweedie import choose_power
from ratesmith.review.benchmark import beside_shap, glm_checks, glm_table
from ratesmith.review.candidates import Candidates
from ratesmith.review.incumbent import incumbents
from ratesmith.review.scorecard import GLM, INCUMBENT, Predictor
from ratesmith.smoothing.curves import Curves
from ratesmith.study.basis import Basis
from ratesmith.study.findings import Findings
from ratesmith.study.learning import Trained
from ratesmith.study.plan import Plan
from ratesmith.tariff.assemble import balanced, glm_rating, without_controls
from ratesmith.tariff.table import FactorTable, Rating, Tariff

POWER_PARTS = 2  # of the five parts of the policies, how many are held out to choose the Tweedie power


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The Poisson, Gamma and Tweedie GLMs as tables, and their relativities with intervals."""

    ratings: Mapping[str, Rating]
    relativities: pl.DataFrame
    stuck: Sequence[str]  # the models that did not converge


def choose_tweedie(trial: Trained, seed: int) -> Family:
    """The likelihood of the pure premium's GLM and deviance, chosen on held-out policies."""
    if trial.peril.pure_premium is None:
        return TWEEDIE
    rows = thinned(trial.experience(trial.peril.frequency), seed, "tweedie").rows
    data = trial.basis.levelled(trial.peril.pure_premium, rows)
    held_out = parts(rows, seed, "power") < POWER_PARTS
    return Family(choose_power(data.where(~held_out), data.where(held_out), trial.basis.levels))


def fit_benchmark(trained: Trained, tweedie: Family, config: Config) -> Benchmark:
    """An unpenalised GLM for each model, on the GBM's levels. Its tables have the controls absorbed."""
    ratings, tables, stuck = {}, [], []
    for target in trained.peril.reported:
        target = target if target in trained.peril.targets else replace(target, family=tweedie)
        data = trained.experience(target)
        glm = fit_glm(data, trained.basis.levels, benchmark=True)
        rating = without_controls(glm_rating(glm, data), data, config)[0]
        ratings[target.name] = balanced(rating, target.experience(trained.basis.rows))
        tables.append(glm_table(glm, data, config.explain.normalise))
        stuck += [target.name] * (not glm.converged)
    return Benchmark(ratings, pl.concat(tables), stuck)


def fit_gam(basis: Basis, config: Config) -> dict[str, Rating]:
    """What a good actuary would fit: a smoothing spline for each number, and credibility elsewhere."""
    ratings = {}
    for target in basis.peril.targets:
        data = target.experience(basis.rows)
        effects = Curves.fit(data, basis.grids, plain=True).factors
        tables = tuple(
            FactorTable(effects[name].term, np.exp(effects[name].log)) for name in config.rated_factors
        )
        ratings[target.name] = balanced(Rating(1.0, tables), data)
    return ratings


def compare_with_glm(final: Trained, glm: Benchmark, relativities: pl.DataFrame) -> tuple[Tariff, Findings]:
    """The GLMs as a tariff of the whole cost, and their relativities beside SHAP's."""
    peril, ratings, table = final.peril, dict(glm.ratings), beside_shap(glm.relativities, relativities)
    if whole := peril.pure_premium:  # it is fitted to capped, positive costs, and knows of nil claims already
        loadings = [loading.average for name, loading in peril.loadings.by_name.items() if name != NIL_CLAIMS]
        ratings[whole.name] = ratings[whole.name].scaled(float(np.prod(loadings)))
    advice = "the GLM stopped short of its answer, so it is only a rough benchmark."
    converged = none_of(peril.price.name, "glm_convergence", glm.stuck, "Every GLM converged.", advice)
    return Tariff(ratings), Findings.of(
        [*glm_checks(table, peril.frequency.name), converged], glm_relativities=table
    )


def candidates(
    plan: Plan,
    trained: Trained,
    tweedie: Family,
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
    return Candidates(peril, predictors, tweedie)
