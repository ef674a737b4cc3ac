"""A model's SHAP values on the log scale, and how much each factor and pair moves it.

They come by table lookup where possible, and else from CatBoost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.sample import variance
from ratesmith.gbm.booster import RiskModel, make_pool
from ratesmith.gbm.shapley import leaf_interactions, leaf_shap
from ratesmith.gbm.trees import Trees, read_trees
from ratesmith.glm.cells import Pair

FALLBACK_BACKGROUND_ROWS = 50  # CatBoost's cost grows with every reference row
# The rest are as many rows as the slower libraries can explain in about a second.
FALLBACK_INTERACTION_ROWS = 2000
CROSS_CHECK_ROWS = 100
CROSS_CHECK_BACKGROUND_ROWS = 5

INTERACTION_ROWS = 50_000  # enough to rank the pairs


def spaced(rows: pl.DataFrame, count: int) -> pl.DataFrame:
    """At most `count` rows, evenly spaced."""
    return rows.gather_every(max(1, -(-rows.height // count)))


def catboost_shap(model: RiskModel, rows: pl.DataFrame, background: pl.DataFrame | None = None) -> np.ndarray:
    """CatBoost's own SHAP values, with the expected value as the last column."""

    def labelled(part: pl.DataFrame) -> object:  # reference data is refused without labels
        return make_pool(model.inputs(part), label=np.ones(part.height))

    reference = None if background is None else labelled(background)
    found = model.booster.get_feature_importance(labelled(rows), type="ShapValues", reference_data=reference)
    return np.c_[model.encoding.by_factor(found[:, :-1]), found[:, -1]]


@dataclass(frozen=True, eq=False)
class Explainer:
    """Explains any rows in the same way, whatever batch they come in."""

    model: RiskModel
    trees: Trees | None
    expected: float
    vectors: np.ndarray | None = None
    background: pl.DataFrame | None = None  # set for interventional SHAP: the rows that CatBoost would use

    @classmethod
    def of(cls, model: RiskModel, rows: pl.DataFrame) -> Self:
        """A path-dependent explainer. `rows` must hold the categories that the model was trained on."""
        trees = read_trees(model.booster, model.inputs(rows))
        if trees is None:
            return cls(model, None, float(catboost_shap(model, rows.head(1))[0, -1]))
        vectors, expected = leaf_shap(trees)
        return cls(model, trees, expected, vectors)

    def leaf_weights(self, rows: pl.DataFrame, weight: np.ndarray) -> np.ndarray:
        """What interventional SHAP needs to know of a background. It adds up over batches."""
        if self.trees is None:
            return np.zeros(0)
        return self.trees.leaf_weights(self.trees.bins(self.model.inputs(rows)), weight)

    def interventional(self, leaf_weights: np.ndarray, rows: pl.DataFrame) -> Self:
        """The interventional explainer for a background, of which `rows` is a fair sample."""
        background = spaced(rows.select(self.model.factors), FALLBACK_BACKGROUND_ROWS)
        if self.trees is None:
            expected = float(self.model.log_predict(background).mean())
            return replace(self, expected=expected, background=background)
        vectors, expected = leaf_shap(self.trees, leaf_weights)
        return replace(self, expected=expected, vectors=vectors, background=background)

    def values(self, rows: pl.DataFrame) -> np.ndarray:
        """Rows by factors."""
        if self.trees is None or self.vectors is None:
            return catboost_shap(self.model, rows, self.background)[:, :-1]
        bins, inputs = self.trees.bins(self.model.inputs(rows)), self.trees.splits[:, :, 0]
        return self.model.encoding.by_factor(self.trees.add_up(bins, self.vectors, inputs, len(bins)))

    def interaction_variances(self, rows: pl.DataFrame, weight: np.ndarray) -> dict[Pair, float]:
        """The weighted variance over `rows` of each pair's SHAP interaction.

        The rows are also the background. Path-dependent values would report an interaction between
        correlated factors even where the model is exactly additive.
        """
        names = self.model.factors
        if self.trees is None:
            rows, weight = rows.head(FALLBACK_INTERACTION_ROWS), weight[:FALLBACK_INTERACTION_ROWS]
            pool = make_pool(self.model.inputs(rows))
            halves = self.model.booster.get_feature_importance(pool, type="ShapInteractionValues")
            pairs = zip(*np.triu_indices(len(names), 1), strict=True)
            return {(names[i], names[j]): variance(2 * halves[:, i, j], weight) for i, j in pairs}
        bins = self.trees.bins(self.model.inputs(rows))
        found, interactions = {}, leaf_interactions(self.trees, self.trees.leaf_weights(bins, weight))
        for (i, j), (at, leaves) in interactions.items():
            shared = replace(self.trees, splits=self.trees.splits[at])
            if j < len(names):  # the other inputs are null flags
                values = shared.add_up(bins, leaves.reshape(len(at), 1, -1), np.zeros((len(at), 1)), 1)
                found[names[i], names[j]] = variance(values[:, 0], weight)
        return found

    def gap_to_reference(self, rows: pl.DataFrame) -> float:
        """The largest difference, on a sample, from the shap package; and from CatBoost if interventional.

        The shap package refuses a background when a model has categorical splits.
        """
        import shap

        sample = spaced(rows, CROSS_CHECK_ROWS)
        path = self if self.background is None else self.of(self.model, rows)
        reference = shap.TreeExplainer(self.model.booster).shap_values(make_pool(self.model.inputs(sample)))
        gaps = [np.abs(path.values(sample) - self.model.encoding.by_factor(reference)).max()]
        if self.background is not None and self.trees is not None:
            few = spaced(self.background, CROSS_CHECK_BACKGROUND_ROWS)
            ours = self.interventional(self.leaf_weights(few, np.ones(few.height)), few).values(sample)
            gaps.append(np.abs(ours - catboost_shap(self.model, sample, few)[:, :-1]).max())
        return float(np.max(gaps))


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
