"""The shapes that a factor's effect may take, before any claims are seen.

A shape is a matrix of levels by columns. Its effect is the matrix times independent normal draws, whose
common size `priors.py` averages over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ratesmith.data.book.levels import Bands, Levels
from ratesmith.glm.fine_bands import places

COMMON = 4.0  # times the average band's share. Only so common a value, such as a default, may stand apart
CURVE_COLUMNS = 14  # about as supple as a spline with 20 knots
LEAST_INFORMATION = 10.0  # claims on each side of a jump: with fewer, the likelihood is far from normal
APART = 0.1  # `(missing)` is no neighbour of any band, so a two-way table holds it to 0 only loosely
PAIR_COLUMNS = 200  # of a two-way table's modes; the rest are too rough for any claims to show

# The chance that a factor has a shape at all. A rough one that is wrong is plain to see in a table.
CURVED, ROUGH = 0.35, 0.03
EXCEPTION = 0.016  # the chance that a level stands apart, or that a curve jumps at an edge
JUMPS_EXPECTED = 0.5  # at most, in one curve: finer bands must not make a jump likelier
OWN_VALUES, JUMPS = "credibility", "jumps"  # the names of each level's own value, and of the exceptions


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    columns: np.ndarray
    chance: float = 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    """All that one table may be made of: `shapes`, and the single columns of `exceptions`."""

    shapes: Sequence[Shape]
    exceptions: np.ndarray  # jumps, and levels that stand apart from the rest
    chance: float = EXCEPTION  # of each exception

    @property
    def plain(self) -> Choice:
        """Only the shapes of an ordinary GAM."""
        return Choice([shape for shape in self.shapes if shape.chance != ROUGH], self.exceptions[:, :0])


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
    """Levels in no order: each is shrunk to the average, and one with enough claims may stand apart."""
    held = np.flatnonzero(information > 0)
    if len(held) < 2:
        return Choice([], np.zeros((len(information), 0)))
    alone = np.eye(len(information))[:, held]
    return Choice([Shape(OWN_VALUES, alone)], alone[:, information[held] >= LEAST_INFORMATION])


def for_ordered(values: np.ndarray, information: np.ndarray) -> Choice:
    """Levels in order, then `(missing)`: a slope, a curve, a value for each level, and jumps.

    `values` gives the place of each level in the order, and is NaN for one that has no rows.
    """
    count, missing = len(information), len(values)
    held, shapes = np.flatnonzero(np.isfinite(values)), []
    if information[missing] > 0 and len(held):
        shapes.append(Shape("missing", np.sqrt(2) * np.eye(count)[:, [missing]]))  # as for two categories
    if np.count_nonzero(information[held]) < 2:
        return Choice(shapes, np.zeros((count, 0)))
    weight = information[held]
    share, alone = weight / weight.sum(), np.eye(len(held))
    at, above = places(values[held], share), np.tril(np.ones((len(held), len(held))))[:, 1:]
    forms = {"slope": (at[:, None], 1.0)}
    if np.count_nonzero(weight) > 2:  # claims at two places say nothing of a bend
        forms["curve"] = (_bends(at, share), CURVED)
        forms[OWN_VALUES] = (alone, ROUGH)
    shapes = [
        *(Shape(n, _on_levels(_scaled(c, share), held, count), p) for n, (c, p) in forms.items()),
        *shapes,
    ]
    exceptions = np.c_[above, alone[:, share > COMMON / len(held)]] if len(held) > 2 else above[:, :0]
    inside = weight @ exceptions
    exceptions = exceptions[:, np.minimum(inside, weight.sum() - inside) >= LEAST_INFORMATION]
    chance = min(EXCEPTION, JUMPS_EXPECTED / max(exceptions.shape[1], 1))
    return Choice(shapes, _on_levels(exceptions - share @ exceptions, held, count), chance)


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
    return Choice([Shape("interaction", columns[:, largest])], np.zeros((information.size, 0)))
