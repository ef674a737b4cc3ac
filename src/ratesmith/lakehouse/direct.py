"""Read and write a Delta table in a folder, without Spark.

Spark takes about a second for the smallest read or commit, and a run makes about fifty. The deltalake
package takes a fiftieth of that, and each reads what the other wrote.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

APPLICATION = "ratesmith"  # under which Delta keeps the highest number of a numbered append
_PLAIN_TYPES = (pl.String, pl.Boolean, pl.Date, pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)


@dataclass(frozen=True, eq=False)
class Change:
    """One commit's new rows. They take the place of those that meet `replacing`, if it is given."""

    rows: pl.DataFrame
    note: str
    replacing: str | None = None
    number: int | None = None  # the change is dropped if a writer has used this number, or a higher one


def newest_version(folder: Path) -> int | None:
    """The table's newest version, or None if there is no table. Delta names each commit's file by it."""
    commits = (folder / "_delta_log").glob("[0-9]*.json")
    return max((int(commit.name.partition(".")[0]) for commit in commits), default=None)


def can_reach(folder: Path) -> bool:
    """Whether deltalake can be given this path. It takes a path for a URL, and so misreads # or %."""
    return folder.is_absolute() and re.fullmatch(r"[\w ./-]+", str(folder)) is not None


def read(folder: Path, where: str) -> pl.DataFrame:
    """The rows that meet `where`."""
    from deltalake import DeltaTable, QueryBuilder

    tables = QueryBuilder().register("stored", DeltaTable(folder))
    return pl.DataFrame(pa.table(tables.execute(f"SELECT * FROM stored WHERE {where}")))


def plain_files(folder: Path, version: int | None) -> tuple[pa.Schema, list[str]] | None:
    """The table's schema and files, unless a reader needs more: partitions, renamed columns or deletions."""
    from deltalake import DeltaTable

    table = DeltaTable(folder, version)
    if table.protocol().min_reader_version > 1 or table.metadata().partition_columns:
        return None
    files = [str(folder / unquote(path)) for path in pa.table(table.get_add_actions())["path"].to_pylist()]
    return (pa.schema(table.schema().to_arrow()), files) if all(map(os.path.isfile, files)) else None


def _commit_options(**properties: Any) -> dict[str, Any]:
    from deltalake import CommitProperties

    # The caller tries again after a race, from the start, so that it sees the winner's commit.
    return {"commit_properties": CommitProperties(max_commit_retries=0, **properties)}


def write(folder: Path, change: Change) -> None:
    """Make `change` in one commit. The table gains any new columns, and is created if need be."""
    from deltalake import DeltaTable, Transaction, write_deltalake

    numbers = None if change.number is None else [Transaction(APPLICATION, change.number)]
    options = _commit_options(custom_metadata={"userMetadata": change.note}, app_transactions=numbers)
    rows = change.rows.rechunk().to_arrow()
    if newest_version(folder) is None:
        write_deltalake(folder, rows, mode="error", **options)
        return
    table = DeltaTable(folder)
    used = table.transaction_version(APPLICATION) if numbers else None
    if used is not None and change.number is not None and used >= change.number:
        return
    options |= (
        {"mode": "overwrite", "predicate": change.replacing} if change.replacing else {"mode": "append"}
    )
    write_deltalake(table, rows, schema_mode="merge", **options)


def can_copy(file: Path) -> bool:
    """Whether a Parquet file has only columns that deltalake and Spark would store as the same types."""
    return all(dtype in _PLAIN_TYPES for dtype in pl.read_parquet_schema(file).values())


def overwrite_from(folder: Path, file: Path, columns: Sequence[str], note: str) -> None:
    """Replace the rows and the schema with a Parquet file's, under the names `columns`, in one commit."""
    from deltalake import write_deltalake

    options = _commit_options(custom_metadata={"userMetadata": note})
    with pq.ParquetFile(file) as source:
        schema = source.schema_arrow.empty_table().rename_columns(list(columns)).schema
        batches = (batch.rename_columns(list(columns)) for batch in source.iter_batches())
        rows = pa.RecordBatchReader.from_batches(schema, batches)
        write_deltalake(folder, rows, mode="overwrite", schema_mode="overwrite", **options)


def write_file(folder: Path, rows: pl.DataFrame) -> str:
    """Write a data file, which is no part of the table until a commit lists it. Returns its name."""
    name = f"part-{uuid.uuid4()}.snappy.parquet"
    folder.mkdir(parents=True, exist_ok=True)
    rows.write_parquet(folder / name, compression="snappy", statistics=False)
    return name


def create_from(folder: Path, files: Sequence[str], empty: pl.DataFrame, note: str) -> None:
    """Create a table of the data files that are named, whose columns are those of `empty`."""
    from deltalake import Schema
    from deltalake.transaction import AddAction, create_table_with_add_actions

    actions = []
    for name in files:
        status, counts = (folder / name).stat(), {"numRecords": pq.read_metadata(folder / name).num_rows}
        actions.append(
            AddAction(name, status.st_size, {}, int(status.st_mtime * 1000), True, json.dumps(counts))
        )
    options = _commit_options(custom_metadata={"userMetadata": note})
    create_table_with_add_actions(str(folder), Schema.from_arrow(empty.to_arrow().schema), actions, **options)


def delete(folder: Path, where: str) -> None:
    from deltalake import DeltaTable

    DeltaTable(folder).delete(where, **_commit_options())
