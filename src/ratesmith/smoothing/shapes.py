"""The shapes that a factor's effect may take, before any claims are seen.

A shape is a matrix of levels by columns. The effect is the matrix times independent normal draws, whose
common size the claims decide. Each shape has a price: the evidence that it needs before it is used at all.
Evidence is twice the log marginal likelihood, so it is on the scale of a deviance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ratesmith.book.levels import Bands, Levels
from ratesmith.smoothing.grids import places

# Chosen on simulated books. A rough shape is dear, because one that is wrong is plain to see in a table.
PLAIN_PRICE, ROUGH_PRICE = 0.5, 9.0
COMMON = 4.0  # times the average band's share. Only so common a value, such as a default, may stand apart
FEWEST_EXCEPTIONS = 30  # a factor with fewer places for a jump pays as if it had this many
CURVE_COLUMNS = 14  # about as supple as a spline with 20 knots
LEAST_INFORMATION = 10.0  # claims, or their equivalent, that must lie on each side of a jump
APART = 0.1  # `(missing)` is no neighbour of any band, so a two-way table holds it to 0 only loosely
PAIR_COLUMNS = 200  # of a two-way table's modes; the rest are too rough for any claims to show
OWN_VALUES = "credibility"  # the shape in which each level has a value of its own


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    columns: np.ndarray
    price: float


@dataclass(frozen=True, eq=False)
class Choice:
    """All that one table may be made of: `shapes`, and any of the single columns of `exceptions`."""

    shapes: Sequence[Shape]
    exceptions: np.ndarray  # jumps, and levels that stand apart from the rest

    @property
    def plain(self) -> Choice:
        """Only the shapes of an ordinary GAM."""
        return Choice([shape for shape in self.shapes if shape.price == PLAIN_PRICE], self.exceptions[:, :0])

    @property
    def exception_price(self) -> float:
        """The more exceptions there are to choose from, the luckier the best of them is."""
        return 1 + 2 * float(np.log(max(self.exceptions.shape[1], FEWEST_EXCEPTIONS)))


def _scaled(columns: np.ndarray, share: np.ndarray) -> np.ndarray:
    """`columns` centred on the book, and scaled so that a size of 1 gives the log rate a variance of 1."""
    centred = columns - share @ columns
    return centred / np.sqrt(max((share @ centred**2).sum(), 1e-300))


def _bends(at: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The smoothest departures from a straight line: the leading modes of a cubic smoothing spline."""
    kinks = np.maximum(at[:, None] - at[1:-1], 0) * np.sqrt((at[2:] - at[:-2]) / 2)
    line, root = np.c_[np.ones(len(at)), at], np.sqrt(share)[:, None]
    kinks -= line @ np.linalg.lstsq(line * root, kinks * root)[0]
    modes, sizes, _ = np.linalg.svd(kinks, full_matrices=False)
    return (modes * sizes)[:, :CURVE_COLUMNS]


def _on_levels(columns: np.ndarray, held: np.ndarray, count: int) -> np.ndarray:
    spread = np.zeros((count, columns.shape[1]))
    spread[held] = columns
    return spread


def for_categories(information: np.ndarray) -> Choice:
    """Levels in no order: each is shrunk to the average, and a large one may stand apart."""
    held = np.flatnonzero(information > 0)
    if len(held) < 2:
        return Choice([], np.zeros((len(information), 0)))
    alone = np.eye(len(information))[:, held]
    own = _on_levels(_scaled(alone[held], information[held] / information.sum()), held, len(information))
    apart = (information[held] >= LEAST_INFORMATION) & (len(held) > 3)
    return Choice([Shape(OWN_VALUES, own, PLAIN_PRICE)], alone[:, apart])


def for_ordered(values: np.ndarray, information: np.ndarray) -> Choice:
    """Levels in order, then `(missing)`: a slope, a curve, and rougher things.

    `values` gives the place of each level in the order, and is NaN for one that has no rows.
    """
    count, missing = len(information), len(values)
    held, shapes = np.flatnonzero(np.isfinite(values)), []
    if information[missing] > 0 and len(held):
        shapes.append(Shape("missing", np.eye(count)[:, [missing]], PLAIN_PRICE))
    if np.count_nonzero(information[held]) < 2:
        return Choice(shapes, np.zeros((count, 0)))
    weight = information[held]
    share, alone = weight / weight.sum(), np.eye(len(held))
    at, above = places(values[held], share), np.tril(np.ones((len(held), len(held))))[:, 1:]
    forms = {"slope": (at[:, None], PLAIN_PRICE)}
    if len(held) > 2:
        forms["curve"] = (_bends(at, share), PLAIN_PRICE)
        forms["steps"] = (above * np.sqrt(np.diff(at)), ROUGH_PRICE)
        forms[OWN_VALUES] = (alone, ROUGH_PRICE)
    shapes += [Shape(n, _on_levels(_scaled(c, share), held, count), p) for n, (c, p) in forms.items()]
    exceptions = np.c_[above, alone[:, share > COMMON / len(held)]] if len(held) > 2 else above[:, :0]
    inside = weight @ exceptions
    exceptions = exceptions[:, np.minimum(inside, weight.sum() - inside) >= LEAST_INFORMATION]
    return Choice(shapes, _on_levels(exceptions - share @ exceptions, held, count))


def axis_modes(levels: Levels, information: np.ndarray) -> np.ndarray:
    """One side of a two-way table: a random walk along bands, or independent categories, centred."""
    columns = np.eye(len(levels))
    if isinstance(levels, Bands):
        columns[:-1, :-1] = np.tril(np.ones((levels.missing, levels.missing)))
        columns[-1, -1] = APART**-0.5
    columns = _scaled(columns, information / information.sum()) * (information > 0)[:, None]
    modes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return (modes * sizes)[:, sizes > 1e-9 * sizes.max()]


def for_pair(axes: Sequence[Levels], information: np.ndarray) -> Choice:
    """A two-way table: the interaction alone, smooth along any bands."""
    margins = information.sum(axis=1), information.sum(axis=0)
    columns = reduce(np.kron, map(axis_modes, axes, margins))
    largest = np.argsort(-(information.ravel() @ columns**2), kind="stable")[:PAIR_COLUMNS]
    return Choice([Shape("interaction", columns[:, largest], PLAIN_PRICE)], np.zeros((information.size, 0)))
