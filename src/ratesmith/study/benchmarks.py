"""The prices that the tariff is measured against: the GLMs, a GAM, the GBMs themselves and the incumbent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.checks import Finding, Note
from ratesmith.config import Config
from ratesmith.data.book.experience import TWEEDIE, Family, thinned
from ratesmith.data.book.folds import parts
from ratesmith.data.book.loadings import LIMITS, NIL_CLAIMS
from ratesmith.data.book.targets import Peril
from ratesmith.glm.curves import Curves
from ratesmith.glm.plain import OWN_SOLVER, choose_power, fit_glm
from ratesmith.price.assemble import balanced, glm_rating, without_controls
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.review.benchmark import glm_table
from ratesmith.review.candidates import Candidates
from ratesmith.review.incumbent import incumbents
from ratesmith.review.scorecard import GLM, INCUMBENT, Predictor
from ratesmith.study.gbms import Trained
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan
from ratesmith.study.tables import CONVERGENCE

POWER_PARTS = 2  # of the five parts of the policies, how many are held out to choose the Tweedie power


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The Poisson, Gamma and Tweedie GLMs as tables, and their relativities with intervals."""

    ratings: Mapping[str, Rating]
    tweedie: Family
    relativities: pl.DataFrame
    findings: Sequence[Finding]  # whether each converged, and any that is not statsmodels'

    def of_the_whole_cost(self, peril: Peril) -> Tariff:
        """With the loadings put back. The pure premium's GLM is of capped, positive costs, and nil claims."""
        ratings = dict(self.ratings)
        if whole := peril.pure_premium:
            loadings = [each.average for name, each in peril.loadings.by_name.items() if name != NIL_CLAIMS]
            ratings[whole.name] = ratings[whole.name].scaled(float(np.prod(loadings)))
        return Tariff(ratings)


def choose_tweedie(trial: Trained, seed: int) -> Family:
    """The likelihood of the pure premium's GLM and deviance, chosen on held-out policies."""
    if trial.peril.product is None:
        return TWEEDIE
    rows = thinned(trial.experience(trial.peril.by_exposure), seed, "tweedie").rows
    data = trial.fit.period_adjusted(trial.peril.product, rows)
    held_out = parts(rows, seed, "power") < POWER_PARTS
    return Family(choose_power(data.where(~held_out), data.where(held_out), trial.fit.levels))


def fit_benchmark(trained: Trained, tweedie: Family, config: Config, *, is_published: bool) -> Benchmark:
    """An unpenalised GLM for each model, on the GBM's levels. Its tables have the controls absorbed.

    statsmodels fits those that are published. A note names any that is too large for it.
    """
    ratings, tables, stuck, notes = {}, [], [], []
    for target in trained.peril.reported:
        target = target if target in trained.peril.targets else replace(target, family=tweedie)
        data = trained.experience(target)
        glm = fit_glm(data, trained.fit.levels, benchmark=is_published)
        rating = without_controls(glm_rating(glm, data), data, config)[0]
        ratings[target.name] = balanced(rating, target.experience(trained.fit.rows))
        tables.append(glm_table(glm, data, config.explain.normalise))
        if not glm.converged:
            stuck.append(target.name)
        elif is_published and glm.fitted_by == OWN_SOLVER:
            message = "The benchmark GLM is too large for statsmodels, so ratesmith's own solver fitted it."
            notes.append(Note(target.name, "benchmark_glm", message))
    advice = "the benchmark GLM did not converge. Its figures are from ratesmith's solver, not statsmodels."
    converged = CONVERGENCE.none_of(trained.peril.price.name, stuck, "Every GLM converged.", advice)
    return Benchmark(ratings, tweedie, pl.concat(tables), [converged, *notes])


def fit_gam(fit: CurveFit, config: Config) -> dict[str, Rating]:
    """What a good actuary would fit: a smoothing spline for each number, and credibility elsewhere."""
    ratings = {}
    for target in fit.peril.targets:
        data = target.experience(fit.rows)
        effects = Curves.fit(data, fit.grids, plain=True).factors
        tables = tuple(
            FactorTable(effects[name].term, np.exp(effects[name].log)) for name in config.rated_factors
        )
        ratings[target.name] = balanced(Rating(1.0, tables), data)
    return ratings


def candidates(
    plan: Plan,
    trained: Trained,
    tweedie: Family,
    tables: Mapping[str, Mapping[str, Rating]],
    others: Mapping[str, Mapping[str, Predictor]],
) -> Candidates:
    """The candidates in `tables` and `others`, each given by name and then by model, and any incumbent."""
    peril = trained.peril
    by_name: dict[str, Mapping[str, Predictor]] = {
        name: {model: r.rate for model, r in ratings.items()} for name, ratings in tables.items()
    }
    by_name |= {**others, INCUMBENT: incumbents(plan.config, plan.sample.rows, trained.fit.rows, peril)}
    predictors = {
        t.name: {name: by_model[t.name] for name, by_model in by_name.items() if t.name in by_model}
        for t in peril.targets
    }
    if whole := peril.product:  # the GLM alone has a pure premium that is not a product
        predictors[whole.name] = {GLM: by_name[GLM][whole.name]}
    limits = {name: by_model[LIMITS] for name, by_model in by_name.items() if LIMITS in by_model}
    return Candidates(peril, predictors, tweedie, limits)
