"""Make a price monotone in a factor for every policy, two-way tables included, and prove that it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg, optimize

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import parent_positions
from ratesmith.glm.cells import Term, shape_of
from ratesmith.price.table import Rating, rebased
from ratesmith.price.two_way import cell_sums

_ROUNDS = 500  # of adding the worst broken steps as constraints; a handful is usual
_MET = 1e-10  # a constraint that is broken by less than this is met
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


def worst_reversal(rating: Rating, factor: str, direction: int) -> float:
    """The most that any policy's log price moves the wrong way across an edge. 0 or less is monotone."""
    terms = [table.axes for table in rating.tables]
    logs = [np.log(table.relativities) for table in rating.tables]
    steps = _worst_steps(terms, logs, factor, direction)
    return float(max((-direction * _rise(step, logs) for step in steps), default=0.0))


def least_move(rows: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest x with `rows` @ x >= `least`, and which rows bind it. None if there is no such x.

    This is Lawson and Hanson's least distance programming, whose dual is non-negative least squares.
    """
    if not (least > 0).any():
        return np.zeros(rows.shape[1]), least > 0
    system, aim = np.vstack([rows.T, least]), np.r_[np.zeros(rows.shape[1]), 1]
    multipliers = optimize.nnls(system, aim, maxiter=30 * len(least))[0]
    residual = system @ multipliers - aim
    move = residual[:-1] / max(-residual[-1], _MET)
    return (move, multipliers > 0) if (rows @ move >= least - _MET).all() else None


def _stiffness(weight: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the cost of moving a table's free cells: their weights, and staying centred."""
    cost = np.diag(weight.ravel() + 1e-6 / weight.size)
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
    *,
    two_way_only: bool = False,
) -> list[np.ndarray]:
    """The nearest tables, by weighted least squares, whose product is monotone in each factor.

    With one-way tables alone this is isotonic regression. Two-way cells that are exactly 0 are unlisted,
    and stay so.
    """
    held = [t for t, term in enumerate(terms) if any(axis.factor in directions for axis in term)]
    held = [t for t in held if len(terms[t]) == 2 or not two_way_only]
    free = {t: np.flatnonzero((logs[t] != 0) | (logs[t].ndim == 1)) for t in held}
    factors = {t: _stiffness(weights[t] / weights[t].sum(), free[t]) for t in held}
    fitted, active = [table.copy() for table in logs], []
    for _ in range(_ROUNDS):
        steps = [(d, step) for name, d in directions.items() for step in _worst_steps(terms, fitted, name, d)]
        broken = [(d, step) for d, step in steps if d * _rise(step, fitted) < -_MET]
        if not (broken and held):
            break
        active += broken
        rows = {t: np.zeros((logs[t].size, len(active))) for t in range(len(terms))}
        for column, (direction, step) in enumerate(active):
            for (t, before), (_, after) in step:
                rows[t][before, column] -= direction
                rows[t][after, column] += direction
        scaled = [linalg.solve_triangular(factors[t], rows[t][free[t]], lower=True) for t in held]
        found = least_move(np.vstack(scaled).T, np.array([-d * _rise(step, logs) for d, step in active]))
        if found is None:
            break
        for t, move in zip(held, np.split(found[0], np.cumsum([len(s) for s in scaled])), strict=False):
            fitted[t].flat[free[t]] = logs[t].flat[free[t]] + linalg.solve_triangular(factors[t].T, move)
        active = list(compress(active, found[1]))
    # Whatever rounding or the last round left is closed exactly, in the one-way table.
    for name, direction in directions.items():
        for step in _worst_steps(terms, fitted, name, direction):
            (t, before), _ = step[0]
            if direction * (rise := _rise(step, fitted)) < 0:
                fitted[t][before + 1 : terms[t][0].missing] -= rise
                if len(step) == 1:
                    fitted[t][before + 1] = fitted[t][before]
    return fitted


def constrained(
    rating: Rating, directions: Mapping[str, int], data: Experience, *, two_way_only: bool = False
) -> Rating:
    """The nearest rating that is monotone in each factor. It is not balanced."""
    if all(worst_reversal(rating, name, direction) <= 0 for name, direction in directions.items()):
        return rating
    tables = [table for table in rating.tables if directions.keys() & set(table.factors)]
    terms, logs = [table.axes for table in tables], [np.log(table.relativities) for table in tables]
    cells = (np.ravel_multi_index(tuple(map(data.located, term)), shape_of(term)) for term in terms)
    weights = [cell_sums(term, at, data.weight) for term, at in zip(terms, cells, strict=True)]
    logs = made_monotone(terms, logs, weights, directions, two_way_only=two_way_only)
    moved = {table: replace(table, relativities=np.exp(log)) for table, log in zip(tables, logs, strict=True)}
    return rebased(replace(rating, tables=tuple(moved.get(table, table) for table in rating.tables)))
