"""A yearly trend: the log-linear slope of the periods' levels, once the mix of risks is taken out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

_ROUNDS = 25  # of reweighting. An ordinary fit settles in five
_CONFIDENCE = 0.975  # one side of a 95% interval


@dataclass(frozen=True, eq=False)
class Points:
    """What a trend is fitted to, with an entry for each period."""

    years: np.ndarray  # its average loss date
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

    @property
    def spare(self) -> int:
        """The points that are left once each season's level and a slope are fitted."""
        return len(self.years) - len(set(self.seasons.tolist())) - 1


@dataclass(frozen=True)
class Trend:
    """A yearly rate with its 95% interval, and the average season's level at `centre`, in years."""

    rate: float
    lower: float
    upper: float
    centre: float
    level: float

    @classmethod
    def of(cls, points: Points) -> Trend | None:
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
        logs = np.full(len(design), np.log(points.levels.mean()))
        for _ in range(_ROUNDS):
            weights, residuals = 1 / points.variances(np.exp(logs)), points.levels / np.exp(logs) - 1
            covariance = np.linalg.pinv(design.T * weights @ design)
            fitted = covariance @ design.T @ (weights * (logs + residuals.clip(-1, 2)))
            logs = design @ fitted
        reach = float(ndtri(_CONFIDENCE))
        if points.spare:
            scatter = np.sqrt(weights @ residuals**2 / points.spare)
            reach = max(reach, float(stdtrit(points.spare, _CONFIDENCE) * scatter))
        slopes = fitted[0] + np.array([0, -1, 1]) * reach * np.sqrt(covariance[0, 0])
        rate, lower, upper = np.expm1(slopes.clip(-10, 10)).tolist()
        return cls(rate, lower, upper, centre, float(np.exp(fitted[1:]).mean()))
