"""The prepared book: its columns, and the two ways in which the method may touch its rows.

A prepared book has the columns named here, then each factor under its own name (Float64 with no NaN
or infinity if numeric, else String; nulls allowed) and each protected column (String).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl

KEY = "_key"  # Int64: a stable hash, shared by one policy's rows; with no policy id, unique to the row
PERIOD = "_period"  # Int64; 0 throughout when the book has no period column
EXPOSURE = "_exposure"  # Float64, above 0
CLAIMS = "_claims"  # Float64, a whole number of 0 or more
INCURRED = "_incurred"  # Float64, never null, net of recoveries; only where severity is modelled
AMOUNTS = "_amounts"  # List(Float64), each claim's cost, sorted, never null; only with a claims table
INCUMBENT = {"frequency": "_incumbent_frequency", "severity": "_incumbent_severity"}  # Float64, if named

BATCH_ROWS = 250_000

Totals = dict[str, np.ndarray]
"""Summaries of a batch. Batches combine by addition, or by maximum where the name starts with `max:`."""


def combine(parts: Iterable[Totals]) -> Totals:
    """Merge the summaries of batches. A NaN survives, so that a gate sees it."""
    merged: Totals = {}
    for part in parts:
        for name, value in part.items():
            merge = np.maximum if name.startswith("max:") else np.add
            merged[name] = merge(merged[name], value) if name in merged else np.asarray(value)
    return merged


class Book(Protocol):
    """Prepared rows, wherever they live. Functions passed in must pickle, and may meet any batching."""

    def total(self, summarise: Callable[[pl.DataFrame], Totals]) -> Totals:
        """Summarise each non-empty batch and combine the results."""

    def collect(self, keep: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        """Gather what `keep` leaves of each batch, in no set order. The caller bounds the size."""


@dataclass(frozen=True)
class LocalBook:
    """A book held in memory."""

    rows: pl.DataFrame

    def _batches(self) -> Iterator[pl.DataFrame]:
        return self.rows.iter_slices(BATCH_ROWS)

    def total(self, summarise: Callable[[pl.DataFrame], Totals]) -> Totals:
        return combine(map(summarise, self._batches()))

    def collect(self, keep: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(map(keep, self._batches()))
