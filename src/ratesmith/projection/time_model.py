"""One model of how a period's mean moves with time. The trend, its corrections and its range come from it.

    log mean = season + slope x time + a shock + a lasting change + the scatter of periods + noise

A shock is to a run of periods, and then is over. A lasting change is a bend, a surge between two bends, or a
step. Given both, and the sizes of the slope and the scatter, the model is linear and normal. So every such
history is fitted exactly, and weighed by its prior chance times its marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from ratesmith.checks import Z
from ratesmith.projection.departures import (
    BEND,
    LINE,
    SHOCK_UNEVENNESS,
    SURGE,
    Beliefs,
    Change,
    Histories,
    Shock,
)
from ratesmith.projection.points import Points
from ratesmith.projection.restatement import TrendPath

_FREE = 10.0  # the size of a season's mean
_PAIRED = 4  # the likeliest shocks, each of which is tried with every lasting change
_BELIEVED = 0.5, 0.9  # the chances at which a departure from a given rate begins to count, and counts in full
_SLOPE, _CHANGE, _SHOCK = -4, slice(-3, -1), -1  # the last columns of a design


@dataclass(frozen=True, eq=False)
class Fits:
    """Some histories, fitted. Each array has a row for each. The coefficients are in units of their sizes."""

    shocks: np.ndarray  # of Shock
    changes: np.ndarray  # of Change
    slope_sizes: np.ndarray
    scatters: np.ndarray
    known_sizes: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    shocked: np.ndarray  # each period's shock, as a log

    def joined(self, other: Fits) -> Fits:
        return Fits(*(np.concatenate([getattr(x, f.name) for x in (self, other)]) for f in fields(self)))


@dataclass(frozen=True, eq=False)
class TimeModel:
    """Some periods' log means, less those of the `expected` trend, and the variance of the noise in each."""

    years: np.ndarray
    seasons: np.ndarray  # a column for each
    logs: np.ndarray
    variances: np.ndarray
    average: float  # the log mean that the `expected` trend is measured from
    expected: TrendPath
    beliefs: Beliefs
    histories: Histories

    @classmethod
    def of(cls, points: Points, expected: TrendPath, beliefs: Beliefs, histories: Histories) -> TimeModel:
        centre = float(points.years.mean())
        index = expected.index(points.years, centre)
        average = max(points.average(index), 1e-12)
        usual = average / index
        # A thin period's log is biased, and may be of nothing. So the log is eased towards a straight line.
        noise = points.variances(usual)
        ease = 5 * noise
        ratios = (points.means.clip(0) / usual + ease) / (1 + ease)
        logs = (1 + ease) * np.log(ratios) + noise / 2 / (1 + ease)
        seasons = 1.0 * (points.seasons[:, None] == np.unique(points.seasons))
        origin = float(np.log(average) - expected.logs(np.array([centre]))[0])
        variances = points.variances(usual * np.sqrt(ratios))
        return cls(points.years, seasons, logs, variances, origin, expected, beliefs, histories)

    def _design(self, changes: Sequence[Change], sizes: np.ndarray, years: np.ndarray) -> np.ndarray:
        """By history, year and coefficient: for the average season, and with no shock."""
        slope_sizes, known_sizes = sizes[:, :, None]
        seasons, known = self.seasons.shape[1], years[:, None] > self.histories.known_steps
        columns = {change: change.columns(years) for change in set(changes)}
        design = np.zeros((len(changes), len(years), seasons + known.shape[1] + 4))
        design[..., :seasons] = _FREE / seasons
        design[..., seasons:_SLOPE] = known_sizes[..., None] * known
        design[..., _SLOPE] = slope_sizes * (years - self.years.mean())
        design[..., _CHANGE] = [columns[change] for change in changes]
        return design

    def _fitted(self, departures: Sequence[tuple[Shock, Change]]) -> Fits:
        """Each pair of a shock and a lasting change, with every size of the slope and of the scatter."""
        options = [
            (shock, change, slope, scatter, known, shock.chance * change.chance * a * b * c)
            for shock, change in departures
            for (slope, a), (scatter, b), (known, c) in product(
                *(sizes.items() for sizes in self.beliefs.sizes_with(shock, change)),
                self.histories.known_sizes.items(),
            )
        ]
        shocks, changes, slopes, scatters, known, chances = map(np.array, zip(*options, strict=True))
        start, end, size = np.array([(each.start, each.end, each.size) for each in shocks]).T[..., None]
        held = size * ((self.years >= start) & (self.years <= end))
        design = self._design(changes.tolist(), np.array([slopes, known]), self.years)
        design[..., : self.seasons.shape[1]], design[..., _SHOCK] = _FREE * self.seasons, held

        uneven = (SHOCK_UNEVENNESS * held) ** 2
        weights = 1 / (self.variances + scatters[:, None] ** 2 + uneven)
        weighted = design.transpose(0, 2, 1) * weights[:, None]
        precisions = weighted @ design + np.eye(design.shape[2])
        covariances = np.linalg.inv(precisions)
        means = np.einsum("hij,hj->hi", covariances, weighted @ self.logs)
        residuals = self.logs - np.einsum("hyi,hi->hy", design, means)
        misfit = (weights * residuals**2).sum(axis=1) + (means**2).sum(axis=1)
        likelihoods = (np.log(weights).sum(axis=1) - np.linalg.slogdet(precisions)[1] - misfit) / 2
        shocked = held * means[:, [_SHOCK]] + uneven * weights * residuals
        log_weights = np.log(chances) + likelihoods
        return Fits(shocks, changes, slopes, scatters, known, log_weights, means, covariances, shocked)

    @cached_property
    def fits(self) -> Fits:
        """Every history with one departure or none, and then the likeliest of those with two."""
        no_shock, *shocks = self.histories.shocks(self.years)
        no_change, *changes = self.histories.changes(self.years, self.beliefs.bend)
        single = [(no_shock, change) for change in (no_change, *changes)]
        fits = self._fitted(single + [(shock, no_change) for shock in shocks])
        ranked = dict.fromkeys(fits.shocks[np.argsort(-fits.log_weights, kind="stable")].tolist())
        likeliest = [shock for shock in ranked if shock != no_shock][:_PAIRED]
        pairs = [(a, b) for a, b in product(likeliest, changes) if not (a.is_new and b.is_new)]
        return fits.joined(self._fitted(pairs)) if pairs else fits

    @cached_property
    def chances(self) -> np.ndarray:
        """Each history's posterior chance."""
        return np.asarray(softmax(self.fits.log_weights))

    @cached_property
    def _applied(self) -> np.ndarray:
        """The weight of each history's departure in the price: its chance, if the slope is fitted.

        A slope that is given stands as it is, unless the claims have more likely than not left it.
        """
        if not self.beliefs.is_given:
            return self.chances
        kinds = np.array([change.kind for change in self.fits.changes])
        is_bent, weights = np.isin(kinds, (BEND, SURGE)), np.zeros(len(kinds))
        for departs in ((kinds != LINE) | self.fits.shocked.any(axis=1), is_bent):
            weights[departs] = np.interp(self.chances[departs].sum(), _BELIEVED, [0, 1])
        return np.asarray(weights * self.chances)

    @property
    def shocks(self) -> np.ndarray:
        """Each period's expected shock, as a log."""
        return np.asarray(self._applied @ self.fits.shocked)

    def new_change(self) -> tuple[float, float]:
        """The chance that the newest periods differ from the rest, and when they likeliest began to."""
        pairs = zip(self.fits.shocks, self.fits.changes, strict=True)
        starts = np.array([min((x.start for x in pair if x.is_new), default=np.nan) for pair in pairs])
        chances = self.chances * np.isfinite(starts)
        return float(chances.sum()), float(starts[chances.argmax()])

    def _at(self, years: np.ndarray) -> np.ndarray:
        fits = self.fits
        return self._design(fits.changes.tolist(), np.array([fits.slope_sizes, fits.known_sizes]), years)

    def departure(self, years: np.ndarray) -> np.ndarray:
        """How far the log mean at each of `years` lies from the `expected` trend, but for a constant.

        A slope that is given stands, unless the history has had several and so cannot have had that one.
        """
        design = self._at(years)
        if self.beliefs.is_given:
            design[[change.kind not in (BEND, SURGE) for change in self.fits.changes], :, _SLOPE] = 0
        return np.einsum("h,hyi,hi->y", self._applied, design, self.fits.means)

    def _mixture(self, years: Sequence[float], times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """In each history, the mean and variance of a weighted sum of the log means at `years`."""
        rows = np.array(times) @ self._at(np.array(years))
        prior = np.dot(times, self.average + self.expected.logs(np.array(years)))
        variances = np.einsum("hi,hij,hj->h", rows, self.fits.covariances, rows)
        return prior + (rows * self.fits.means).sum(axis=1), variances.clip(1e-18)

    def slope(self) -> tuple[float, float]:
        """The yearly change in the log mean after the last period, and its standard error."""
        return _summary(self.chances, *self._mixture(self.years[-1] + np.arange(2), [-1, 1]))

    def forecast(self, to: float, *, with_new_bends: bool = True) -> tuple[float, float]:
        """The log of the expected mean at `to`, and its standard error."""
        means, variances = self._mixture([to], [1])
        means = means + self.fits.scatters**2 / 2  # bad years count for more than good ones save
        if not with_new_bends:
            return _summary(self.chances, means, variances)
        years = max(to - self.years[-1] + 1, 0)  # in which a bend would be too new to see, or still to come
        rates = [
            self.beliefs.bends_a_year(*x) for x in zip(self.fits.changes, self.fits.scatters, strict=True)
        ]
        bends = -np.expm1(-years * np.array(rates))
        chances = np.r_[self.chances * (1 - bends), self.chances * bends]
        bent = variances + (self.beliefs.bend * years) ** 2 / 3
        return _summary(chances, np.tile(means, 2), np.r_[variances, bent])

    @property
    def scatter(self) -> float:
        """The variance of one period about the trend."""
        return float(self.chances @ self.fits.scatters**2)


def _summary(chances: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """A mixture's mean, and the standard error whose usual 95% interval about that holds 95% of it."""
    mean, errors = chances @ means, np.sqrt(variances)
    gaps = means - mean

    def short(reach: float) -> float:
        return float(chances @ (ndtr((reach - gaps) / errors) - ndtr((-reach - gaps) / errors)) - 0.95)

    return float(mean), brentq(short, 0, np.abs(gaps).max() + 3 * errors.max(), xtol=1e-12) / Z
