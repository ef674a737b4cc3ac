"""Load files as a local workspace's source tables.

A file is read before Spark starts, so that a faulty one is refused at once. Its rows are then staged: written
to a temporary Parquet file, from which the table is written. So Python holds the rows only briefly.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from ratesmith.config import Config
from ratesmith.data.files.reading import read_claims, read_policies
from ratesmith.data.simulated.systems import simulated_book
from ratesmith.errors import DataError
from ratesmith.lakehouse.stored_book import plainly_named
from ratesmith.publish.writing import writing_to
from ratesmith.store.workspace import SOURCE_TABLE, Workspace

CLAIMS_TABLE = "pricing.motor.claims"
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Staged:
    """A staged Parquet file, with a note of where its rows came from and their true column names."""

    origin: str
    path: Path
    columns: list[str]


Files = dict[str, Staged]  # keyed by the name of the table that each will replace


def stage(rows: pl.DataFrame, origin: str, path: Path) -> Staged:
    """Write `rows` to the Parquet file `path`, under column names that Spark can read."""
    if len({name.lower() for name in rows.columns}) < rows.width:
        raise DataError(
            f"{origin} has columns whose names differ only in case, as Delta's cannot. Rename one."
        )
    with writing_to(path):
        plainly_named(rows).write_parquet(path, compression="snappy")
    return Staged(origin, path, rows.columns)


@contextmanager
def stage_files(
    config: Config, data: Path | None, claims: Path | None, progress: Progress
) -> Iterator[Files]:
    """Read and stage whichever of the two files are given. The copies last until the block ends."""
    with tempfile.TemporaryDirectory(prefix="ratesmith-") as scratch:
        files = {}
        for table, path, read in ((SOURCE_TABLE, data, read_policies), (CLAIMS_TABLE, claims, read_claims)):
            if path:
                progress(f"Reading {path}")
                files[table] = stage(read(path, config), path.name, Path(scratch) / f"{table}.parquet")
        yield files


def load(workspace: Workspace, files: Files) -> str | None:
    """Replace the source tables with any files. Returns the name of the claims table, if there is one."""
    source, claims = workspace.source(SOURCE_TABLE), workspace.source(CLAIMS_TABLE)
    # The two tables cannot change in one commit. This file marks a load that was cut short between them.
    unfinished = Path(workspace.folder or "") / ".loading"
    if files:
        with writing_to(unfinished):
            unfinished.touch()
        for name, staged in files.items():
            workspace.progress(f"Loading {staged.origin} as {name}")
            workspace.source(name).overwrite_from(staged.path, staged.columns, staged.origin)
        if CLAIMS_TABLE not in files and claims.exists():  # they belonged to the policies just replaced
            claims.drop()
        unfinished.unlink()
    elif unfinished.exists():
        raise DataError(f"The last load of {source.name} was cut short. Give --data again.")
    return CLAIMS_TABLE if claims.exists() else None


@contextmanager
def stage_demo(day: date) -> Iterator[Files]:
    terms, transactions = simulated_book(valued_at=day)
    with tempfile.TemporaryDirectory(prefix="ratesmith-") as scratch:
        yield {
            SOURCE_TABLE: stage(terms, "the simulated policies", Path(scratch) / "policies.parquet"),
            CLAIMS_TABLE: stage(transactions, "the simulated claims", Path(scratch) / "claims.parquet"),
        }
