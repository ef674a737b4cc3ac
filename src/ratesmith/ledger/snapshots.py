"""Prepare a book in Spark. Executors apply the rules in `book` to each batch, and Spark does the joins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from ratesmith.book import contract
from ratesmith.book.claims import AMOUNT, CLAIMS_SCHEMA, COPIES, JOIN, OUTCOME, tally_claims
from ratesmith.book.preparation import Preparation
from ratesmith.book.rows import AMOUNTS, EXPOSURE, KEY, Totals, combine
from ratesmith.config import Config
from ratesmith.config.section import fold_name
from ratesmith.lakehouse.book import Batches, SparkBook
from ratesmith.lakehouse.names import plain_columns
from ratesmith.lakehouse.tables import Table
from ratesmith.ledger.runs import Run
from ratesmith.ledger.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Step = Callable[[pl.DataFrame], pl.DataFrame]
_NO_FAULTS = contract.QUARANTINE_SCHEMA.to_frame()


@dataclass(frozen=True, eq=False)
class PreparedTable:
    book: SparkBook
    reconciliation: pl.DataFrame


def pinned_sources(workspace: Workspace, source_table: str, claims_table: str | None) -> dict[str, Any]:
    """The source tables' names and current Delta versions, keyed as the `runs` table's columns are."""
    return {
        "source_table": source_table,
        "source_version": workspace.source(source_table).version(),
        "claims_table": claims_table,
        "claims_version": workspace.source(claims_table).version() if claims_table else None,
    }


def _named_columns(rows: DataFrame, config: Config) -> SparkBook:
    """The columns that the config names. A source may have hundreds more, of types that Python lacks."""
    data, incumbent = config.data, config.review.incumbent
    names = [
        *config.columns.model_dump().values(),
        *config.factors,
        *config.protected,
        *data.keep,
        *data.drop,
    ]
    names += [*data.claims.keys, *data.claims.keys.values(), data.claims.amount]
    names += [incumbent.frequency, incumbent.severity, contract.LINE, contract.ROW]
    names += [name for rule in config.derived.values() for name in rule.inputs]
    named = {fold_name(name) for name in names if name}
    return SparkBook.of(rows, [c for c in rows.columns if fold_name(c) in named] or rows.columns[:1])


def _join_claims(policies: SparkBook, claims: SparkBook) -> SparkBook:
    """The Spark form of book.claims.join_claims: one row of each key gets the claims."""
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    amounts = claims.rows.where(f.col(contract.FAULTS).isNull()).groupBy(JOIN)
    joined = policies.rows.join(amounts.agg(f.collect_list(AMOUNT).alias(AMOUNTS)), JOIN, "left")
    wanted, same_key = f.col(OUTCOME).isNull(), Window.partitionBy(JOIN)
    first = f.row_number().over(same_key.orderBy(~wanted, "_line", OUTCOME, EXPOSURE)) == 1
    rows = joined.select(
        *policies.rows.columns,
        f.when(first, f.col(AMOUNTS)).alias(AMOUNTS),
        f.sum(wanted.cast("long")).over(same_key).alias(COPIES),
    )
    return SparkBook(rows, (*policies.columns, AMOUNTS, COPIES))


def _number_twins(book: SparkBook, order: list[str]) -> SparkBook:
    """The Spark form of book.keys.number_twins."""
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    plain = dict(zip(book.columns, plain_columns(book.columns), strict=True))
    twins = Window.partitionBy(KEY).orderBy(*(plain[name] for name in order))
    return SparkBook(book.rows.withColumn(KEY, f.col(KEY) + f.row_number().over(twins) - 1), book.columns)


def _survey(book: SparkBook, tally: Callable[[pl.DataFrame], Totals], faults: Step, mark: Step) -> list[Any]:
    """For each batch, once `mark` has been applied: its tally, and the first of each kind of fault."""

    def survey(batches: Batches) -> Iterator[tuple[Totals, pl.DataFrame]]:
        for rows in map(mark, batches):
            yield tally(rows), contract.first_faults(faults(rows))

    return book.each_partition(survey)


def _limit_levels(book: SparkBook, config: Config) -> None:
    from pyspark.sql import functions as f

    plain = dict(zip(book.columns, book.rows.columns, strict=True))
    if names := [name for name, factor in config.factors.items() if not factor.numeric]:
        counts = book.rows.agg(*(f.count_distinct(plain[name]) for name in names)).collect()[0]
        contract.limit_levels(dict(zip(names, counts, strict=True)))


def _claim_faults(claims: pl.DataFrame) -> pl.DataFrame:
    return contract.list_faults(claims, "claims")


def _unchanged(rows: pl.DataFrame) -> pl.DataFrame:
    return rows


def prepare_in_spark(
    workspace: Workspace, run: Run, target: Table, quarantine: Table | None
) -> PreparedTable:
    """Check a run's pinned sources against the data contract, then write the prepared book to `target`."""
    config = run.settings
    source = workspace.source(run.source_table).read(run.source_version)
    listed = workspace.source(run.claims_table).read(run.claims_version) if run.claims_table else None
    plan = Preparation.of(config, source.columns, None if listed is None else listed.columns)
    policies, mark, claims, found = _named_columns(source, config), plan.mark, None, []
    if plan.claims and listed is not None:
        claims = _named_columns(listed, config).transform(plan.claims.mark, CLAIMS_SCHEMA)
        found = _survey(claims, tally_claims, _claim_faults, _unchanged)
        found.append((tally_claims(CLAIMS_SCHEMA.to_frame()), contract.first_faults(_NO_FAULTS)))
        policies, mark = _join_claims(policies.transform(mark, plan.marked_schema), claims), _unchanged
    found += _survey(policies, plan.tally, plan.quarantined, mark)
    faults = pl.concat([contract.first_faults(_NO_FAULTS), *(examples for _, examples in found)])
    reconciliation = plan.conclude(combine(totals for totals, _ in found), faults)

    book = policies.transform(lambda rows: plan.prepared(mark(rows)), plan.schema)
    target.overwrite((_number_twins(book, plan.twin_order) if plan.twin_order else book).rows, run.run_id)
    book = SparkBook(target.read(), book.columns)
    if reconciliation["n_rows"].max() > contract.MAX_LEVELS:  # type: ignore[operator]
        _limit_levels(book, config)
    if quarantine and faults.height:
        aside = policies.transform(lambda rows: plan.quarantined(mark(rows)), contract.QUARANTINE_SCHEMA).rows
        if claims:
            aside = aside.unionByName(claims.transform(_claim_faults, contract.QUARANTINE_SCHEMA).rows)
        quarantine.overwrite(aside, run.run_id)
    return PreparedTable(book, reconciliation)
