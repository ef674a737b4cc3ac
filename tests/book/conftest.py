import pickle

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith.book import contract
from ratesmith.book.batches import GROUP, settle_stream, to_stream
from ratesmith.book.preparation import Account, Preparation
from ratesmith.book.prepare import prepare_book


@pytest.fixture(scope="session")
def same_in_batches():
    """Prepares a book whole, and again as Spark's executors would, and gives it if the two agree."""

    def prepare(rows, config, claims=None, size=3):
        whole = prepare_book(rows, config, claims)
        plan = Preparation.of(
            config, [*rows.columns, contract.ROW], claims.columns if claims is not None else None
        )
        plan = pickle.loads(pickle.dumps(plan))
        parts = [to_stream(plan, part) for part in rows.with_row_index(contract.ROW, 1).iter_slices(7)]
        if claims is not None:
            plan = Preparation.of(config, plan.policies.columns, [*claims.columns, contract.ROW])
            parts.append(to_stream(plan, claims.with_row_index(contract.ROW, 1), are_claims=True))
        stream = pl.concat(parts).reverse().sort(GROUP, maintain_order=True)
        settled = list(settle_stream(plan, stream.iter_slices(size + 1), size))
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
