"""One fit of everything to one set of rows. A study makes two: one to test, and one to price from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import Book, Totals
from ratesmith.book.sample import in_periods
from ratesmith.config import Config
from ratesmith.experience.outcomes import USUAL_POWER, Experience, experience
from ratesmith.explain.explained import Explained, Means
from ratesmith.explain.explainer import Explainer, Pair
from ratesmith.explain.extraction import Periods, explain_rows, explainers_for
from ratesmith.explain.importance import ranked_pairs
from ratesmith.models.glm import Glm, fit_glm
from ratesmith.models.loglinear import Term
from ratesmith.models.training import Parameters, fit_risk_model
from ratesmith.models.tuning import Tuned, parameters_for
from ratesmith.models.zones import Zoned
from ratesmith.tariff.assemble import assemble, centred, glm_rating, without_controls
from ratesmith.tariff.design import Design, design_tariff
from ratesmith.tariff.overrides import Agreed, apply_overrides
from ratesmith.tariff.refit import Refit
from ratesmith.tariff.table import Rating, Tariff


@dataclass(frozen=True, eq=False)
class Stage:
    """GBMs, and their account of the rows that they were trained on."""

    parameters: Mapping[str, Parameters]
    explainers: Mapping[str, Explainer]
    explained: Explained
    zones: Mapping[str, Levels]

    def data(self, model: str, power: float = USUAL_POWER) -> Experience:
        return experience(model, self.explained.rows, self.explained.cap, power)


def train(
    zoned: Zoned, book: Book, periods: Periods, tuned: Mapping[str, Tuned], config: Config, cap: float | None
) -> Stage:
    """Fit each GBM to `zoned`, a sample of the `periods` of `book`, and explain that sample."""
    parameters, models = {}, {}
    for name, choice in tuned.items():
        data = experience(name, zoned.rows, cap)
        parameters[name] = parameters_for(choice, data, config)
        models[name] = fit_risk_model(data, parameters[name], config, zoned.zones)
    explainers = explainers_for(models, config.explain.shap, zoned.rows, book, periods)
    return Stage(parameters, explainers, explain_rows(zoned.rows, explainers, cap), zoned.zones)


def design(
    stage: Stage, levels: Mapping[str, Levels], tuned: Mapping[str, Tuned], config: Config
) -> dict[str, Design]:
    """Each model's two-way tables, smoothing and blend. Frequency has first call on the two-way tables."""
    designs: dict[str, Design] = {}
    taken: dict[Pair, Term] = {}
    for model, explainer in stage.explainers.items():
        data, _, teacher = stage.explained.fitted(model)
        designs[model] = design_tariff(
            data, teacher, levels, ranked_pairs(explainer, data), tuned[model], config, taken
        )
        taken |= designs[model].pairs
    return designs


@dataclass(frozen=True, eq=False)
class Tables:
    """Factor tables by model, with no controls in them."""

    by_method: Mapping[str, Mapping[str, Rating]]
    absorbed: Mapping[str, Mapping[str, float]]  # by model and control, for the configured method


def tabulate(
    stage: Stage,
    means: Means,
    levels: Mapping[str, Levels],
    designs: Mapping[str, Design],
    config: Config,
    methods: list[str],
) -> Tables:
    """Tables by each of `methods`. Both methods take their two-way tables from the joint refit."""
    by_method: dict[str, dict[str, Rating]] = {method: {} for method in methods}
    absorbed, rows = {}, stage.explained.rows
    for model, plan in designs.items():
        data, _, teacher = stage.explained.fitted(model)
        terms, refitted = plan.terms(levels), []
        if plan.pairs or "refit" in methods:
            refit = Refit(terms, data, teacher)
            refitted = centred(terms, refit.cells.tables(plan.blend @ refit.estimates(plan.strengths)), rows)
        logs = {
            "refit": refitted,
            "shap": [*(means[model][name].mean for name in levels), *refitted[len(levels) :]],
        }
        for method in methods:
            by_method[method][model], controls = without_controls(
                assemble(terms, logs[method], rows, data, config), data, config
            )
            if method == config.tariff.method:
                absorbed[model] = controls
    return Tables(by_method, absorbed)


def agree(
    stage: Stage, tables: Tables, config: Config, live: Tariff | None
) -> tuple[dict[str, Rating], list[Agreed]]:
    """The configured method's tables after the overrides."""
    ratings, record = {}, []
    for model, rating in tables.by_method[config.tariff.method].items():
        approved = live.ratings.get(model) if live else None
        ratings[model], changes = apply_overrides(
            rating, config.tariff.overrides, stage.data(model), approved
        )
        record += changes
    return ratings, record


def benchmarks(
    stage: Stage, levels: Mapping[str, Levels], power: float, config: Config
) -> tuple[dict[str, Glm], dict[str, Rating]]:
    """The Poisson, Gamma and Tweedie GLMs, and each as tables with the controls absorbed."""
    glms, ratings = {}, {}
    for model in stage.explained.models:
        data = stage.data(model, power)
        glms[model] = fit_glm(data, levels, benchmark=True)
        ratings[model], _ = without_controls(glm_rating(glms[model], data), data, config)
    return glms, ratings


def _totals(rows: pl.DataFrame, ratings: Mapping[str, Rating], cap: float | None, periods: Periods) -> Totals:
    rows = in_periods(rows, periods)
    data = {model: experience(model, rows, cap) for model in ratings}
    return {
        model: np.array([d.actual.sum(), d.weight @ ratings[model].rate(d.rows)]) for model, d in data.items()
    }


def balanced_on(
    book: Book, ratings: Mapping[str, Rating], cap: float | None, periods: Periods
) -> dict[str, Rating]:
    """Base rates that reproduce the totals of the whole book, and not only of the sample."""
    totals = book.total(partial(_totals, ratings=ratings, cap=cap, periods=periods))
    return {model: rating.scaled(totals[model][0] / totals[model][1]) for model, rating in ratings.items()}
