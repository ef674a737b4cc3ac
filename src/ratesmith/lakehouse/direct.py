"""Read and write a few rows of a Delta table in a folder, without Spark.

Spark takes about a second for the smallest read or commit, and a run makes over fifty. The deltalake package
takes a fiftieth of that, and each reads what the other wrote.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from ratesmith.lakehouse.names import quoted

APPLICATION = "ratesmith"  # under which Delta keeps the highest number of a numbered append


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


def _query(folder: Path, version: int | None, chosen: str, where: str) -> pl.DataFrame:
    from deltalake import DeltaTable, QueryBuilder

    tables = QueryBuilder().register("stored", DeltaTable(folder, version))
    return pl.DataFrame(pa.table(tables.execute(f"SELECT {chosen} FROM stored WHERE {where}")))


def count(folder: Path, version: int | None) -> int:
    return int(_query(folder, version, "count(*)", "true").item())


def read(folder: Path, where: str, columns: Sequence[str], version: int | None) -> pl.DataFrame:
    """The rows that meet `where`, with all the columns or these."""
    return _query(folder, version, ", ".join(map(quoted, columns)) or "*", where)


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


def delete(folder: Path, where: str) -> None:
    from deltalake import DeltaTable

    DeltaTable(folder).delete(where, **_commit_options())
