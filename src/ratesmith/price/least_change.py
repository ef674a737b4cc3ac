"""Find the tables that meet every override and `monotone` together, and differ least from those given.

A sum of perils has no one table. Its relativity at a level is what the book would pay if every policy were at
that level, over what it would at the base. That, and the average price against which `max_move` is measured,
depend on the balance and on every other table, so the solution is repeated until they settle.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ratesmith.checks import listed
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels
from ratesmith.errors import ConfigError
from ratesmith.price.limits import ROUNDING, TINY, ContradictionError, Held, Limits, in_order, named
from ratesmith.price.monotone import constrained, least_move
from ratesmith.price.table import FactorTable, Rating

MOST_ROUNDS, SETTLED = 500, 1e-10  # under ten rounds is usual


@dataclass(frozen=True, eq=False)
class Problem:
    """What is asked of one factor's tables."""

    members: Levels
    own: Mapping[str, Limits]  # by peril, for each that rates on the factor
    whole: Limits | None  # of the sum of the perils
    order: np.ndarray  # the levels from cheap to dear. Empty unless the factor is monotone

    @property
    def rules(self) -> list[str]:
        return named(o for limits in (*self.own.values(), self.whole) if limits for o in limits.overrides)

    @property
    def needs_weights(self) -> bool:
        return bool(self.whole) or any(limits.has_moves for limits in self.own.values())

    def unreachable(self) -> ConfigError:
        return ConfigError(
            f"These overrides of {self.members.factor} cannot be met together: {listed(self.rules)}. One "
            "peril's override holds back the whole price, or a level would pay less than the perils that do "
            "not use that factor cost alone. Ease one, or add the factor to those perils."
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """One factor's tables, with a row for each peril that rates on it."""

    own: Sequence[Held]  # under each peril's own overrides
    whole: Held | None
    tables: np.ndarray
    base_prices: np.ndarray  # each peril's at the base level, over the book's average
    shares: np.ndarray  # of the whole premium
    order: np.ndarray
    contradiction: Sequence[str] = ()  # the rules that left no way to keep the order


def _multiplied_alike(
    free: np.ndarray, bounds: np.ndarray, mix: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """`free`, with each level multiplied so that once the perils are clipped their average is `wanted`."""
    # The average is linear in the multiplier, between those at which a peril meets a bound.
    knots = np.sort(np.vstack(bounds / free).clip(max=1 / TINY), axis=0)
    averages = mix @ (knots[:, None] * free).clip(*bounds)
    above = (averages < wanted).sum(axis=0).clip(1, len(knots) - 1)
    (x0, x1), (y0, y1) = (np.take_along_axis(each, above - [[1], [0]], 0) for each in (knots, averages))
    times = x0 + (x1 - x0) * np.divide(wanted - y0, y1 - y0, out=np.zeros_like(y0), where=y1 > y0)
    return np.asarray((times * free).clip(*bounds))


def _rising(
    tables: np.ndarray, bounds: np.ndarray, mix: np.ndarray, averages: np.ndarray
) -> np.ndarray | None:
    """The nearest `tables` that each rise, are within `bounds`, and have an average within `averages`."""
    levels, cells = np.eye(tables.shape[1]), np.eye(tables.size)
    rises, means = np.kron(np.eye(len(mix)), np.diff(levels, axis=0)), np.kron(mix, levels)
    rows = np.vstack([rises, cells, -cells, means, -means])
    least = np.r_[np.zeros(len(rises)), bounds[0].ravel(), -bounds[1].ravel(), averages[0], -averages[1]]
    # In these units the cheapest way to move an average is to multiply every peril alike.
    units, finite = np.sqrt(tables / mix[:, None]).ravel(), np.isfinite(least)
    move = least_move((rows * units)[finite], (least - rows @ tables.ravel())[finite] - ROUNDING)
    return None if move is None else (tables + (move[0] * units).reshape(tables.shape)).clip(*bounds)


def _kept_in_order(
    tables: np.ndarray,
    start: np.ndarray,
    bounds: np.ndarray,
    mix: np.ndarray,
    asked: np.ndarray,
    order: np.ndarray,
    is_open: np.ndarray,
) -> np.ndarray | None:
    """`tables`, in `order` again where to multiply the perils alike has tipped one that was flat.

    `asked` has the average that is wanted, then its bounds. The perils trade among the levels that have moved
    from `start`, and only if that fails may all move. Those levels are added to `is_open`, which never loses
    one, so that the rounds cannot swing between two answers.
    """
    if (np.diff(tables[:, order]) >= -ROUNDING).all():
        return tables
    is_open |= np.abs(tables / start - 1).max(axis=0) > ROUNDING
    at, between = order[is_open[order]], in_order(np.where(is_open, bounds, start), order)
    found = None if is_open.all() else _rising(tables[:, at], between[..., at], mix, asked[[0, 0]][:, at])
    if found is None:
        is_open[:], at = True, order
        if (found := _rising(tables[:, at], bounds[..., at], mix, asked[1:, at])) is None:
            return None
    tables[:, at] = found
    return tables


def _solved(
    problem: Problem,
    start: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    rest: float,
    is_open: np.ndarray,
) -> Solution:
    """One factor's solution. Each peril has a row of `start` and of `weights`, and one of the `shares`."""
    order, whole, limits = problem.order, problem.whole, list(problem.own.values())
    own = now = [each.held(start[row], weights[row], order) for row, each in enumerate(limits)]
    tables = np.array([held.relativities for held in own])
    if not whole:
        return Solution(own, None, tables, shares / (weights * tables).sum(axis=1), shares, order)
    scales, wanted = np.array([held.scale for held in own]), shares @ tables / shares.sum()
    for turn in range(2 * MOST_ROUNDS):
        # Balance each peril again, and find its bounds there. One that cannot balance within them is left so.
        before, earned = np.r_[tables.ravel(), wanted, scales], weights * tables
        base_prices = shares / earned.sum(axis=1)
        if turn < MOST_ROUNDS:
            scales = scales * base_prices / shares / [held.base_price for held in now]
        now = [
            each.clipped(table, scale, held.reach, order)
            for each, table, scale, held in zip(limits, start, scales, own, strict=True)
        ]
        free = start * np.c_[[held.scale / held.base_price for held in now]]
        bounds = np.stack([held.bounds for held in now], axis=1).clip(TINY)
        alone, mix = free.clip(*bounds), base_prices / base_prices.sum()

        # Hold the sum. The perils that use the factor move further than it, to make up for those that do not.
        weight = mix @ earned / wanted
        held = whole.held(mix @ alone, weight, order, rest)
        base_price = (1 - rest + rest * weight.sum()) / (weight @ held.relativities)
        asked = np.vstack([held.relativities, held.bounds])
        asked = (1 + (asked - 1) * base_price / max(base_price - rest, TINY)).clip(TINY)
        wanted = asked[0]
        alike = _multiplied_alike(free, bounds, mix, wanted)
        if (kept := _kept_in_order(alike, alone, bounds, mix, asked, order, is_open)) is None:
            raise ContradictionError(*problem.rules)
        tables = kept
        if np.allclose(np.r_[tables.ravel(), wanted, scales], before, rtol=SETTLED / 10, atol=0):
            met = (rest + base_prices @ tables) / (rest + base_prices.sum())
            if np.allclose(met, met.clip(*held.bounds), rtol=SETTLED, atol=0):
                return Solution(own, held, tables, base_prices, shares, order)
            break
    raise problem.unreachable()


def _weights(rating: Rating, data: Experience, factors: Sequence[Levels]) -> dict[str, np.ndarray]:
    """For each of `factors`, each level's share of the premium if all its relativities were 1."""
    axes = [axis for axis in factors if axis.factor in rating.main]
    premiums = data.weight * rating.rate(data.rows, data.located) if axes else None
    sums = {
        axis.factor: np.bincount(data.located(axis), premiums, len(axis))
        / rating.main[axis.factor].relativities
        for axis in axes
    }
    return {factor: each / each.sum() for factor, each in sums.items()}


def least_change(
    starts: Mapping[str, Rating],
    data: Mapping[str, Experience],
    premiums: Mapping[str, float],
    problems: Sequence[Problem],
) -> tuple[dict[str, Rating], list[Solution]]:
    """Each peril's rating once all `problems` are solved, and their solutions. No base rate is changed.

    `starts` are monotone, and on the problems' levels. Each peril will be balanced to its premium on `data`.
    """
    ratings, solutions, known, total = dict(starts), list[Solution](), np.empty(0), sum(premiums.values())
    is_open = {problem.members.factor: np.zeros(len(problem.members), bool) for problem in problems}
    weighed = [problem.members for problem in problems if problem.needs_weights]
    for _ in range(MOST_ROUNDS):
        weights = {peril: _weights(rating, data[peril], weighed) for peril, rating in ratings.items()}
        flat = np.concatenate([[], *(each for own in weights.values() for each in own.values())])
        if solutions and np.allclose(flat, known, rtol=SETTLED, atol=0):
            return ratings, solutions
        known, solutions = flat, []
        tables = {peril: {table.factors: table for table in start.tables} for peril, start in starts.items()}
        directions = {peril: dict[str, int]() for peril in starts}
        for problem in problems:
            factor, users = problem.members.factor, problem.own
            given = (
                np.array([starts[peril].main[factor].relativities for peril in users]),
                np.array([weights[peril].get(factor, np.ones(len(problem.members))) for peril in users]),
                np.array([premiums[peril] / total for peril in users]),
                sum(premium / total for peril, premium in premiums.items() if peril not in users),
                is_open[factor],
            )
            try:
                found = _solved(problem, *given)
            except ContradictionError as error:
                # The overrides are met without the order, so that the editor can show them and the gate fail.
                found = _solved(replace(problem, order=problem.order[:0]), *given)
                found = replace(found, contradiction=error.args)
            solutions.append(found)
            for peril, table in zip(users, found.tables, strict=True):
                tables[peril][factor,] = FactorTable((problem.members,), table)
                if len(found.order) > 1:
                    directions[peril][factor] = int(found.order[1] - found.order[0])
        for peril, start in starts.items():
            rating = replace(start, tables=tuple(tables[peril].values()))
            ratings[peril] = constrained(rating, directions[peril], data[peril], two_way_only=True)
    raise next(problem for problem in problems if problem.needs_weights).unreachable()
