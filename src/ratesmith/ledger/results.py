"""Results in Delta. A run's rows count only once `runs` says that it is complete."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import polars as pl

from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.lakehouse.book import SparkBook
from ratesmith.lakehouse.tables import equals
from ratesmith.ledger.runs import Run, all_runs, find_version
from ratesmith.ledger.workspace import Workspace
from ratesmith.study.results import SCHEMAS, EarlierRun, result_table
from ratesmith.tariff.frame import tariff_from_frame

T = TypeVar("T")
R = TypeVar("R")

# Written last, so that a reader who ignores `runs` is the least likely to meet a price from a dead run.
_PRICES = ("scorecard", "relativities", "tariff")


def together(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """A Delta commit is mostly waiting, so several tables are best written at once."""
    with ThreadPoolExecutor(4) as threads:
        return list(threads.map(work, items))


def rows_of(run: Run) -> str:
    return f"{equals('run_id', run.run_id)} AND {equals('model_version', run.model_version)}"


def stamped(rows: pl.DataFrame, run: Run) -> pl.DataFrame:
    return rows.with_columns(
        run_id=pl.lit(run.run_id),
        model_version=pl.lit(run.model_version, pl.Int64),
        run_date=pl.lit(run.run_date),
    )


def append_results(workspace: Workspace, run: Run, tables: Mapping[str, pl.DataFrame]) -> None:
    """Add the rows of a run that has none. Plain appends never conflict with another run's."""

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
    return workspace.table(name).fetch(SCHEMAS[name], rows_of(run)).sort("position")


def fetch_results(workspace: Workspace, run: Run, names: Iterable[str]) -> dict[str, pl.DataFrame]:
    listed = list(names)
    return dict(zip(listed, together(lambda name: fetch_result(workspace, run, name), listed), strict=True))


def amended_log(log: pl.DataFrame, checks: pl.DataFrame) -> pl.DataFrame:
    """A validation log with further checks, which take the place of earlier results of the same checks."""
    earlier = log.join(checks, on=["model", "check"], how="anti", nulls_equal=True, maintain_order="left")
    return result_table("validation_log", [earlier, checks])


@contextmanager
def following(log: pl.DataFrame) -> Iterator[None]:
    """Make a gate that fails in this block report the checks that came before it too."""
    try:
        yield
    except GateError as error:
        raise GateError(str(error), log if error.log is None else amended_log(log, error.log)) from None


def complete(run: Run) -> Run:
    if not run.is_complete:
        raise DataError(
            f"Version {run.model_version} has no results: its status is {run.status}. "
            "Choose a complete one from `ratesmith history`."
        )
    return run


def read_result(workspace: Workspace, name: str, version: int | None = None) -> pl.DataFrame:
    """One result table of a complete run, in order: by default the newest complete run."""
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
    tables = fetch_results(workspace, complete(run), ["tariff", "relativities"])
    return EarlierRun(str(run.model_version), tariff_from_frame(tables["tariff"]), tables["relativities"])


def snapshot(workspace: Workspace, run: Run) -> SparkBook:
    """The prepared book that a run trained on."""
    table = workspace.source(run.snapshot_table) if run.snapshot_table else None
    if table is None or not table.exists():
        raise DataError(
            f"The training rows of version {run.model_version} are no longer kept. "
            "Start a new run, and raise job.keep_snapshots to keep them for longer."
        )
    # The newest version, not a pinned one: OPTIMIZE and VACUUM leave these rows, but not their first files.
    return SparkBook(table.read(), tuple(json.loads(run.snapshot_columns or "[]")))
