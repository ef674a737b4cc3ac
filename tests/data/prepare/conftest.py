import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith.data.prepare import contract
from ratesmith.data.prepare.batches import settle_parcels, to_parcels
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.steps import Account, Preparation


@pytest.fixture(scope="session")
def same_in_batches():
    """Prepares a book whole, and again as Spark's executors would, and gives it if the two agree."""

    def prepare(rows, config, claims=None, buckets=3):
        whole = prepare_book(rows, config, claims)
        tables = [table.with_row_index(contract.ROW, 1) for table in (rows, claims) if table is not None]
        plan = pickle.loads(pickle.dumps(Preparation.of(config, *(table.columns for table in tables))))
        parcels = [
            to_parcels(plan, buckets, part, are_claims=are_claims)
            for table, are_claims in zip(tables, (False, True), strict=False)
            for part in table.reverse().iter_slices(7)
        ]
        settled = list(settle_parcels(plan, parcels))
        book = pl.concat(map(plan.prepared, settled))
        order = [name for name in book.columns if name != "_amounts"]
        assert whole.rows.schema == plan.schema
        assert_frame_equal(book.sort(order), whole.rows.sort(order))
        assert_frame_equal(
            plan.conclude(Account.of(batch.account for batch in settled)), whole.reconciliation
        )
        quarantined = pl.concat(batch.quarantined for batch in settled)
        assert_frame_equal(quarantined, whole.quarantined, check_row_order=False)
        return whole

    return prepare
