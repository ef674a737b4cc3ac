"""Run an exported query on a frame of policies."""

import duckdb
import polars as pl


def in_duckdb(query, policies):
    with duckdb.connect() as connection:
        connection.register("policies", policies.with_row_index("row").to_arrow())
        return connection.sql(query).pl().sort("row").drop("row")


def in_spark(spark, query, policies):
    numbered = policies.with_columns(row=pl.int_range(pl.len())).to_arrow(
        compat_level=pl.CompatLevel.oldest()
    )
    spark.createDataFrame(numbered).createOrReplaceTempView("policies")
    try:
        return pl.from_arrow(spark.sql(query).toArrow()).sort("row").drop("row")
    finally:
        spark.catalog.dropTempView("policies")
