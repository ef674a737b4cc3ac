"""Prepare a book in Spark. Spark brings each policy's rows together, and executors apply `book`'s rules."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from ratesmith.book import contract
from ratesmith.book.batches import BUCKET, PARCELS_SCHEMA, bucket_count, settle_parcels, to_parcels
from ratesmith.book.preparation import Account, Preparation, Settled
from ratesmith.book.rows import KEY
from ratesmith.config import Config
from ratesmith.config.data import lineage
from ratesmith.config.section import fold_name
from ratesmith.errors import DataError
from ratesmith.lakehouse.book import Batches, SparkBook
from ratesmith.lakehouse.names import plain_columns
from ratesmith.lakehouse.tables import Table
from ratesmith.ledger.runs import Run
from ratesmith.ledger.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_NO_TIME_TRAVEL = "ROW_LEVEL_SECURITY_COLUMN_MASK"  # how Unity Catalog's name for that refusal begins

Settle = Callable[[Batches], Iterator[Settled]]


@dataclass(frozen=True, eq=False)
class PreparedTable:
    book: SparkBook
    reconciliation: pl.DataFrame


def _pinned_version(table: Table) -> int | None:
    """The newest Delta version. A view has none to pin, nor has a table with a row filter or a mask."""
    from pyspark.errors import PySparkException

    try:
        version = table.version()
        table.read(version).schema  # noqa: B018  (asking for it is what makes Spark Connect try the read)
    except (DataError, PySparkException) as error:
        if not table.exists() or not (isinstance(error, DataError) or _NO_TIME_TRAVEL in str(error)):
            raise
        return None
    return version


def pinned_sources(workspace: Workspace, source_table: str, claims_table: str | None) -> dict[str, Any]:
    """The source tables' names and current Delta versions, keyed as the `runs` table's columns are."""
    return {
        "source_table": source_table,
        "source_version": _pinned_version(workspace.source(source_table)),
        "claims_table": claims_table,
        "claims_version": _pinned_version(workspace.source(claims_table)) if claims_table else None,
    }


def source_copies(workspace: Workspace, target: str) -> list[Table]:
    """Where the policies and the claims wait, if they have no version, while `target` is prepared."""
    return [workspace.source(f"{target}_{name}") for name in ("policies", "claims")]


def _named_columns(rows: DataFrame, names: Iterable[str | None], config: Config) -> SparkBook:
    """The columns behind `names`. A source may have hundreds more, of types that Python lacks."""
    behind = (part for name in names if name for part in lineage(name, config.derived))
    named = set(map(fold_name, (*behind, *contract.READERS_COLUMNS)))
    return SparkBook.of(rows, [c for c in rows.columns if fold_name(c) in named] or rows.columns[:1])


@contextmanager
def _sources(
    workspace: Workspace, run: Run, target: Table
) -> Iterator[tuple[Preparation, SparkBook, SparkBook | None]]:
    """The plan for a run's policies and claims, and the columns of each that it needs.

    Preparation passes over them several times, and must see the same rows each time. So one that has no
    version is read once, into a table that is dropped afterwards.
    """
    config, roles = run.settings, run.settings.columns
    source = workspace.source(run.source_table).read(run.source_version)
    listed = workspace.source(run.claims_table).read(run.claims_version) if run.claims_table else None
    plan = Preparation.of(config, source.columns, None if listed is None else listed.columns)
    policies_copy, claims_copy = source_copies(workspace, target.name)

    with ExitStack() as afterwards:

        def steady(book: SparkBook, version: int | None, copy: Table) -> SparkBook:
            if version is not None:
                return book
            afterwards.callback(copy.drop)
            copy.overwrite(book.rows, run.run_id)
            return SparkBook(copy.read(), book.columns)

        named = _named_columns(source, [*plan.policies.needed, roles.claim_count, roles.incurred], config)
        policies, claims = steady(named, run.source_version, policies_copy), None
        if plan.claims and listed is not None:
            named = _named_columns(listed, [*plan.claims.needed, *plan.claims.references.values()], config)
            claims = steady(named, run.claims_version, claims_copy)
        yield plan, policies, claims


def _gather(plan: Preparation, policies: SparkBook, claims: SparkBook | None) -> tuple[SparkBook, Settle]:
    """Both tables, with each policy's rows and claims in one partition, and how to settle a partition."""
    if not (plan.claims or plan.config.columns.policy_id):  # then no row has to do with any other
        return policies, lambda batches: (plan.settle(plan.policies.mark(rows)) for rows in batches)
    buckets = bucket_count(plan, sum(table.rows.count() for table in (policies, claims) if table))
    parcels = policies.transform(partial(to_parcels, plan, buckets), PARCELS_SCHEMA).rows
    if claims:
        pack = partial(to_parcels, plan, buckets, are_claims=True)
        parcels = parcels.union(claims.transform(pack, PARCELS_SCHEMA).rows)
    return SparkBook(parcels.repartition(buckets, BUCKET), tuple(PARCELS_SCHEMA)), partial(
        settle_parcels, plan
    )


def _number_twins(book: SparkBook, order: list[str]) -> SparkBook:
    """The Spark form of book.keys.number_twins."""
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    plain = dict(zip(book.columns, plain_columns(book.columns), strict=True))
    twins = Window.partitionBy(KEY).orderBy(*(plain[name] for name in order))
    return SparkBook(book.rows.withColumn(KEY, f.col(KEY) + f.row_number().over(twins) - 1), book.columns)


def _limit_levels(book: SparkBook, config: Config) -> None:
    from pyspark.sql import functions as f

    plain = dict(zip(book.columns, book.rows.columns, strict=True))
    if names := [name for name, factor in config.factors.items() if not factor.numeric]:
        counts = book.rows.agg(*(f.count_distinct(plain[name]) for name in names)).collect()[0]
        contract.limit_levels(dict(zip(names, counts, strict=True)))


def prepare_in_spark(
    workspace: Workspace, run: Run, target: Table, quarantine: Table | None
) -> PreparedTable:
    """Check a run's sources against the data contract, then write the prepared book to `target`."""
    with _sources(workspace, run, target) as (plan, policies, claims):
        gathered, settled = _gather(plan, policies, claims)
        parts = gathered.each_partition(
            lambda batches: [Account.of(batch.account for batch in settled(batches))]
        )
        account = Account.of(parts)
        reconciliation = plan.conclude(account)

        book = gathered.transform_partitions(
            lambda batches: map(plan.prepared, settled(batches)), plan.schema
        )
        target.overwrite((_number_twins(book, plan.twin_order) if plan.twin_order else book).rows, run.run_id)
        book = SparkBook(target.read(), book.columns)
        if reconciliation["n_rows"].max() > contract.MAX_LEVELS:  # type: ignore[operator]
            _limit_levels(book, plan.config)
        if quarantine and account.faults.height:
            aside = gathered.transform_partitions(
                lambda batches: (batch.quarantined for batch in settled(batches)), contract.QUARANTINE_SCHEMA
            )
            quarantine.overwrite(aside.rows, run.run_id)
    return PreparedTable(book, reconciliation)
