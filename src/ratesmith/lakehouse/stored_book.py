"""A book that is stored in a Delta table. In a folder, Spark's workers read and write its files themselves.

Spark would turn the files' columns into rows and back on their way to Python, which takes several times as
long as the work that is done on them.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from ratesmith.lakehouse.book import Arrow, SparkBook, to_polars
from ratesmith.lakehouse.names import plain_columns
from ratesmith.lakehouse.tables import Table, check_storage
from ratesmith.privacy import require_access

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_READ_ROWS = 10_000  # at a time, as Spark does
_BUFFER_BYTES = 2**16  # for each column. Without one, all of a row group is read at once


@dataclass(frozen=True)
class _RowGroup:
    """The smallest part of a Parquet file that can be read alone."""

    path: str
    number: int
    rows: int

    def read(self, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        options = {"buffer_size": _BUFFER_BYTES, "pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
        with pq.ParquetFile(self.path, **options) as file:
            for batch in file.iter_batches(_READ_ROWS, [self.number], schema.names, use_threads=False):
                yield batch.select(schema.names).cast(schema)


def _dealt(groups: Sequence[_RowGroup], count: int) -> list[list[_RowGroup]]:
    """`groups` in at most `count` shares, with about as many rows in each."""
    shares: list[list[_RowGroup]] = [[] for _ in range(max(1, min(count, len(groups))))]
    for group in sorted(groups, key=lambda group: -group.rows):
        min(shares, key=lambda share: sum(held.rows for held in share)).append(group)
    return shares


@dataclass(eq=False)
class _FolderBook(SparkBook):
    table: Table
    version: int | None
    schema: pa.Schema
    groups: Sequence[_RowGroup]
    columns: tuple[str, ...]

    @cached_property
    def rows(self) -> DataFrame:  # type: ignore[override]
        return SparkBook.of(self.table.read(self.version), self.schema.names).rows

    def count(self) -> int:
        return sum(group.rows for group in self.groups)

    def empty(self) -> pl.DataFrame:
        return to_polars(self.schema.empty_table(), self.columns)

    def to_driver(self) -> pl.DataFrame:
        batches = [batch for group in self.groups for batch in group.read(self.schema)]
        return to_polars(pa.Table.from_batches(batches, self.schema), self.columns)

    def _feed(self) -> tuple[DataFrame, Callable[[Arrow], Arrow]]:
        schema, shares = self.schema, _dealt(self.groups, os.cpu_count() or 1)

        def read(numbers: Arrow) -> Arrow:
            for number in [number for batch in numbers for number in batch[0].to_pylist()]:
                for group in shares[number]:
                    yield from group.read(schema)

        return self.table.spark.range(len(shares), numPartitions=len(shares)), read


def stored_book(
    table: Table, version: int | None = None, chosen: Sequence[str] = (), columns: Sequence[str] = ()
) -> SparkBook:
    """The `chosen` columns of a table, or all of them. `columns` gives their true names, if those differ."""
    require_access(table.path)
    if found := table.plain_files(version):
        schema, paths = found
        schema = pa.schema(schema.field(name) for name in chosen or schema.names)
        files = {path: pq.read_metadata(path) for path in paths}
        # A column that was added to the table is absent from its older files.
        if all(set(schema.names) <= set(file.schema.to_arrow_schema().names) for file in files.values()):
            groups = [
                _RowGroup(path, number, file.row_group(number).num_rows)
                for path, file in files.items()
                for number in range(file.num_row_groups)
            ]
            return _FolderBook(table, version, schema, groups, tuple(columns or schema.names))
    book = SparkBook.of(table.read(version), chosen or None)
    return SparkBook(book.rows, columns or book.columns)


def plainly_named(rows: pl.DataFrame) -> pl.DataFrame:
    """`rows` with the column names that a stored book has."""
    return rows.rename(dict(zip(rows.columns, plain_columns(rows.columns), strict=True)))


def write_batch(table: str, folder: Path, rows: pl.DataFrame) -> str:
    """On a worker, write a batch as a data file of `table`, for its `create_from`. Returns its name."""
    name = f"part-{uuid.uuid4()}.snappy.parquet"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        plainly_named(rows).write_parquet(folder / name, compression="snappy", statistics=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        check_storage(table, error)
        raise
    return name
