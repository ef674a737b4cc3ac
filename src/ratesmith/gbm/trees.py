"""Symmetric trees read out of CatBoost, and a threaded kernel that adds up their leaves' shares."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl
from catboost import CatBoost, Pool

from ratesmith.data.book.levels import Categories
from ratesmith.gbm.booster import as_json, make_pool
from ratesmith.glm.cells import kernel

MAX_DEPTH = 8  # a leaf's number fits a byte
_ROWS = 1024  # a block of leaf numbers, and the sums that it adds to, stay in cache
_CHUNK = 32 * _ROWS  # one thread's work
_NEVER = np.iinfo(np.uint16).max

T = TypeVar("T")


@kernel
def _find_leaves(bins: np.ndarray, splits: np.ndarray, first: int, count: int, leaves: np.ndarray) -> None:
    leaves[:] = 0
    for level in range(len(splits)):
        column = bins[splits[level, 0], first : first + count]
        low, high, bit = splits[level, 1], splits[level, 2], np.uint8(1 << level)
        for row in range(count):
            leaves[row] |= bit * np.uint8((column[row] >= low) & (column[row] <= high))


@kernel
def _add_shares(
    bins: np.ndarray, splits: np.ndarray, shares: np.ndarray, owners: np.ndarray, start: int, out: np.ndarray
) -> None:
    leaves = np.empty(_ROWS, np.uint8)
    for first in range(start, min(start + _CHUNK, out.shape[1]), _ROWS):
        count = min(_ROWS, out.shape[1] - first)
        for tree in range(len(splits)):
            _find_leaves(bins, splits[tree], first, count, leaves)
            for part in range(shares.shape[1]):
                table, sums = shares[tree, part], out[owners[tree, part], first : first + count]
                for row in range(count):
                    sums[row] += table[leaves[row]]


@kernel
def _weigh_leaves(bins: np.ndarray, splits: np.ndarray, start: int, weight: np.ndarray) -> np.ndarray:
    totals, leaves = np.zeros((len(splits), 1 << splits.shape[1])), np.empty(len(weight), np.uint8)
    for tree in range(len(splits)):
        _find_leaves(bins, splits[tree], start, len(weight), leaves)
        for row in range(len(weight)):
            totals[tree, leaves[row]] += weight[row]
    return totals


def _in_threads(work: Callable[[int], T], items: range) -> list[T]:
    if len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(work, items))


@dataclass(frozen=True, eq=False)
class Trees:
    """An ensemble padded to one depth. A split sets its bit of the leaf number if low <= bin <= high."""

    binning: Sequence[Categories | tuple[np.ndarray, bool]]  # by factor; or (borders, NaN is highest)
    splits: np.ndarray  # trees x depth x (factor, low, high)
    values: np.ndarray  # trees x leaves
    covers: np.ndarray  # trees x leaves: the training weight in each
    bias: float

    @property
    def depth(self) -> int:
        return int(self.splits.shape[1])

    def bins(self, inputs: pl.DataFrame) -> np.ndarray:
        """Factors by rows: each value's bin."""
        bins = np.empty((inputs.width, inputs.height), np.uint16)

        def fill(i: int) -> None:
            rule, column = self.binning[i], inputs.to_series(i)
            if isinstance(rule, Categories):
                bins[i] = rule.locate(column)
            else:
                numbers, (borders, nan_is_highest) = column.to_numpy(), rule
                bins[i] = np.searchsorted(borders, numbers)  # a value on a border goes left
                bins[i, np.isnan(numbers)] = len(borders) if nan_is_highest else 0

        _in_threads(fill, range(inputs.width))
        return bins

    def add_up(self, bins: np.ndarray, shares: np.ndarray, owners: np.ndarray, width: int) -> np.ndarray:
        """Rows by `width` columns: the sum over trees of the shares in each row's leaf.

        `shares` is trees x parts x leaves, and `owners` (trees x parts) gives the column of each part.
        """
        out, owners = np.zeros((width, bins.shape[1])), np.ascontiguousarray(owners, np.uint16)
        starts = range(0, bins.shape[1], _CHUNK)
        _in_threads(lambda start: _add_shares(bins, self.splits, shares, owners, start, out), starts)
        return out.T

    def leaf_weights(self, bins: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Trees by leaves: the weight of the rows that land in each."""
        weight, starts = np.array(weight, float), range(0, len(weight), _CHUNK)
        parts = _in_threads(lambda i: _weigh_leaves(bins, self.splits, i, weight[i : i + _CHUNK]), starts)
        return sum(parts, np.zeros_like(self.values))


def _every_category(inputs: pl.DataFrame) -> Pool:
    """A few rows that hold each category of `inputs`."""
    distinct = [column.unique() if column.dtype == pl.String else column.head(1) for column in inputs]
    height = max(map(len, distinct))
    return make_pool(pl.DataFrame([column.gather(np.arange(height) % len(column)) for column in distinct]))


def read_trees(booster: CatBoost, inputs: pl.DataFrame) -> Trees | None:
    """The model's trees, or None unless all are symmetric, shallow, and split on numbers or one-hots.

    A model keeps only hashes of its categories, so `inputs` must hold every one that it splits on.
    """
    model = as_json(booster, _every_category(inputs))
    trees, info = model.get("oblivious_trees"), model["features_info"]
    if not trees or info.get("ctrs") or info.get("text_features") or info.get("embedding_features"):
        return None
    depth = max(1, *(len(tree["splits"] or ()) for tree in trees))
    if depth > MAX_DEPTH or any(len(t.get("leaf_weights", ())) != len(t["leaf_values"]) for t in trees):
        return None

    spelled = {entry["hash"] % 2**32: entry["value"] for entry in info.get("cat_features_hash") or ()}
    binning: dict[int, Any] = {}
    tests: dict[tuple[str, int, float], tuple[int, int, int]] = {}
    for feature in info.get("float_features") or ():
        flat, borders = feature["flat_feature_index"], feature["borders"] or []
        binning[flat] = np.array(borders, np.float32), feature["nan_value_treatment"] == "AsTrue"
        tests |= {
            ("float", feature["feature_index"], b): (flat, i + 1, _NEVER) for i, b in enumerate(borders)
        }
    for feature in info.get("categorical_features") or ():
        flat, hashes = feature["flat_feature_index"], feature.get("values") or []
        if any(h % 2**32 not in spelled for h in hashes):
            return None
        binning[flat] = levels = replace(
            Categories.of("", [spelled[h % 2**32] for h in hashes]), is_exact=True
        )
        found = levels.locate(pl.Series(levels.groups, dtype=pl.String))
        tests |= {
            ("cat", feature["feature_index"], h): (flat, i, i) for h, i in zip(hashes, found, strict=True)
        }

    splits = np.zeros((len(trees), depth, 3), np.uint16)
    splits[:, :, 1] = _NEVER
    values, covers = np.zeros((2, len(trees), 1 << depth))
    for t, tree in enumerate(trees):
        for level, split in enumerate(tree["splits"] or ()):
            kind, at = ("float", "border") if split["split_type"] == "FloatFeature" else ("cat", "value")
            splits[t, level] = tests[kind, split[f"{kind}_feature_index"], split[at]]
        values[t, : len(tree["leaf_values"])] = tree["leaf_values"]
        covers[t, : len(tree["leaf_values"])] = tree["leaf_weights"]
    scale, bias = booster.get_scale_and_bias()
    return Trees([binning[i] for i in range(len(binning))], splits, values * scale, covers, float(bias))
