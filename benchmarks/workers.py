"""The most memory that a Spark worker holds in a whole job. Serverless compute allows it 1 GB.

python benchmarks/workers.py [--cases CASE ...] [--rows N] [--factors N] [--cores N]
"""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import Mock, patch

import numpy as np
import polars as pl
from books import CATEGORY, NUMBER, UNTUNED
from harness import BY_SPARK, measure, show, show_machine
from processes import watching

from ratesmith.config import load_config
from ratesmith.lakehouse.book import spread
from ratesmith.lakehouse.session import local_spark
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import load, stage
from ratesmith.tasks.train_and_extract import train_and_extract

LIMIT_MB = 700
CASES = {  # rows, factors, perils and trials at once. Each book is too large to be left to the driver
    "wide": (60_000, 200, 1, 1),
    "perils": (250_000, 20, 6, 1),
    "tuning": (280_000, 20, 1, 2),  # these two have about the largest folds that a worker is sent
    "wide-tuning": (35_000, 200, 1, 2),
}
EFFECTS = 5  # how many factors matter


def book(rows: int, factors: int, perils: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Policies and their config. A third of the factors are categories, with names too long to be inlined."""
    random, names = np.random.default_rng(0), pl.Series([f"category number {i}" for i in range(6)])
    columns: dict[str, Any] = {"policy_id": np.arange(rows), "exposure": np.ones(rows)}
    settings: dict[str, Any] = {"columns": {name: name for name in columns}, "factors": {}}
    logs = np.zeros(rows)
    for i in range(factors):
        values = random.normal(size=rows).round(2) if i % 3 else random.integers(0, len(names), rows)
        columns[f"f{i}"] = values if i % 3 else names.gather(values)
        settings["factors"][f"f{i}"] = NUMBER if i % 3 else CATEGORY
        logs += 0.15 * (values - values.mean()) * (i < EFFECTS)
    roles = {f"p{i}": {"claim_count": f"claims_{i}", "incurred": f"cost_{i}"} for i in range(perils)}
    for role in roles.values():
        columns[role["claim_count"]] = counts = random.poisson(0.08 * np.exp(logs))
        columns[role["incurred"]] = random.gamma(1.5 * counts, 1000)
    if perils > 1:
        settings["perils"] = roles
    else:
        settings["columns"] |= roles["p0"]
    return pl.DataFrame(columns), settings


def pretend_to_have(cores: int) -> None:
    """Processes that start from now on size their thread pools and memory arenas as on such a host."""
    pools = ("POLARS_MAX_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    os.environ.update(dict.fromkeys(pools, str(cores)))
    os.environ.update(MALLOC_ARENA_MAX=str(8 * cores), _RJEM_MALLOC_CONF=f"narenas:{4 * cores}")


def largest_workers(rows: int, factors: int, perils: int, parallel: int, cores: int) -> dict[str, float]:
    """By task, the megabytes that the largest worker held. Workers are reused, as they are on a cluster."""
    policies, settings = book(rows, factors, perils)
    tuning = {"tuning": {"trials": parallel, "parallel": parallel}} if parallel > 1 else {}
    config, held = load_config(settings | UNTUNED | tuning), {}
    spied = Mock(wraps=spread)
    pretend_to_have(cores)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / BY_SPARK
        workspace = local_workspace(local_spark(folder, "local[2]"), folder, lambda step: None)
        load(workspace, {SOURCE_TABLE: stage(policies, "a wide book", folder / "book.parquet")})
        for task in (data_prep, train_and_extract, export):
            with watching(every=0.05) as usage, patch("ratesmith.tasks.train_and_extract.spread", spied):
                task(Job(workspace, config, "memory"))
            held[task.__name__] = usage.worker / 2**20
        workspace.spark.stop()
    if parallel > 1 and not spied.called:
        sys.exit("No trial ran on a worker, as the folds are too large. Give fewer --rows.")
    return held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, help="in place of each case's own")
    parser.add_argument("--factors", type=int, help="likewise")
    parser.add_argument("--cores", type=int, default=32, help="of the host that a worker thinks it is on")
    chosen, table, most = parser.parse_args(), [], 0.0
    show_machine()
    for case in chosen.cases:
        rows, factors, perils, parallel = CASES[case]
        shape = chosen.rows or rows, chosen.factors or factors, perils, parallel
        held = measure(largest_workers, *shape, chosen.cores).result
        row = dict(zip(("rows", "factors", "perils", "trials at once"), shape, strict=True))
        table.append(row | {task: f"{size:.0f}" for task, size in held.items()})
        most = max(most, *held.values())
    show("The largest worker's MB, in each task", table)
    if not 0 < most < LIMIT_MB:
        sys.exit(f"The largest worker held {most:.0f} MB. It should have run, in under {LIMIT_MB} MB.")


if __name__ == "__main__":
    main()
