"""What the overrides came to: each level's change and its cost, and any price that is still past one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels, parent_positions
from ratesmith.price.least_change import Problem, Solution
from ratesmith.price.limits import TINY
from ratesmith.price.table import Rating

SLACK = 0.005  # a price that is past a limit by less than this share is not flagged


@dataclass(frozen=True)
class Agreed:
    """One level's relativity before and after an override."""

    model: str
    factor: str
    level: str
    rule: str
    reason: str
    author: str
    extracted: float
    agreed: float
    deviance_cost: float


def _costs(data: Experience, rates: np.ndarray, axis: Levels, times: np.ndarray) -> np.ndarray:
    """The rise in mean deviance as each level in turn is multiplied by `times`, and the whole rebalanced."""
    rates, p = data.balanced(rates), data.power
    powered, at = rates ** (1 - p), data.located(axis)
    parts = data.weight * rates, data.weight * rates * powered, data.actual * powered
    expected, of_weight, of_actual = (np.bincount(at, part, len(axis)) for part in parts)
    scale = data.total / (data.total + np.cumsum(expected * (times - 1)))

    def rise(sums: np.ndarray, power: float) -> np.ndarray:
        return scale**power * np.cumsum(sums * boxcox(times, power)) + sums.sum() * boxcox(scale, power)

    return np.diff(2 * (rise(of_weight, 2 - p) - rise(of_actual, 1 - p)) / data.count, prepend=0)


def changes(
    peril: str,
    start: Rating,
    data: Experience,
    axes: Mapping[str, Levels],
    problems: Sequence[Problem],
    solutions: Sequence[Solution],
) -> Iterator[Agreed]:
    """A row for each of a peril's levels that an override moved, and one for an override that moved none."""
    rates = start.rate(data.rows, data.located)
    for problem, found in zip(problems, solutions, strict=True):
        if peril not in problem.own:
            continue
        row, axis = list(problem.own).index(peril), axes[problem.members.factor]
        at, holder = parent_positions(axis, problem.members), parent_positions(problem.members, axis)
        after = start.main[axis.factor].relativities[at]
        for limits, held, table, whose in (
            (problem.own[peril], found.own[row], found.own[row].relativities, ""),
            (problem.whole, found.whole, found.tables[row], ", of the whole price"),
        ):
            if not (limits and limits.overrides and held):
                continue
            before, after = after, table[at]
            costs = _costs(data, rates, axis, after / before)
            rates = rates * (after / before)[data.located(axis)]
            by = np.where(np.abs(after / before - 1) > TINY, limits.moved_by(held, found.order)[at], -1)
            for number, (override, covered) in enumerate(zip(limits.overrides, limits.covered, strict=True)):
                is_idle = override.max_move is not None and not limits.has_live
                rule = override.rule + (" (no approved table to move from)" if is_idle else "") + whose
                moved, own = np.flatnonzero(by == number).tolist(), set(holder[covered].tolist())
                for level in moved or sorted(own)[:1]:
                    text = rule if level in own else f"{rule}, at another level"
                    about = axis.factor, axis.labels[level], text, override.reason, override.author
                    was, cost = (before[level], costs[level]) if moved else (after[level], 0)
                    yield Agreed(data.model, *about, float(was), float(after[level]), float(cost))


def _reach(rating: Rating, members: Levels) -> np.ndarray:
    """The least and the most that any policy pays at each level, where it would pay 1 at the base level."""
    reach = np.tile(rating.main[members.factor].relativities, (2, 1))
    for table in (table for table in rating.two_way if members.factor in table.factors):
        side = table.factors.index(members.factor)
        cells = np.moveaxis(table.relativities, side, 0)[parent_positions(members, table.axes[side])]
        cells = cells / cells[members.base]
        reach *= cells.min(axis=1), cells.max(axis=1)
    return reach


def passed(problem: Problem, found: Solution, ratings: Mapping[str, Rating], peril: str) -> Iterator[str]:
    """A phrase for each level at which one peril's rate, or the sum of the perils, is past a limit."""
    members, is_own = problem.members, np.array(list(problem.own)) == peril
    reach = np.stack([_reach(ratings[each], members) for each in problem.own], axis=1)
    own, whole = is_own * found.base_prices / found.shares, found.base_prices
    for limits, prices, rest in (
        (problem.own[peril], own, 0),
        (problem.whole, whole, 1 - found.shares.sum()),
    ):
        if limits:
            paid, is_fixed = rest + prices @ found.tables, limits.ratios[0] == limits.ratios[1]
            ratios = np.where(is_fixed, paid, rest + prices @ reach) / paid[members.base]
            over = np.vstack([ratios / ratios.clip(*limits.ratios), paid / paid.clip(*limits.moves)]) - 1
            worst = np.abs(over).max(axis=0)
            for at in np.flatnonzero(worst > SLACK):
                yield f"{members.factor}={members.labels[at]} (by {worst[at]:.1%})"
