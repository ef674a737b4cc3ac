"""Run the job on a local cluster of two executor processes, and show where the work was done.

python benchmarks/cluster.py [ROWS]
"""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from ratesmith.cli.progress import timed_progress
from ratesmith.config import load_config
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.simulated.synthetic import demo_config, synthetic_book
from ratesmith.lakehouse.book import SparkBook, spread
from ratesmith.lakehouse.session import local_spark
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.study.method import run_study
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import load, stage
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.store import read_result

BATCHES = 8
rows_by_executor, trials_by_executor = Counter(), Counter()


def watched_total(book, summarise, total=SparkBook.total):
    # Each executor forks its Python workers from one daemon, so a worker's parent identifies it.
    totals = total(book, lambda rows: summarise(rows) | {f"executor {os.getppid()}": rows.height})
    rows_by_executor.update(
        {name: int(totals.pop(name)) for name in list(totals) if str(name).startswith("executor ")}
    )
    return totals


def watched_spread(spark, work, items):
    done = spread(spark, lambda item: (f"executor {os.getppid()}", work(item)), items)
    trials_by_executor.update(executor for executor, _ in done)
    return [result for _, result in done]


def main(rows):
    book = synthetic_book(rows)
    config = load_config(demo_config().model_dump(by_alias=True) | {"tuning": {"trials": 4, "parallel": 2}})
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        spark = local_spark(folder, "local-cluster[2,1,2048]")
        workspace = local_workspace(spark, folder, timed_progress())
        load(
            workspace,
            {SOURCE_TABLE: stage(book, "the synthetic book", folder / "book.parquet")},
        )
        with (
            patch(
                "ratesmith.data.book.rows.BATCH_ROWS", rows // BATCHES
            ),  # so that even a small book is shared
            patch.object(SparkBook, "total", watched_total),
            patch("ratesmith.tasks.train_and_extract.spread", watched_spread),
        ):
            run_tasks(Job(workspace, config, "cluster"))
        found = read_result(workspace, "tariff")["relativity"]
        spark.stop()
    expected = run_study(LocalBook(prepare_book(book, config).rows), config).tables["tariff"]["relativity"]
    gap = (found / expected - 1).abs().max()
    print(f"Rows summarised: {dict(rows_by_executor)}\nTrials run: {dict(trials_by_executor)}")
    print(f"Largest relative difference from the tariff of one machine: {gap:.1e}")
    if len(rows_by_executor) != 2 or len(trials_by_executor) != 2 or not gap < 1e-6:
        sys.exit("The work was not shared between two executors, or the tariffs differ.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
