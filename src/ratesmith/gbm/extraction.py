"""Explain a whole book, in memory or in Spark, and gate on the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from ratesmith.checks import (
    THIN_ROWS,
    Check,
    CheckResult,
    Severity,
    enforce,
    listed,
)
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.rows import EXPOSURE, Book, Sums
from ratesmith.data.book.targets import Peril
from ratesmith.gbm.booster import RiskModel
from ratesmith.gbm.explained import Explained, LevelMeans, Means, level_means
from ratesmith.gbm.shap_values import Explainer

RECONSTRUCTION_TOLERANCE = 1e-4  # the last decimal place of an exported relativity
REFERENCE_TOLERANCE = 1e-6  # two exact methods differ by rounding alone, which is far less
_DISTRUST = (
    "The SHAP values cannot be trusted. Run again, and if it recurs report it with CatBoost's version."
)

RECONSTRUCTION = Check(
    "reconstruction", "Do every row's SHAP values add up to its prediction?", Severity.GATE
)
SHAP_CROSS_CHECK = Check(
    "shap_cross_check", "Do the SHAP values agree with the shap package's?", Severity.GATE
)
FEATURE_COVERAGE = Check("feature_coverage", "Does every factor have more than one level?")
THIN_LEVELS = Check("thin_levels", "Does a level of SHAP's relativities have very few rows, or no claims?")


def reconstruction_checks(totals: Sums, peril: Peril) -> list[CheckResult]:
    """A gate for each model, on the worst errors in `totals`: SHAP values must add up to the prediction."""
    checks = []
    for target in peril.reported:
        model, error = target.name, totals[target].value
        passed = error <= RECONSTRUCTION_TOLERANCE  # False for a NaN
        message = f"exp(SHAP sum + expected value) differs from the prediction by at most {error:.2g} of it."
        message += "" if passed else f" {_DISTRUST}"
        checks.append(RECONSTRUCTION.result(model, passed, error, RECONSTRUCTION_TOLERANCE, message))
    return checks


def reference_checks(explainers: Mapping[str, Explainer], rows: pl.DataFrame) -> list[CheckResult]:
    """Values can add up and still go to the wrong factors, so a sample is compared with another library."""
    checks = []
    for model, explainer in explainers.items():
        gap = explainer.gap_to_reference(rows)
        passed = gap <= REFERENCE_TOLERANCE
        message = f"On a sample of rows, SHAP values differ from the shap package's by at most {gap:.2g}."
        message += "" if passed else f" {_DISTRUST}"
        checks.append(SHAP_CROSS_CHECK.result(model, passed, gap, REFERENCE_TOLERANCE, message))
    return checks


def levels_where(factors: Mapping[str, LevelMeans], test: Callable[[LevelMeans], np.ndarray]) -> list[str]:
    return [f"{name}={m.levels.labels[i]}" for name, m in factors.items() for i in np.flatnonzero(test(m))]


def _is_zoned(means: LevelMeans) -> np.bool_:
    """Whether the levels are zones. The lowest zone gathers claim-free values by design."""
    return np.bool_(isinstance(means.levels, Categories) and means.levels.grouped)


def level_checks(means: Means, peril: Peril) -> list[CheckResult]:
    """Flags for factors with one level, and for levels with few rows or no claims."""
    checks, frequency = [], peril.by_exposure.name
    for model in (target.name for target in peril.targets):
        factors = means[model]
        constant = [name for name, m in factors.items() if m.present.sum() < 2]
        unused = [
            name for name, m in factors.items() if np.ptp(m.mean[m.present]) == 0 and name not in constant
        ]
        message = (
            f"{listed(constant)}: one level only, so it cannot move a price."
            if constant
            else "Every factor has relativities."
        )
        message += f" The model makes no use of {listed(unused)}." if unused else ""
        checks.append(
            FEATURE_COVERAGE.result(model, not constant, 1 - len(constant) / len(factors), 1, message)
        )
        thin = levels_where(factors, lambda m: m.present & (m.rows < THIN_ROWS))
        if model == frequency:
            thin += levels_where(factors, lambda m: (m.rows >= THIN_ROWS) & (m.claims == 0) & ~_is_zoned(m))
        advice = f"under {THIN_ROWS} rows, or no claims. Consider wider bands, merged levels or an override."
        checks.append(
            THIN_LEVELS.none_of(model, thin, f"Every level has {THIN_ROWS} rows and a claim.", advice)
        )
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
    explainers = {
        name: Explainer.of(model, rows if known is None else known) for name, model in models.items()
    }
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
