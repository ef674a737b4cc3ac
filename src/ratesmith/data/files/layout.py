"""The rows of a report that are not data: find its header, and recognise its totals.

A cover or a broker may well be called Total. So a row is a total only if its amounts are the sum of others.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ratesmith.config.section import fold_name
from ratesmith.data.prepare.values import as_number
from ratesmith.errors import DataError

ROWS_SEARCHED = 100  # a judgement: far more than any title block above a table
# A judgement: a header may leave a few columns unnamed, while a title fills only a cell or two.
_NEARLY_FULL = 0.8

_WORD = r"(?:grand |sub[- ]?)?(?:total[es]?|totaal|totaux|sum|summe|suma|somme|(?:ins)?gesamt\w*|razem)"
TOTAL = rf"(?i)^\s*(?:{_WORD}(?:[\s:].*)?|.*\stotal:?\s*)$"
# These three are judgements. A printed total is rounded, and a few rows can add up to another by chance.
_ROUNDING = 0.002
_FEWEST_IN_A_NAMED_TOTAL = 2
_FEWEST_IN_AN_UNNAMED_TOTAL = 5


class Header(NamedTuple):
    """A row that may be the header.

    `merit` is the number of wanted names in it, then the number of filled cells. The separator or the sheet
    whose header has most merit is the one that is read.
    """

    merit: tuple[int, int]
    position: int


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> Header:
    """The row that holds the most of the `wanted` names. Failing any, the first that is nearly full."""
    names = {fold_name(name) for name in wanted}
    cells = [[fold_name(cell) for cell in row if cell and cell.strip()] for row in rows]
    merits = [(len(names.intersection(row)), len(row)) for row in cells]
    best = max(merits, default=(0, 0))
    if best[0]:
        return Header(best, merits.index(best))
    widths = sorted(width for _, width in merits if width)
    usual = widths[len(widths) // 2] if widths else 0
    # pandas and R leave the column of row numbers unnamed.
    unnamed = [len(row) > 2 and not (row[0] or "").strip() for row in rows]
    full = (i for i, (_, width) in enumerate(merits) if width and width + unnamed[i] >= _NEARLY_FULL * usual)
    return Header((0, usual), next(full, 0))


def column_names(header: Sequence[str | None], wanted: Collection[str], file: str) -> list[str]:
    """A distinct name for each column. Two of one name are refused only if that name is wanted."""
    needed = {fold_name(name) for name in wanted}
    names: dict[str, None] = {}
    for number, cell in enumerate(header, 1):
        name = (cell or "").strip() or f"column {number}"
        if name in names and fold_name(name) in needed:
            raise DataError(
                f"{file} has two columns named {name!r}. Rename or remove the one that is not meant."
            )
        while name in names:
            name += f" {number}"
        names[name] = None
    return list(names)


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
