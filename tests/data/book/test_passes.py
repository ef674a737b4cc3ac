import numpy as np
import polars as pl

from ratesmith.data.book.passes import Aggregation, View
from ratesmith.data.book.rows import LocalBook


class CountedBook:
    def __init__(self, values):
        self.book, self.passes = LocalBook(pl.DataFrame({"x": values})), 0

    def total(self, summarise):
        self.passes += 1
        return self.book.total(summarise)


def sum_of(book):
    return Aggregation.of(
        book, lambda rows: {"sum": np.array(rows["x"].sum())}, lambda totals: totals.get("sum")
    )


def test_questions_about_views_of_one_book_share_a_pass_and_keep_their_own_answers(monkeypatch):
    monkeypatch.setattr("ratesmith.data.book.rows.BATCH_ROWS", 3)
    book, other = CountedBook(range(10)), CountedBook([100])
    large = View(book, lambda rows: rows.filter(pl.col("x") > 6))
    doubled = View(large, lambda rows: rows * 2)
    emptied = View(book, lambda rows: rows.clear())
    aggregations = [sum_of(doubled), sum_of(other), sum_of(book).then(str), sum_of(emptied), sum_of(large)]
    assert Aggregation.all(aggregations).compute() == [48, 100, "45", None, 24]
    assert (book.passes, other.passes) == (1, 1)


def test_a_question_that_needs_no_rows_makes_no_pass():
    book = CountedBook([1])
    assert Aggregation.all([Aggregation.known("known"), sum_of(book)]).compute() == ["known", 1]
    assert book.passes == 1
