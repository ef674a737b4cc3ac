"""The claims' history, which a prepared book keeps where its development is to be measured.

It is a table of movements: each change in a claim's cost, or in whether it counts. They are placed on
policy rows as whole claims are, so a claim that was later withdrawn is in the history too.
"""

from __future__ import annotations

import polars as pl

from ratesmith.data.book.rows import LOST_ON, MOVED_BY, MOVED_ON, OPENED, PERIOD
from ratesmith.data.prepare.working_columns import AMOUNT, AS_AT, CLAIM, JOIN, LOSS_DATE, PERIL, WANTED

_CLAIM = (JOIN, CLAIM)
_PART = (JOIN, CLAIM, PERIL)
_DETAILS = (PERIOD, LOSS_DATE)  # which place a claim, and are those of its latest row


def _movements(rows: pl.DataFrame) -> pl.DataFrame:
    """The columns that place each movement, and those of the HISTORY."""
    history = {MOVED_ON: AS_AT, LOST_ON: LOSS_DATE, MOVED_BY: AMOUNT}
    return rows.select(JOIN, PERIL, *_DETAILS, pl.col(OPENED).cast(pl.Float64), **history)


def of_transactions(rows: pl.DataFrame, *, are_claims: bool) -> pl.DataFrame:
    """A movement for each day with transactions. A claim counts from its first, which may be its only row."""
    if are_claims:
        return _movements(rows.with_columns(pl.lit(1).alias(OPENED)))
    rows = rows.sort(AS_AT, LOSS_DATE, AMOUNT).with_columns(pl.col(_DETAILS).last().over(_PART))
    days = rows.group_by(*_PART, *_DETAILS, AS_AT, maintain_order=True).agg(pl.col(AMOUNT).sum())
    return _movements(days.with_columns((pl.col(AS_AT) == pl.col(AS_AT).min().over(_PART)).alias(OPENED)))


def of_valuations(rows: pl.DataFrame) -> pl.DataFrame:
    """The changes from each valuation to the next. One that the filters leave out is a valuation at nil."""
    rows = rows.sort(AS_AT, WANTED, LOSS_DATE, AMOUNT)
    values = rows.group_by(*_PART, AS_AT).agg(pl.col(AMOUNT).filter(WANTED).sum(), WANTED.any().alias(OPENED))
    parts = rows.group_by(_PART).agg(pl.col(_DETAILS).last())
    grid = parts.join(values.select(*_CLAIM, AS_AT).unique(), on=_CLAIM)
    grid = grid.join(values, on=[*_PART, AS_AT], how="left", nulls_equal=True).sort(AS_AT)
    # As in `ClaimsTable.settle`: a claim that was never under two perils at once has moved between them.
    grid = grid.with_columns(_at_once=pl.col(OPENED).count().over(*_CLAIM, AS_AT) > 1)
    value = pl.col(AMOUNT, OPENED).cast(pl.Float64)
    has_parts = pl.col("_at_once").any().over(_CLAIM)
    standing = pl.when(has_parts).then(value.forward_fill().over(_PART)).otherwise(value).fill_null(0)
    changes = (value - value.shift(fill_value=0)).over(_PART)
    return _movements(grid.with_columns(standing).with_columns(changes))
