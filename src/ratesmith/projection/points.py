"""Each period's mean with its noise, and the plain log-linear line through them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from scipy.special import stdtrit

from ratesmith.checks import Z
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands
from ratesmith.glm.cells import minimum_bias
from ratesmith.glm.fit import FREE, Fit, Table, fit_tables
from ratesmith.glm.intervals import Estimate

_ROUNDS = 25  # of reweighting. An ordinary fit settles in five
_TOLERANCE = 1e-12  # of the deviance, so that a rate is exact to every decimal that is shown
_FURTHEST = 3.0  # times its fitted mean, that one period may count for
_CONFIDENCE = 0.975  # one side of a 95% interval


@dataclass(frozen=True, eq=False)
class Points:
    """What a trend is fitted to, with an entry for each period."""

    years: np.ndarray  # its average loss date, `in_years`
    seasons: np.ndarray  # its quarter or month; the same for every year
    means: np.ndarray  # its developed frequency or severity, at the book's average mix
    weights: np.ndarray  # the precision of its log mean, or for counts, that for each unit of its mean
    errors: np.ndarray  # the variance that development adds to its log mean
    are_counts: bool

    def where(self, keep: np.ndarray) -> Self:
        names = ("years", "seasons", "means", "weights", "errors")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def variances(self, means: np.ndarray) -> np.ndarray:
        """The variance of each log mean, if `means` are the true ones."""
        return 1 / (self.weights * (means if self.are_counts else 1)) + self.errors

    def average(self, index: np.ndarray) -> float:
        """The average of the means once each is multiplied by its `index`, as restated rows would give it."""
        if self.are_counts:
            return float(self.weights @ self.means / (self.weights / index).sum())
        return float(np.average(self.means * index, weights=self.weights))

    @property
    def spare(self) -> int:
        """The points that are left once each season's mean and a slope are fitted."""
        return len(self.years) - len(set(self.seasons.tolist())) - 1


def _regression(design: np.ndarray, points: Points) -> Fit:
    """The log mean as an intercept and `design`, by quasi-likelihood. Each round reweights by its fit."""
    count = len(design)
    term, rows = (Bands("point", tuple(range(1, count))),), pl.DataFrame({"point": range(count)})
    table = Table.of(term, FREE * np.pad(design, ((0, 1), (0, 0))))  # with nothing for (missing)

    def weighted_at(expected: np.ndarray) -> Experience:
        weights = 1 / (points.variances(expected) * expected)
        return minimum_bias(rows, weights * points.means.clip(0, _FURTHEST * expected), weights)

    fit = fit_tables(weighted_at(np.full(count, points.means.mean())), [table], dispersion=1.0)
    for _ in range(_ROUNDS):
        expected, fit = fit.rates, fit.refitted(weighted_at(fit.rates), _TOLERANCE)
        if np.allclose(fit.rates, expected, rtol=1e-9, atol=0):
            break
    return fit


@dataclass(frozen=True)
class Line:
    """The yearly rate that the claims alone show, with its 95% interval, about their mean date."""

    rate: float
    lower: float
    upper: float
    centre: float

    @classmethod
    def of(cls, points: Points) -> Line | None:
        """The fit, with a mean for each season. None if the points cannot show a slope.

        Years differ by more than the noise in their claims: there are hard winters, and changes of practice.
        So the interval is the wider of two: one from that noise, and one from the scatter about the line.
        """
        if points.spare < 0 or points.means.sum() <= 0:
            return None
        centre = float(points.years.mean())
        design = np.column_stack(
            [points.years - centre, points.seasons[:, None] == np.unique(points.seasons)]
        )
        fit = _regression(np.delete(design, 1, axis=1), points)  # the intercept stands for the first season
        reach = Z
        if points.spare:
            weights, residuals = 1 / points.variances(fit.rates), points.means / fit.rates - 1
            scatter = np.sqrt(weights @ residuals**2 / points.spare)
            reach = max(reach, float(stdtrit(points.spare, _CONFIDENCE) * scatter))
        contrast = np.pad(np.linalg.pinv(design)[:1], ((0, 0), (0, 1)))
        slope = Estimate.of(replace(fit, dispersion=(reach / Z) ** 2), "point", contrast)
        slopes = slope.log + np.array([0, -Z, Z]) * np.sqrt(slope.covariance[0, 0])
        rate, lower, upper = np.expm1(slopes.clip(-10, 10)).tolist()
        return cls(rate, lower, upper, centre)
