"""Whether one column is a function of another."""

from __future__ import annotations

import polars as pl

# These are judgements.
_FEWEST_REPEATS = 100  # rows that repeat a value of the source; a unique column decides every other
_SAME_ORDER = 0.99  # a rank correlation that only rounding keeps from 1
_FEWEST_ROWS = 200  # in fewer, as in a small table of cells, columns line up by design or by chance


def follows(column: pl.Series, source: pl.Series) -> bool:
    """Whether `source` decides `column`: each of its values has one of the other's, or both rank alike.

    >>> years = pl.Series([0.25, 0.5, 1.0] * 100)
    >>> follows(years.log(), years), follows(years < 1, years), follows(years.sort(), years)
    (True, True, False)
    """
    rows = pl.DataFrame({"column": column, "source": source}).drop_nulls()
    values = rows["source"].n_unique()
    if rows.height < _FEWEST_ROWS or values < 2 or rows["column"].n_unique() < 2:
        return False
    if rows.height - values >= _FEWEST_REPEATS and rows.n_unique() == values:
        return True
    if not (column.dtype.is_numeric() and source.dtype.is_numeric()):
        return False
    return bool(abs(rows.select(pl.corr("column", "source", method="spearman")).item()) >= _SAME_ORDER)
