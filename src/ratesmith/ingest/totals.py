"""Recognise the rows of a report that are totals, and not policies or claims.

A cover or a broker may well be called Total. So a row is a total only if its amounts are the sum of others.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ratesmith.book.values import as_number

_WORD = r"(?:grand |sub[- ]?)?(?:total[es]?|totaal|totaux|sum|summe|suma|somme|(?:ins)?gesamt\w*|razem)"
TOTAL = rf"(?i)^\s*(?:{_WORD}(?:[\s:].*)?|.*\stotal:?\s*)$"
# These three are judgements. A printed total is rounded, and a few rows can add up to another by chance.
_ROUNDING = 0.002
_FEWEST_IN_A_NAMED_TOTAL = 2
_FEWEST_IN_AN_UNNAMED_TOTAL = 5


class TotalsRows(NamedTuple):
    """The positions of the totals, and of any row that looks like one but does not add up."""

    found: list[int]
    doubtful: list[int]


def _says_total(column: pl.Series) -> np.ndarray:
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return np.zeros(len(column), bool)
    return column.cast(pl.String).str.contains(TOTAL).fill_null(False).to_numpy()


def _rows_summed(amounts: np.ndarray, own: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """For the rows at the positions `own`, how many `ordinary` rows each is the sum of: 0 if of none.

    A total may add up the whole table, or the rows as far as the next total above or below it. That is the
    next of any kind for a subtotal, and the next in `own` for a total of subtotals.
    """
    counted = np.where(ordinary[:, None], np.nan_to_num(amounts), 0)
    running = np.vstack([np.zeros(amounts.shape[1]), counted.cumsum(axis=0)])
    non_zero = np.concatenate([[0], counted.any(axis=1).cumsum()])
    end = len(amounts)
    spans = [(np.zeros_like(own), np.full_like(own, end))]
    for stops in (np.flatnonzero(~ordinary), own):
        fenced, at = np.concatenate([[0], stops, [end]]), np.searchsorted(stops, own)
        spans += [(fenced[at], own), (own, fenced[at + 2])]
    stated, summed = amounts[own], np.zeros(len(own), int)
    for first, last in spans:
        sums = running[last] - running[first]
        agree = (np.abs(stated - sums) <= _ROUNDING * np.abs(sums) + 1e-9) | np.isnan(stated)
        adds_up = agree.all(axis=1) & np.nan_to_num(stated).any(axis=1)
        summed = np.maximum(summed, adds_up * (non_zero[last] - non_zero[first]))
    return summed


def _readings(amounts: Sequence[pl.Series]) -> list[np.ndarray]:
    """The amounts as numbers, under whichever decimal mark reads more of them, or under both."""
    marks = ("point", "comma")
    both = [np.column_stack([as_number(amount, mark).to_numpy() for amount in amounts]) for mark in marks]
    most = max(np.isfinite(numbers).sum() for numbers in both)
    return [
        np.where(np.isfinite(numbers), numbers, np.nan)
        for numbers in both
        if np.isfinite(numbers).sum() == most
    ]


def _any(flags: Iterable[np.ndarray], height: int) -> np.ndarray:
    return np.logical_or.reduce([np.zeros(height, bool), *flags])


def find_totals(
    first: pl.Series, amounts: Sequence[pl.Series], used: Sequence[pl.Series], identifier: pl.Series | None
) -> TotalsRows:
    """Find the totals and subtotals.

    `first` is the table's first column, `used` are those that the config reads, and `amounts` are those of
    them that a total would add up. A row that has an `identifier`, which is a policy's, is never a total.
    """
    height = len(first)
    real = np.zeros(height, bool)
    if identifier is not None:
        real = identifier.is_not_null().to_numpy() & ~_says_total(identifier)
    words = [(column, _says_total(column) & ~real) for column in (first, *used)]
    worded = _any((rows for _, rows in words), height)
    at_an_end = np.isin(np.arange(height), [0, height - 1]) & ~real
    incomplete = at_an_end & _any((column.is_null().to_numpy() for column in used), height)
    if not amounts or not (worded | incomplete).any():
        return TotalsRows([], [])
    found, largest = np.zeros(height, bool), np.zeros(height, bool)
    for numbers in _readings(amounts):
        size = np.nan_to_num(numbers[:, 0])
        largest |= size > _FEWEST_IN_A_NAMED_TOTAL * size[~worded].max(initial=0)
        for column, rows in words:
            if len(own := np.flatnonzero(rows)):
                summed = _rows_summed(numbers, own, ~worded & ~found)
                # Every row with the same words must add up, or it is a cover and some add up by chance.
                label = column.gather(own).cast(pl.String).to_numpy()
                failed = np.isin(label, label[summed == 0])
                if (summed[~failed] >= _FEWEST_IN_A_NAMED_TOTAL).any():
                    found[own[~failed]] = True
        # A grand total may have no label, or add up the policies of a cover called Total too.
        for end in np.flatnonzero((worded | incomplete) & at_an_end & ~found)[::-1]:
            rest = np.flatnonzero(~found)
            (summed,) = _rows_summed(numbers[rest], np.flatnonzero(rest == end), rest != end)
            found[end] = summed >= (_FEWEST_IN_A_NAMED_TOTAL if worded[end] else _FEWEST_IN_AN_UNNAMED_TOTAL)
    doubtful = worded & incomplete & largest & ~found & ~worded.all()
    return TotalsRows(np.flatnonzero(found).tolist(), np.flatnonzero(doubtful).tolist())
