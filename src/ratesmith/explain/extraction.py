"""Explain a whole book, in memory or in Spark, and gate on the result."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import EXPOSURE, Book, Totals
from ratesmith.checks import Check, enforce
from ratesmith.experience.targets import Peril
from ratesmith.explain.explained import Explained, Means, level_means
from ratesmith.explain.explainer import Explainer
from ratesmith.explain.gates import reconstruction_checks
from ratesmith.models.booster import RiskModel


def explainers_for(
    models: Mapping[str, RiskModel],
    method: str,
    rows: pl.DataFrame,
    book: Book,
    known: pl.DataFrame | None = None,
) -> dict[str, Explainer]:
    """An explainer for each model. Interventional SHAP takes the exposure of `book` as its background.

    `rows` is a sample of `book`. If it may lack a category that the models know, `known` must have it.
    """
    explainers = {
        name: Explainer.of(model, rows if known is None else known) for name, model in models.items()
    }
    if method == "path":
        return explainers

    def leaf_weights(batch: pl.DataFrame) -> Totals:
        return {name: e.leaf_weights(batch, batch[EXPOSURE].to_numpy()) for name, e in explainers.items()}

    weights = book.total(leaf_weights)
    return {name: explainer.interventional(weights[name], rows) for name, explainer in explainers.items()}


def explain_rows(rows: pl.DataFrame, explainers: Mapping[str, Explainer], peril: Peril) -> Explained:
    """SHAP values for rows in memory. Raises GateError if they do not add up to the predictions."""
    explained = Explained.of(rows, explainers, peril)
    enforce(reconstruction_checks(explained.totals({}), peril))
    return explained


def extract(
    book: Book, explainers: Mapping[str, Explainer], levels: Mapping[str, Levels], peril: Peril
) -> tuple[Means, list[Check]]:
    """Mean SHAP values by level over every row of the book, and the reconstruction gate that they passed."""
    totals = book.total(lambda rows: Explained.of(rows, explainers, peril).totals(levels))
    checks = reconstruction_checks(totals, peril)
    enforce(checks)
    return level_means(totals, peril, levels), checks
