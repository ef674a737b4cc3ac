"""The working columns that rows carry while a book is prepared, and the keys that tie them to a policy."""

from __future__ import annotations

import polars as pl

from ratesmith.data.book.rows import CLAIMS, INCURRED, TERM

PLACE = "_line"  # Int64: the row's line or row number in its source, if that is known
POLICY = "_policy"  # String: the policy id, for messages and for the prepared book's keys
JOIN = "_join"  # String: the key columns as one value; null, so matching nothing, if all are empty
OUTCOME = "_outcome"  # String: the step of the reconciliation that leaves the row out, if one does
FAULTS = "_faults"  # String: all that is wrong with a row, null if nothing is
INDEX = "_index"  # UInt32: a policy row's position in its batch; on a claim, that of the row it falls on

START, END = TERM  # Date: a term's first day, and its last
REVERSAL = "_reversal"  # Boolean: whether the exposure is negative, and the row is otherwise sound

CLAIM = "_claim"  # String: the claim's reference
AMOUNT = "_amount"  # Float64
AS_AT = "_as_at"  # Date: of a transaction or a valuation
LOSS_DATE = "_loss_date"  # Date

PERIL = "_peril"  # String: the peril that a row of the claims table falls in, if the book has perils

OUTCOMES = pl.col(r"^_(claims|incurred)(_of_.+)?$")  # a row's count and cost, and each peril's
WANTED = pl.col(OUTCOME).is_null()
SOUND = WANTED & pl.col(FAULTS).is_null()
CLAIMED = (pl.col(CLAIMS).fill_null(0) != 0) | (pl.col(INCURRED) != 0)
BETWEEN_KEYS = "\x1f"


def loosely(key: pl.Expr) -> pl.Expr:
    """A key without what exports and spreadsheets change: case, spaces, punctuation and leading zeros.

    >>> pl.select(loosely(pl.lit(pl.Series(["07000", "Pol-0012 a", "000"])))).to_series().to_list()
    ['7000', 'pol12a', '0']
    """
    unpadded = key.str.to_lowercase().str.replace_all(r"(^|[^0-9])0+([0-9])", "${1}${2}")
    return unpadded.str.replace_all(rf"[^\p{{L}}\p{{N}}{BETWEEN_KEYS}]", "")


def leave_out(rows: pl.DataFrame, where: pl.Expr, step: str) -> pl.DataFrame:
    """`rows`, with `step` as the OUTCOME of those that `where` picks and that have none yet."""
    return rows.with_columns(pl.coalesce(OUTCOME, pl.when(where).then(pl.lit(step))).alias(OUTCOME))
