"""Delta tables, in a catalog or in folders: reads at a pinned version, and writes that are safe to race."""

from __future__ import annotations

import logging
import os
import random
import re
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import polars as pl
import pyarrow as pa

from ratesmith.errors import DataError, SetupError
from ratesmith.lakehouse import direct
from ratesmith.lakehouse.names import name_parts, quoted

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")

_log = logging.getLogger(__name__)

ROUTE = "RATESMITH_TABLES"  # the environment variable that can send a folder's tables the way of a catalog's

# Both are judgements. The longest pause doubles with each attempt, and they add up to a minute or so.
_ATTEMPTS = 8
_FIRST_PAUSE_SECONDS = 0.25
_LOST_A_RACE = re.compile(
    r"DELTA_CONCURRENT|Concurrent\w+Exception|DELTA_(PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS"
    r"|CommitFailedError|A table already exists"
)
_STORAGE_FAULT = re.compile(r"No space left on device|Disk quota exceeded|Read-only file system")


def equals(column: str, value: str | int) -> str:
    """The SQL condition that `column` equals `value`.

    Text that would need escaping is refused, because the way to escape depends on Spark's settings.
    """
    if isinstance(value, int):
        return f"{quoted(column)} = {value:d}"
    if not re.fullmatch(r"[\w.:-]+", value):
        raise ValueError(f"{value!r} cannot be written into SQL")
    return f"{quoted(column)} = '{value}'"


def check_storage(table: str, error: Exception) -> None:
    """Raise SetupError if `error` says that the disk is full or read-only."""
    if fault := _STORAGE_FAULT.search(str(error)):
        raise SetupError(f"Cannot write {table}: {fault[0]}. Make room, and rerun.") from None


def _need_mapping(columns: Sequence[str]) -> bool:
    """Whether any of these names is one that Delta can store only by mapping it to another."""
    return any(re.search(r"[ ,;{}()\n\t=]", column) for column in columns)


@dataclass(frozen=True)
class Table:
    """The Delta table `name`. With a `root`, `a.b.c` is the folder root/a/b/c and no catalog is needed."""

    spark: SparkSession
    name: str
    root: Path | None = None

    @property
    def path(self) -> Path | None:
        return self.root.joinpath(*name_parts(self.name.lower())) if self.root else None

    @property
    def is_direct(self) -> bool:
        """Whether it is in a folder that can be used without Spark, and may be."""
        if (route := os.environ.get(ROUTE) or "auto") not in ("auto", "spark"):
            raise SetupError(
                f"{ROUTE} is {route!r}. Give auto, or spark to have Spark make every read and write."
            )
        return route == "auto" and self.path is not None and direct.can_reach(self.path)

    @property
    def sql(self) -> str:
        if self.path:
            return f"delta.{quoted(str(self.path))}"
        return ".".join(map(quoted, name_parts(self.name)))

    def exists(self) -> bool:
        if self.path:
            return direct.newest_version(self.path) is not None
        return self.spark.catalog.tableExists(self.sql)

    def version(self) -> int:
        """The newest Delta version."""
        from pyspark.errors import AnalysisException

        if not self.exists():
            remedy = "Load a file with --data." if self.root else "Check its name, and your grants on it."
            raise DataError(f"There is no table {self.name}. {remedy}")
        if self.path:
            return cast(int, direct.newest_version(self.path))
        try:
            return int(self.spark.sql(f"DESCRIBE HISTORY {self.sql} LIMIT 1").collect()[0]["version"])
        except AnalysisException as error:
            raise DataError(f"Cannot pin a version of {self.name}: {str(error).splitlines()[0]}") from None

    def read(self, version: int | None = None) -> DataFrame:
        _log.debug("Reading %s%s", self.name, "" if version is None else f" at version {version}")
        reader = self.spark.read if version is None else self.spark.read.option("versionAsOf", version)
        return reader.format("delta").load(str(self.path)) if self.path else reader.table(self.sql)

    def column_names(self) -> list[str]:
        """Its columns, or none if it has gone."""
        if not self.exists():
            return []
        return found[0].names if (found := self.plain_files()) else self.read().columns

    def plain_files(self, version: int | None = None) -> tuple[pa.Schema, list[str]] | None:
        """The schema and Parquet files of a table in a folder, if those files hold just its rows."""
        return self._either(lambda folder: direct.plain_files(folder, version), lambda: None)

    def fetch(self, schema: dict[str, Any], where: str = "true") -> pl.DataFrame:
        """Bring the rows that meet `where` into Polars, with the columns in `schema`. Use it for few rows.

        A table that does not exist gives no rows, and a column that it lacks is null.
        """
        rows = self._unless_absent(
            lambda: self._either(
                lambda folder: direct.read(folder, where),
                lambda: cast(pl.DataFrame, pl.from_arrow(self.read().where(where).toArrow())),
            )
        )
        if rows is None:
            return pl.DataFrame(schema=schema)
        rows = rows.with_columns(pl.lit(None).alias(name) for name in schema if name not in rows.columns)
        return rows.select(pl.col(name).cast(dtype) for name, dtype in schema.items())

    def _unless_absent(self, read: Callable[[], T]) -> T | None:
        """To ask a catalog first whether the table is there would take as long as the read."""
        if self.path and not self.exists():
            return None
        try:
            return read()
        except Exception:  # the class differs between classic Spark, Connect and Databricks
            if self.exists():
                raise
            return None

    def overwrite(self, rows: DataFrame | pl.DataFrame, note: str, partition_by: Sequence[str] = ()) -> None:
        """Replace the rows and the schema, in one commit."""
        options = {"overwriteSchema": "true"}
        oddly_named = _need_mapping(rows.columns)
        if isinstance(rows, pl.DataFrame):
            if not (self.exists() or oddly_named or partition_by):
                self._change(direct.Change(rows, note))
                return
            rows = self._lift(rows)
        if oddly_named:
            options["delta.columnMapping.mode"] = "name"
            if self.exists():  # a writer's option sets a property only on a new table
                mapping = f"ALTER TABLE {self.sql} SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')"
                self._commit(lambda: self.spark.sql(mapping).collect())
        self._commit(lambda: self._write(rows, "overwrite", note, options, partition_by))

    def overwrite_from(
        self, file: Path, columns: Sequence[str], note: str, partition_by: Sequence[str] = ()
    ) -> None:
        """As `overwrite`, with the rows of a Parquet file, whose true column names are `columns`."""

        def through_spark() -> None:
            self.overwrite(self.spark.read.parquet(str(file)).toDF(*columns), note, partition_by)

        is_plain = direct.can_copy(file) and not (partition_by or _need_mapping(columns))
        if is_plain and (not self.exists() or self.plain_files()):
            self._commit(
                lambda: self._either(lambda at: direct.overwrite_from(at, file, columns, note), through_spark)
            )
        else:
            through_spark()

    def create_from(self, files: Sequence[str], empty: pl.DataFrame, note: str) -> None:
        """Create the table, in one commit, from data files that are in its folder already."""
        paths = [cast(Path, self.path) / name for name in files]

        def through_spark() -> None:
            rows = self.spark.read.parquet(*map(str, paths)) if paths else self._lift(empty)
            self._write(rows, "overwrite", note, {})
            for path in paths:
                path.unlink()

        self._commit(
            lambda: self._either(lambda at: direct.create_from(at, files, empty, note), through_spark)
        )

    def append(self, rows: pl.DataFrame, note: str) -> None:
        self._change(direct.Change(rows, note))

    def append_numbered(self, rows: pl.DataFrame, number: int, note: str) -> None:
        """Append `rows`, unless a writer has already used this `number` or a higher one.

        Delta checks the number inside the commit, so of two writers that race for it just one succeeds. The
        other gets no error, so read the table afterwards to see whether the rows are there.
        """
        self._change(direct.Change(rows, note, number=number))

    def replace(self, rows: pl.DataFrame, where: str, note: str, *, is_there: bool = False) -> None:
        """Put `rows` in the place of those that meet a condition, in one commit.

        A caller that knows that the table `is_there` saves a question to the catalog.
        """
        if not (is_there or self.exists()):
            return self.append(rows, note)
        return self._change(direct.Change(rows, note, replacing=where))

    def delete(self, where: str) -> None:
        def through_spark() -> None:
            self.spark.sql(f"DELETE FROM {self.sql} WHERE {where}").collect()

        if self.exists():
            self._commit(lambda: self._either(lambda folder: direct.delete(folder, where), through_spark))

    def drop(self) -> None:
        if not self.path:
            self.spark.sql(f"DROP TABLE IF EXISTS {self.sql}").collect()
        elif self.path.exists():
            shutil.rmtree(self.path)

    def _either(self, directly: Callable[[Path], T], through_spark: Callable[[], T]) -> T:
        """Do it directly if the table is in a folder, and else through Spark.

        Spark also takes over whatever deltalake cannot do, such as commit on a disk that has no hard links.
        """
        if not (self.path and self.is_direct):
            return through_spark()
        before = direct.newest_version(self.path)
        try:
            return directly(self.path)
        except Exception as error:  # its query engine raises a bare Exception
            if direct.newest_version(self.path) != before:  # the commit may have been made
                raise
            _log.debug("Leaving %s to Spark: %s", self.name, error)
        return through_spark()

    def _change(self, change: direct.Change) -> None:
        def through_spark() -> None:
            options = {"mergeSchema": "true"}
            if change.number is not None:
                options |= {"txnAppId": direct.APPLICATION, "txnVersion": str(change.number)}
            if change.replacing:
                options["replaceWhere"] = change.replacing
            mode = "overwrite" if change.replacing else "append"
            self._write(self._lift(change.rows), mode, change.note, options)

        self._commit(lambda: self._either(lambda folder: direct.write(folder, change), through_spark))

    def _lift(self, rows: pl.DataFrame) -> DataFrame:
        """A Polars frame as a Spark frame of one partition, so that it is written as one file."""
        from pyspark.sql.pandas.types import from_arrow_schema

        table = rows.rechunk().to_arrow()
        # Spark Connect does not take the columns of an empty table from the table itself.
        return self.spark.createDataFrame(table, from_arrow_schema(table.schema)).coalesce(1)

    def _write(
        self, rows: DataFrame, mode: str, note: str, options: dict[str, str], partition_by: Sequence[str] = ()
    ) -> None:
        writer = rows.write.format("delta").mode(mode).options(userMetadata=note, **options)
        if partition_by:
            writer = writer.partitionBy(*partition_by)
        if self.path:
            writer.save(str(self.path))
        else:
            writer.saveAsTable(self.sql)

    def _commit(self, write: Callable[[], object]) -> None:
        """Call `write`, and again if it conflicts with another writer: a refused commit changes nothing."""
        for attempt in range(_ATTEMPTS):
            try:
                start = time.monotonic()
                write()
                _log.debug("Committed to %s in %.1f s", self.name, time.monotonic() - start)
                return
            except Exception as error:  # the class differs between classic Spark, Connect and Databricks
                text = f"{type(error).__name__} {error}"
                check_storage(self.name, error)
                if not _LOST_A_RACE.search(text):
                    raise
                _log.info("Another writer changed %s first, so trying again", self.name)
                time.sleep(random.uniform(0, _FIRST_PAUSE_SECONDS * 2**attempt))
        raise SetupError(f"Other writers keep changing {self.name}. Rerun when they have finished.")
