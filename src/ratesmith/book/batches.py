"""Carry policies and their claims in one stream, and cut it into batches that never split a policy.

Spark sorts the stream by GROUP. Memory then depends on the size of a batch, and not of the book.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import polars as pl

from ratesmith.book.marks import CLAIM, JOIN, loosely
from ratesmith.book.periods import grain_of
from ratesmith.book.preparation import Preparation, Settled
from ratesmith.book.rows import BATCH_ROWS

GROUP = "_group"  # String: the same for rows that must be settled together; null for a row that stands alone
_IS_CLAIM = "_is_claim"


def stream_schema(plan: Preparation) -> pl.Schema:
    """The columns of marked policies and of marked claims together."""
    claims = plan.claims.schema if plan.claims else {}
    return pl.Schema({**plan.policies.schema, **claims, GROUP: pl.String(), _IS_CLAIM: pl.Boolean()})


def to_stream(plan: Preparation, rows: pl.DataFrame, *, are_claims: bool = False) -> pl.DataFrame:
    """One batch of either table, marked, in `stream_schema`."""
    if are_claims and plan.claims:
        # Loose keys bring an unmatched claim to the policy that it nearly matches, for the message.
        marked, group = plan.claims.mark(rows), pl.coalesce(loosely(pl.col(JOIN)), CLAIM)
    else:
        marked, group = plan.policies.mark(rows), loosely(pl.col(JOIN)) if plan.claims else pl.col(JOIN)
    marked = marked.with_columns(group.alias(GROUP), pl.lit(are_claims).alias(_IS_CLAIM))
    return pl.concat([stream_schema(plan).to_frame(), marked], how="diagonal")


def whole_groups(batches: Iterable[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    """Batches that are sorted by GROUP, cut afresh into about `size` rows so that no group is split."""
    held: pl.DataFrame | None = None
    for batch in batches:
        for part in batch.iter_slices(size):
            rows = part if held is None else pl.concat([held, part])
            last = rows[GROUP][-1]
            unfinished = 0 if last is None else int((rows[GROUP] == last).sum())
            done, held = rows.head(rows.height - unfinished), rows.tail(unfinished)
            if done.height:
                yield done
    if held is not None and held.height:
        yield held


def settle_stream(
    plan: Preparation, batches: Iterable[pl.DataFrame], size: int = BATCH_ROWS
) -> Iterator[Settled]:
    """Settle a stream that is sorted by GROUP, in batches that come to about `size` rows."""
    if plan.config.columns.cuts_terms:
        size //= grain_of(plan.config).per_year + 1  # the pieces of a year's term
    for rows in whole_groups(batches, max(size, 1)):
        claims = rows.filter(_IS_CLAIM).select(list(plan.claims.schema)) if plan.claims else None
        yield plan.settle(rows.filter(~pl.col(_IS_CLAIM)).select(list(plan.policies.schema)), claims)
