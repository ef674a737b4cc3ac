"""Stage the simulated book for the job, as `ratesmith demo` runs it."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ratesmith.book.simulated import simulated_book
from ratesmith.ledger.workspace import SOURCE_TABLE
from ratesmith.local.loading import CLAIMS_TABLE, Files, stage


@contextmanager
def stage_demo() -> Iterator[Files]:
    terms, transactions = simulated_book()
    with tempfile.TemporaryDirectory(prefix="ratesmith-") as scratch:
        yield {
            SOURCE_TABLE: stage(terms, "the simulated policies", Path(scratch) / "policies.parquet"),
            CLAIMS_TABLE: stage(transactions, "the simulated claims", Path(scratch) / "claims.parquet"),
        }
