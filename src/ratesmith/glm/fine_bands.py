"""The fine levels on which each factor's effect is fitted, and the scale along which a curve is smooth."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import polars as pl

from ratesmith.data.book.data_levels import roundest
from ratesmith.data.book.levels import Bands
from ratesmith.data.book.rows import EXPOSURE

SKEWED = 1.0  # the skewness above which a factor is smoothed against its logarithm
BY_DISTANCE = 3  # fine bands that are spread by distance, for each that is spread by exposure
WIDEST_GAP = 0.2  # of a factor's range. It stops a code such as 9999 from squashing all the real values


def _skewness(values: np.ndarray, share: np.ndarray) -> float:
    gaps = values - share @ values
    return float(share @ gaps**3 / max(share @ gaps**2, 1e-300) ** 1.5)


def _closed_up(values: np.ndarray, widest: float) -> np.ndarray:
    """Rising `values`, with any gap narrowed that is over `widest` times the sum of the others."""
    gaps = np.diff(values)
    if len(gaps) > 1 / WIDEST_GAP:
        others = np.sort(gaps)[:-1].sum()
        gaps = np.where(gaps > widest * others, WIDEST_GAP * others, gaps)
    return values[0] + np.r_[0, np.cumsum(gaps)]


def places(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Where rising `values` lie on the scale along which their effect is smooth, from 0 to 1.

    >>> places(np.array([1.0, 10, 100]), np.array([0.6, 0.3, 0.1])).round(2).tolist()
    [0.0, 0.5, 1.0]
    """
    values = _closed_up(values / np.abs(values).max(), 1.0)
    if values[0] >= 0 and _skewness(values, share) > SKEWED:
        positive = values[values > 0]
        values = np.log(values + (0 if values[0] > 0 else positive[len(positive) // 10]))
    values = _closed_up(values, WIDEST_GAP)
    return (values - values[0]) / max(np.ptp(values), 1e-300)


def curve_grid(rows: pl.DataFrame, factor: str, count: int, edges: Iterable[float] = ()) -> Bands:
    """A band for each value if there are at most `count`, or else about that many, and also cut at `edges`.

    The bands are spread by distance as well as by exposure, since risk often changes fastest in a thin tail.
    """
    present = rows[factor].is_not_null().to_numpy()
    values, inverse = np.unique(rows[factor].to_numpy()[present], return_inverse=True)
    if len(values) > count:
        share = np.bincount(inverse, rows[EXPOSURE].to_numpy()[present])
        share = share / share.sum()
        along = np.cumsum(share) + BY_DISTANCE * places(values, share)
        marks = np.searchsorted(along, np.linspace(0, along[-1], count))
        # A common value, such as a default or a nil, often behaves unlike its neighbours: give it a band.
        common = np.flatnonzero(share > 2 / count)
        values = values[np.unique(np.clip([*marks, *common - 1, *common, *common + 1], 0, len(values) - 1))]
    return Bands(factor, tuple(sorted({*map(roundest, values[:-1], values[1:]), *edges})))


def mean_values(grid: Bands, rows: pl.DataFrame) -> np.ndarray:
    """The factor's mean in each of its bands, by exposure. It is NaN in a band that has no rows."""
    exposure, values = rows[EXPOSURE].to_numpy(), rows[grid.factor].fill_null(0).to_numpy()
    at, scale = grid.locate(rows[grid.factor]), max(np.abs(values).max(), 1e-300)  # so that no sum overflows
    with np.errstate(invalid="ignore"):
        means = np.bincount(at, exposure * (values / scale), len(grid)) / np.bincount(at, exposure, len(grid))
    return scale * means[: grid.missing]
