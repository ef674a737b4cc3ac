"""Tune and train the GBMs, explain the rows that they learned from, and gate their SHAP values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.rows import Book
from ratesmith.data.book.targets import Peril, Target
from ratesmith.gbm.explained import Explained, Means
from ratesmith.gbm.extraction import explain_rows, explainers_for, extract, level_checks, reference_checks
from ratesmith.gbm.relativities import claims_noise, relativities_table
from ratesmith.gbm.shap_values import Explainer, importance_table
from ratesmith.gbm.state import ShapState, curves_table
from ratesmith.gbm.training import Parameters, balanced_model, fit_risk_model
from ratesmith.gbm.tuning import HeldOut, Spread, Tuned, parameters_for, tune
from ratesmith.glm.fit import winsorised
from ratesmith.results import Results
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan


@dataclass(frozen=True, eq=False)
class Trained:
    """The GBMs that go with one CurveFit, by model name, and the SHAP values of their training rows."""

    fit: CurveFit
    parameters: Mapping[str, Parameters]
    explainers: Mapping[str, Explainer]
    explained: Explained

    @property
    def peril(self) -> Peril:
        return self.fit.peril

    def experience(self, target: Target) -> Experience:
        """A model's experience as the GBM learned it: adjusted for period, with zones encoded out of fold."""
        return self.fit.period_adjusted(target, self.explained.rows)


def tune_models(
    plan: Plan, trial: CurveFit, progress: Callable[[str], None], spread: Spread | None
) -> tuple[dict[str, Tuned], Results]:
    """CatBoost's settings for each model, chosen on the tuning folds."""
    tuned, findings, trials = {}, Results(), plan.config.tuning.trials
    for target in trial.peril.targets:
        name = target.name
        progress(f"Tuning {name}: {trials} trials" if trials else f"Finding how many trees {name} needs")
        folds = (
            HeldOut(
                fold.name,
                *(trial.period_adjusted(target, trial.for_learning(r)) for r in (fold.train, fold.test)),
            )
            for fold in plan.folds.tuning
        )
        curves = trial.free[name]
        effects = sum(not effect.is_flat for effect in curves.factors.values())
        tuned[name] = tune(curves.data, folds, plan.config, trial.encoding, effects, spread)
        findings += Results(trials=tuned[name].trials)
    return tuned, findings


def train(fit: CurveFit, tuned: Mapping[str, Tuned], config: Config) -> Trained:
    """Fit a GBM for each of the peril's targets, with the tuned settings."""
    rows, parameters, models = fit.for_learning(fit.rows), {}, {}
    for target in fit.peril.targets:
        whole, curves = target.experience(rows), fit.free[target.name]
        data = curves.period_adjusting(winsorised(whole, curves.joint.rates))
        parameters[target.name] = parameters_for(tuned[target.name], data, config)
        booster = fit_risk_model(data, parameters[target.name], config, fit.encoding).booster
        models[target.name] = balanced_model(booster, whole, fit.encoding)
    explainers = explainers_for(models, config.explain.shap, rows, fit.book)
    return Trained(fit, parameters, explainers, explain_rows(rows, explainers, fit.peril))


def gated_means(
    book: Book, explainers: Mapping[str, Explainer], explained: Explained, levels: Mapping[str, Levels]
) -> tuple[Means, Results]:
    """Mean SHAP values over every row of `book`. `explained` holds the rows that are in memory."""
    means, checks = extract(book, explainers, levels, explained.peril)
    return means, Results([*checks, *reference_checks(explainers, explained.rows)]).gated()


def extract_relativities(final: Trained, state: ShapState, config: Config) -> tuple[Means, Results]:
    """The tables `relativities`, `curves` and `importance`. Thin levels matter only if they are exported."""
    means, gates = gated_means(final.fit.book, final.explainers, final.explained, state.levels)
    noises = claims_noise(final.explained, state.levels, config.explain.bootstrap, config.seed)
    importance = (
        importance_table(final.explainers[target.name], *final.explained.fitted(target)[:2])
        for target in final.peril.targets
    )
    return means, gates + Results(
        level_checks(means, final.peril, with_thin=config.tariff.method == "shap"),
        relativities=relativities_table(means, noises, config.explain.normalise, config.controls),
        curves=curves_table(state, noises, config.explain.normalise),
        importance=pl.concat(importance),
    )
