"""Actual against expected by level: the sums, their noise, and the table that every review draws on.

One-ways, adequacy, monitoring and the editor differ only in what they take as actual and as expected.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np
import polars as pl
from scipy.sparse import csc_array
from scipy.special import gammaincinv

from ratesmith.checks import ALL
from ratesmith.data.book.levels import Levels, Located
from ratesmith.data.book.rows import CLAIMS, EXPOSURE
from ratesmith.data.book.sample import stands_for

_TINY = 1e-9


class Sum(IntEnum):
    """What is added up: the last axis but one of every array of sums. The last is the row, or the level."""

    ACTUAL = 0
    EXPECTED = 1  # to have been reported so far
    ULTIMATE = 2  # expected once every claim is known and settled
    SQUARES = 3  # of each row's actual less expected
    ROWS = 4
    EXPOSURE = 5
    CLAIMS = 6
    EXCESS = 7  # of the actual, above a cap on each claim


def by_row(
    rows: pl.DataFrame,
    actual: np.ndarray,
    expected: np.ndarray,
    development: float = 1.0,
    claims: np.ndarray | None = None,
    excess: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Each row's part in every Sum. `expected` is at ultimate, and `development` is the factor to there."""
    so_far = expected / development
    sizes = stands_for(rows), rows[EXPOSURE].to_numpy(), rows[CLAIMS].to_numpy() if claims is None else claims
    return np.array([actual, so_far, expected, (actual - so_far) ** 2, *sizes, excess + 0 * so_far], float)


def by_position(parts: np.ndarray, positions: np.ndarray, count: int) -> np.ndarray:
    """`parts`, whose last axis is the rows, added up by each row's position among `count`.

    >>> by_position(np.array([[1.0, 2, 4]]), np.array([1, 0, 1]), 3)
    array([[2., 5., 0.]])
    """
    rows = len(positions)
    membership = csc_array((np.ones(rows), positions, np.arange(rows + 1)), shape=(count, rows))
    flat = parts.reshape(int(np.prod(parts.shape[:-1])), rows)
    return np.asarray(membership @ flat.T).T.reshape(*parts.shape[:-1], count)


def by_level(parts: np.ndarray, located: Located, axes: Mapping[str, Levels]) -> dict[str, np.ndarray]:
    """`parts` added up in total, under ALL, and by the levels of each of `axes`."""
    parts = np.moveaxis(np.ascontiguousarray(np.moveaxis(parts, -1, 0)), 0, -1)  # each row's parts together
    totals = {ALL: by_position(parts, np.zeros(parts.shape[-1], np.intp), 1)}
    return totals | {name: by_position(parts, located(axis), len(axis)) for name, axis in axes.items()}


def with_perils_added(sums: Sequence[np.ndarray]) -> np.ndarray:
    """Several perils' sums as one. Their policies overlap, so the exposure is that of the commonest cover."""
    total = np.sum(sums, axis=0)
    for size in (Sum.ROWS, Sum.EXPOSURE):
        total[size] = np.max([each[size] for each in sums], axis=0)
    return total


def squared_errors(keys: Sequence[np.ndarray], errors: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of squared `errors` by policy, and then by row. `keys` gives each row's policy."""
    policies, which = np.unique(np.concatenate(keys), return_inverse=True)
    of_rows = np.concatenate(errors, axis=-1)
    return np.array(
        [(each**2).sum(axis=-1) for each in (by_position(of_rows, which, len(policies)), of_rows)]
    )


def clustering(squares: np.ndarray) -> np.ndarray:
    """From `squared_errors`: how much noisier policies' totals are than independent rows would make them."""
    return np.maximum(squares[0] / np.maximum(squares[1], np.finfo(float).tiny), 1)


def dispersion(sums: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Each level's variance for a unit of outcome: its own, but at least that of the `whole` book.

    A level's own scatter keeps one large claim from looking like a shortfall. One that has had no large
    claim yet shows too little.
    """

    def scatter(each: np.ndarray) -> np.ndarray:
        return each[Sum.SQUARES] / np.maximum(each[[Sum.ACTUAL, Sum.EXPECTED]].max(axis=0), _TINY)

    return np.maximum(scatter(sums), np.maximum(scatter(whole), _TINY))


def interval(
    sums: np.ndarray, dispersions: np.ndarray | float, tail: float = 0.025
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds for each level's actual over expected, with the chance `tail` beyond each.

    They are Garwood's exact Poisson bounds, on the actual counted in units of its dispersion.
    """
    expected = np.where(sums[Sum.EXPECTED] > 0, sums[Sum.EXPECTED], np.nan)
    count = np.maximum(sums[Sum.ACTUAL], 0) / dispersions
    lower = np.where(count > 0, gammaincinv(np.maximum(count, _TINY), tail) * dispersions, sums[Sum.ACTUAL])
    return lower / expected, gammaincinv(count + 1, 1 - tail) * dispersions / expected


def ratio_table(
    feature: str, labels: Sequence[str], sums: np.ndarray, dispersions: np.ndarray | float
) -> pl.DataFrame:
    """A row for every level: its size, its actual and expected, and their ratio with a 95% interval."""
    lower, upper = interval(sums, dispersions)
    return pl.DataFrame(
        {
            "feature": feature,
            "level": pl.Series(labels, dtype=pl.String),
            "n_obs": sums[Sum.ROWS].round().astype(np.int64),
            "exposure": sums[Sum.EXPOSURE],
            "claim_count": sums[Sum.CLAIMS],
            "actual": sums[Sum.ACTUAL],
            "expected": sums[Sum.ULTIMATE],
            "actual_to_expected": sums[Sum.ACTUAL]
            / np.where(sums[Sum.EXPECTED] > 0, sums[Sum.EXPECTED], np.nan),
            "lower_ci": lower,
            "upper_ci": upper,
        }
    )


def gini(weight: np.ndarray, actual: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """1 - twice the area under the Lorenz curve, of groups in rising order of price. NaN with no claims.

    Also gives what a unit more of each group's actual, and of its weight, would add to it.
    """
    if actual.sum() <= 0 or weight.sum() <= 0:
        return np.nan, np.zeros(len(actual)), np.zeros(len(actual))
    rank, passed = ((each.cumsum() - each / 2) / each.sum() for each in (weight, actual))
    auc = round(float(actual @ rank / actual.sum()), 14)  # so that a constant's Gini is exactly 0
    return 2 * auc - 1, 2 * (rank - auc) / actual.sum(), 2 * (1 - passed - auc) / weight.sum()
