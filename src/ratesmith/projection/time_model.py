"""One model of how a period's mean moves with time: for a trend's credibility, its departures, and forecasts.

    log mean = season + slope x time + departure + the scatter of periods + the noise in the claims

The departure is nothing, a shock to a run of periods, a bend, a surge between two bends, or a step. Given the
departure and the sizes of the slope and the scatter, the model is linear and normal. So every combination is
fitted exactly, and weighed by its prior chance times its marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.special import softmax

from ratesmith.model_id import Measure
from ratesmith.projection.points import Points

LINE, SHOCK, BEND, SURGE, STEP = "line", "shock", "bend", "surge", "step"
LASTING = BEND, SURGE, STEP

# The priors are judgements. Sizes are standard deviations of a log mean, or of its yearly slope.
CHANCES = {LINE: 0.66, SHOCK: 0.12, BEND: 0.08, SURGE: 0.1, STEP: 0.04}
SHOCK_SIZE, SHOCK_UNEVENNESS, LONGEST_SHOCK = 0.2, 0.08, 2  # the last is in years
BENDS_A_YEAR = 0.05  # the chance of one that is too new to be seen, or is still to come
ROUGH_SIZE, ROUGH_CHANCE = 0.15, 0.03  # the scatter of a peril such as storm, which follows no pattern
WANDER = 0.08  # a year, of an observed mean: so much that only a thin period leans on its neighbours
_FREE = 10.0  # the size of a season's mean
_MOST_KNOTS = 12


@dataclass(frozen=True)
class Beliefs:
    """What is expected of a mean before its claims are seen. Each mapping is from a size to its chance."""

    rate: float  # the complement of a fitted trend's credibility
    slopes: Mapping[float, float]
    scatters: Mapping[float, float]
    bend: float


# Frequency varies with the weather, and has no usual direction. Severity is steadier, and inflates.
FREQUENCY = Beliefs(0.0, {0.02: 0.6, 0.06: 0.4}, {0.005: 0.4, 0.02: 0.4, 0.05: 0.2}, 0.04)
SEVERITY = Beliefs(0.03, {0.03: 0.6, 0.09: 0.4}, {0.003: 0.7, 0.01: 0.27, 0.025: 0.03}, 0.06)
PURE_PREMIUM = Beliefs(0.03, {0.035: 0.6, 0.1: 0.4}, FREQUENCY.scatters, 0.07)
BY_MEASURE = {Measure.FREQUENCY: FREQUENCY, Measure.SEVERITY: SEVERITY, Measure.PURE_PREMIUM: PURE_PREMIUM}
LARGE_LOSSES = Beliefs(0.0, {0.02: 0.6, 0.08: 0.4}, {0.02: 0.7, 0.08: 0.3}, 0.04)  # against severity


@dataclass(frozen=True)
class Departure:
    """One way to leave the line, from `start` to `end` in years. A bend or a step has only the one date."""

    kind: str
    start: float = 0.0
    end: float = 0.0

    def holds(self, years: np.ndarray) -> np.ndarray:
        """Which of `years` are in its shock."""
        return (years >= self.start) & (years <= self.end) & (self.kind == SHOCK)

    def columns(self, years: np.ndarray, bend: float) -> np.ndarray:
        """Its effect on the log mean is these two columns times standard normal draws."""
        since_start, since_end, nothing = (years - self.start).clip(0), (years - self.end).clip(0), 0 * years
        shapes = {
            LINE: (nothing, nothing),
            SHOCK: (SHOCK_SIZE * self.holds(years), nothing),
            BEND: (bend * since_start, nothing),
            SURGE: (1.5 * bend * (since_start - since_end), bend / 3 * since_end),
            STEP: (SHOCK_SIZE * (years > self.start), nothing),
        }
        return np.column_stack(shapes[self.kind])


def _departures(years: np.ndarray) -> Iterator[tuple[Departure, float]]:
    """Every departure that these periods could show, with its prior chance."""
    if len(years) < 4:
        return
    length = float(np.diff(years).min(initial=1).clip(1 / 12))
    per_year, count = round(1 / length), len(years)
    # A change must be seen for two periods and a year before it is taken to last.
    knots = years[-1] + length / 2 - np.arange(2 if per_year == 1 else 1, _MOST_KNOTS)
    knots = knots[knots > years[0]][::-1].tolist()
    runs = [n for n in range(1, min(LONGEST_SHOCK * per_year, count // 3) + 1) if n <= 6 or n % 3 == 0]
    shocks = [
        (years[at], years[at + n - 1])
        for n in runs
        for at in range(count - n + (n <= per_year))
        if years[at + n - 1] - years[at] < LONGEST_SHOCK - length / 2
    ]
    single = [(knot, knot) for knot in knots if knot > years[1]]
    surges = list(combinations(knots, 2)) if count > 4 else []
    dates = {SHOCK: shocks, BEND: single, STEP: single, SURGE: surges}
    for kind, options in dates.items():
        yield from ((Departure(kind, *each), CHANCES[kind] / len(options)) for each in options)


@dataclass(frozen=True, eq=False)
class Posterior:
    """One combination, fitted. Its coefficients are those of `TimeModel.design`."""

    departure: Departure
    slope_size: float
    scatter: float
    log_weight: float
    mean: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class TimeModel:
    """Some periods' log means, less the expected trend, and the variance of the noise in each."""

    years: np.ndarray
    seasons: np.ndarray  # a column for each
    logs: np.ndarray
    variances: np.ndarray
    average: float  # the log mean at the periods' mean date, about which the seasons' means are free
    beliefs: Beliefs

    @classmethod
    def of(cls, points: Points, beliefs: Beliefs) -> TimeModel:
        trend = np.log1p(beliefs.rate) * (points.years - points.years.mean())
        average = max(points.average(np.exp(-trend)), 1e-12)
        expected = average * np.exp(trend)
        # A thin period's log is biased, and may be of nothing. So the log is eased towards a straight line.
        noise = points.variances(expected)
        ease = 5 * noise
        ratios = (points.means.clip(0) / expected + ease) / (1 + ease)
        logs = (1 + ease) * np.log(ratios) + noise / 2 / (1 + ease)
        variances = points.variances(expected * np.sqrt(ratios))
        seasons = points.seasons[:, None] == np.unique(points.seasons)
        return cls(points.years, seasons * 1.0, logs, variances, float(np.log(average)), beliefs)

    def design(self, departure: Departure, slope_size: float, years: np.ndarray | None = None) -> np.ndarray:
        """A row for each period; or for each of `years`, in the average season."""
        seasons = self.seasons
        if years is None:
            years = self.years
        else:
            seasons = np.full((len(years), seasons.shape[1]), 1 / seasons.shape[1])
        slope = slope_size * (years - self.years.mean())
        return np.column_stack([_FREE * seasons, slope, departure.columns(years, self.beliefs.bend)])

    def _fitted(
        self, departure: Departure, chance: float, scatters: Mapping[float, float]
    ) -> Iterator[Posterior]:
        noise = self.variances + SHOCK_UNEVENNESS**2 * departure.holds(self.years)
        for (size, of_size), (scatter, of_scatter) in product(self.beliefs.slopes.items(), scatters.items()):
            design, weights = self.design(departure, size), 1 / (noise + scatter**2)
            precision = design.T * weights @ design + np.eye(design.shape[1])
            covariance = np.linalg.inv(precision)
            mean = covariance @ (design.T @ (weights * self.logs))
            misfit = weights @ (self.logs - design @ mean) ** 2 + mean @ mean
            likelihood = (np.log(weights).sum() - np.linalg.slogdet(precision)[1] - misfit) / 2
            log_weight = np.log(chance * of_size * of_scatter) + likelihood
            yield Posterior(departure, size, scatter, log_weight, mean, covariance)

    def lines(self) -> list[Posterior]:
        """The posteriors of the models with no departure."""
        scatters = {**self.beliefs.scatters, ROUGH_SIZE: ROUGH_CHANCE}
        return list(self._fitted(Departure(LINE), CHANCES[LINE], scatters))

    def posteriors(self) -> list[Posterior]:
        others = (self._fitted(*each, self.beliefs.scatters) for each in _departures(self.years))
        return [*self.lines(), *(posterior for some in others for posterior in some)]

    def _averaged(
        self, posteriors: Sequence[Posterior], years: Sequence[float], times: Sequence[float]
    ) -> tuple[float, float]:
        """The expectation and variance of a weighted sum of the log means at `years`, with no shock."""
        found = []
        for each in posteriors:
            departure = Departure(LINE) if each.departure.kind == SHOCK else each.departure
            row = np.array(times) @ self.design(departure, each.slope_size, np.array(years))
            found.append((row @ each.mean, row @ each.covariance @ row))
        (means, variances), weights = np.transpose(found), chances(posteriors)
        prior = self.average + np.log1p(self.beliefs.rate) * (np.array(years) - self.years.mean())
        mean = weights @ means
        return float(np.dot(times, prior) + mean), float(weights @ (variances + (means - mean) ** 2))

    def slope(self, posteriors: Sequence[Posterior], start: float, end: float) -> tuple[float, float]:
        """The expectation and variance of the yearly change in the log mean between two dates."""
        return self._averaged(posteriors, [start, end], np.array([-1, 1]) / (end - start))

    def credible_rate(self) -> float:
        """The line's yearly rate, moved towards the expected one as far as the claims leave it uncertain."""
        return float(np.expm1(self.slope(self.lines(), 0, 1)[0]))

    def line_variance(self, year: float) -> float:
        """The variance of the line's log mean at `year`."""
        return self._averaged(self.lines(), [year], [1])[1]

    def forecast(self, posteriors: Sequence[Posterior], to: float) -> tuple[float, float, float]:
        """The log mean at `to`, the variance of that, and the variance of one period's scatter about it."""
        mean, variance = self._averaged(posteriors, [to], [1])
        unseen = max(to - self.years[-1] + 1, 0)
        scatter = chances(posteriors) @ [each.scatter**2 for each in posteriors]
        return mean, variance + BENDS_A_YEAR * self.beliefs.bend**2 * unseen**3 / 3, float(scatter)

    def observed(self) -> np.ndarray:
        """Each period's own log mean, net of its season, smoothed as a random walk."""
        since = self.years - self.years[0]
        line = self.design(Departure(LINE), max(self.beliefs.slopes))
        seasons, slope = line[:, : self.seasons.shape[1]], line[:, self.seasons.shape[1]]
        moving = np.outer(slope, slope) + WANDER**2 * np.minimum.outer(since, since)
        weights = np.linalg.solve(moving + seasons @ seasons.T + np.diag(self.variances), self.logs)
        return np.asarray(moving @ weights + np.log1p(self.beliefs.rate) * since)


def chances(posteriors: Sequence[Posterior]) -> np.ndarray:
    """Each model's posterior chance, if the truth is one of them."""
    return np.asarray(softmax([each.log_weight for each in posteriors]))
