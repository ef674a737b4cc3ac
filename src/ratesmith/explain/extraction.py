"""Explain a whole book, wherever it lives, and gate on the result."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import polars as pl

from ratesmith.book.levels import Levels
from ratesmith.book.rows import EXPOSURE, Book, Totals
from ratesmith.book.sample import in_periods
from ratesmith.checks import Check, enforce
from ratesmith.explain.explained import Explained, Means, level_means
from ratesmith.explain.explainer import Explainer
from ratesmith.explain.gates import reconstruction_checks
from ratesmith.models.booster import RiskModel

Periods = tuple[int, ...] | None


def _leaf_weights(rows: pl.DataFrame, explainers: Mapping[str, Explainer], periods: Periods) -> Totals:
    rows = in_periods(rows, periods)
    return {
        name: e.leaf_weights(rows, rows[EXPOSURE].to_numpy()) for name, e in explainers.items() if rows.height
    }


def explainers_for(
    models: Mapping[str, RiskModel], method: str, rows: pl.DataFrame, book: Book, periods: Periods
) -> dict[str, Explainer]:
    """`rows` is a sample of the book. Interventional SHAP takes all the book's exposure as its background."""
    explainers = {name: Explainer.of(model, rows) for name, model in models.items()}
    if method == "path":
        return explainers
    weights = book.total(partial(_leaf_weights, explainers=explainers, periods=periods))
    return {
        name: e.interventional(weights[name], in_periods(rows, periods)) for name, e in explainers.items()
    }


def explain_rows(rows: pl.DataFrame, explainers: Mapping[str, Explainer], cap: float | None) -> Explained:
    """Explain rows in memory. Nothing is built on values that fail to reconstruct."""
    explained = Explained.of(rows, explainers, cap)
    enforce(reconstruction_checks(explained.totals({}), explained.models))
    return explained


def _level_totals(
    rows: pl.DataFrame,
    explainers: Mapping[str, Explainer],
    levels: Mapping[str, Levels],
    cap: float | None,
    periods: Periods,
) -> Totals:
    rows = in_periods(rows, periods)
    return Explained.of(rows, explainers, cap).totals(levels) if rows.height else {}


def extract(
    book: Book,
    explainers: Mapping[str, Explainer],
    levels: Mapping[str, Levels],
    cap: float | None,
    periods: Periods,
) -> tuple[Means, list[Check]]:
    """Mean SHAP values by level over every row of the book, and the reconstruction gate that they passed."""
    totals = book.total(
        partial(_level_totals, explainers=explainers, levels=levels, cap=cap, periods=periods)
    )
    models = [key.removeprefix("max:error/") for key in totals if key.startswith("max:error/")]
    checks = reconstruction_checks(totals, models)
    enforce(checks)
    return level_means(totals, models, levels), checks
