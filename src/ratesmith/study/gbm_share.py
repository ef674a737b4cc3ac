"""How far the GBM's one-way curves are let into the price, and what the GBM adds to it in all."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import Note, Z
from ratesmith.config import Config
from ratesmith.data.book.experience import Experience, thinned
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS, Fold
from ratesmith.data.book.targets import Target
from ratesmith.gbm.extraction import mean_shap
from ratesmith.gbm.shap_values import Explainer
from ratesmith.gbm.training import TrainingSet, fit_risk_model
from ratesmith.gbm.tuning import Tuned, parameters_for
from ratesmith.price.assemble import on_levels_of
from ratesmith.price.finish import Extracted
from ratesmith.results import Results
from ratesmith.review.scorecard import CONSTANT, CURVES, TARIFF
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan

ADDS_NOTHING = "The GBM adds nothing to the curves alone."

Weights = Mapping[str, Mapping[str, float]]
"""By `tariff.method`, then by model: the weight of SHAP's one-way tables against the curves'."""


def _borne_out(data: Experience, rates: np.ndarray, gap: np.ndarray) -> float:
    """The share of `gap`, a change to each row's log rate, that the held-out `data` bears out beyond noise.

    It is the lower end of the 95% interval of the gap's coefficient, kept between 0 and 1.
    """
    rates = data.balanced(rates)
    information, score = data.information(rates), data.score(rates)
    gap = gap - np.average(gap, weights=information)
    error = np.linalg.norm(data.by_policy(gap * score))
    error = max(error, np.sqrt(data.dispersion(rates) * information @ gap**2))
    return float(np.clip((gap @ score - Z * error) / max(information @ gap**2, 1e-12), 0, 1))


def _shap_weight(fit: CurveFit, target: Target, fold: Fold, tuned: Tuned, config: Config) -> float:
    """Fit the curves and a GBM to a fold's training rows, and judge the gap between them on its test rows."""
    train, test = (
        fit.period_adjusted(target, fit.for_learning(fold.train)),
        fit.period_adjusted(target, fold.test),
    )
    factors = fit.learned_by_level
    if min(train.claims.sum(), test.claims.sum()) < MIN_VALIDATION_CLAIMS or not factors:
        return 0.0
    train = thinned(train, config.seed, "SHAP's weight")
    if not TrainingSet.of(train, fit.encoding).learnable:
        return 0.0
    model = fit_risk_model(train, parameters_for(tuned, train, config), config, fit.encoding, quick=True)
    shap = mean_shap(Explainer.of(model, train.rows), train, {n: fit.axes[n] for n in factors}, config)
    logs = on_levels_of(fit.free[target.name].refitted_to(target.experience(fold.train)), fit.axes, fit.grids)
    log_rate, gap = np.zeros((2, len(test.weight)))
    for name in config.rated_factors:
        at = fit.axes[name].locate(test.rows[name])
        log_rate += logs[name][at]
        if name in factors:
            apart = (shap[name] - logs[name])[at]
            known = np.isfinite(apart)  # a level that the GBM never saw has no SHAP value
            gap[known] += apart[known] - apart[known].mean() if known.any() else 0
    return _borne_out(test, np.exp(log_rate), gap)


def shap_weights(plan: Plan, fit: CurveFit, tuned: Mapping[str, Tuned]) -> Weights:
    """Under `shap` the weight is 1. Under `refit` it is what the last tuning fold bears out."""
    folds = plan.folds.tuning
    borne_out = {
        target.name: _shap_weight(fit, target, folds[-1], tuned[target.name], plan.config) if folds else 0.0
        for target in fit.peril.targets
    }
    return {"shap": dict.fromkeys(borne_out, 1.0), "refit": borne_out}


def _gain_kept(scores: pl.DataFrame) -> str:
    kept = scores.filter(candidate=TARIFF)["gain_kept"][0]
    if kept is None:
        return "The GBM does no better than a flat rate on the test fold."
    return f"The table keeps {kept:.0%} of the GBM's gain on the test fold."


def _tested(found: Results, model: str, method: str) -> str:
    """What the tables that the GBM shaped gained over the curves alone, on the test fold."""
    gains = found.comparisons.filter(model=model, candidate=CURVES, metric="deviance")
    deviance = dict(found.scorecard.filter(model=model)["candidate", "deviance"].rows())
    gain, lower, upper = gains.filter(against=f"{TARIFF}_{method}")["difference", "lower_ci", "upper_ci"].row(
        0
    )
    if not (gain and (curves_gain := deviance[CONSTANT] - deviance[CURVES]) > 0):
        return ""
    noise = "within" if lower <= 0 <= upper else "beyond"
    return f" On the test fold, its part changed their gain by {gain / curves_gain:+.0%}, {noise} noise."


def gbm_contribution(
    found: Results, tables: Extracted, weights: Mapping[str, float], method: str
) -> list[Note]:
    """For each model, a statement of what the GBM gave the price. `found` holds any test fold's scores."""
    checks = []
    for model, rating in tables.models.items():
        pairs, weight, added = len(rating.two_way), weights[model], []
        if pairs:
            added.append(f"{pairs} two-way table{'s' if pairs > 1 else ''}")
        if weight:
            added.append(f"{weight:.0%} of its one-way SHAP tables")
        message = f"The GBM adds {' and '.join(added)} to the curves alone." if added else ADDS_NOTHING
        if (scores := found.scorecard.filter(model=model)).height:
            message = f"{_gain_kept(scores)} {message}{_tested(found, model, method)}"
        checks.append(Note(model, "gbm_contribution", message, weight))
    return checks
