"""Results in Delta. A run's rows count only once `runs` says that it is complete."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import polars as pl

from ratesmith.data.book.passes import View
from ratesmith.data.book.rows import Book, LocalBook
from ratesmith.data.prepare.keys import decrypt_keys
from ratesmith.errors import DataError
from ratesmith.lakehouse.book import SparkBook
from ratesmith.lakehouse.stored_book import stored_book
from ratesmith.lakehouse.tables import Table, equals
from ratesmith.model_id import Measure, with_peril
from ratesmith.store import ratesmith_model
from ratesmith.store.migrations import STORED_SCHEMAS
from ratesmith.store.runs import Run
from ratesmith.store.stored_version import StoredVersion, together
from ratesmith.store.workspace import Workspace

# These are written last, so a query that ignores `runs` is unlikely to find prices from a run that died.
_PRICES = ("scorecard", "relativities", "tariff")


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
    names = dict.fromkeys([*_PRICES, *STORED_SCHEMAS])
    together(lambda name: workspace.table(name).delete(rows_of(run)), names)


class WorkspaceVersion(StoredVersion):
    """A complete run: its rows of the Delta tables, and its registered models."""

    def __init__(self, workspace: Workspace, run: Run) -> None:
        if not run.is_complete:
            raise DataError(
                f"Version {run.model_version} has no results: its status is {run.status}. "
                "Choose a complete one from `ratesmith history`."
            )
        super().__init__(str(run.model_version), f"version {run.model_version}", run.settings)
        self.workspace, self.run = workspace, run

    def _read(self, name: str) -> pl.DataFrame:
        return self.workspace.table(name).fetch(STORED_SCHEMAS[name], rows_of(self.run)).sort("position")

    @contextmanager
    def saved_model(self, model: str) -> Iterator[Path]:
        """Download one of its registered models, and give the folder that `SavedModel.save` wrote."""
        with self.workspace.tracking() as tracker, tempfile.TemporaryDirectory() as scratch:
            (data,) = (tracker.download(*self.run.models[model], Path(scratch)) / "data").iterdir()
            yield data if data.is_dir() else ratesmith_model.unpack(data, Path(scratch))

    @contextmanager
    def models_folder(self, peril: str) -> Iterator[Path]:
        # Each of a peril's registered GBMs holds all its boosters.
        names = (with_peril(peril, measure) for measure in Measure)
        with self.saved_model(next(name for name in names if name in self.run.models)) as folder:
            yield folder / ratesmith_model.FITTED


def snapshot_table(workspace: Workspace, run: Run) -> Table:
    """The table of the prepared book that a run trained on. Raises DataError if it has gone."""
    table = workspace.source(run.snapshot_table) if run.snapshot_table else None
    if table is None or not table.exists():
        raise DataError(
            f"The training rows of version {run.model_version} are no longer kept. "
            "Start a new run, and raise job.keep_snapshots to keep them for longer."
        )
    return table


def snapshot(workspace: Workspace, run: Run) -> SparkBook:
    """That book as it is stored, to count or to copy. To model it, use `quickest_book`."""
    # Read the newest Delta version: after OPTIMIZE and VACUUM it has the same rows, and the first is gone.
    return stored_book(snapshot_table(workspace, run), columns=json.loads(run.snapshot_columns or "[]"))


def quickest_book(workspace: Workspace, run: Run) -> Book:
    """The run's `snapshot` with its keys decrypted, brought to the driver if it is small."""
    book = snapshot(workspace, run).quickest(run.snapshot_rows or 0)
    if not run.snapshot_secret:
        return book
    decrypt = partial(decrypt_keys, secret=run.snapshot_secret)
    return LocalBook(decrypt(book.rows)) if isinstance(book, LocalBook) else View(book, decrypt)
