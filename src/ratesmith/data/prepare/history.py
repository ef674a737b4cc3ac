"""The claims' history, which a prepared book keeps where its development is to be measured.

It is a table of movements: each change in a claim's cost, or in whether it counts. They are placed on
policy rows as whole claims are, so a claim that was later withdrawn is in the history too.
"""

from __future__ import annotations

import polars as pl

from ratesmith.data.book.rows import (
    HISTORY,
    LOST_ON,
    MOVED_BY,
    MOVED_ON,
    OPENED,
    PERIOD,
)
from ratesmith.data.prepare.working_columns import (
    AMOUNT,
    AS_AT,
    CLAIM,
    INDEX,
    JOIN,
    LOSS_DATE,
    PERIL,
    WANTED,
)

_CLAIM = (JOIN, CLAIM)
_PART = (JOIN, CLAIM, PERIL)
_DETAILS = (PERIOD, LOSS_DATE)  # which place a claim, and are those of its latest row


def _movements(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select(JOIN, PERIL, *_DETAILS, AS_AT, AMOUNT, pl.col(OPENED).cast(pl.Float64))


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
    standing = (
        pl.when(pl.col("_at_once").any().over(_CLAIM))
        .then(pl.col(name).cast(pl.Float64).forward_fill().over(_PART))
        .otherwise(name)
        .fill_null(0)
        for name in (AMOUNT, OPENED)
    )
    changes = (value - value.shift(fill_value=0)).over(_PART)
    return _movements(grid.with_columns(standing).with_columns(changes))


def history_by_row(placed: pl.DataFrame, height: int) -> pl.DataFrame:
    """The columns of the HISTORY for each of `height` policy rows, from movements that have an INDEX."""
    named = placed.drop_nulls(INDEX).rename({AS_AT: MOVED_ON, LOSS_DATE: LOST_ON, AMOUNT: MOVED_BY})
    by_row = named.sort(INDEX, *HISTORY).group_by(INDEX, maintain_order=True).agg(*HISTORY)
    # Rows with no claim share one row of empty lists, which is first.
    lists = pl.concat([pl.DataFrame({name: [[]] for name in HISTORY}, HISTORY), by_row.drop(INDEX)])
    return lists.rechunk()[
        pl.zeros(height, pl.Int64, eager=True).scatter(by_row[INDEX], range(1, lists.height))
    ]
