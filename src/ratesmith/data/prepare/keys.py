"""Stable keys for rows. Splits and samples are drawn from them, so they decide which rows a model sees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from ratesmith.data.book.rows import KEY

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import Cipher, modes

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


def encrypt_keys(rows: pl.DataFrame, secret: str) -> pl.DataFrame:
    """`rows` as a snapshot stores them. Anyone can hash a guessed id, but cannot match it to these keys."""
    import pyarrow as pa

    blocks = np.zeros((rows.height, 2), np.int64)
    blocks[:, 0] = rows[KEY].to_numpy()
    encrypted = _cipher(secret).encryptor().update(blocks.tobytes())
    keys = pa.FixedSizeBinaryArray.from_buffers(pa.binary(16), rows.height, [None, pa.py_buffer(encrypted)])
    return rows.with_columns(pl.Series(KEY, keys))


def decrypt_keys(rows: pl.DataFrame, secret: str) -> pl.DataFrame:
    """A snapshot's rows with the keys that they had, so that no split depends on the secret."""
    blocks = rows[KEY].bin.reinterpret(dtype=pl.Array(pl.Int64, 2)).to_numpy()
    decrypted = _cipher(secret).decryptor().update(blocks.tobytes())
    return rows.with_columns(pl.Series(KEY, np.frombuffer(decrypted, np.int64)[::2]))


def _cipher(secret: str) -> Cipher[modes.ECB]:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    # Each key is one block, and equal keys must stay equal, which is what this mode is for.
    return Cipher(algorithms.AES(bytes.fromhex(secret)), modes.ECB())


def anonymous_order(rows: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """An order for the rows, and keys for them in that order, which owe nothing to the policies' ids.

    Policies are ordered by their contents and numbered. The rows of one policy still share a key.
    """
    contents = rows.select(KEY, row=rows.drop(KEY).hash_rows()).with_row_index()
    ordered = contents.sort(pl.col("row").sum().over(KEY), KEY, "row")
    return ordered["index"], ordered[KEY].rle_id().cast(pl.Int64)
