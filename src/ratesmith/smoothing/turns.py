"""Straighten out the turns in a curve that the claims do not support."""

from __future__ import annotations

import numpy as np
from scipy.optimize import isotonic_regression

LEAST_TURN = 2.0  # the deviance that a turn must be worth: what Akaike's criterion asks of one more parameter


def _turns(log: np.ndarray) -> list[int]:
    """The first place, each peak and trough, and the last place."""
    moving = np.flatnonzero(np.abs(np.diff(log)) > 1e-12)
    rising = np.diff(log)[moving] > 0
    return [0, *moving[1:][rising[1:] != rising[:-1]].tolist(), len(log) - 1]


def without_weak_turns(log: np.ndarray, information: np.ndarray) -> np.ndarray:
    """`log` with each dip or hump levelled off, cheapest first, for as long as that costs little deviance.

    >>> without_weak_turns(np.array([0, 0.2, 0.18, 0.5, 0.1]), np.full(5, 1000)).round(2).tolist()
    [0.0, 0.19, 0.19, 0.5, 0.1]
    """
    fitted = log
    while len(turns := _turns(fitted)) > 2:
        options = []
        for run in range(len(turns) - 1):  # this rise or fall is overruled by those on each side of it
            span = slice(turns[max(run - 1, 0)], turns[min(run + 2, len(turns) - 1)] + 1)
            falls, option = fitted[turns[run + 1]] < fitted[turns[run]], fitted.copy()
            option[span] = isotonic_regression(fitted[span], weights=information[span], increasing=falls).x
            options.append(option)
        costs = [information @ ((option - log) ** 2 - (fitted - log) ** 2) for option in options]
        if min(costs) >= LEAST_TURN:
            break
        fitted = options[int(np.argmin(costs))]
    return fitted
