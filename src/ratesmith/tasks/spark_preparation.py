"""Prepare a book in Spark. Spark brings each policy's rows together, and executors apply `prepare`'s rules.

The driver prepares a small book itself, by the same rules.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import lineage
from ratesmith.config.section import fold_name
from ratesmith.data.book.rows import KEY
from ratesmith.data.prepare import contract
from ratesmith.data.prepare.batches import BUCKET, PARCELS_SCHEMA, bucket_count, settle_parcels, to_parcels
from ratesmith.data.prepare.in_memory import prepare_as_planned
from ratesmith.data.prepare.steps import Account, Preparation, Settled
from ratesmith.lakehouse.book import Batches, SparkBook, is_small
from ratesmith.lakehouse.direct import DirectTable
from ratesmith.lakehouse.stored_book import plainly_named, stored_book, write_batch
from ratesmith.lakehouse.tables import Table
from ratesmith.store.runs import Run
from ratesmith.store.stored_version import together
from ratesmith.store.workspace import Workspace

Settle = Callable[[Batches], Iterator[Settled]]
Write = Callable[[pl.DataFrame], str]


def pinned_sources(workspace: Workspace, source_table: str, claims_table: str | None) -> dict[str, Any]:
    """The source tables' names and current Delta versions, keyed as the `runs` table's columns are."""
    return {
        "source_table": source_table,
        "source_version": workspace.source(source_table).pinned_version(),
        "claims_table": claims_table,
        "claims_version": workspace.source(claims_table).pinned_version() if claims_table else None,
    }


def source_copies(workspace: Workspace, target: str) -> list[Table]:
    """Where the policies and the claims wait, if they have no version, while `target` is prepared."""
    return [workspace.source(f"{target}_{name}") for name in ("policies", "claims")]


def _named_columns(columns: list[str], names: Iterable[str | None], config: Config) -> list[str]:
    """The columns behind `names`. A source may have hundreds more, of types that Python lacks."""
    behind = (part for name in names if name for part in lineage(name, config.derived))
    named = set(map(fold_name, (*behind, *contract.READERS_COLUMNS)))
    return [column for column in columns if fold_name(column) in named] or columns[:1]


def source_columns(workspace: Workspace, run: Run, names: Iterable[str | None], of_claims: bool) -> SparkBook:
    """A book of just the columns that are behind `names`, from a run's pinned policies or claims."""
    table = workspace.source(str(run.claims_table) if of_claims else run.source_table)
    version = run.claims_version if of_claims else run.source_version
    return stored_book(table, version, _named_columns(table.column_names(version), names, run.settings))


@contextmanager
def _sources(
    workspace: Workspace, run: Run, target: Table
) -> Iterator[tuple[Preparation, SparkBook, SparkBook | None]]:
    """The plan for a run's policies and claims, and the columns of each that it needs.

    Preparation passes over them several times, and must see the same rows each time. So one that has no
    version is read once, into a table that is dropped afterwards.
    """
    config, roles = run.settings, run.settings.columns
    source = workspace.source(run.source_table)
    listed = workspace.source(run.claims_table) if run.claims_table else None
    columns = source.column_names(run.source_version)
    claim_columns = listed.column_names(run.claims_version) if listed else None
    plan = replace(Preparation.of(config, columns, claim_columns), secret=run.snapshot_secret)
    policies_copy, claims_copy = source_copies(workspace, target.name)

    with ExitStack() as afterwards:

        def steady(table: Table, version: int | None, named: list[str], copy: Table) -> SparkBook:
            book = stored_book(table, version, named)
            if version is not None:
                return book
            afterwards.callback(copy.drop)
            copy.overwrite(book.rows, run.run_id)
            return stored_book(copy, columns=named)

        named = _named_columns(columns, [*plan.policies.needed, roles.claim_count, roles.incurred], config)
        policies, claims = steady(source, run.source_version, named, policies_copy), None
        if plan.claims and listed and claim_columns:
            named = _named_columns(
                claim_columns, [*plan.claims.needed, *plan.claims.references.values()], config
            )
            claims = steady(listed, run.claims_version, named, claims_copy)
        yield plan, policies, claims


def _gather(
    plan: Preparation, policies: SparkBook, claims: SparkBook | None, buckets: int
) -> tuple[SparkBook, Settle]:
    """Both tables, with each policy's rows and claims in one partition, and how to settle a partition."""
    if not (plan.claims or plan.config.columns.policy_id):  # then no row has to do with any other
        return policies, lambda batches: (plan.settle(plan.policies.mark(rows)) for rows in batches)
    pack = partial(to_parcels, plan, buckets)
    parcels = policies.transform(partial(map, pack), PARCELS_SCHEMA).rows
    if claims:
        listed = claims.transform(partial(map, partial(pack, are_claims=True)), PARCELS_SCHEMA)
        parcels = parcels.union(listed.rows)
    gathered = SparkBook(parcels.repartition(buckets, BUCKET), tuple(PARCELS_SCHEMA))
    return gathered, partial(settle_parcels, plan)


def _number_twins(book: SparkBook, order: list[str]) -> SparkBook:
    """The Spark form of prepare.keys.number_twins."""
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    twins = Window.partitionBy(KEY).orderBy(*map(book.plain_name, order))
    return SparkBook(book.rows.withColumn(KEY, f.col(KEY) + f.row_number().over(twins) - 1), book.columns)


@dataclass(frozen=True, eq=False)
class _Survey:
    """What a partition reports: its account, its factors' levels, and any data files that it wrote."""

    account: Account
    levels: dict[str, set[str]]  # they stop growing once they are too many
    files: list[str]

    @classmethod
    def of(cls, plan: Preparation, batches: Iterable[Settled], write: Write | None) -> _Survey:
        levels: dict[str, set[str]] = {n: set() for n, f in plan.config.factors.items() if not f.numeric}
        files = []

        def noted(batch: Settled) -> Account:
            for name, seen in levels.items():
                if len(seen) <= contract.MAX_LEVELS:
                    seen.update(batch.rows[name].drop_nulls().unique().head(contract.MAX_LEVELS + 1))
            if write and (rows := plan.prepared(batch)).height:
                files.append(write(rows.cast(plan.schema)))
            return batch.account

        return cls(Account.of(map(noted, batches)), levels, files)


def _limit_levels(book: SparkBook, names: list[str]) -> None:
    from pyspark.sql import functions as f

    counts = book.rows.agg(*(f.count_distinct(book.plain_name(name)) for name in names)).collect()[0]
    contract.limit_levels(dict(zip(names, counts, strict=True)))


def _on_executors(
    plan: Preparation,
    gathered: SparkBook,
    settled: Settle,
    target: Table,
    quarantine: Table | None,
    note: str,
) -> pl.DataFrame:
    """Write the prepared book and its quarantine, if it keeps the contract. Returns the reconciliation."""
    write = None
    # In a folder one pass is enough: the workers write the files, and the commit waits for the verdict.
    if direct := target if isinstance(target, DirectTable) and not plan.twin_order else None:
        direct.drop()
        direct.make_folder()
        write = partial(write_batch, direct.name, direct.folder)
    parts = gathered.each_partition(lambda batches: [_Survey.of(plan, settled(batches), write)])
    account = Account.of(part.account for part in parts)
    reconciliation = plan.conclude(account)

    if direct:
        files = [name for part in parts for name in part.files]
        direct.create_from(files, plainly_named(plan.schema.to_frame()), note)
    else:
        book = gathered.transform(lambda batches: map(plan.prepared, settled(batches)), plan.schema)
        target.overwrite((_number_twins(book, plan.twin_order) if plan.twin_order else book).rows, note)
    seen = {name: set[str]().union(*(part.levels[name] for part in parts)) for name in parts[0].levels}
    if suspects := [name for name, levels in seen.items() if len(levels) > contract.MAX_LEVELS]:
        _limit_levels(stored_book(target, columns=plan.schema.names()), suspects)  # among the rows kept
    if quarantine and account.faults.height:
        aside = gathered.transform(
            lambda batches: (batch.quarantined for batch in settled(batches)), contract.QUARANTINE_SCHEMA
        )
        quarantine.overwrite(aside.rows, note)
    return reconciliation


def prepare_in_spark(
    workspace: Workspace, run: Run, target: Table, quarantine: Table | None
) -> tuple[SparkBook, pl.DataFrame]:
    """Check a run's sources, and write the prepared book to `target`. Returns it with its reconciliation."""
    with _sources(workspace, run, target) as (plan, policies, claims):
        sources = [policies, claims] if claims else [policies]
        buckets = bucket_count(plan, sum(together(lambda source: source.count(), sources)))
        if is_small(buckets):
            rows, *listed = together(lambda source: source.to_driver(), sources)
            prepared = prepare_as_planned(plan, rows, listed[0] if listed else None)
            target.overwrite(plainly_named(prepared.rows), run.run_id)
            if quarantine and prepared.quarantined.height:
                quarantine.overwrite(prepared.quarantined, run.run_id)
            steps = prepared.reconciliation
        else:
            gathered, settled = _gather(plan, policies, claims, buckets)
            steps = _on_executors(plan, gathered, settled, target, quarantine, run.run_id)
    return stored_book(target, columns=plan.schema.names()), steps
