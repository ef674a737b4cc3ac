"""Results in Delta. A run's rows count only once `runs` says that it is complete."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import polars as pl

from ratesmith.data.book.rows import Book
from ratesmith.errors import ConfigError, DataError
from ratesmith.lakehouse.book import SparkBook
from ratesmith.lakehouse.stored import stored_book
from ratesmith.lakehouse.tables import equals
from ratesmith.price.engine import with_engine_levels
from ratesmith.price.frame import price_from_frame
from ratesmith.results import SCHEMAS, Results
from ratesmith.store.migrations import migrated_table
from ratesmith.store.runs import Run, all_runs, find_version
from ratesmith.store.workspace import Workspace
from ratesmith.study.study import COMPARED, EarlierRun

T = TypeVar("T")
R = TypeVar("R")

# These are written last, so a query that ignores `runs` is unlikely to find prices from a run that died.
_PRICES = ("scorecard", "relativities", "tariff")
_TABLES_AT_ONCE = 8  # a judgement: it overlaps the waiting without crowding a small driver


def together(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`work(item)` for each item, in order, on several threads: a Delta commit is mostly waiting."""
    with ThreadPoolExecutor(_TABLES_AT_ONCE) as threads:
        return list(threads.map(work, items))


def rows_of(run: Run) -> str:
    """The SQL condition that selects one run's rows in a result table."""
    return f"{equals('run_id', run.run_id)} AND {equals('model_version', run.model_version)}"


def stamped(rows: pl.DataFrame, run: Run) -> pl.DataFrame:
    """`rows` with the columns that say which run they belong to."""
    return rows.with_columns(
        run_id=pl.lit(run.run_id),
        model_version=pl.lit(run.model_version, pl.Int64),
        run_date=pl.lit(run.run_date),
    )


def append_results(workspace: Workspace, run: Run, tables: Mapping[str, pl.DataFrame]) -> None:
    """Store the result tables of a run that has none yet. Appends never conflict with another run's."""

    def append(name: str) -> None:
        workspace.table(name).append(stamped(tables[name], run), run.run_id)

    filled = [name for name, rows in tables.items() if rows.height]
    together(append, [name for name in filled if name not in _PRICES])
    together(append, [name for name in filled if name in _PRICES])


def replace_result(workspace: Workspace, run: Run, name: str, rows: pl.DataFrame) -> None:
    workspace.table(name).replace(stamped(rows, run), rows_of(run), run.run_id)


def remove_results(workspace: Workspace, run: Run) -> None:
    together(lambda name: workspace.table(name).delete(rows_of(run)), dict.fromkeys([*_PRICES, *SCHEMAS]))


def fetch_result(workspace: Workspace, run: Run, name: str) -> pl.DataFrame:
    return migrated_table(name, workspace.table(name).fetch(SCHEMAS[name], rows_of(run)).sort("position"))


def fetch_results(workspace: Workspace, run: Run, names: Iterable[str]) -> Results:
    """Some of a run's result tables. The others are left empty."""
    listed = list(names)
    tables = together(lambda name: fetch_result(workspace, run, name), listed)
    return Results.of(dict(zip(listed, tables, strict=True)))


def complete(run: Run) -> Run:
    """The same run if all its results are stored. Otherwise raise DataError."""
    if not run.is_complete:
        raise DataError(
            f"Version {run.model_version} has no results: its status is {run.status}. "
            "Choose a complete one from `ratesmith history`."
        )
    return run


def read_result(workspace: Workspace, name: str, version: int | None = None) -> pl.DataFrame:
    """Read one result table of one version. Rows that an unfinished run left are never returned.

    Args:
        workspace: Where the job keeps its tables.
        name: The table, such as `relativities` or `tariff`.
        version: The version to read. By default it is the newest complete one, which may not be live.

    Returns:
        The table's rows in order, with `run_id`, `model_version` and `run_date` added.

    Raises:
        ConfigError: There is no such table or version.
        DataError: The version is not complete, or no version is.
    """
    if name not in SCHEMAS:
        raise ConfigError(f"There is no result table {name!r}. Choose from: {', '.join(SCHEMAS)}.")
    runs = all_runs(workspace)
    if version is None:
        version = max((run.model_version for run in runs if run.is_complete), default=None)
        if version is None:
            raise DataError(f"{workspace.schema} holds no complete run. Run the job first.")
    run = complete(find_version(runs, version))
    return stamped(fetch_result(workspace, run, name), run)


def earlier_run(workspace: Workspace, run: Run) -> EarlierRun:
    """A stored run's price and relativities, to compare another run with."""
    results = fetch_results(workspace, complete(run), ["tariff", *COMPARED])
    # Release 1.0.0 put the engine's own levels in the files alone.
    price = with_engine_levels(price_from_frame(results.tariff, run.settings.covers), run.settings)
    return EarlierRun(str(run.model_version), price, results)


def snapshot(workspace: Workspace, run: Run) -> SparkBook:
    """The prepared book that a run trained on."""
    table = workspace.source(run.snapshot_table) if run.snapshot_table else None
    if table is None or not table.exists():
        raise DataError(
            f"The training rows of version {run.model_version} are no longer kept. "
            "Start a new run, and raise job.keep_snapshots to keep them for longer."
        )
    # Read the newest Delta version: after OPTIMIZE and VACUUM it has the same rows, and the first is gone.
    return stored_book(table, columns=json.loads(run.snapshot_columns or "[]"))


def quickest_book(workspace: Workspace, run: Run) -> Book:
    """The run's `snapshot`, brought to the driver if it is small."""
    return snapshot(workspace, run).quickest(run.snapshot_rows or 0)
