"""Views of a book, and questions that share one pass over it. On Spark, most of a pass is the reading."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import polars as pl

from ratesmith.book.rows import Book, Totals

T = TypeVar("T")
R = TypeVar("R")
Change = Callable[[pl.DataFrame], pl.DataFrame]
Summarise = Callable[[pl.DataFrame], Totals]


def _summary_after(change: Change, summarise: Summarise, rows: pl.DataFrame) -> Totals:
    changed = change(rows)
    return summarise(changed) if changed.height else {}


@dataclass(frozen=True, eq=False)
class View:
    """A Book of another's rows, with `change` made to each batch as it is read. Nothing is copied."""

    book: Book
    change: Change  # it must pickle, and may drop rows

    def total(self, summarise: Summarise) -> Totals:
        return self.book.total(partial(_summary_after, self.change, summarise))

    def collect(self, keep: Change) -> pl.DataFrame:
        change = self.change  # `self` may hold a Spark session, which cannot travel to executors
        return self.book.collect(lambda rows: keep(change(rows)))


@dataclass(frozen=True, eq=False)
class Question(Generic[T]):
    """What to sum in each batch of a book, and what to make of the sums."""

    book: Book
    summarise: Summarise | None  # None if the answer needs no rows after all
    conclude: Callable[[Totals], T]

    def then(self, step: Callable[[T], R]) -> Question[R]:
        """The same question, with `step` applied to its answer."""
        return Question(self.book, self.summarise, lambda totals: step(self.conclude(totals)))

    def answer(self) -> T:
        """The answer, from a pass of its own."""
        return answers([self])[0]


def _beneath_views(book: Book, summarise: Summarise) -> tuple[Book, Summarise]:
    """The book that holds the rows, and the summary of its batches that comes to the same."""
    while isinstance(book, View):
        summarise = partial(_summary_after, book.change, summarise)
        book = book.book
    return book, summarise


def _each_summary(summaries: dict[int, Summarise], rows: pl.DataFrame) -> Totals:
    return {
        (number, key): value
        for number, summarise in summaries.items()
        for key, value in summarise(rows).items()
    }


def answers(questions: Sequence[Question[T]]) -> list[T]:
    """Each question's answer, in order. Questions about one book, or about views of it, share a pass."""
    passes: dict[int, tuple[Book, dict[int, Summarise]]] = {}
    for number, question in enumerate(questions):
        if question.summarise:
            book, summarise = _beneath_views(question.book, question.summarise)
            _, summaries = passes.setdefault(id(book), (book, {}))
            summaries[number] = summarise
    found: list[Totals] = [{} for _ in questions]
    for book, summaries in passes.values():
        for (number, key), value in book.total(partial(_each_summary, summaries)).items():
            found[number][key] = value
    return [question.conclude(totals) for question, totals in zip(questions, found, strict=True)]
