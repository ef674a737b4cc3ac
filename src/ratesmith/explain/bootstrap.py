"""Measure the noise in the relativities by refitting the GBM to resampled policies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Levels
from ratesmith.book.sample import draws
from ratesmith.config import Config
from ratesmith.experience.outcomes import Experience
from ratesmith.explain.explainer import Explainer
from ratesmith.explain.intervals import Noise
from ratesmith.models.glm import fit_glm
from ratesmith.models.training import Parameters, fit_risk_model


def mean_shap(
    explainer: Explainer, data: Experience, levels: Mapping[str, Levels], config: Config
) -> dict[str, np.ndarray]:
    """Each level's weighted mean SHAP value over `data`, by the configured method. NaN where it has none."""
    if config.explain.shap == "interventional":
        explainer = explainer.interventional(explainer.leaf_weights(data.rows, data.weight), data.rows)
    shap = dict(zip(explainer.model.factors, explainer.values(data.rows).T, strict=True))
    with np.errstate(invalid="ignore"):
        return {
            name: level_sums(axis, data.rows, data.weight * shap[name])
            / level_sums(axis, data.rows, data.weight)
            for name, axis in levels.items()
        }


def bootstrap_noise(
    data: Experience,
    noises: Mapping[str, Noise],
    levels: Mapping[str, Levels],
    parameters: Parameters,
    config: Config,
    zones: Mapping[str, Levels],
) -> dict[str, Noise]:
    """`noises` with the covariance of the corrected estimates over `explain.bootstrap` refits.

    Each policy gets an exponential weight (the Bayesian bootstrap), so no level ever drops out of a refit.
    """
    estimates: dict[str, list[np.ndarray]] = {name: [] for name in levels}
    single = config.model_copy(update={"training": config.training.model_copy(update={"average": 1})})
    for refit in range(config.explain.bootstrap):
        resampled = data.reweighted(1e-9 - np.log1p(-draws(data.rows, config.seed, f"bootstrap {refit}")))
        model = fit_risk_model(resampled, parameters, single, zones)
        means = mean_shap(Explainer.of(model, data.rows), resampled, levels, config)
        for name, effect in fit_glm(resampled, levels, offset=model.predict(data.rows)).effects.items():
            estimates[name].append(means[name] + effect.log)

    def measured(noise: Noise, refits: np.ndarray) -> Noise:
        # Resampling cannot vary a level with no claims, so such a level keeps its variance from the formula.
        blind = np.isnan(refits[0]) | noise.claim_free
        covariance = np.atleast_2d(np.cov(np.nan_to_num(refits), rowvar=False))
        return replace(noise, covariance=covariance + np.diag(blind * np.diag(noise.covariance)))

    return {name: measured(noises[name], np.array(refits)) for name, refits in estimates.items()}
