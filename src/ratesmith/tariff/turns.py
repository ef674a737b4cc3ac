"""Straighten out the turns in a curve that the claims do not support."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.optimize import isotonic_regression

LEAST_TURN = 2.0  # standard errors by which a curve must rise, or fall, between two turns for them to stand


def without_weak_turns(log: np.ndarray, weight: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The nearest curve to `log` that turns only where that is beyond its noise.

    `spread` times its transpose is the covariance of `log`. The weakest rise or fall is merged into its
    neighbours until all that remain are strong, and then each is made monotone.

    >>> without_weak_turns(np.array([0, 0.2, 0.18, 0.5, 0.1]), np.ones(5), 0.02 * np.eye(5)).round(2).tolist()
    [0.0, 0.19, 0.19, 0.5, 0.1]
    """
    moving = np.flatnonzero(np.abs(np.diff(log)) > 1e-12)
    rising = np.diff(log)[moving] > 0
    if rising.all() or not rising.any():
        return log
    turns = [0, *moving[1:][rising[1:] != rising[:-1]].tolist(), len(log) - 1]
    while len(turns) > 2:
        errors = np.linalg.norm(np.diff(spread[turns], axis=0), axis=1)
        strengths = np.abs(np.diff(log[turns])) / np.maximum(errors, 1e-12)
        weakest = int(strengths.argmin())
        if strengths[weakest] >= LEAST_TURN:
            break
        turns = [
            turn
            for i, turn in enumerate(turns)
            if i not in (weakest, weakest + 1) or i in (0, len(turns) - 1)
        ]
    fitted = log.copy()
    for first, last in pairwise(turns):
        run = slice(first, last + 1)
        rises = (
            bool(fitted[last] > fitted[first])
            if len(turns) > 2
            else np.cov(log, np.arange(len(log)), aweights=weight)[0, 1] > 0
        )
        fitted[run] = isotonic_regression(fitted[run], weights=weight[run], increasing=rises).x
    return fitted
