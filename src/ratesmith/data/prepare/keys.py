"""Stable keys for rows. Splits and samples are drawn from them, so they decide which rows a model sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ratesmith.data.book.rows import KEY

# 2**64 over the golden ratio, the usual multiplier for mixing hashes. A change would move every split.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ROWS_PER_VALUE = 10  # with this many, it is quicker to hash each distinct value once; the result is the same


def _hash(values: pl.Series) -> np.ndarray:
    # Polars' own hash may change with any release; pandas' does not. Imported here, as scoring needs no keys.
    from pandas.util import hash_array

    if values.dtype != pl.String:
        return hash_array(values.cast(pl.Float64).fill_null(np.inf).to_numpy() + 0.0)
    text = values.fill_null("")
    distinct = text.unique()
    if len(distinct) * _ROWS_PER_VALUE > len(text):
        return hash_array(text.to_numpy(), categorize=False)
    hashes = hash_array(distinct.to_numpy(), categorize=False)
    return hashes[text.cast(pl.Enum(distinct)).to_physical().to_numpy()]


def hash_rows(columns: Sequence[pl.Series]) -> pl.Series:
    """A 62-bit hash of each row's values, which leaves room to number the rows that share one."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        mixed = (mixed * _MIXER) ^ _hash(values)
    return pl.Series(KEY, (mixed >> np.uint64(2)).astype(np.int64))


def number_twins(rows: pl.DataFrame, order: Sequence[str]) -> pl.DataFrame:
    """Make keys unique by adding 0, 1, 2... to those of rows that share one (twins).

    Twins are sorted by the columns in `order`, so the result does not depend on the order of the file.
    """
    twins = rows.select(KEY, *order).with_row_index("_index").filter(pl.col(KEY).is_duplicated())
    if twins.is_empty():
        return rows
    twins = twins.sort(KEY, *order)
    keys = twins[KEY].to_numpy()
    numbers = np.zeros(rows.height, np.int64)
    numbers[twins["_index"].to_numpy()] = np.arange(len(keys)) - np.searchsorted(keys, keys)
    return rows.with_columns(pl.col(KEY) + pl.Series(numbers))
