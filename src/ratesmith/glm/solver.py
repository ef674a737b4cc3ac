"""The one solver: penalised IRLS for a log-link model whose terms are tables of levels.

A cell's log rate is the sum of one effect from each table. The solver minimises

    deviance / dispersion  +  b' P b  +  the sum over the long tables of u' inverse(C) u

The effects of the short tables are `basis @ b`, and P is their `penalty`: the inverse of the prior covariance
of b. With no penalty this is the plain GLM. A long table, such as that of postcodes, has effects u with a
prior covariance C (see `credibility.py`). It never enters a dense matrix: it is eliminated from the equations
and solved for afterwards, one long table at a time.

Each step minimises a quadratic approximation to that objective, and moves no log rate by over LONGEST_STEP.
The curvature of a log link changes by a factor of at most e over such a step, so no line search is needed.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from ratesmith.errors import ConvergenceWarning
from ratesmith.glm.cells import Cells
from ratesmith.glm.credibility import Credibility, Shrinker

MOST_STEPS = 100  # an ordinary fit takes under ten
LONGEST_STEP = 1.0
_ROUNDING = 1e-13  # the share of a book's information that its sums can resolve

Matrix: TypeAlias = "np.ndarray | sparse.csr_array"
Penalty = np.ndarray | float
"""The diagonal of P. A prior with correlations is given as a basis, and a penalty of 1."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The claims' log-likelihood in some levels' effects x, as `score @ x - x @ information @ x / 2`."""

    information: np.ndarray
    score: np.ndarray

    def absorbing(self, columns: np.ndarray) -> tuple[Quadratic, float]:
        """Integrate out an effect that is `columns` times standard normal draws.

        Returns the likelihood of any further effect, and twice the log marginal likelihood that it gained.
        """
        if not columns.shape[1]:
            return self, 0.0
        across = self.information @ columns
        root = linalg.cholesky(columns.T @ across + np.eye(columns.shape[1]), lower=True, check_finite=False)
        taken, fit = (
            linalg.solve_triangular(root, side, lower=True, check_finite=False)
            for side in (across.T, columns.T @ self.score)
        )
        left = Quadratic(self.information - taken.T @ taken, self.score - taken.T @ fit)
        return left, float(fit @ fit - 2 * np.log(np.diag(root)).sum())

    def within(self, kept: np.ndarray, columns: np.ndarray) -> Quadratic:
        """Integrate out the levels that are not `kept`, whose effects have the prior `columns`."""
        own = Quadratic(self.information[np.ix_(kept, kept)], self.score[kept])
        if not columns.shape[1]:
            return own
        across = columns.T @ self.information[~kept]
        root = linalg.cholesky(
            across[:, ~kept] @ columns + np.eye(len(across)), lower=True, check_finite=False
        )
        taken, fit = (
            linalg.solve_triangular(root, side, lower=True, check_finite=False)
            for side in (across[:, kept], columns.T @ self.score[~kept])
        )
        return Quadratic(own.information - taken.T @ taken, own.score - taken.T @ fit)

    def minimum(self, basis: Matrix, penalty: Penalty) -> tuple[np.ndarray, np.ndarray]:
        """The b that minimises the objective, and the Cholesky factor of its posterior precision."""
        precision = project(self.information, basis)
        precision[np.diag_indices(len(precision))] += penalty
        root = linalg.cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
        return linalg.cho_solve((root, True), basis.T @ self.score, check_finite=False), root


def project(matrix: np.ndarray, basis: Matrix) -> np.ndarray:
    """A symmetric level-space matrix in the space of the parameters."""
    return basis.T @ (basis.T @ matrix).T


@dataclass(frozen=True, eq=False)
class Step:
    """Where one step of the solver ends."""

    effects: np.ndarray  # of every level
    parameters: np.ndarray  # b, if the step was whole
    root: np.ndarray  # the Cholesky factor of the posterior precision of b
    gain: float  # about the deviance that the whole step gains
    largest: float  # the whole step's largest move in any log rate


class Approximation:
    """The log-likelihood as a quadratic about `effects`: in the short tables, and in any one `long` table.

    The first `short` terms of `cells` are the short tables. The curvature is Fisher's, unless `observed`.
    """

    def __init__(
        self,
        cells: Cells,
        effects: np.ndarray,
        short: int,
        long: int | None = None,
        dispersion: float = 1.0,
        observed: bool = False,
    ) -> None:
        rates = cells.rates(effects)
        score = cells.score(rates) / dispersion
        self.weight = cells.information(rates) / dispersion + observed * (cells.power - 1) * score
        self.cells, self.effects, self.long = cells, effects, long
        self.scores, self.gram = cells.sums(score), cells.gram(self.weight, short)
        if long is not None:
            at, self.shared = cells.place(long), cells.shared(self.weight, short, long)
            # What each level shares with the intercept is all of its own information.
            self.long_information = self.shared[[0]].toarray()[0]
            self.long_score = self.long_information * effects[at] + self.scores[at]

    def in_short(self, prior: Credibility | None) -> tuple[Quadratic, Shrinker | None]:
        """The likelihood in the short tables, with the long one integrated out under its `prior`."""
        now = self.effects[: len(self.gram)]
        score = self.gram @ now + self.scores[: len(now)]
        if self.long is None or prior is None:
            return Quadratic(self.gram, score), None
        shrinker = prior.shrinker(self.long_information)
        score += self.shared @ (
            self.effects[self.cells.place(self.long)] - self._long_given(shrinker, 0 * now)
        )
        return Quadratic(self.gram - shrinker.absorbed(self.shared), score), shrinker

    def _long_given(self, shrinker: Shrinker, short: np.ndarray) -> np.ndarray:
        return shrinker(self.long_score + self.shared.T @ (self.effects[: len(short)] - short))

    def step(
        self,
        claims: Quadratic,
        shrinker: Shrinker | None,
        basis: Matrix,
        penalty: Penalty,
        offsets: np.ndarray | float = 0.0,
    ) -> Step:
        """Move towards the minimum, given what `in_short` returned, as a likelihood about any `offsets`."""
        parameters, root = claims.minimum(basis, penalty)
        effects, short = self.effects.copy(), offsets + basis @ parameters
        effects[: len(short)] = short
        if self.long is not None and shrinker:
            effects[self.cells.place(self.long)] = self._long_given(shrinker, short)
        moves = self.cells.logs(effects - self.effects)
        largest = float(np.abs(moves).max())
        effects = self.effects + (effects - self.effects) * LONGEST_STEP / max(largest, LONGEST_STEP)
        return Step(effects, parameters, root, float(self.weight @ moves**2), largest)


def solve(
    cells: Cells,
    basis: Matrix,
    penalty: Penalty = 0.0,
    long: Sequence[Credibility] = (),
    start: np.ndarray | None = None,
    tolerance: float = 1e-9,
) -> tuple[Step, bool]:
    """The last step to the minimum at a dispersion of 1, and whether it converged.

    `long` has the priors of the last terms of `cells`. `start` is in level space. `tolerance` bounds the
    deviance left to gain: if it is not reached, a ConvergenceWarning says so too.
    """
    effects, short = np.zeros(cells.size), len(cells.terms) - len(long)
    effects[0] = np.log(cells.actual.sum() / cells.weight.sum())
    effects = effects if start is None else start
    rounding = _ROUNDING * cells.information(cells.rates(effects)).sum()
    tolerance, penalty = max(tolerance, rounding), penalty + rounding  # so that tables may overlap
    turns: Sequence[tuple[int | None, Credibility | None]] = list(enumerate(long, short)) or [(None, None)]
    for _ in range(MOST_STEPS):
        gain = 0.0
        for table, prior in turns:
            near = Approximation(cells, effects, short, table, observed=True)
            step = near.step(*near.in_short(prior), basis, penalty)
            effects, gain = step.effects, max(gain, step.gain)
        if gain < tolerance:
            return step, True
    warnings.warn(
        f"A GLM did not converge: {gain:.3g} of its deviance is left to gain.", ConvergenceWarning, 2
    )
    return step, False
