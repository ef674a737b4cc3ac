"""How large each table's effect is: one prior on sizes, learned from the book, and averaged over.

A table's effect is a sum of shapes (see `shapes.py`) and of exceptions:

    effect = sum over shapes of size x columns @ z  +  sum over exceptions of e x column,   z ~ Normal(0, I)

Each factor has a scale, which is one of SCALES. A shape is present with its own chance, and its size is then
half-normal with that scale. How common each scale is, is learned from all of a model's factors together: in
a book where most do nothing, a weak sign is shrunk hard, and where most matter it is largely kept.
An exception is a jump, or a level that stands apart. Each is rare, and may be large: they are the heavy tail.

Nothing is selected. Each part in turn is averaged over its posterior, given all the others. It is then handed
to the solver as the normal prior that has the same posterior mean, as in expectation propagation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

SIZES = np.r_[0, np.geomspace(1e-3, 4, 45)]  # standard deviations of the log rate, over which to average
SCALES = np.array([0.003, 0.04, 0.1, 0.25, 1.0])
# How many factors of each scale the book is taken to have shown, before its own are seen.
PSEUDO_FACTORS = np.array([0.7, 0.5, 0.7, 0.5, 0.1])
EXCEPTION_SIZES = np.array([0.25, 1.0])  # an exception is as likely to be of one as of the other
SHOWN = 0.01  # a part that moves the log rate by less than this is not named

_HALF_NORMAL = np.diff(2 * ndtr(np.r_[0, 0, np.sqrt(SIZES[1:-1] * SIZES[2:]), np.inf] / SCALES[:, None]) - 1)


@dataclass(frozen=True, eq=False)
class SizePrior:
    """The share of factors that have each of SCALES. With none, each size is its likeliest, as in a GAM."""

    shares: np.ndarray | None

    @classmethod
    def learned(cls, likelihoods: Sequence[np.ndarray] = ()) -> SizePrior:
        """By EM, from each factor's log-likelihood of each scale."""
        shares = PSEUDO_FACTORS / PSEUDO_FACTORS.sum()
        for _ in range(50 if likelihoods else 0):
            counts = PSEUDO_FACTORS + softmax(np.log(shares) + np.array(likelihoods), axis=1).sum(axis=0)
            shares = counts / counts.sum()
        return cls(shares)

    def posterior(
        self, likelihood: np.ndarray, chance: float, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One shape's posterior over SIZES, and its log-likelihood of each of SCALES.

        `likelihood` is its log-likelihood of each size. `others` is that of each scale, from the
        factor's other shapes.
        """
        if self.shares is None:
            return np.eye(len(SIZES))[likelihood.argmax()], np.zeros(len(SCALES))
        joint = likelihood + np.log(chance * _HALF_NORMAL + (1 - chance) * (SIZES == 0) + 1e-300)
        posterior = softmax(joint + (np.log(self.shares) + others)[:, None]).sum(axis=0)
        return posterior, np.logaddexp.reduce(joint, axis=1)


def exception_variances(
    information: np.ndarray, score: np.ndarray, chance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """For single effects: the prior variance that gives each its posterior mean, and its log evidence."""
    growth = 1 + EXCEPTION_SIZES[:, None] ** 2 * information
    variances = EXCEPTION_SIZES[:, None] ** 2 / growth
    logs = (variances * score**2 - np.log(growth)) / 2 + np.log(chance / len(EXCEPTION_SIZES) + 1e-300)
    evidence = np.logaddexp(np.logaddexp.reduce(logs), np.log1p(-chance))
    present, absent = np.exp(logs - evidence), np.exp(np.log1p(-chance) - evidence)
    return (present * variances).sum(axis=0) / (absent + (present / growth).sum(axis=0)), evidence
