from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime
from itertools import cycle

import polars as pl
import pytest
from deltalake.exceptions import CommitFailedError
from polars.testing import assert_frame_equal

from ratesmith.errors import SetupError
from ratesmith.lakehouse.direct import DirectTable
from ratesmith.lakehouse.tables import Table, equals
from ratesmith.tasks.local.folder import local_workspace


def test_a_table_takes_any_columns_and_keeps_its_earlier_versions(spark, tmp_path):
    table, pinned = Table(spark, "pricing.motor.book", tmp_path), {}
    for columns in (["year", "n"], ["Policy No.", "n"], ["year", "m"]):
        table.overwrite(spark.range(1).selectExpr("id", "id + 1").toDF(*columns), "a test")
        pinned[table.version()] = dict(zip(columns, (0, 1), strict=True))
    assert {version: table.read(version).first().asDict() for version in pinned} == pinned
    assert len(pinned) == 3


@pytest.mark.slow
def test_a_file_loads_as_the_same_table_with_or_without_spark(spark, tmp_path):
    rows = pl.DataFrame(
        {"a": ["é", None], "b": [True, None], "c": [date(1500, 1, 1), None], "d": [0.1, None]}
    )
    rows = rows.with_columns(e=pl.col("d").cast(pl.Float32), f=pl.lit(-1, pl.Int8), g=pl.lit(2**60))
    file, names = tmp_path / "rows.parquet", [name.upper() for name in rows.columns]
    rows.write_parquet(file)
    table, expected = (
        DirectTable(spark, "pricing.motor.book", tmp_path),
        spark.read.parquet(str(file)).toDF(*names),
    )
    table.overwrite(pl.DataFrame({"earlier": [1]}), "first")
    table.overwrite_from(file, names, "second")
    assert "delta-rs" in spark.sql(f"DESCRIBE HISTORY {table.sql}").first()["engineInfo"]
    assert table.read().schema == expected.schema and table.read().toArrow() == expected.toArrow()
    assert table.read(0).first().asDict() == {"earlier": 1}

    for columns in (["Policy No.", *names[1:]], names):  # Spark must map a name, and then keeps the table
        table.overwrite_from(file, columns, "later")
        assert table.read().columns == columns and table.read().count() == 2


def rows_of(version, **more):
    moment = datetime(2024, 2, 29, 12, 0, 0, 123456, UTC)
    values = {
        "x": [float("nan"), float("inf"), None],
        "text": ["it's", "é", None],
        "costs": [[1.5], [], [2.0]],
    }
    return pl.DataFrame({"Version": version, "at": moment, "on": moment.date(), **values, **more})


@pytest.mark.slow
@pytest.mark.parametrize("spark_first", [True, False])
def test_spark_and_deltalake_take_turns_on_one_table(spark, tmp_path, spark_first):
    tables = [route(spark, "pricing.motor.runs", tmp_path) for route in (Table, DirectTable)]
    turns = cycle(tables if spark_first else tables[::-1])
    for step in (
        lambda table: table.append_numbered(rows_of(1), 1, "first"),
        lambda table: table.append_numbered(rows_of(9), 1, "too late"),
        lambda table: table.append(pl.concat([rows_of(2), rows_of(3)]), "second"),
        lambda table: table.replace(rows_of(2, added=True), equals("Version", 2), "third"),
        lambda table: table.delete(equals("Version", 1)),
    ):
        step(next(turns))
    expected = pl.concat([rows_of(2, added=True), rows_of(3)], how="diagonal")
    for table in tables:
        assert_frame_equal(table.fetch(dict(expected.schema)).sort("Version", maintain_order=True), expected)
    notes = [row["userMetadata"] for row in spark.sql(f"DESCRIBE HISTORY {table.sql}").collect()]
    assert notes == [None, "third", "second", "first"]
    detail = spark.sql(f"DESCRIBE DETAIL {table.sql}").first()
    assert (detail["minReaderVersion"], detail["minWriterVersion"]) == (1, 2)  # which any Delta can use


def test_of_writers_that_race_for_a_number_just_one_has_it(tmp_path):
    table = DirectTable(None, "pricing.motor.runs", tmp_path)  # and none of it needs Spark
    for number in (1, 2):
        with ThreadPoolExecutor(4) as threads:
            rows = [pl.DataFrame({"number": number, "writer": writer}) for writer in range(4)]
            list(threads.map(table.append_numbered, rows, [number] * 4, ["a race"] * 4))
    assert sorted(table.fetch({"number": pl.Int64})["number"]) == [1, 2]


def test_what_deltalake_cannot_do_is_an_error_that_names_the_other_route(tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise OSError("Operation not supported")

    monkeypatch.setattr("deltalake.write_deltalake", refuse)
    table = DirectTable(None, "pricing.motor.runs", tmp_path)
    with pytest.raises(SetupError, match=r"(?s)not supported.*RATESMITH_TABLES=spark"):
        table.append(rows_of(1), "a test")
    assert not table.exists()


def test_a_writer_that_always_loses_the_race_gives_up(tmp_path, monkeypatch):
    attempts = []

    def lose(*args, **options):
        attempts.append(1)
        raise CommitFailedError("Another writer was first")

    monkeypatch.setattr("deltalake.write_deltalake", lose)
    monkeypatch.setattr("ratesmith.lakehouse.tables._FIRST_PAUSE_SECONDS", 0)
    with pytest.raises(SetupError, match="Other writers keep changing"):
        DirectTable(None, "pricing.motor.runs", tmp_path).append(rows_of(1), "a test")
    assert len(attempts) == 8


def test_a_workspace_keeps_the_route_that_it_was_opened_with(tmp_path, monkeypatch):
    monkeypatch.delenv("RATESMITH_TABLES", raising=False)
    direct = local_workspace(None, tmp_path)
    monkeypatch.setenv("RATESMITH_TABLES", "spark")
    assert [type(each.table("runs")) for each in (direct, local_workspace(None, tmp_path))] == [
        DirectTable,
        Table,
    ]
    monkeypatch.setenv("RATESMITH_TABLES", "duckdb")
    with pytest.raises(SetupError, match="Give auto, or spark"):
        local_workspace(None, tmp_path)


def test_a_path_that_reads_as_a_url_is_left_to_spark(spark, tmp_path):
    table = local_workspace(spark, tmp_path / "motor #2").table("runs")
    table.append(rows_of(1), "a test")
    assert [path.name for path in tmp_path.iterdir()] == ["motor #2"]
    assert table.fetch({"Version": pl.Int64}).height == 3
