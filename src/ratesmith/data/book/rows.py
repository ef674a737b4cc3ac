"""The prepared book: its columns, and the two ways in which the method may touch its rows.

A prepared book has the columns named here, then each factor under its own name (Float64 with no NaN
or infinity if numeric, else String; nulls allowed) and each protected column (String).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl

from ratesmith.progress import working

T = TypeVar("T")

KEY = "_key"  # Int64: a stable hash, shared by one policy's rows; with no policy id, unique to the row
PERIOD = "_period"  # Int64; 0 throughout when the book has no period column
EXPOSURE = "_exposure"  # Float64, above 0
CLAIMS = "_claims"  # Float64, a whole number of 0 or more. In a book with no counts, 1 where there is a cost
INCURRED = "_incurred"  # Float64, never null, net of recoveries; only where severity is modelled
AMOUNTS = "_amounts"  # List(Float64), each claim's cost, sorted, never null; only with a claims table
UNVALUED = "_unvalued"  # Float64: the claims whose cost is not known; only if they are to cost the average
INCUMBENT = {"frequency": "_incumbent_frequency", "severity": "_incumbent_severity"}  # Float64, if named

# The models never see the rest.
TERM = ("_start", "_end")  # Date: the row's first and last day on cover, if it has a term
WRITTEN = "_written"  # Date: the first day of the whole term, which may have been cut into several rows
CHARGED = "_charged"  # Float64: the premium for a unit of exposure, if the config names it
SIZE = "_size"  # Float64: the units of exposure in a year of the row's policy. Only rows to rate have it
MOVED_ON, LOST_ON, OPENED, MOVED_BY = "_moved_on", "_lost_on", "_opened", "_moved_by"
HISTORY = pl.Schema(
    {
        MOVED_ON: pl.List(pl.Date),
        LOST_ON: pl.List(pl.Date),  # nulls where claims have no date of loss
        OPENED: pl.List(pl.Float64),
        MOVED_BY: pl.List(pl.Float64),
    }
)
"""For each movement in a row's claims: its date, the loss's, and the changes in their number and cost."""

BATCH_ROWS = 250_000  # enough to keep NumPy busy
BATCH_CELLS = 3_000_000  # keeps a worker under 700 MB: see benchmarks/workers.py. Serverless allows 1 GB

Sums = dict[Any, Any]
"""Summaries of a batch, under any key. Each is an array or a Largest, and batches combine by addition."""


@dataclass(frozen=True)
class Largest:
    """A summary that keeps the larger value when batches combine. A NaN survives, for a gate to see."""

    value: float

    def __add__(self, other: Largest) -> Largest:
        return Largest(float(np.maximum(self.value, other.value)))


def of_peril(column: str, peril: str) -> str:
    """The column that holds one peril's part of another. In a book that names no peril, the same column."""
    return f"{column}_of_{peril}" if peril else column


def batch_rows(columns: int) -> int:
    """The most rows in a batch that has this many columns.

    >>> batch_rows(10), batch_rows(200)
    (250000, 15000)
    """
    return max(1, min(BATCH_ROWS, BATCH_CELLS // max(columns, 1)))


def coordinates(factor: str) -> tuple[str, str]:
    """The Float64 columns that hold the latitude and longitude of a factor that has a `location`."""
    return f"_latitude_{factor}", f"_longitude_{factor}"


def quoted(factor: str) -> str:
    """The column that keeps a zoned factor's own values, in rows where it is encoded out of fold."""
    return f"_quoted_{factor}"


def as_quoted(rows: pl.DataFrame) -> pl.DataFrame:
    """`rows` with any out-of-fold encoding replaced by the factors' own values."""
    kept = {quoted(name): name for name in rows.columns if quoted(name) in rows.columns}
    return rows.drop(kept.values()).rename(kept)


def combine(parts: Iterable[Sums]) -> Sums:
    """Merge the summaries of batches."""
    merged: Sums = {}
    for part in parts:
        for key, value in part.items():
            merged[key] = merged[key] + value if key in merged else value
    return merged


class Book(Protocol):
    """Prepared rows, in memory or in Spark. A function passed in must pickle, and work on any batch."""

    def total(self, summarise: Callable[[pl.DataFrame], Sums]) -> Sums:
        """Summarise each non-empty batch and combine the results."""

    def collect(self, keep: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        """Gather what `keep` leaves of each batch, in no set order. The caller bounds the size."""


@dataclass(frozen=True)
class LocalBook:
    """A book held in memory."""

    rows: pl.DataFrame

    def _each_batch(self, work: Callable[[pl.DataFrame], T]) -> Iterator[T]:
        with working("A pass over the book", self.rows.height) as advance:
            for batch in self.rows.iter_slices(batch_rows(self.rows.width)):
                yield work(batch)
                advance(batch.height)

    def total(self, summarise: Callable[[pl.DataFrame], Sums]) -> Sums:
        return combine(self._each_batch(summarise))

    def collect(self, keep: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(self._each_batch(keep))
