"""Explain a whole book, in memory or in Spark, and gate on the result."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import THIN_ROWS, Check, CheckResult, Severity, enforce, listed
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.rows import EXPOSURE, Book, Sums
from ratesmith.data.book.targets import Peril
from ratesmith.gbm.booster import RiskModel
from ratesmith.gbm.explained import Explained, LevelMeans, Means, level_means
from ratesmith.gbm.shap_values import Explainer

RECONSTRUCTION_TOLERANCE = 1e-4  # the last decimal place of an exported relativity
REFERENCE_TOLERANCE = 1e-6  # two exact methods differ by rounding alone, which is far less

RECONSTRUCTION = Check(
    "reconstruction", "Do every row's SHAP values add up to its prediction?", Severity.GATE
)
SHAP_CROSS_CHECK = Check(
    "shap_cross_check", "Do the SHAP values agree with the shap package's?", Severity.GATE
)
FEATURE_COVERAGE = Check("feature_coverage", "Does every factor have more than one level?")
THIN_LEVELS = Check("thin_levels", "Does a level of SHAP's relativities have very few rows, or no claims?")


def _gate(check: Check, model: str, gap: float, tolerance: float, message: str) -> CheckResult:
    passed = gap <= tolerance  # False for a NaN
    if not passed:
        message += " The SHAP values cannot be trusted. Run again, and if it recurs report it with "
        message += "CatBoost's version."
    return check.result(model, passed, gap, tolerance, message)


def reconstruction_checks(totals: Sums, peril: Peril) -> list[CheckResult]:
    """A gate for each model, on the worst errors in `totals`: SHAP values must add up to the prediction."""
    checks = []
    for target in peril.reported:
        error = totals[target].value
        message = f"exp(SHAP sum + expected value) differs from the prediction by at most {error:.2g} of it."
        checks.append(_gate(RECONSTRUCTION, target.name, error, RECONSTRUCTION_TOLERANCE, message))
    return checks


def reference_checks(explainers: Mapping[str, Explainer], rows: pl.DataFrame) -> list[CheckResult]:
    """Values can add up and still go to the wrong factors, so a sample is compared with another library."""
    checks = []
    for model, explainer in explainers.items():
        gap = explainer.gap_to_reference(rows)
        message = f"On a sample of rows, SHAP values differ from the shap package's by at most {gap:.2g}."
        checks.append(_gate(SHAP_CROSS_CHECK, model, gap, REFERENCE_TOLERANCE, message))
    return checks


def _thin_levels(means: LevelMeans, needs_claims: bool) -> list[str]:
    axis, is_thin = means.levels, means.present & (means.rows < THIN_ROWS)
    # The lowest zone gathers claim-free values by design.
    if needs_claims and not (isinstance(axis, Categories) and axis.grouped):
        is_thin |= (means.rows >= THIN_ROWS) & (means.claims == 0)
    return [f"{axis.factor}={axis.labels[i]}" for i in np.flatnonzero(is_thin)]


def level_checks(means: Means, peril: Peril, *, with_thin: bool = True) -> list[CheckResult]:
    """Flags for factors with one level, and for levels with few rows or no claims."""
    checks, clear = [], f"Every level has {THIN_ROWS} rows and a claim."
    advice = f"under {THIN_ROWS} rows, or no claims. Consider wider bands, merged levels or an override."
    for target in peril.targets:
        model, factors = target.name, means[target.name]
        constant = [name for name, m in factors.items() if m.present.sum() < 2]
        unused = [n for n, m in factors.items() if np.ptp(m.mean[m.present]) == 0 and n not in constant]
        message = "Every factor has relativities."
        if constant:
            message = f"{listed(constant)}: one level only, so it cannot move a price."
        message += f" The model makes no use of {listed(unused)}." if unused else ""
        coverage = 1 - len(constant) / len(factors)
        checks.append(FEATURE_COVERAGE.result(model, not constant, coverage, 1, message))
        if with_thin:
            thin = [level for m in factors.values() for level in _thin_levels(m, target == peril.by_exposure)]
            checks.append(THIN_LEVELS.none_of(model, thin, clear, advice))
    return checks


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
    known = rows if known is None else known
    explainers = {name: Explainer.of(model, known) for name, model in models.items()}
    if method == "path":
        return explainers

    def leaf_weights(batch: pl.DataFrame) -> Sums:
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
) -> tuple[Means, list[CheckResult]]:
    """Mean SHAP values by level over every row of the book, and the reconstruction gate that they passed."""
    totals = book.total(lambda rows: Explained.of(rows, explainers, peril).totals(levels))
    checks = reconstruction_checks(totals, peril)
    enforce(checks)
    return level_means(totals, peril, levels), checks
