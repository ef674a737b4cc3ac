"""The working columns that rows carry while a book is prepared, and the keys that tie them to a policy."""

from __future__ import annotations

from collections.abc import Iterable

import polars as pl

from ratesmith.data.prepare.columns import TypedColumns

PLACE = "_line"  # Int64: the row's line or row number in its source, if that is known
POLICY = "_policy"  # String: the policy id, for messages and for the prepared book's keys
JOIN = "_join"  # String: the key columns as one value; null, so matching nothing, if all are empty
OUTCOME = "_outcome"  # String: the step of the reconciliation that leaves the row out, if one does
INDEX = "_index"  # UInt32: a policy row's position in its batch; on a claim, that of the row it falls on

START = "_start"  # Date: a term's first day
END = "_end"  # Date: its last
REVERSAL = "_reversal"  # Boolean: whether the exposure is negative, and the row is otherwise sound

CLAIM = "_claim"  # String: the claim's reference
AMOUNT = "_amount"  # Float64
AS_AT = "_as_at"  # Date: of a transaction or a valuation
LOSS_DATE = "_loss_date"  # Date

PERIL = "_peril"  # String: the peril that a row of the claims table falls in, if the book has perils

OUTCOMES = pl.col(r"^_(claims|incurred)(_of_.+)?$")  # a row's count and cost, and each peril's
WANTED = pl.col(OUTCOME).is_null()
_BETWEEN_KEYS = "\x1f"


def join_key(columns: TypedColumns, names: Iterable[str]) -> pl.Series:
    """The key columns as one text value. Each is spelled as a category, so that 1552.0 matches 1552."""
    parts = [columns.category(name) for name in names]
    known = pl.any_horizontal(part.is_not_null() for part in parts)
    joined = pl.concat_str([part.fill_null("") for part in parts], separator=_BETWEEN_KEYS)
    return pl.select(pl.when(known).then(joined)).to_series()


def loosely(key: pl.Expr) -> pl.Expr:
    """A key without what exports and spreadsheets change: case, spaces, punctuation and leading zeros.

    >>> pl.select(loosely(pl.lit(pl.Series(["07000", "Pol-0012 a", "000"])))).to_series().to_list()
    ['7000', 'pol12a', '0']
    """
    unpadded = key.str.to_lowercase().str.replace_all(r"(^|[^0-9])0+([0-9])", "${1}${2}")
    return unpadded.str.replace_all(rf"[^\p{{L}}\p{{N}}{_BETWEEN_KEYS}]", "")


def readable(key: pl.Expr) -> pl.Expr:
    return key.str.replace_all(_BETWEEN_KEYS, " ", literal=True)
