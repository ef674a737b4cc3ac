"""Checks on SHAP values and on the levels that they are grouped by."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from ratesmith.book.levels import Categories
from ratesmith.book.rows import Totals
from ratesmith.checks import Check, listed, none_of
from ratesmith.experience.targets import Peril
from ratesmith.explain.explained import LevelMeans, Means
from ratesmith.explain.explainer import Explainer

RECONSTRUCTION_TOLERANCE = 1e-4  # the last decimal place of an exported relativity
REFERENCE_TOLERANCE = 1e-6  # two exact methods differ by rounding alone, which is far less
THIN_ROWS = 30  # the usual rule of thumb for trusting a mean
_DISTRUST = (
    "The SHAP values cannot be trusted. Run again, and if it recurs report it with CatBoost's version."
)


def reconstruction_checks(totals: Totals, peril: Peril) -> list[Check]:
    """A gate for each model, on the worst errors in `totals`: SHAP values must add up to the prediction."""
    checks = []
    for target in peril.reported:
        model, error = target.name, totals[target].value
        passed = error <= RECONSTRUCTION_TOLERANCE  # False for a NaN
        message = f"exp(SHAP sum + expected value) differs from the prediction by at most {error:.2g} of it."
        message += "" if passed else f" {_DISTRUST}"
        checks.append(Check(model, "reconstruction", passed, error, RECONSTRUCTION_TOLERANCE, message, True))
    return checks


def reference_checks(explainers: Mapping[str, Explainer], rows: pl.DataFrame) -> list[Check]:
    """Values can add up and still go to the wrong factors, so a sample is compared with another library."""
    checks = []
    for model, explainer in explainers.items():
        gap = explainer.gap_to_reference(rows)
        passed = gap <= REFERENCE_TOLERANCE
        message = f"On a sample of rows, SHAP values differ from the shap package's by at most {gap:.2g}."
        message += "" if passed else f" {_DISTRUST}"
        checks.append(Check(model, "shap_cross_check", passed, gap, REFERENCE_TOLERANCE, message, True))
    return checks


def levels_where(factors: Mapping[str, LevelMeans], test: Callable[[LevelMeans], np.ndarray]) -> list[str]:
    return [f"{name}={m.levels.labels[i]}" for name, m in factors.items() for i in np.flatnonzero(test(m))]


def _is_zoned(means: LevelMeans) -> np.bool_:
    """Whether the levels are zones. The lowest zone gathers claim-free values by design."""
    return np.bool_(isinstance(means.levels, Categories) and means.levels.grouped)


def level_checks(means: Means, peril: Peril) -> list[Check]:
    """Flags for factors with one level, and for levels with few rows or no claims."""
    checks, frequency = [], peril.frequency.name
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
            Check(model, "feature_coverage", not constant, 1 - len(constant) / len(factors), 1, message)
        )
        thin = levels_where(factors, lambda m: m.present & (m.rows < THIN_ROWS))
        advice = f"under {THIN_ROWS} rows. Consider wider bands, merged levels or an override."
        checks.append(
            none_of(model, "thin_levels", thin, f"Every level has {THIN_ROWS} rows or more.", advice)
        )
    claim_free = levels_where(means[frequency], lambda m: m.present & (m.claims == 0) & ~_is_zoned(m))
    advice = "no claims, so the relativity is the model's extrapolation."
    return [*checks, none_of(frequency, "claim_free_levels", claim_free, "Every level has a claim.", advice)]
