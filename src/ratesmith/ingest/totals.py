"""Recognise the rows of a report that are totals, and not policies or claims.

A cover or a broker may well be called Total, so the word alone is never enough.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

from ratesmith.book.values import as_number

_WORD = r"(?:grand |sub[- ]?)?(?:total[es]?|totaal|totaux|sum|summe|suma|somme|(?:ins)?gesamt\w*|razem)"
TOTAL = rf"(?i)^\s*(?:{_WORD}(?:[\s:].*)?|.*\stotal:?\s*)$"
# These three are judgements. A printed total is rounded, and a few rows can add up to another by chance.
_ROUNDING = 0.002
_FEWEST_IN_A_NAMED_TOTAL = 2
_FEWEST_IN_AN_UNNAMED_TOTAL = 5


def _add_up(amount: pl.Series | None, candidates: pl.Series, totals: pl.Series, fewest: int) -> bool:
    """Whether the candidates' amounts add up to the other rows', with `fewest` non-zero rows to each."""
    if amount is None or not candidates.any():
        return False
    for decimal in ("point", "comma"):
        numbers = as_number(amount, decimal)
        rest = numbers.filter(~candidates & ~totals & (numbers != 0))
        gap = abs(float(numbers.filter(candidates).sum()) - float(rest.sum()))
        if len(rest) >= fewest * candidates.sum() and gap <= _ROUNDING * abs(float(rest.sum())):
            return True
    return False


def find_totals(
    first: pl.Series, amount: pl.Series | None, numbers: Sequence[pl.Series], labels: Sequence[pl.Series]
) -> list[int]:
    """The positions of totals and subtotals.

    `first` is the first column, and `amount` one that a total would add up. `numbers` are the columns that
    are used as numbers or dates, and `labels` those used as identifiers, periods or categories.
    """
    position = pl.int_range(len(first), eager=True)

    def any_of(flags: Iterable[pl.Series]) -> pl.Series:
        return pl.select(pl.any_horizontal(position < 0, *flags)).to_series()

    def says_total(column: pl.Series) -> pl.Series:
        wordy = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        return column.cast(pl.String).str.contains(TOTAL).fill_null(False) if wordy else position < 0

    totals = any_of(map(says_total, numbers))
    blanks = [column.is_null() for column in (*labels, *numbers) if column.null_count()]
    words = [says_total(column) for column in labels]
    unlabelled = ~any_of(label.is_not_null() & ~word for label, word in zip(labels, words, strict=True))
    for worded in (*words, says_total(first)):
        if not worded.any():
            continue
        # Blank where every policy has a value, on every row that has the word.
        gaps = any_of(blank for blank in blanks if not (blank & ~worded & ~totals).any())
        if gaps.filter(worded).all():
            totals |= worded
        last = worded & (position == len(first) - 1)
        for candidates in (last, worded & ~last, worded):
            if _add_up(amount, candidates & ~totals, totals | worded, _FEWEST_IN_A_NAMED_TOTAL):
                totals |= candidates
        totals |= worded & unlabelled & any_of(blanks) & (len(labels) > 1)
    for end in (len(first) - 1, 0):
        unworded = (position == end) & any_of(blanks) & ~totals
        if _add_up(amount, unworded, totals, _FEWEST_IN_AN_UNNAMED_TOTAL):
            totals |= unworded
    return totals.arg_true().to_list()
