"""Deal marked rows into buckets, so that each policy's rows and claims can be settled together.

A book has as many buckets as it takes to keep each to one batch, so memory does not grow with the book. Rows
travel in parcels, each a compressed table in one cell, because Spark pays for every cell that it handles.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator

import polars as pl

from ratesmith.data.book.periods import grain_of
from ratesmith.data.book.rows import batch_rows
from ratesmith.data.prepare.steps import Preparation, Settled
from ratesmith.data.prepare.working_columns import CLAIM, JOIN, loosely

BUCKET = "_bucket"
PARCELS_SCHEMA = pl.Schema({BUCKET: pl.Int64, "are_claims": pl.Boolean, "rows": pl.Binary})


def bucket_count(plan: Preparation, rows: int) -> int:
    """How many buckets it takes for `rows` of policies and claims."""
    pieces = grain_of(plan.config).per_year + 1 if plan.config.columns.cuts_terms else 1  # of a year's term
    return max(1, math.ceil(rows * pieces / batch_rows(len(plan.policies.schema))))


def to_parcels(
    plan: Preparation, buckets: int, rows: pl.DataFrame, *, are_claims: bool = False
) -> pl.DataFrame:
    """Mark one batch of either table, and pack it as a parcel for each bucket, in PARCELS_SCHEMA."""
    # Loose keys bring an unmatched claim to the policy that it nearly matches, for the message.
    key = loosely(pl.col(JOIN)) if plan.claims else pl.col(JOIN)
    if are_claims and plan.claims:
        marked, key = plan.claims.mark(rows), pl.coalesce(key, CLAIM)
    else:
        marked = plan.policies.mark(rows)
    # A row with no key belongs with no other, so it may go anywhere.
    number = pl.when(key.is_null()).then(pl.int_range(pl.len(), dtype=pl.UInt64)).otherwise(key.hash())
    dealt = marked.with_columns((number % buckets).alias(BUCKET))
    parcels = [
        (bucket, are_claims, part.write_ipc_stream(None, compression="lz4").getvalue())
        for (bucket,), part in dealt.partition_by(BUCKET, as_dict=True, include_key=False).items()
    ]
    return pl.DataFrame(parcels, PARCELS_SCHEMA, orient="row")


def _unpack(parcels: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    tables = (pl.read_ipc_stream(io.BytesIO(rows)) for rows in parcels["rows"])
    return pl.concat([schema.to_frame(), *tables], rechunk=True)


def settle_parcels(plan: Preparation, batches: Iterable[pl.DataFrame]) -> Iterator[Settled]:
    """Settle each bucket in turn. `batches` must hold all the parcels of their buckets."""
    for _, parcels in pl.concat([PARCELS_SCHEMA.to_frame(), *batches]).group_by(BUCKET):
        claims = _unpack(parcels.filter(are_claims=True), plan.claims.schema) if plan.claims else None
        yield plan.settle(_unpack(parcels.filter(are_claims=False), plan.policies.schema), claims)
