"""Rows with their SHAP values, and the sums that relativities and the reconstruction gate are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import CLAIMS, EXPOSURE, Totals
from ratesmith.book.sample import stands_for
from ratesmith.experience.outcomes import FREQUENCY, PURE_PREMIUM, SEVERITY, Experience, costs, experience
from ratesmith.explain.explainer import Explainer


@dataclass(frozen=True, eq=False)
class Explanation:
    """One model's account of some rows. `log_rate` is CatBoost's own prediction, not the sum of `shap`."""

    shap: np.ndarray
    expected: float
    log_rate: np.ndarray

    def __add__(self, other: Explanation) -> Explanation:
        return Explanation(
            self.shap + other.shap, self.expected + other.expected, self.log_rate + other.log_rate
        )

    @property
    def reconstruction_error(self) -> float:
        """The largest relative gap between exp(SHAP sum + expected value) and the prediction, or NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.abs(np.expm1(self.shap.sum(axis=1) + self.expected - self.log_rate)).max())


@dataclass(frozen=True, eq=False)
class Explained:
    """Prepared rows, each explained by each GBM."""

    rows: pl.DataFrame
    factors: list[str]
    explanations: Mapping[str, Explanation]
    cap: float | None = None

    @classmethod
    def of(cls, rows: pl.DataFrame, explainers: Mapping[str, Explainer], cap: float | None) -> Explained:
        explanations = {
            name: Explanation(explainer.values(rows), explainer.expected, explainer.model.log_predict(rows))
            for name, explainer in explainers.items()
        }
        return cls(rows, next(iter(explainers.values())).model.factors, explanations, cap)

    @property
    def models(self) -> list[str]:
        """The GBMs, and the pure premium where there are both."""
        return [*self.explanations, *([PURE_PREMIUM] if len(self.explanations) == 2 else [])]

    def explanation(self, model: str) -> Explanation:
        if model == PURE_PREMIUM:  # both links are logs, so the SHAP values of the product are the sums
            return self.explanations[FREQUENCY] + self.explanations[SEVERITY]
        return self.explanations[model]

    def weight(self, model: str) -> np.ndarray:
        """What a row counts for in an average: its costed claims for severity, else its exposure."""
        return costs(self.rows, self.cap)[1] if model == SEVERITY else self.rows[EXPOSURE].to_numpy()

    def fitted(self, model: str) -> tuple[Experience, np.ndarray, np.ndarray]:
        """A GBM's experience, with its SHAP values and its rates on those rows."""
        explanation = self.explanations[model]
        used = self.weight(model) > 0 if model == SEVERITY else slice(None)
        return (
            experience(model, self.rows, self.cap),
            explanation.shap[used],
            np.exp(explanation.log_rate[used]),
        )

    def totals(self, levels: Mapping[str, Levels]) -> Totals:
        """Sums by level for `LevelMeans`, and the worst reconstruction error."""
        totals: Totals = {}
        positions = {name: axis.locate(self.rows[name]) for name, axis in levels.items()}
        exposure = self.rows[EXPOSURE].to_numpy()
        for model in self.models:
            explanation, weight = self.explanation(model), self.weight(model)
            totals[f"max:error/{model}"] = np.array(explanation.reconstruction_error)
            claims = weight if model == SEVERITY else self.rows[CLAIMS].to_numpy()
            fixed = [stands_for(self.rows) * (weight > 0), claims, exposure, weight]
            for name, axis in levels.items():
                shap = np.ascontiguousarray(explanation.shap[:, self.factors.index(name)])
                columns = [*fixed, weight * shap, weight * shap**2, exposure * shap]
                totals[f"{model}/{name}"] = np.array(
                    [np.bincount(positions[name], c, len(axis)) for c in columns]
                )
        return totals


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """One factor's SHAP values, summarised by level."""

    levels: Levels
    rows: np.ndarray
    claims: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    mean: np.ndarray  # NaN at a level with no exposure
    spread: np.ndarray

    @classmethod
    def of(cls, totals: Totals, model: str, levels: Levels) -> LevelMeans:
        rows, claims, exposure, weight, first, second, by_exposure = totals[f"{model}/{levels.factor}"]
        with np.errstate(invalid="ignore", divide="ignore"):
            # A level with policies and no claims has no severity weight, but the model still prices it.
            mean = np.where(weight > 0, first / weight, by_exposure / exposure)
            spread = np.sqrt(np.where(weight > 0, np.maximum(second / weight - mean**2, 0), 0))
        return cls(levels, rows, claims, exposure, weight, mean, spread)

    @property
    def present(self) -> np.ndarray:
        return self.exposure > 0


Means = Mapping[str, Mapping[str, LevelMeans]]
"""By model, then by factor."""


def level_means(totals: Totals, models: list[str], levels: Mapping[str, Levels]) -> Means:
    return {m: {name: LevelMeans.of(totals, m, axis) for name, axis in levels.items()} for m in models}
