"""Tune and train the GBMs, and explain the rows that they learned from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ratesmith.config import Config
from ratesmith.experience.outcomes import Experience
from ratesmith.experience.targets import Peril, Target
from ratesmith.explain.explained import Explained
from ratesmith.explain.explainer import Explainer
from ratesmith.explain.extraction import explain_rows, explainers_for
from ratesmith.models.training import Parameters, balanced_model, fit_risk_model
from ratesmith.models.tuning import HeldOut, Spread, Tuned, parameters_for, tune
from ratesmith.study.basis import Basis
from ratesmith.study.findings import Findings
from ratesmith.study.plan import Plan


@dataclass(frozen=True, eq=False)
class Trained:
    """The GBMs of one basis, by model name, with the SHAP values of the rows that they were trained on."""

    basis: Basis
    parameters: Mapping[str, Parameters]
    explainers: Mapping[str, Explainer]
    explained: Explained

    @property
    def peril(self) -> Peril:
        return self.basis.peril

    def experience(self, target: Target) -> Experience:
        """A model's experience as the GBM learned it: levelled, and with stand-ins for any zoned factor."""
        return self.basis.levelled(target, self.explained.rows)


def tune_models(
    plan: Plan, trial: Basis, progress: Callable[[str], None], spread: Spread | None
) -> tuple[dict[str, Tuned], Findings]:
    """CatBoost's settings for each model, chosen on the tuning folds."""
    tuned, findings, trials = {}, Findings(), plan.config.tuning.trials
    for target in trial.peril.targets:
        name = target.name
        progress(f"Tuning {name}: {trials} trials" if trials else f"Finding how many trees {name} needs")
        folds = (
            HeldOut(
                fold.name, *(trial.levelled(target, trial.for_learning(r)) for r in (fold.train, fold.test))
            )
            for fold in plan.folds.tuning
        )
        curves = trial.indicated[name]
        effects = sum(not effect.is_flat for effect in curves.factors.values())
        tuned[name] = tune(curves.data, folds, plan.config, trial.encoding, effects, spread)
        findings += Findings.of(trials=tuned[name].trials)
    return tuned, findings


def train(basis: Basis, tuned: Mapping[str, Tuned], config: Config) -> Trained:
    """Fit a GBM for each of the peril's targets, with the tuned settings."""
    rows, parameters, models = basis.for_learning(basis.rows), {}, {}
    for target in basis.peril.targets:
        data = basis.levelled(target, rows)
        parameters[target.name] = parameters_for(tuned[target.name], data, config)
        booster = fit_risk_model(data, parameters[target.name], config, basis.encoding).booster
        models[target.name] = balanced_model(booster, target.experience(rows), basis.encoding)
    explainers = explainers_for(models, config.explain.shap, rows, basis.book)
    return Trained(basis, parameters, explainers, explain_rows(rows, explainers, basis.peril))
