from ratesmith.lakehouse.tables import Table


def test_a_table_takes_any_columns_and_keeps_its_earlier_versions(spark, tmp_path):
    table, pinned = Table(spark, "pricing.motor.book", tmp_path), {}
    for columns, partition_by in (
        (["year", "n"], ["year"]),
        (["Policy No.", "n"], []),
        (["year", "m"], ["year"]),
    ):
        table.overwrite(spark.range(1).selectExpr("id", "id + 1").toDF(*columns), "a test", partition_by)
        pinned[table.version()] = dict(zip(columns, (0, 1), strict=True))
    assert {version: table.read(version).first().asDict() for version in pinned} == pinned
    assert len(pinned) == 3
