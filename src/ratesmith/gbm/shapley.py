"""Exact Shapley values for every leaf of every symmetric tree.

All of a symmetric tree's splits are known from the leaf, so a row's Shapley values depend on its leaf
alone. A tree of depth d is a game among at most d factors, small enough to solve by enumeration.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import comb

import numpy as np

from ratesmith.gbm.trees import Trees


def _path_worths(values: np.ndarray, covers: np.ndarray, depth: int) -> np.ndarray:
    """Trees x known splits x leaves: the output when unknown splits are averaged by training weight."""
    count = len(values)
    worths = values[:, None, :]
    # CatBoost's root is the last split, so the first is the deepest.
    for level in range(depth):
        sides = covers.reshape(count, 1, -1, 2, 1 << level).sum(axis=4, keepdims=True)
        node = sides.sum(axis=3, keepdims=True)
        known = worths.reshape(count, 1 << level, -1, 2, 1 << level)
        unknown = (known * (sides / np.where(node > 0, node, 1))).sum(axis=3, keepdims=True)
        worths = np.concatenate([np.broadcast_to(unknown, known.shape), known], axis=1)
    return worths.reshape(count, 1 << depth, 1 << depth)


def _interventional_worths(values: np.ndarray, background: np.ndarray, depth: int) -> np.ndarray:
    """The same, when unknown splits are answered together by a row of the background."""
    cube = (len(values), *[2] * depth)
    chances = (background / background.sum(axis=1, keepdims=True)).reshape(cube)
    worths = np.empty((len(values), 1 << depth, 1 << depth))
    for mask in range(1 << depth):
        known = tuple(depth - level for level in range(depth) if mask >> level & 1)
        unknown = tuple(axis for axis in range(1, depth + 1) if axis not in known)
        mean = (values.reshape(cube) * chances.sum(axis=known, keepdims=True)).sum(
            axis=unknown, keepdims=True
        )
        worths[:, mask] = np.broadcast_to(mean, cube).reshape(values.shape)
    return worths


def _games(trees: Trees, background: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of tree numbers, with their worths by coalition of players and by leaf.

    Player i is the factor of split i if it is that factor's first split. Any other player changes nothing.
    """
    depth, batch = trees.depth, max(1, 2**19 >> 2 * trees.depth)
    for start in range(0, len(trees.values), batch):
        at = np.arange(start, min(start + batch, len(trees.values)))
        if background is None:
            worths = _path_worths(trees.values[at], trees.covers[at], depth)
        else:
            worths = _interventional_worths(trees.values[at], background[at], depth)
        factor = trees.splits[at, :, 0]
        player = (factor[:, :, None] == factor[:, None, :]).argmax(axis=2)
        joined = np.arange(1 << depth)[None, :, None] >> player[:, None, :] & 1
        known = (joined << np.arange(depth)).sum(axis=2)
        yield at, worths[np.arange(len(at))[:, None], known]


def _weights(depth: int, players: Sequence[int]) -> np.ndarray:
    """The weight of each coalition's worth in a player's Shapley value, or a pair's interaction index."""
    others = depth - len(players)
    weights = np.empty(1 << depth)
    for coalition in range(1 << depth):
        inside = sum(coalition >> player & 1 for player in players)
        sign = (-1) ** (len(players) - inside)
        weights[coalition] = sign / ((others + 1) * comb(others, coalition.bit_count() - inside))
    return weights


def leaf_shap(trees: Trees, background: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    """Trees x splits x leaves of SHAP values, each for that split's factor, and the expected value.

    They are path-dependent, or interventional if `background` gives the background's weight in each leaf.
    """
    weights = np.array([_weights(trees.depth, [player]) for player in range(trees.depth)])
    vectors, expected = np.empty((len(trees.values), trees.depth, 1 << trees.depth)), trees.bias
    for at, worths in _games(trees, background):
        vectors[at] = weights @ worths
        expected += worths[:, 0, 0].sum()
    return vectors, float(expected)


def leaf_interactions(
    trees: Trees, background: np.ndarray | None = None
) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
    """For each pair of factors that share a tree: those trees, and the pair's interaction in each leaf.

    A value is the pair's whole interaction, which the shap package shows as two halves.
    """
    players = list(combinations(range(trees.depth), 2))
    found: dict[tuple[int, int], dict[int, np.ndarray]] = {}
    weights = np.array([_weights(trees.depth, pair) for pair in players]).reshape(-1, 1 << trees.depth)
    for at, worths in _games(trees, background):
        for tree, shares in zip(at, weights @ worths, strict=True):
            factors = trees.splits[tree, :, 0].tolist()
            for (i, j), share in zip(players, shares, strict=True):
                if factors.index(factors[i]) == i and factors.index(factors[j]) == j:
                    first, second = sorted((factors[i], factors[j]))
                    found.setdefault((first, second), {})[tree] = share
    return {pair: (np.array(list(by)), np.array(list(by.values()))) for pair, by in found.items()}
