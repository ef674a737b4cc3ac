"""Smooth and monotone curves through a numeric factor's SHAP values."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.optimize import isotonic_regression

from ratesmith.data.book.data_levels import fine_bands, level_sums
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.targets import Target
from ratesmith.gbm.explained import Explained
from ratesmith.glm.intervals import NO_EVIDENCE, Estimate, widened

SPAN = 0.3  # the share of the weight that informs each point of a LOESS curve


def loess_matrix(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The matrix that turns values at `x` into their weighted, local linear fit with a tricube kernel."""
    matrix = np.empty((len(x), len(x)))
    for i, gap in enumerate(x[None, :] - x[:, None]):
        order = np.argsort(np.abs(gap), kind="stable")
        reach = np.searchsorted(np.cumsum(weight[order]), SPAN * weight.sum())
        scaled = gap / (1.001 * abs(gap[order[min(max(reach, 2), len(x) - 1)]]))
        local = weight * np.maximum(1 - np.abs(scaled) ** 3, 0) ** 3
        design = np.stack([np.ones(len(x)), scaled])
        matrix[i] = (np.linalg.pinv(design * local @ design.T) @ (design * local))[0]
    return matrix


def isotonic(values: np.ndarray, weight: np.ndarray, direction: int) -> np.ndarray:
    return isotonic_regression(values, weights=weight, increasing=direction > 0).x


def _inflation(estimate: Estimate, levels: Levels, information: np.ndarray) -> float:
    """How far dispersion and the other factors raise a level's variance above one over its information."""
    _, error = estimate.against(int(information.argmax()))
    usable = (information > 0) & (error > 0) & (error < NO_EVIDENCE)
    if not usable.any():
        return 1.0
    return float(np.median(error[usable] ** 2 / (1 / information[usable] + 1 / information.max())))


def factor_curves(
    explained: Explained, target: Target, levels: Bands, estimate: Estimate, direction: int, normalise: str
) -> pl.DataFrame:
    """LOESS and isotonic curves. With no `direction`, the isotonic one takes the way that fits better."""
    (data, values, rates), name = explained.fitted(target), levels.factor
    means = data.rows[name].fill_null(0).to_numpy(), values[:, explained.factors.index(name)]
    by_row = data.weight, data.score(rates), data.information(rates), *(data.weight * m for m in means)
    grid = fine_bands(data.rows, name)
    sums = np.array([np.bincount(data.located(grid), column, len(grid))[:-1] for column in by_row])
    weight, score, information, x, shap = sums[:, sums[0] > 0]  # by fine band
    x, shap = x / weight, shap / weight
    if len(x) < 2:
        return pl.DataFrame()
    in_base = weight * (levels.locate(pl.Series(x)) == levels.base)
    reference = in_base if normalise == "base" and in_base.any() else weight
    reference = reference / reference.sum()
    smoother = loess_matrix(x, weight)
    smoother -= reference @ smoother
    inflation = _inflation(estimate, levels, level_sums(levels, data.rows, data.information(rates)))
    error = np.minimum(np.sqrt(inflation * smoother**2 @ (1 / information)), NO_EVIDENCE)
    smooth = smoother @ shap
    lower, upper = widened(smooth, smoother @ (score / information), error)

    def misfit(way: int) -> float:
        return float(weight @ (isotonic(shap, weight, way) - shap) ** 2)

    way = direction or min((1, -1), key=misfit)
    steps = isotonic(shap, weight, way)
    steps = np.exp(steps - reference @ steps)
    low, high = (np.exp(isotonic(np.log(bound), weight, way)) for bound in (lower, upper))
    curves = {
        "loess": (np.exp(smooth), lower, upper),
        "isotonic": (steps, np.minimum(low, steps), np.maximum(high, steps)),
    }
    labels = {"model": target.name, "feature": name}
    return pl.concat(
        pl.DataFrame({**labels, "method": method, "x": x, "relativity": y, "lower_ci": lo, "upper_ci": hi})
        for method, (y, lo, hi) in curves.items()
    )
