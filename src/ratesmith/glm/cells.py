"""Rows merged into cells, and their log-likelihood in the levels of a log-link model's tables.

A row touches one level of each term, so X'WX is a set of two-way sums and no design matrix is built.
Vectors here are in level space: the intercept, then every level of every term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numba import njit
from scipy import sparse

from ratesmith.data.book.experience import POISSON, Experience
from ratesmith.data.book.levels import Levels
from ratesmith.model_id import Measure

Term = tuple[Levels, ...]
Pair = tuple[str, str]

LOWEST_SHARE = 0.5  # of the book's rate. A judgement: recoveries that take more than half are not relied on
LARGEST_LOG = 200  # its exponential can still be squared without overflow


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, free of the GIL. The result is cached if any folder can be written to."""
    try:
        return njit(cache=True, nogil=True)(function)
    except RuntimeError:  # a read-only install with no home folder, as an executor may have
        return njit(nogil=True)(function)


@kernel
def _gram(codes: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    gram = np.zeros((starts[-1], starts[-1]))
    for a in range(len(codes)):
        own, rows = codes[a], gram[starts[a] : starts[a + 1]]
        # Three terms at a time, so that the processor need not wait for one sum before it starts the next.
        for b in range(0, a - 1, 3):
            first, second, third = codes[b], codes[b + 1], codes[b + 2]
            i, j, k = np.uint64(starts[b]), np.uint64(starts[b + 1]), np.uint64(starts[b + 2])
            for cell in range(len(values)):
                row, value = own[cell], values[cell]
                rows[row, i + first[cell]] += value
                rows[row, j + second[cell]] += value
                rows[row, k + third[cell]] += value
        for b in range(a + 1 - (a + 1) % 3, a + 1):
            first, i = codes[b], np.uint64(starts[b])
            for cell in range(len(values)):
                rows[own[cell], i + first[cell]] += values[cell]
    for row in range(len(gram)):
        for column in range(row):
            gram[column, row] = gram[row, column]
    return gram


@kernel
def _sums(codes: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(starts[-1])
    for cell in range(len(values)):
        for term in range(len(codes)):
            sums[np.uint64(starts[term] + codes[term, cell])] += values[cell]
    return sums


@kernel
def _logs(codes: np.ndarray, starts: np.ndarray, effects: np.ndarray) -> np.ndarray:
    logs = np.zeros(codes.shape[1])
    for term in range(len(codes)):
        own, table = codes[term], effects[starts[term] :]
        for cell in range(len(logs)):
            logs[cell] += table[own[cell]]
    return logs


def shape_of(term: Term) -> tuple[int, ...]:
    return tuple(len(axis) for axis in term)


def _size(term: Term) -> int:
    return int(np.prod(shape_of(term)))


def term_codes(term: Term, rows: pl.DataFrame) -> np.ndarray:
    """Each row's place in the term's flattened table."""
    positions = [axis.locate(rows[axis.factor]) for axis in term]
    return positions[0] if len(term) == 1 else np.ravel_multi_index(positions, shape_of(term))


def identical_rows(columns: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each set of identical rows, and the number of each row's set."""
    numbered = columns.rename({name: f"c{i}" for i, name in enumerate(columns.columns)}).with_row_index()
    first = numbered.select(pl.col("index").first().over(numbered.columns[1:])).to_series().to_numpy()
    leads = first == np.arange(len(first))
    return np.flatnonzero(leads), (np.cumsum(leads) - 1)[first]


def _packed(codes: np.ndarray, sizes: Sequence[int]) -> pl.DataFrame:
    """Each row's codes as the digits of as few 64-bit numbers as will hold them, which are quick to match."""
    numbers, room = [], 0
    for digits, size in zip(codes, sizes, strict=True):
        if size > room:
            numbers.append(np.zeros(len(digits), np.uint64))
            room = 2**64
        numbers[-1] *= np.uint64(size)
        numbers[-1] += digits
        room //= size
    return pl.DataFrame({str(i): number for i, number in enumerate(numbers)})


def minimum_bias(rows: pl.DataFrame, actual: np.ndarray, expected: np.ndarray) -> Experience:
    """An experience whose fit multiplies `expected` until each level has its `actual` total."""
    return Experience("the totals by level", Measure.FREQUENCY, POISSON, rows, actual, expected, actual)


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows merged where they share every level, which changes no Poisson, Gamma or Tweedie estimate."""

    terms: Sequence[Term]
    codes: np.ndarray  # terms, with the intercept first, by cells
    of_row: np.ndarray
    power: float
    actual: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], data: Experience) -> Cells:
        dtype = np.uint16 if max(map(_size, terms), default=0) <= 2**16 else np.uint32
        codes = np.zeros((len(terms) + 1, data.rows.height), dtype)
        for i, term in enumerate(terms):
            codes[i + 1] = term_codes(term, data.rows)
        leads, of_row = identical_rows(_packed(codes, [1, *map(_size, terms)]))
        codes = np.ascontiguousarray(codes[:, leads])
        return cls(terms, codes, of_row, data.power, np.empty(0), np.empty(0)).holding(data)

    def holding(self, data: Experience) -> Cells:
        """The same cells with other outcomes for the same rows."""
        actual, weight = np.bincount(self.of_row, data.actual), np.bincount(self.of_row, data.weight)
        return replace(self, power=data.power, actual=actual, weight=weight)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, 1, *map(_size, self.terms)])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def place(self, term: int) -> slice:
        """Where a term's levels lie in level space."""
        return slice(self.starts[term + 1], self.starts[term + 2])

    def sums(self, values: np.ndarray) -> np.ndarray:
        return _sums(self.codes, self.starts, values)

    def gram(self, values: np.ndarray, terms: int | None = None) -> np.ndarray:
        """The sum of `values` over the cells that each two levels share, for all terms or the first few."""
        count = 1 + (len(self.terms) if terms is None else terms)
        return _gram(self.codes[:count], self.starts[: count + 1], values)

    def crossed(self, values: np.ndarray, term: int, other: int) -> sparse.csr_array:
        """The same sums, for the levels of one term against those of another. Term -1 is the intercept."""
        sizes = np.diff(self.starts)
        at = self.codes[term + 1], self.codes[other + 1]
        return sparse.csr_array((values, at), shape=(sizes[term + 1], sizes[other + 1]))

    def shared(self, values: np.ndarray, terms: int, other: int) -> sparse.csr_array:
        """The same sums, for the intercept and the first few terms against one other."""
        return sparse.vstack([self.crossed(values, term, other) for term in range(-1, terms)], format="csr")

    def logs(self, effects: np.ndarray) -> np.ndarray:
        """Each cell's log rate."""
        return _logs(self.codes, self.starts, effects)

    def rates(self, effects: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.logs(effects), -LARGEST_LOG, LARGEST_LOG))

    @cached_property
    def _refunds(self) -> tuple[np.ndarray, float] | None:
        """Each cell's negative outcome, which only recoveries have, and the rate below which its pull fades.

        A negative outcome would otherwise pull its rate down without end, since no rate can reach it.
        """
        floor = LOWEST_SHARE * self.actual.sum() / self.weight.sum()
        return (np.maximum(-self.actual, 0), floor) if (self.actual < 0).any() else None

    def information(self, rates: np.ndarray) -> np.ndarray:
        information = self.weight * rates ** (2 - self.power)
        if self._refunds:
            refunds, floor = self._refunds
            information += refunds * rates / floor * (rates < floor)
        return information

    def score(self, rates: np.ndarray) -> np.ndarray:
        score = (self.actual - self.weight * rates) * rates ** (1 - self.power)
        if self._refunds:
            refunds, floor = self._refunds
            score += refunds * np.maximum(1 - rates / floor, 0)
        return score
