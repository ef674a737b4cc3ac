"""A Delta table in a folder, read and written without Spark wherever the rows are at hand.

Spark takes about a second for the smallest read or commit, and a run makes about fifty. The deltalake
package takes a fiftieth of that, and each reads what the other wrote.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ratesmith.errors import SetupError
from ratesmith.lakehouse.tables import APPLICATION, Table, need_mapping

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from pyspark.sql import DataFrame

ROUTE = "RATESMITH_TABLES"  # the environment variable that can send a folder's tables the way of a catalog's
_PLAIN_TYPES = (pl.String, pl.Boolean, pl.Date, pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64)


def route_to(folder: Path) -> type[Table]:
    """The kind of table by which a workspace in `folder` makes all its reads and writes."""
    if (route := os.environ.get(ROUTE) or "auto") not in ("auto", "spark"):
        raise SetupError(
            f"{ROUTE} is {route!r}. Give auto, or spark to have Spark make every read and write."
        )
    # deltalake takes a path for a URL, and so misreads # or %.
    is_plain = folder.is_absolute() and re.fullmatch(r"[\w ./-]+", str(folder))
    return DirectTable if route == "auto" and is_plain else Table


def _options(note: str | None, **properties: Any) -> dict[str, Any]:
    from deltalake import CommitProperties

    # `_commit` tries again after a race, from the start, so that it sees the winner's commit.
    noted = {"userMetadata": note} if note else None
    return {"commit_properties": CommitProperties(custom_metadata=noted, max_commit_retries=0, **properties)}


class DirectTable(Table):
    """Spark is left with only its own frames, and with columns whose names or types deltalake cannot take."""

    @property
    def folder(self) -> Path:
        return cast(Path, self.path)

    def _open(self, version: int | None = None) -> DeltaTable:
        from deltalake import DeltaTable

        return DeltaTable(self.folder, version)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from deltalake.exceptions import DeltaError

        try:
            yield
        except (DeltaError, OSError) as error:
            raise SetupError(
                f"The deltalake package cannot use {self.name}: {str(error).splitlines()[0]}\n"
                f"It needs a disk with hard links. To use Spark in its place, set {ROUTE}=spark."
            ) from None

    def _commit(self, write: Callable[[], object]) -> None:
        with self._explained():
            super()._commit(write)

    def pinned_version(self) -> int:
        return self.version()

    def column_names(self, version: int | None = None) -> list[str]:
        if version is None and not self.exists():
            return []
        with self._explained():
            return [field.name for field in self._open(version).schema().fields]

    def plain_files(self, version: int | None = None) -> tuple[pa.Schema, list[str]] | None:
        with self._explained():
            table = self._open(version)
        if table.protocol().min_reader_version > 1 or table.metadata().partition_columns:
            return None
        added = pa.table(table.get_add_actions())["path"].to_pylist()
        files = [str(self.folder / unquote(path)) for path in added]
        return (pa.schema(table.schema().to_arrow()), files) if all(map(os.path.isfile, files)) else None

    def _rows(self, where: str) -> pl.DataFrame:
        from deltalake import QueryBuilder

        with self._explained():
            tables = QueryBuilder().register("stored", self._open())
            return pl.DataFrame(pa.table(tables.execute(f"SELECT * FROM stored WHERE {where}")))

    def _takes(self, columns: Sequence[str]) -> bool:
        """Whether deltalake can overwrite it with these columns: neither they nor its own are mapped."""
        return not need_mapping(columns) and (not self.exists() or self.plain_files() is not None)

    def _overwrite_directly(self, rows: Callable[[], Any], note: str) -> None:
        from deltalake import write_deltalake

        self._commit(
            lambda: write_deltalake(
                self.folder, rows(), mode="overwrite", schema_mode="overwrite", **_options(note)
            )
        )

    def overwrite(self, rows: DataFrame | pl.DataFrame, note: str) -> None:
        if isinstance(rows, pl.DataFrame) and self._takes(rows.columns):
            self._overwrite_directly(rows.rechunk().to_arrow, note)
        else:
            super().overwrite(rows, note)

    def overwrite_from(self, file: Path, columns: Sequence[str], note: str) -> None:
        # Spark and deltalake would store any other type differently.
        is_plain = all(dtype in _PLAIN_TYPES for dtype in pl.read_parquet_schema(file).values())
        if not (is_plain and self._takes(columns)):
            return super().overwrite_from(file, columns, note)
        with pq.ParquetFile(file) as source:

            def rows() -> pa.RecordBatchReader:
                schema = source.schema_arrow.empty_table().rename_columns(list(columns)).schema
                batches = (batch.rename_columns(list(columns)) for batch in source.iter_batches())
                return pa.RecordBatchReader.from_batches(schema, batches)

            return self._overwrite_directly(rows, note)

    def create_from(self, files: Sequence[str], empty: pl.DataFrame, note: str) -> None:
        """Create the table in one commit, from data files in its folder whose columns are `empty`'s."""
        from deltalake import Schema
        from deltalake.transaction import AddAction, create_table_with_add_actions

        actions = []
        for name in files:
            status = (self.folder / name).stat()
            counts = json.dumps({"numRecords": pq.read_metadata(self.folder / name).num_rows})
            actions.append(AddAction(name, status.st_size, {}, int(status.st_mtime * 1000), True, counts))
        schema = Schema.from_arrow(empty.to_arrow().schema)
        self._commit(
            lambda: create_table_with_add_actions(str(self.folder), schema, actions, **_options(note))
        )

    def _add(self, rows: pl.DataFrame, note: str, replacing: str | None, number: int | None) -> None:
        from deltalake import Transaction, write_deltalake

        numbers = None if number is None else [Transaction(APPLICATION, number)]
        options, data = _options(note, app_transactions=numbers), rows.rechunk().to_arrow()
        if not self.exists():
            write_deltalake(self.folder, data, mode="error", **options)
            return
        table = self._open()
        if number is not None and (table.transaction_version(APPLICATION) or 0) >= number:
            return
        options |= {"mode": "overwrite", "predicate": replacing} if replacing else {"mode": "append"}
        write_deltalake(table, data, schema_mode="merge", **options)

    def _delete(self, where: str) -> None:
        self._open().delete(where, **_options(None))
