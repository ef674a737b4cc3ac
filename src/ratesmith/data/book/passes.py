"""Views of a book, and deferred aggregations that share a pass. On Spark, most of a pass is the reading."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import polars as pl

from ratesmith.data.book.rows import Book, Sums

T = TypeVar("T")
R = TypeVar("R")
Change = Callable[[pl.DataFrame], pl.DataFrame]
Summarise = Callable[[pl.DataFrame], Sums]


def _summary_after(change: Change, summarise: Summarise, rows: pl.DataFrame) -> Sums:
    changed = change(rows)
    return summarise(changed) if changed.height else {}


@dataclass(frozen=True, eq=False)
class View:
    """A Book of another's rows, with `change` made to each batch as it is read. Nothing is copied."""

    book: Book
    change: Change  # it must pickle, and may drop rows

    def total(self, summarise: Summarise) -> Sums:
        return self.book.total(partial(_summary_after, self.change, summarise))

    def collect(self, keep: Change) -> pl.DataFrame:
        change = self.change  # `self` may hold a Spark session, which cannot travel to executors
        return self.book.collect(lambda rows: keep(change(rows)))


@dataclass(frozen=True, eq=False)
class Aggregation(Generic[T]):
    """What to sum in each batch of some books, and what to make of each book's sums."""

    summaries: Sequence[tuple[Book, Summarise]]
    conclude: Callable[[Sequence[Sums]], T]

    @staticmethod
    def of(book: Book, summarise: Summarise, conclude: Callable[[Sums], R]) -> Aggregation[R]:
        return Aggregation([(book, summarise)], lambda sums: conclude(sums[0]))

    @staticmethod
    def known(result: R) -> Aggregation[R]:
        """An aggregation that needs no rows."""
        return Aggregation([], lambda _: result)

    @staticmethod
    def all(parts: Sequence[Aggregation[R]]) -> Aggregation[list[R]]:
        """Several aggregations as one, so that they share their passes."""

        def conclude(sums: Sequence[Sums]) -> list[R]:
            left = iter(sums)
            return [part.conclude([next(left) for _ in part.summaries]) for part in parts]

        return Aggregation([each for part in parts for each in part.summaries], conclude)

    def then(self, step: Callable[[T], R]) -> Aggregation[R]:
        """The same aggregation, with `step` applied to its result."""
        return Aggregation(self.summaries, lambda sums: step(self.conclude(sums)))

    def compute(self) -> T:
        """The result, from one pass over each book. Views of one book share their pass."""
        passes: dict[int, tuple[Book, dict[int, Summarise]]] = {}
        for number, asked in enumerate(self.summaries):
            book, summarise = _beneath_views(*asked)
            passes.setdefault(id(book), (book, {}))[1][number] = summarise
        found: list[Sums] = [{} for _ in self.summaries]
        for book, summaries in passes.values():
            for (number, key), value in book.total(partial(_each_summary, summaries)).items():
                found[number][key] = value
        return self.conclude(found)


def _beneath_views(book: Book, summarise: Summarise) -> tuple[Book, Summarise]:
    """The book that holds the rows, and the summary of its batches that comes to the same."""
    while isinstance(book, View):
        summarise = partial(_summary_after, book.change, summarise)
        book = book.book
    return book, summarise


def _each_summary(summaries: dict[int, Summarise], rows: pl.DataFrame) -> Sums:
    return {
        (number, key): value
        for number, summarise in summaries.items()
        for key, value in summarise(rows).items()
    }
