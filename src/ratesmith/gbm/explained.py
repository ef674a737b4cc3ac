"""Rows with their SHAP values, and the sums that relativities and the reconstruction gate are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, Largest, Sums, as_quoted
from ratesmith.data.book.sample import stands_for
from ratesmith.data.book.targets import Peril, Target
from ratesmith.gbm.shap_values import Explainer
from ratesmith.model_id import Measure


@dataclass(frozen=True, eq=False)
class Explanation:
    """One model's SHAP values for some rows. `log_rate` is CatBoost's own prediction for them."""

    shap: np.ndarray
    expected: float
    log_rate: np.ndarray

    @property
    def reconstruction_error(self) -> float:
        """The largest relative gap between exp(SHAP sum + expected value) and the prediction, or NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.abs(np.expm1(self.shap.sum(axis=1) + self.expected - self.log_rate)).max())


@dataclass(frozen=True, eq=False)
class Explained:
    """Prepared rows, with the SHAP values of each of a peril's GBMs."""

    rows: pl.DataFrame
    factors: list[str]
    explanations: Mapping[str, Explanation]
    peril: Peril

    @classmethod
    def of(cls, rows: pl.DataFrame, explainers: Mapping[str, Explainer], peril: Peril) -> Explained:
        explanations = {
            name: Explanation(explainer.values(rows), explainer.expected, explainer.model.log_predict(rows))
            for name, explainer in explainers.items()
        }
        return cls(rows, next(iter(explainers.values())).model.factors, explanations, peril)

    def explanation(self, target: Target) -> Explanation:
        if target in self.peril.targets:
            return self.explanations[target.name]
        # Every link is a log, so the SHAP values of the product are the sums of its parts'.
        frequency, severity = self.explanations.values()
        shap, log_rate = frequency.shap + severity.shap, frequency.log_rate + severity.log_rate
        # A loading is a product of tables, so each factor's log effect is its share.
        for loading in self.peril.loadings.by_name.values():
            for name, log in loading.logs(as_quoted(self.rows)).items():
                shap[:, self.factors.index(name)] += log
                log_rate += log
        return Explanation(shap, frequency.expected + severity.expected, log_rate)

    def fitted(self, target: Target) -> tuple[Experience, np.ndarray, np.ndarray]:
        """A GBM's experience, with its SHAP values, and its rates at the level of each row's period."""
        explanation, weighted = self.explanations[target.name], target.weights(self.rows) > 0
        used = slice(None) if weighted.all() else weighted
        data = target.experience(self.rows)
        return data, explanation.shap[used], data.balanced_by_period(np.exp(explanation.log_rate[used]))

    def totals(self, levels: Mapping[str, Levels]) -> Sums:
        """Under each target, its worst reconstruction error; under (target, factor), sums for LevelMeans."""
        totals: Sums = {}
        positions = {name: axis.locate(self.rows[name]).astype(np.intp) for name, axis in levels.items()}
        exposure = self.rows[EXPOSURE].to_numpy()
        for target in self.peril.reported:
            explanation, weight = self.explanation(target), target.weights(self.rows)
            totals[target] = Largest(explanation.reconstruction_error)
            claims = weight if target.measure is Measure.SEVERITY else self.rows[CLAIMS].to_numpy()
            fixed = [stands_for(self.rows) * (weight > 0), claims, exposure, weight]
            for name, axis in levels.items():
                shap = np.ascontiguousarray(explanation.shap[:, self.factors.index(name)])
                columns = [*fixed, weight * shap, weight * shap**2, exposure * shap]
                totals[target, name] = np.array([np.bincount(positions[name], c, len(axis)) for c in columns])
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

    @property
    def present(self) -> np.ndarray:
        return self.exposure > 0


Means = Mapping[str, Mapping[str, LevelMeans]]
"""By model, then by factor."""


def level_means(totals: Sums, peril: Peril, levels: Mapping[str, Levels]) -> Means:
    def means(target: Target, axis: Levels) -> LevelMeans:
        rows, claims, exposure, weight, first, second, by_exposure = totals[target, axis.factor]
        with np.errstate(invalid="ignore", divide="ignore"):
            # A level with policies and no claims has no severity weight, but the model still prices it.
            mean = np.where(weight > 0, first / weight, by_exposure / exposure)
            spread = np.sqrt(np.where(weight > 0, np.maximum(second / weight - mean**2, 0), 0))
        return LevelMeans(axis, rows, claims, exposure, weight, mean, spread)

    return {t.name: {name: means(t, axis) for name, axis in levels.items()} for t in peril.reported}
