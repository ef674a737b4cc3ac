"""The ways in which a mean may leave its trend, and the prior chance of each.

The priors are judgements. Sizes are standard deviations of a log mean, or of its yearly slope.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np

from ratesmith.model_id import Measure

LINE, BEND, SURGE, STEP = "line", "bend", "surge", "step"

# Each is against 1 for a history without it.
SHOCK_CHANCE, CHANGE_CHANCES = 0.18, {BEND: 0.12, SURGE: 0.15, STEP: 0.08}
NEW_CHANCE = 0.03  # of a shock that is still going on, and of a step that is too new to tell from one
SIZES = {0.2: 0.85, 0.7: 0.15}  # of a shock or a step, with their chances
SHOCK_UNEVENNESS = 0.4  # between its periods, as a share of its size
LONGEST_SHOCK = 2  # years
ROUGH = {0.1: 0.03, 0.2: 0.02, 0.4: 0.01, 0.9: 0.005}  # the scatter of a peril such as storm or drought
STEEP = {0.3: 0.01}  # the slope under runaway inflation, or of a fault in the data
CALM_BENDS, RESTLESS_BENDS = 0.01, 0.08  # a year: in a history that has kept to its line, and in any other
LASTING_SIZES = {0.0: 0.5, 0.3: 0.5}  # of a step that the user names, which may be in one measure alone
WANDER = 0.08  # a year, of an observed mean: so much that only a thin period leans on its neighbours
TRUSTED = 0.7  # the chance that a given rate is the one that the claims have followed
LEAST_PERIODS = 4  # two to draw the line, and two to show a departure from it
_MOST_KNOTS = 12


@dataclass(frozen=True)
class Shock:
    """A one-off, from `start` to `end` in years. It `is_new` if it has not been seen to end."""

    start: float = 0.0
    end: float = 0.0
    size: float = 0.0
    chance: float = 1.0
    is_new: bool = False


@dataclass(frozen=True)
class Change:
    """A lasting change, from `start` in years. A surge has an `end`, as has a step within a period."""

    kind: str = LINE
    start: float = 0.0
    end: float = 0.0
    size: float = 0.0
    chance: float = 1.0
    is_new: bool = False

    def columns(self, years: np.ndarray) -> np.ndarray:
        """Its effect on the log mean is these two columns times standard normal draws."""
        since_start, since_end = (years - self.start).clip(0), (years - self.end).clip(0)
        if self.kind == SURGE:
            return self.size * np.column_stack([1.5 * (since_start - since_end), since_end / 3])
        stepped = ((since_start > 0) * 1.0 + (since_end > 0)) / 2
        return self.size * np.column_stack([since_start if self.kind == BEND else stepped, 0 * years])


@dataclass(frozen=True)
class Beliefs:
    """What is expected of a mean before its claims are seen. Each mapping is from a size to its chance."""

    rate: float  # the complement of a fitted trend's credibility
    slopes: Mapping[float, float]
    scatters: Mapping[float, float]
    bend: float
    is_given: bool = False  # whether the slope is about a rate that the user gave

    def given(self) -> Beliefs:
        """The same, about a rate that is given."""
        others = {size: chance * (1 - TRUSTED) for size, chance in self.slopes.items()}
        return replace(self, slopes={0.0: TRUSTED} | others, is_given=True)

    def sizes_with(self, shock: Shock, change: Change) -> tuple[Mapping[float, float], Mapping[float, float]]:
        """Those of the slope and of the scatter. A rough history's bad years are part of its cost."""
        if shock.size or change.size:
            return self.slopes, self.scatters
        return {**self.slopes, **STEEP}, {**self.scatters, **ROUGH}

    def bends_a_year(self, change: Change, scatter: float) -> float:
        return RESTLESS_BENDS if change.kind in (BEND, SURGE) or scatter in ROUGH else CALM_BENDS


# Frequency varies with the weather, and has no usual direction. Severity is steadier, and inflates.
FREQUENCY = Beliefs(0.0, {0.02: 0.6, 0.06: 0.4}, {0.003: 0.65, 0.015: 0.2, 0.04: 0.15}, 0.04)
SEVERITY = Beliefs(0.03, {0.03: 0.6, 0.09: 0.4}, {0.002: 0.8, 0.01: 0.17, 0.025: 0.03}, 0.06)
PURE_PREMIUM = Beliefs(0.03, {0.035: 0.6, 0.1: 0.4}, FREQUENCY.scatters, 0.07)
BY_MEASURE = {Measure.FREQUENCY: FREQUENCY, Measure.SEVERITY: SEVERITY, Measure.PURE_PREMIUM: PURE_PREMIUM}
LARGE_LOSSES = Beliefs(0.0, {0.02: 0.6, 0.08: 0.4}, {0.02: 0.7, 0.08: 0.3}, 0.04)  # against severity


@dataclass(frozen=True, eq=False)
class Histories:
    """The departures that some periods could show. The first of each list is that there is none."""

    per_year: int
    known_steps: np.ndarray = field(default_factory=lambda: np.zeros(0))  # in years
    known_sizes: Mapping[float, float] = field(default_factory=lambda: {0.0: 1.0})
    may_depart: bool = True

    def _starts(self, years: np.ndarray) -> range:
        """The periods at which a departure may start. In a book of months, every third will do."""
        if not self.may_depart or len(years) < LEAST_PERIODS:
            return range(0)
        return range(len(years) - 1, -1, -max(self.per_year // 4, 1))

    def _new_starts(self, years: np.ndarray) -> list[float]:
        """The start of each of the newest year's periods that the user has not settled."""
        settled = self.known_steps.max(initial=0) > years[-1] - 1
        if settled or not self._starts(years):
            return []
        return [year - 0.5 / self.per_year for year in years[-min(self.per_year, len(years) // 3) :]]

    def shocks(self, years: np.ndarray) -> list[Shock]:
        longest, starts = min(LONGEST_SHOCK * self.per_year, len(years) // 3), self._starts(years)
        runs = [
            (years[at], years[at + n - 1])
            for at, n in product(starts, range(-starts.step, longest + 1, -starts.step))
            if at + n < len(years) and years[at + n - 1] - years[at] < LONGEST_SHOCK - 0.5 / self.per_year
        ]
        new = [(start, years[-1]) for start in self._new_starts(years)]
        return [Shock()] + [
            Shock(start, end, size, chance * of_size / len(options), options is new)
            for options, chance in ((runs, SHOCK_CHANCE), (new, NEW_CHANCE))
            for (start, end), (size, of_size) in product(options, SIZES.items())
        ]

    def changes(self, years: np.ndarray, bend: float) -> list[Change]:
        # A change must be seen for two periods and a year before it is taken to last.
        knots = years[-1] + 0.5 / self.per_year - np.arange(2 if self.per_year == 1 else 1, _MOST_KNOTS)
        knots = knots[knots > years[0]][::-1].tolist() if self._starts(years) else []
        single = [(knot, knot) for knot in knots if knot > years[1]]
        surges = list(combinations(knots, 2)) if len(years) > LEAST_PERIODS else []
        steps = single + [(knot - 1, knot) for knot in knots if knot > years[1]]
        new = [(start, start) for start in self._new_starts(years)]
        kinds = (
            (BEND, single, {bend: 1.0}, CHANGE_CHANCES[BEND], False),
            (SURGE, surges, {bend: 1.0}, CHANGE_CHANCES[SURGE], False),
            (STEP, steps, SIZES, CHANGE_CHANCES[STEP], False),
            (STEP, new, SIZES, NEW_CHANCE, True),
        )
        return [Change()] + [
            Change(kind, *dates, size, chance * of_size / len(options), is_new)
            for kind, options, sizes, chance, is_new in kinds
            for dates, (size, of_size) in product(options, sizes.items())
        ]
