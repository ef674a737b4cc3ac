"""Make a price monotone in a factor for every policy, two-way tables included, and prove that it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import parent_positions
from ratesmith.glm.cells import Term, term_codes
from ratesmith.price.table import Rating, rebased
from ratesmith.price.two_way import cell_sums

_ROUNDS = 25  # of adding the worst broken steps as constraints; a handful is usual
_CENTRING = 1e4  # how much dearer it is to move a two-way table's margins than its cells

Cell = tuple[int, int]  # a table's number, and a place in that table flattened
Step = list[tuple[Cell, Cell]]  # for each table that holds the factor: the cells before and after the step


def _worst_steps(
    terms: Sequence[Term], logs: Sequence[np.ndarray], factor: str, direction: int
) -> list[Step]:
    """For each edge of the factor, the cells of the policy whose price moves most the wrong way across it.

    Each two-way table has a different partner, so the worst policy takes the worst level of each partner.
    """
    main = next(i for i, term in enumerate(terms) if len(term) == 1 and term[0].factor == factor)
    bands = terms[main][0]
    steps: list[Step] = [[((main, i), (main, i + 1))] for i in range(bands.missing - 1)]
    for t, term in enumerate(terms):
        names = [axis.factor for axis in term]
        if len(term) == 2 and factor in names:
            side = names.index(factor)
            places = np.moveaxis(np.arange(logs[t].size).reshape(logs[t].shape), side, 0)
            rows = places[parent_positions(bands, term[side])]
            for step, before, after in zip(steps, rows, rows[1:], strict=False):
                worst = int((direction * (logs[t].flat[after] - logs[t].flat[before])).argmin())
                step.append(((t, int(before[worst])), (t, int(after[worst]))))
    return steps


def _rise(step: Step, logs: Sequence[np.ndarray]) -> float:
    return float(sum(logs[t].flat[after] - logs[t].flat[before] for (t, before), (_, after) in step))


def reversals(rating: Rating, factor: str, direction: int) -> np.ndarray:
    """For each edge of a factor, the most that any policy's log price moves the wrong way across it."""
    terms = [table.axes for table in rating.tables]
    logs = [np.log(table.relativities) for table in rating.tables]
    return np.array([-direction * _rise(step, logs) for step in _worst_steps(terms, logs, factor, direction)])


def worst_reversal(rating: Rating, factor: str, direction: int) -> float:
    """The largest of `reversals`. 0 or less is monotone."""
    return float(max(reversals(rating, factor, direction), default=0.0))


def _stiffness(weight: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the cost of moving a table's free cells: their weights, and staying centred."""
    cost = np.diag(weight.ravel() + 1e-6 * weight.sum() / weight.size)
    if weight.ndim == 2:
        for index in np.indices(weight.shape):
            lines = np.eye(index.max() + 1)[:, index.ravel()] * weight.ravel()
            cost += _CENTRING * lines.T @ (lines / np.maximum(lines.sum(axis=1, keepdims=True), 1e-12))
    return linalg.cholesky(cost[np.ix_(free, free)], lower=True)


def made_monotone(
    terms: Sequence[Term],
    logs: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    directions: Mapping[str, int],
) -> list[np.ndarray]:
    """The nearest tables, by weighted least squares, whose product is monotone in each factor.

    With one-way tables alone this is isotonic regression. Two-way cells that are exactly 0 are unlisted,
    and stay so.
    """
    held = [t for t, term in enumerate(terms) if any(axis.factor in directions for axis in term)]
    free = {t: np.flatnonzero((logs[t] != 0) | (logs[t].ndim == 1)) for t in held}
    factors = {t: _stiffness(weights[t], free[t]) for t in held}
    fitted, active = [table.copy() for table in logs], []
    for _ in range(_ROUNDS):
        steps = [(d, step) for name, d in directions.items() for step in _worst_steps(terms, fitted, name, d)]
        broken = [(d, step) for d, step in steps if d * _rise(step, fitted) < -1e-7]
        if not broken:
            break
        active += broken
        rows = {t: np.zeros((logs[t].size, len(active))) for t in held}
        for column, (direction, step) in enumerate(active):
            for (t, before), (_, after) in step:
                rows[t][before, column] -= direction
                rows[t][after, column] += direction
        # The dual problem is non-negative least squares in one multiplier for each constraint.
        scaled = {t: linalg.solve_triangular(factors[t], rows[t][free[t]], lower=True) for t in held}
        start = np.concatenate([factors[t].T @ logs[t].flat[free[t]] for t in held])
        multipliers = optimize.nnls(np.vstack(list(scaled.values())), -start, maxiter=30 * len(active))[0]
        for t in held:
            move = linalg.solve_triangular(factors[t].T, scaled[t] @ multipliers)
            fitted[t].flat[free[t]] = logs[t].flat[free[t]] + move
        active = [
            constraint for constraint, multiplier in zip(active, multipliers, strict=True) if multiplier > 0
        ]
    # Whatever rounding or the last round left is closed exactly, in the one-way table.
    for name, direction in directions.items():
        for step in _worst_steps(terms, fitted, name, direction):
            (t, before), _ = step[0]
            if direction * (rise := _rise(step, fitted)) < 0:
                fitted[t][before + 1 : terms[t][0].missing] -= rise
                if len(step) == 1:
                    fitted[t][before + 1] = fitted[t][before]
    return fitted


def constrained(rating: Rating, directions: Mapping[str, int], data: Experience) -> Rating:
    """The nearest rating that is monotone in each factor, and that brings in as much on `data`."""
    if all(worst_reversal(rating, name, direction) <= 0 for name, direction in directions.items()):
        return rating
    terms = [table.axes for table in rating.tables]
    weights = [cell_sums(term, term_codes(term, data.rows), data.weight) for term in terms]
    logs = made_monotone(terms, [np.log(table.relativities) for table in rating.tables], weights, directions)
    tables = (
        replace(table, relativities=np.exp(log)) if directions.keys() & set(table.factors) else table
        for table, log in zip(rating.tables, logs, strict=True)
    )
    monotone = rebased(replace(rating, tables=tuple(tables)))
    before, after = (data.weight @ each.rate(data.rows, data.located) for each in (rating, monotone))
    return monotone.scaled(before / after)
