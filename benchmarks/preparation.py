"""Prepare terms, reversals and payments on Spark: the workers' memory, and whether a laptop agrees.

python benchmarks/preparation.py [TERMS ...]
"""

import sys
import tempfile
from pathlib import Path

import polars as pl
from harness import BY_SPARK
from polars.testing import assert_frame_equal
from processes import watching

from ratesmith.config import load_config
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.simulated.synthetic import synthetic_book
from ratesmith.lakehouse.session import local_spark
from ratesmith.store.results import quickest_book
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import CLAIMS_TABLE, load, stage

CONFIG = load_config(
    {
        "columns": {
            "policy_id": "policy_id",
            "start_date": "start",
            "end_date": "end",
            "exposure": "exposure_years",
            "incurred": "paid",
        },
        "data": {"claims": {"claim_id": "reference", "rows": "transactions", "loss_date": "loss"}},
        "factors": {"area_band": {"type": "categorical"}, "driver_age": {"type": "numeric"}},
    }
)


def extract(rows):
    """July renewals, a tenth of them reversed and booked again, and three payments on each claim."""
    year, number = pl.col("accident_year"), pl.int_range(pl.len())
    terms = synthetic_book(rows).with_columns(start=pl.date(year, 7, 1), end=pl.date(year + 1, 6, 30))
    again = terms.gather_every(10)
    policies = pl.concat([terms, again, again.with_columns(-pl.col("exposure_years"))])
    claims = terms.filter(pl.col("claim_count") > 0).select(
        "policy_id", reference=number, loss=pl.col("start") + pl.duration(days=number % 365), paid="incurred"
    )
    return policies, pl.concat([claims.with_columns(pl.col("paid") * share) for share in (0.2, 0.3, 0.5)])


def main(sizes):
    with tempfile.TemporaryDirectory() as scratch:
        spark = local_spark(Path(scratch), "local[2]")
        for size in sizes:
            folder = Path(scratch) / BY_SPARK / str(size)
            workspace, (policies, claims) = local_workspace(spark, folder, lambda step: None), extract(size)
            tables = {SOURCE_TABLE: policies, CLAIMS_TABLE: claims}
            load(
                workspace,
                {name: stage(rows, name, folder / f"{name}.parquet") for name, rows in tables.items()},
            )
            with watching(every=0.05) as usage:
                run = data_prep(Job(workspace, CONFIG, "memory", SOURCE_TABLE, CLAIMS_TABLE))
            found = quickest_book(workspace, run).collect(lambda rows: rows)
            expected = prepare_book(policies, CONFIG, claims).rows
            order = [name for name in expected.columns if name != "_amounts"]
            assert_frame_equal(found.sort(order), expected.sort(order), check_exact=True)
            print(f"{size:,} terms give {found.height:,} rows, the same as a laptop's.")
            print(f"  The largest worker held {usage.worker / 2**20:,.0f} MB.")
        spark.stop()


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [500_000, 2_000_000, 6_000_000])
