"""What a table is expected to look like before any claims are seen: smooth along bands, near 1 elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from ratesmith.book.levels import Bands, Levels
from ratesmith.models.loglinear import Cells

_CENTRING = 1e3  # holds a table's weighted mean at 0, so that tables do not trade effects with each other
_APART = 0.1  # `(missing)` is no neighbour of any band, so it is held to the mean only loosely
_ANCHOR = 1e-4  # keeps the bands defined even if no row is in any of them
STRENGTH_RANGE = (1.0, 1e5)


def axis_roughness(levels: Levels, weight: np.ndarray) -> np.ndarray:
    """A quadratic form: the squared steps between adjacent bands, or the squared effects of categories."""
    share = weight / weight.sum()
    if isinstance(levels, Bands):
        steps = np.diff(np.eye(len(levels))[: levels.missing], axis=0)
        form = steps.T @ steps + _ANCHOR * np.eye(len(levels))
        form[-1, -1] = _APART
    else:
        form = np.eye(len(levels))
    return form + _CENTRING * np.outer(share, share)


def roughness(axes: Sequence[Levels], weight: np.ndarray) -> np.ndarray:
    """The form for a table whose cells have `weight`. For two axes it measures the interaction alone."""
    margins = [weight] if len(axes) == 1 else [weight.sum(axis=1), weight.sum(axis=0)]
    return reduce(np.kron, map(axis_roughness, axes, margins))


def likeliest_strengths(
    cells: Cells, forms: Sequence[np.ndarray], gram: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Each table's penalty strength by marginal likelihood (Fellner-Schall updates).

    `gram` and `target` are the normal equations of the claims, in units of their dispersion.
    """
    strengths = np.full(len(forms), 100.0)
    for _ in range(12):
        factor = linalg.cholesky(gram + linalg.block_diag(0, *map(np.multiply, strengths, forms)), lower=True)
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        effects, before = linalg.cho_solve((factor, True), target), strengths.copy()
        for i, form in enumerate(forms):
            at = cells.place(i)
            lower = inverse[at, at] * form
            freedom = len(form) - strengths[i] * (2 * lower.sum() - np.trace(lower))
            strengths[i] = np.clip(freedom / max(effects[at] @ form @ effects[at], 1e-12), *STRENGTH_RANGE)
        if np.abs(np.log(strengths / before)).max() < 0.15:
            break
    return strengths
