"""How much each factor, and each pair of factors, moves a model."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.experience.outcomes import Experience
from ratesmith.explain.explainer import Explainer, Pair, variance

INTERACTION_ROWS = 50_000  # enough to rank the pairs


def importance_table(explainer: Explainer, data: Experience, shap: np.ndarray) -> pl.DataFrame:
    """CatBoost's PredictionValuesChange, which sums to 100, beside the weighted mean absolute SHAP value."""
    own = explainer.model.booster.get_feature_importance(type="PredictionValuesChange")
    columns = {
        "model": data.model,
        "feature": explainer.model.factors,
        "catboost_importance": explainer.model.encoding.by_factor(np.nan_to_num(own)),
        "mean_abs_shap": data.weight @ np.abs(shap) / data.weight.sum(),
    }
    return pl.DataFrame(columns).sort("mean_abs_shap", descending=True, maintain_order=True)


def ranked_pairs(explainer: Explainer, data: Experience) -> dict[Pair, tuple[float, float]]:
    """Strongest first: the standard deviation of each pair's interaction, and its share of the variance."""
    step = -(-data.rows.height // INTERACTION_ROWS)
    rows, weight = data.rows.gather_every(step), data.weight[::step]
    total = max(variance(explainer.model.log_predict(rows), weight), 1e-12)
    found = sorted(
        explainer.interaction_variances(rows, weight).items(), key=lambda item: (-item[1], item[0])
    )
    return {pair: (float(np.sqrt(spread)), spread / total) for pair, spread in found}
