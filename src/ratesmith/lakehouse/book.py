"""A book that stays in Spark. It uses only the APIs that serverless compute and Spark Connect have."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import polars as pl
import pyarrow as pa

from ratesmith.data.book.rows import Book, LocalBook, Sums, batch_rows, combine
from ratesmith.errors import RatesmithError
from ratesmith.lakehouse.names import plain_columns, quoted
from ratesmith.progress import working

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")
R = TypeVar("R")
Batches = Iterator[pl.DataFrame]
Arrow = Iterable[pa.RecordBatch]

SMALL_BOOK_BATCHES = 2  # a judgement: the driver gets through these before Spark has planned a pass


def is_small(batches: float) -> bool:
    """Whether this many batches are quicker to bring to the driver once than to visit on the executors."""
    return 0 < batches <= SMALL_BOOK_BATCHES


def to_polars(table: pa.Table, columns: Sequence[str]) -> pl.DataFrame:
    return cast(pl.DataFrame, pl.from_arrow(table.rename_columns(list(columns)))).rechunk()


def _rechunked(batches: Arrow, columns: Sequence[str], size: int) -> Batches:
    """Spark's batches as frames of `size` rows, then one of the rest, with the names `columns`.

    Spark sends 10,000 rows at a time, and serverless has no setting for it. That is too few to be fast in a
    narrow book, and too many to work on in a very wide one.
    """

    def joined(parts: list[pa.RecordBatch]) -> pl.DataFrame:
        table = pa.Table.from_batches(parts)
        parts.clear()  # so that the rows are not held twice
        return to_polars(table, columns)

    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        while len(batch) >= (room := size - sum(map(len, waiting))):
            waiting.append(batch.slice(0, room))
            batch = batch.slice(room)
            yield joined(waiting)
        if len(batch):
            waiting.append(batch)
    if waiting:
        yield joined(waiting)


def _answers(rows: DataFrame, work: Callable[[Iterator[pa.RecordBatch]], Iterable[R]]) -> list[R]:
    """Run `work` on each partition of `rows`, and return all that it yields, in partition order.

    A RatesmithError is sent back as a value and raised here. Raised on the executor, it would be retried and
    then reach the user as a Java stack trace.
    """

    def answer(given: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        batches = iter(given)

        def packed(value: object) -> pa.RecordBatch:
            return pa.record_batch({"answer": pa.array([pickle.dumps(value)], pa.binary())})

        try:
            yield from map(packed, work(batches))
        except RatesmithError as error:
            yield packed(error)
        for _ in batches:  # a worker that leaves input unread is not reused
            pass

    answers = [pickle.loads(a.as_buffer()) for a in rows.mapInArrow(answer, "answer binary").toArrow()[0]]
    for found in answers:
        if isinstance(found, RatesmithError):
            raise found
    return answers


class SparkBook:
    """A Book whose rows stay in Spark.

    The columns of `rows` have names that are safe in Spark. `columns` holds their true names, in order.
    """

    def __init__(self, rows: DataFrame, columns: Sequence[str]) -> None:
        self.rows, self.columns = rows, tuple(columns)

    @classmethod
    def of(cls, rows: DataFrame, names: Sequence[str] | None = None) -> SparkBook:
        """A book of the columns `names` of a Spark frame, or of them all."""
        names = rows.columns if names is None else names
        plain = [rows[quoted(name)].alias(to) for name, to in zip(names, plain_columns(names), strict=True)]
        return cls(rows.select(*plain), tuple(names))

    def plain_name(self, column: str) -> str:
        """What `rows` calls one of `columns`."""
        return self.rows.columns[self.columns.index(column)]

    def empty(self) -> pl.DataFrame:
        """The columns as an executor will see them, with no rows."""
        from pyspark.sql.pandas.types import to_arrow_schema

        return to_polars(to_arrow_schema(self.rows.schema).empty_table(), self.columns)

    def count(self) -> int:
        return self.rows.count()

    def to_driver(self) -> pl.DataFrame:
        """All the rows, which must be few."""
        return to_polars(self.rows.toArrow(), self.columns)

    def quickest(self, rows: int) -> Book:
        """This book of `rows` rows, brought to the driver if it is small."""
        return LocalBook(self.to_driver()) if is_small(rows / batch_rows(len(self.columns))) else self

    def first_batch(self) -> LocalBook:
        """One batch of its rows, on the driver. It takes no pass over the book."""
        return LocalBook(to_polars(self.rows.limit(batch_rows(len(self.columns))).toArrow(), self.columns))

    def _feed(self) -> tuple[DataFrame, Callable[[Arrow], Arrow]]:
        """The frame that Spark hands to the workers, and how a worker gets the book's rows from its part."""
        return self.rows, iter

    def _in_batches(self) -> tuple[DataFrame, Callable[[Arrow], Batches]]:
        # The function leaves out `self`, which holds the session and so cannot be sent to an executor.
        (fed, read), columns, size = self._feed(), self.columns, batch_rows(len(self.columns))
        return fed, lambda given: _rechunked(read(given), columns, size)

    def each_partition(self, work: Callable[[Batches], Iterable[R]]) -> list[R]:
        """Run `work` over each partition's batches, and bring back the summaries that it yields."""
        fed, in_batches = self._in_batches()
        with working("A pass over the book"):  # Spark Connect does not say how far it has got
            return _answers(fed, lambda batches: work(in_batches(batches)))

    def total(self, summarise: Callable[[pl.DataFrame], Sums]) -> Sums:
        return combine(self.each_partition(lambda batches: [combine(map(summarise, batches))]))

    def collect(self, keep: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        # Compressed, because the driver holds the transferred bytes and the rows at once.
        def packed(rows: pl.DataFrame) -> bytes:
            return keep(rows).write_ipc(None, compression="lz4").getvalue()

        parts = self.each_partition(lambda batches: map(packed, batches))
        return pl.concat(pl.read_ipc(io.BytesIO(part)) for part in parts) if parts else keep(self.empty())

    def transform(self, change: Callable[[Batches], Batches], shape: pl.Schema) -> SparkBook:
        """A book with the columns `shape`, made when read by passing each partition's batches to `change`."""
        from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

        (fed, in_batches), after = self._in_batches(), shape.names()
        schema = from_arrow_schema(shape.to_frame().to_arrow().rename_columns(plain_columns(after)).schema)
        wire = to_arrow_schema(schema)

        def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for rows in change(in_batches(batches)):
                changed = rows.select(after).to_arrow()
                yield from changed.rename_columns(wire.names).cast(wire).to_batches()

        return SparkBook(fed.mapInArrow(work, schema), tuple(after))


def spread(spark: SparkSession, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work(item)` for each item, one to a Spark task, in order."""
    if not (listed := list(items)):
        return []

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
        for batch in batches:
            yield from ((i, work(listed[i])) for i in batch[0].to_pylist())

    done = dict(_answers(spark.range(len(listed), numPartitions=len(listed)), run))
    return [done[i] for i in range(len(listed))]
