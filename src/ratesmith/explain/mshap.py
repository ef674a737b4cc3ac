"""One policy's pure premium, split among its factors in money (Matthews and Hartman, arXiv 2106.08990)."""

from __future__ import annotations

import numpy as np


def in_own_units(log_shap: np.ndarray, log_expected: float) -> tuple[np.ndarray, float]:
    """Contributions that add up from exp(expected value) to the prediction, in proportion to the logs."""
    base, total = np.exp(log_expected), log_shap.sum()
    return log_shap * base * (np.expm1(total) / total if total else 1.0), float(base)


def mshap(
    first: np.ndarray, first_base: float, second: np.ndarray, second_base: float, mean: float
) -> np.ndarray:
    """Contributions that add up from `mean`, the book's mean product, to the product of two predictions.

    Each cross term is shared equally by its two factors. What is left, the gap between the product of the
    bases and the mean of the products, is shared in proportion to the contributions' absolute sizes.

    >>> mshap(np.array([1.0, 0]), 2, np.array([0, 4.0]), 10, mean=20).tolist()
    [12.0, 10.0]
    """
    shares = first * (second_base + second.sum() / 2) + second * (first_base + first.sum() / 2)
    sizes = np.abs(shares) if shares.any() else np.ones(len(shares))
    return shares + (first_base * second_base - mean) * sizes / sizes.sum()
