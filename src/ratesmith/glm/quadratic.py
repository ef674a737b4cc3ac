"""One step of IRLS: a log-likelihood as a quadratic in some levels' effects, under normal priors.

A prior is given as `columns`: the effects are that matrix times independent standard normal draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

_ROUNDING = 1e-13  # the share of a book's information that its sums can resolve

Matrix: TypeAlias = "np.ndarray | sparse.sparray"


def project(matrix: Matrix, columns: Matrix) -> np.ndarray:
    """`columns.T @ matrix @ columns`, for a symmetric `matrix`."""
    return columns.T @ (columns.T @ matrix).T


def whitened(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` divided on the left by the Cholesky factor `root`."""
    return linalg.solve_triangular(root, values, lower=True, check_finite=False)


def _root(information: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the draws' posterior precision. It overwrites the `information` about them."""
    diagonal = np.diag_indices(len(information))
    information[diagonal] += 1 + _ROUNDING * information[diagonal]  # so that free tables may overlap
    return linalg.cholesky(information, lower=True, overwrite_a=True, check_finite=False)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The claims' log-likelihood in some levels' effects x, as `score @ x - x @ information @ x / 2`."""

    information: np.ndarray
    score: np.ndarray

    def posterior(self, columns: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The effects' posterior mean, and the Cholesky factor of the posterior precision of the draws."""
        root = _root(project(self.information, columns))
        return columns @ linalg.cho_solve((root, True), columns.T @ self.score, check_finite=False), root

    def absorbing(self, columns: np.ndarray) -> tuple[Quadratic, float]:
        """Integrate out an effect that has the prior `columns`.

        Returns the likelihood of any further effect, and twice the log marginal likelihood that it gained.
        """
        if not columns.shape[1]:
            return self, 0.0
        across = columns.T @ self.information
        root = _root(across @ columns)
        taken, fit = whitened(root, across), whitened(root, columns.T @ self.score)
        left = Quadratic(self.information - taken.T @ taken, self.score - taken.T @ fit)
        return left, float(fit @ fit - 2 * np.log(np.diag(root)).sum())

    def within(self, kept: np.ndarray, columns: np.ndarray) -> Quadratic:
        """Integrate out the levels that are not `kept`, whose effects have the prior `columns`."""
        own = Quadratic(self.information[np.ix_(kept, kept)], self.score[kept])
        if not columns.shape[1]:
            return own
        across = columns.T @ self.information[~kept]
        root = _root(across[:, ~kept] @ columns)
        taken, fit = whitened(root, across[:, kept]), whitened(root, columns.T @ self.score[~kept])
        return Quadratic(own.information - taken.T @ taken, own.score - taken.T @ fit)
