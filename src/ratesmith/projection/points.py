"""Each period's level with its noise, and the plain log-linear line through them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from scipy.special import ndtri, stdtrit

from ratesmith.data.book.levels import Bands
from ratesmith.glm.cells import Cells
from ratesmith.glm.solver import solve

_ROUNDS = 25  # of reweighting. An ordinary fit settles in five
_FURTHEST = 3.0  # times its fitted level, that one period may count for
_CONFIDENCE = 0.975  # one side of a 95% interval


@dataclass(frozen=True, eq=False)
class Points:
    """What a trend is fitted to, with an entry for each period."""

    years: np.ndarray  # its average loss date, `in_years`
    seasons: np.ndarray  # its quarter or month; the same for every year
    levels: np.ndarray  # its developed frequency or severity, at the book's average mix
    weights: np.ndarray  # the precision of its log level, or for counts, that for each unit of level
    errors: np.ndarray  # the variance that development adds to its log level
    are_counts: bool

    def where(self, keep: np.ndarray) -> Self:
        names = ("years", "seasons", "levels", "weights", "errors")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def variances(self, levels: np.ndarray) -> np.ndarray:
        """The variance of each log level, if `levels` are the true ones."""
        return 1 / (self.weights * (levels if self.are_counts else 1)) + self.errors

    def level(self, index: np.ndarray) -> float:
        """The average level once each is multiplied by its `index`, as restated rows would give it."""
        if self.are_counts:
            return float(self.weights @ self.levels / (self.weights / index).sum())
        return float(np.average(self.levels * index, weights=self.weights))

    @property
    def spare(self) -> int:
        """The points that are left once each season's level and a slope are fitted."""
        return len(self.years) - len(set(self.seasons.tolist())) - 1


def _regression(design: np.ndarray, points: Points) -> np.ndarray:
    """The coefficients of the log level, by quasi-likelihood. Each round reweights the points by its fit."""
    count, mean = len(design), points.levels.mean()
    term, rows = (Bands("point", tuple(range(1, count))),), pl.DataFrame({"point": range(count)})
    basis = np.pad(design, ((1, 1), (0, 0)))  # with nothing for the intercept, or for (missing)
    expected, effects = np.full(count, mean), np.r_[0, np.full(count, np.log(mean)), 0]
    for _ in range(_ROUNDS):
        weights = 1 / (points.variances(expected) * expected)
        cells = Cells.poisson([term], rows, weights * points.levels.clip(0, _FURTHEST * expected), weights)
        step, _ = solve(cells, basis, start=effects)
        if np.allclose(step.effects, effects, rtol=0, atol=1e-12):
            break
        expected, effects = np.exp(design @ step.parameters), step.effects
    return step.parameters


@dataclass(frozen=True)
class Line:
    """The yearly rate that the claims alone show, with its 95% interval, about their mean date."""

    rate: float
    lower: float
    upper: float
    centre: float

    @classmethod
    def of(cls, points: Points) -> Line | None:
        """The fit, with a level for each season. None if the points cannot show a slope.

        Years differ by more than the noise in their claims: there are hard winters, and changes of practice.
        So the interval is the wider of two: one from that noise, and one from the scatter about the line.
        """
        if points.spare < 0 or points.levels.sum() <= 0:
            return None
        centre = float(points.years.mean())
        design = np.column_stack(
            [points.years - centre, points.seasons[:, None] == np.unique(points.seasons)]
        )
        fitted = _regression(design, points)
        expected = np.exp(design @ fitted)
        weights, residuals = 1 / points.variances(expected), points.levels / expected - 1
        covariance = np.linalg.pinv(design.T * weights @ design)
        reach = float(ndtri(_CONFIDENCE))
        if points.spare:
            scatter = np.sqrt(weights @ residuals**2 / points.spare)
            reach = max(reach, float(stdtrit(points.spare, _CONFIDENCE) * scatter))
        slopes = fitted[0] + np.array([0, -1, 1]) * reach * np.sqrt(covariance[0, 0])
        rate, lower, upper = np.expm1(slopes.clip(-10, 10)).tolist()
        return cls(rate, lower, upper, centre)
