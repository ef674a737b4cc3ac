"""Delta tables by way of Spark, in a catalog or a folder: pinned reads, and writes that are safe to race."""

from __future__ import annotations

import logging
import re
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import polars as pl
import pyarrow as pa
from tenacity import RetryError, Retrying, retry_if_exception, stop_after_attempt, wait_random_exponential

from ratesmith.errors import DataError, SetupError
from ratesmith.lakehouse.names import name_parts, quoted
from ratesmith.privacy import is_closed, private_folder, require_access

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_log = logging.getLogger(__name__)

APPLICATION = "ratesmith"  # under which Delta keeps the highest number of a numbered append

# Both are judgements. The longest pause doubles with each attempt, and they add up to half a minute or so.
_ATTEMPTS = 8
_FIRST_PAUSE_SECONDS = 0.25
# Errors are known by their text, as the class differs between classic Spark, Connect and Databricks.
_NO_TIME_TRAVEL = re.compile("NOT_SUPPORTED|UNSUPPORTED")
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


def _lost_a_race(error: BaseException) -> bool:
    return bool(_LOST_A_RACE.search(f"{type(error).__name__} {error}"))


def need_mapping(columns: Sequence[str]) -> bool:
    """Whether any of these names is one that Delta can store only by mapping it to another."""
    return any(re.search(r"[ ,;{}()\n\t=]", column) for column in columns)


def tables_in(spark: SparkSession, schema: str) -> list[str]:
    """The names of the tables in one of a catalog's schemas."""
    listed = spark.sql(f"SHOW TABLES IN {'.'.join(map(quoted, name_parts(schema)))}").collect()
    return [row["tableName"] for row in listed]


@dataclass(frozen=True)
class Table:
    """The Delta table `name`. With a `root`, `a.b.c` is the folder root/a/b/c and no catalog is needed.

    A table of policies' rows has a `guard`: its folder is made for just those who can enter that one.
    """

    spark: SparkSession
    name: str
    root: Path | None = None
    guard: Path | None = None

    @property
    def path(self) -> Path | None:
        return self.root.joinpath(*name_parts(self.name.lower())) if self.root else None

    @property
    def sql(self) -> str:
        if self.path:
            return f"delta.{quoted(str(self.path))}"
        return ".".join(map(quoted, name_parts(self.name)))

    def _commits(self) -> list[int]:
        """The versions of a table in a folder. Delta names each commit's file by its version."""
        files = cast(Path, self.path).glob("_delta_log/[0-9]*.json")
        return [int(file.name.partition(".")[0]) for file in files]

    def exists(self) -> bool:
        if not self.path:
            return self.spark.catalog.tableExists(self.sql)
        # Someone who may not read a snapshot may still approve its version.
        return is_closed(self.path) or bool(self._commits())

    def make_folder(self) -> None:
        """Guard a table in a folder, before any row is written there."""
        if self.path and self.guard:
            private_folder(self.path, like=self.guard)

    def version(self) -> int:
        """The newest Delta version."""
        if not self.exists():
            remedy = "Load a file with --data." if self.root else "Check its name, and your grants on it."
            raise DataError(f"There is no table {self.name}. {remedy}")
        if self.path:
            require_access(self.path)
            return max(self._commits())
        return int(self.spark.sql(f"DESCRIBE HISTORY {self.sql} LIMIT 1").collect()[0]["version"])

    def pinned_version(self) -> int | None:
        """The newest version, if one can be read. A view has none, nor has a filtered or masked table."""
        from pyspark.errors import AnalysisException, PySparkException

        version = None
        try:
            version = self.version()
            self.read(version).isEmpty()  # a refusal may come only once a row is asked for
        except PySparkException as error:
            has_no_history = version is None and isinstance(error, AnalysisException)
            if not (has_no_history or _NO_TIME_TRAVEL.search(str(error))):
                raise
            return None
        return version

    def read(self, version: int | None = None) -> DataFrame:
        _log.debug("Reading %s%s", self.name, "" if version is None else f" at version {version}")
        reader = self.spark.read if version is None else self.spark.read.option("versionAsOf", version)
        return reader.format("delta").load(str(self.path)) if self.path else reader.table(self.sql)

    def column_names(self, version: int | None = None) -> list[str]:
        """Its columns at a `version`. By default they are today's, or none if it has gone."""
        return self.read(version).columns if version is not None or self.exists() else []

    def plain_files(self, version: int | None = None) -> tuple[pa.Schema, list[str]] | None:
        """Its schema and Parquet files, if those hold just its rows and may be read without Spark."""
        return None

    def fetch(self, schema: dict[str, Any], where: str = "true") -> pl.DataFrame:
        """Bring the rows that meet `where` into Polars, with the columns in `schema`. Use it for few rows.

        A table that does not exist gives no rows, and a column that it lacks is null.
        """
        if self.path and not self.exists():
            return pl.DataFrame(schema=schema)
        try:
            rows = self._rows(where)
        except Exception:  # to ask a catalog first whether the table is there would take as long as the read
            if self.exists():
                raise
            return pl.DataFrame(schema=schema)
        rows = rows.with_columns(pl.lit(None).alias(name) for name in schema if name not in rows.columns)
        return rows.select(pl.col(name).cast(dtype) for name, dtype in schema.items())

    def overwrite(self, rows: DataFrame | pl.DataFrame, note: str) -> None:
        """Replace the rows and the schema, in one commit."""
        options = {"overwriteSchema": "true"}
        if need_mapping(rows.columns):
            options["delta.columnMapping.mode"] = "name"
            if self.exists():  # a writer's option sets a property only on a new table
                mapping = f"ALTER TABLE {self.sql} SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')"
                self._commit(lambda: self.spark.sql(mapping).collect())
        self._commit(lambda: self._write(rows, "overwrite", note, options))

    def overwrite_from(self, file: Path, columns: Sequence[str], note: str) -> None:
        """As `overwrite`, with the rows of a Parquet file, whose true column names are `columns`."""
        self.overwrite(self.spark.read.parquet(str(file)).toDF(*columns), note)

    def append(self, rows: pl.DataFrame, note: str) -> None:
        """Add `rows` in one commit. The table gains any new columns, and is created if need be."""
        self._commit(lambda: self._add(rows, note, None, None))

    def append_numbered(self, rows: pl.DataFrame, number: int, note: str) -> None:
        """Append `rows`, unless a writer has already used this `number` or a higher one.

        Delta checks the number inside the commit, so of two writers that race for it just one succeeds. The
        other gets no error, so read the table afterwards to see whether the rows are there.
        """
        self._commit(lambda: self._add(rows, note, None, number))

    def replace(self, rows: pl.DataFrame, where: str, note: str, *, is_there: bool = False) -> None:
        """Put `rows` in the place of those that meet a condition, in one commit.

        A caller that knows that the table `is_there` saves a question to the catalog.
        """
        replacing = where if is_there or self.exists() else None
        self._commit(lambda: self._add(rows, note, replacing, None))

    def delete(self, where: str) -> None:
        if self.exists():
            self._commit(lambda: self._delete(where))

    def drop(self) -> None:
        if not self.path:
            self.spark.sql(f"DROP TABLE IF EXISTS {self.sql}").collect()
        elif self.path.exists():
            shutil.rmtree(self.path)

    def _rows(self, where: str) -> pl.DataFrame:
        return cast(pl.DataFrame, pl.from_arrow(self.read().where(where).toArrow()))

    def _add(self, rows: pl.DataFrame, note: str, replacing: str | None, number: int | None) -> None:
        options = {"mergeSchema": "true"}
        if number is not None:
            options |= {"txnAppId": APPLICATION, "txnVersion": str(number)}
        if replacing:
            options["replaceWhere"] = replacing
        self._write(rows, "overwrite" if replacing else "append", note, options)

    def _delete(self, where: str) -> None:
        self.spark.sql(f"DELETE FROM {self.sql} WHERE {where}").collect()

    def _write(self, rows: DataFrame | pl.DataFrame, mode: str, note: str, options: dict[str, str]) -> None:
        from pyspark.sql.pandas.types import from_arrow_schema

        if isinstance(rows, pl.DataFrame):
            table = rows.rechunk().to_arrow()
            # Spark Connect does not take an empty table's columns from it. One partition makes one file.
            rows = self.spark.createDataFrame(table, from_arrow_schema(table.schema)).coalesce(1)
        writer = rows.write.format("delta").mode(mode).options(userMetadata=note, **options)
        if self.path:
            writer.save(str(self.path))
        else:
            writer.saveAsTable(self.sql)

    def _commit(self, write: Callable[[], object]) -> None:
        """Call `write`, and again if it conflicts with another writer: a refused commit changes nothing."""
        start = time.monotonic()
        try:
            self.make_folder()
            Retrying(
                retry=retry_if_exception(_lost_a_race),
                wait=wait_random_exponential(_FIRST_PAUSE_SECONDS),
                stop=stop_after_attempt(_ATTEMPTS),
                before_sleep=lambda _: _log.info("Another writer changed %s, so trying again", self.name),
            )(write)
        except RetryError:
            raise SetupError(f"Other writers keep changing {self.name}. Rerun when they finish.") from None
        except Exception as error:
            check_storage(self.name, error)
            raise
        _log.debug("Committed to %s in %.1f s", self.name, time.monotonic() - start)
