import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith.data.book.rows import BATCH_ROWS, Largest
from ratesmith.errors import DataError
from ratesmith.lakehouse.book import SparkBook, spread
from ratesmith.lakehouse.direct import DirectTable
from ratesmith.lakehouse.stored_book import stored_book, write_batch


@pytest.fixture
def numbers(spark):
    def book(rows, partitions):
        return SparkBook.of(spark.range(rows, numPartitions=partitions).toDF("odd.name `x`"))

    return book


@pytest.mark.parametrize("partitions", [1, 7])
def test_totals_do_not_depend_on_the_partitioning(numbers, partitions):
    def summarise(rows):
        values = rows["odd.name `x`"].to_numpy()
        return {
            "sum": values.sum(),
            "largest": Largest(values.max()),
            "nan": np.array(np.nan if 0 in values else 1),
        }

    totals = numbers(5, partitions).total(summarise)
    assert (totals["sum"], totals["largest"].value) == (10, 4)
    assert np.isnan(totals["nan"])


def test_batches_are_large_but_bounded(numbers):
    sizes = numbers(2 * BATCH_ROWS + 5, 1).collect(lambda rows: rows.select(pl.len()))
    assert sizes["len"].to_list() == [BATCH_ROWS, BATCH_ROWS, 5]


@pytest.mark.parametrize(("cells", "expected"), [(12_000, [4000] * 6 + [1000]), (45_000, [15_000, 10_000])])
def test_a_wide_book_has_shorter_batches_than_spark_sends(spark, monkeypatch, cells, expected):
    monkeypatch.setattr("ratesmith.data.book.rows.BATCH_CELLS", cells)
    book = SparkBook.of(spark.range(25_000, numPartitions=1).selectExpr("id", "id AS a", "id AS b"))
    found = book.collect(lambda rows: rows.select(pl.col("id").implode(), size=pl.len()))
    assert found["size"].to_list() == expected
    assert [number for batch in found["id"] for number in batch] == list(range(25_000))


def test_an_empty_book_still_has_its_columns(numbers):
    assert numbers(0, 2).collect(lambda rows: rows).schema == {"odd.name `x`": pl.Int64}


def test_an_expected_error_on_an_executor_arrives_as_itself(numbers):
    def refuse(rows):
        raise DataError("Mend the book.")

    with pytest.raises(DataError, match=r"^Mend the book\.$"):
        numbers(10, 2).total(refuse)


def test_spread_keeps_the_order(spark):
    assert spread(spark, str.upper, ["a", "b", "c"]) == ["A", "B", "C"]
    assert spread(spark, str.upper, []) == []


@pytest.mark.slow
def test_workers_that_read_the_files_see_what_spark_would_show_them(spark, tmp_path):
    table = DirectTable(spark, "pricing.motor.book", tmp_path / "my book")
    columns = {
        "id": "id",
        "moment": "timestamp_micros(id * 86400000001)",
        "day": "date_add(date'1999-12-31', int(id))",
        "money": "cast(id / 8 as decimal(9, 3))",
        "text": "if(id % 3 = 0, null, concat('é', id))",
        "costs": "array(double(id), 0.5d)",
        "small": "tinyint(id)",
    }
    rows = spark.range(40, numPartitions=3).selectExpr(*(f"{sql} AS {name}" for name, sql in columns.items()))
    table.overwrite(rows, "first")
    table.delete("id < 20")
    table.append(pl.DataFrame({"id": 99, "added": True}), "so that its files' columns differ")
    for version, chosen, height in ((0, (), 40), (1, ("text", "id"), 20), (2, ("id", "added"), 21)):
        book = stored_book(table, version, chosen)
        assert (type(book) is SparkBook, book.count()) == (version == 2, height)
        expected = SparkBook.of(table.read(version), chosen or None).to_driver().sort("id")
        for found in (book.collect(lambda rows: rows), book.to_driver(), book.empty()):
            assert_frame_equal(found.sort("id"), expected.head(height if found.height else 0))


def test_files_that_workers_wrote_become_a_table_only_when_committed(spark, tmp_path):
    table, rows = (
        DirectTable(spark, "a.b.book", tmp_path),
        pl.DataFrame({"zone": ["a", None], "costs": [[1.5], []]}),
    )
    files = [write_batch(table.name, table.path, batch) for batch in rows.iter_slices(1)]
    assert not table.exists()
    table.create_from(files, rows.clear(), "a test")
    for book in (stored_book(table), SparkBook.of(table.read())):
        assert_frame_equal(book.to_driver().sort("zone", nulls_last=True), rows)
