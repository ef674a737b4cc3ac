"""Whether one column is a function of another."""

from __future__ import annotations

import polars as pl

# These are judgements.
_FEWEST_REPEATS = 100  # rows that repeat a value of the source; a unique column decides every other
_SAME_ORDER = 0.99  # a rank correlation that only rounding keeps from 1
_FEWEST_ROWS = 200  # in fewer, as in a small table of cells, columns line up by design or by chance
_GLANCE_ROWS, _OTHER_ORDER = 20_000, 0.5  # in this many, a rank correlation of 0.99 could not fall so low


def _same_order(rows: pl.DataFrame) -> float:
    if not all(dtype.is_numeric() for dtype in rows.dtypes):
        return 0.0
    return float(abs(rows.select(pl.corr("column", "source", method="spearman")).item()))


def _plainly_apart(sample: pl.DataFrame) -> bool:
    """Whether a sample is enough to show that `source` does not decide `column`, without ranking a book."""
    return sample.n_unique() > sample["source"].n_unique() and _same_order(sample) < _OTHER_ORDER


def follows(column: pl.Series, source: pl.Series) -> bool:
    """Whether `source` decides `column`: each of its values has one of the other's, or both rank alike.

    >>> years = pl.Series([0.25, 0.5, 1.0] * 100)
    >>> follows(years.log(), years), follows(years < 1, years), follows(years.sort(), years)
    (True, True, False)
    """
    rows = pl.DataFrame({"column": column, "source": source}).drop_nulls()
    if rows.height > _GLANCE_ROWS and _plainly_apart(rows.sample(_GLANCE_ROWS, seed=0)):
        return False
    values = rows["source"].n_unique()
    if rows.height < _FEWEST_ROWS or values < 2 or rows["column"].n_unique() < 2:
        return False
    if rows.height - values >= _FEWEST_REPEATS and rows.n_unique() == values:
        return True
    return _same_order(rows) >= _SAME_ORDER
