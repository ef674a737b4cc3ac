"""Price every row of a table with the live tariff, into a table that holds just its keys and its prices."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import partial

import polars as pl
import pyarrow as pa

from ratesmith.config.data import sources
from ratesmith.config.section import fold_name
from ratesmith.data.book.rows import Sums
from ratesmith.errors import ConfigError
from ratesmith.lakehouse.book import SparkBook, to_polars
from ratesmith.lakehouse.names import quoted
from ratesmith.model_id import REFER, TARIFF
from ratesmith.price.referral import Scope, counted_reasons
from ratesmith.store.approval import live_run
from ratesmith.store.results import WorkspaceVersion
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import Workspace
from ratesmith.tasks.upgrade import upgraded_runs

VERSION = "model_version"


def _referrals(rows: pl.DataFrame, tariff: SavedModel) -> Sums:
    """The rows, and the number that are referred for each reason. An unreadable value is an error."""
    return {None: rows.height} | counted_reasons(tariff.quote(rows)[REFER])


def _key_columns(columns: list[str], tariff: SavedModel, source: str) -> list[str]:
    """The columns that tell which row a price is for. Where the config names no id, those are its factors."""
    config, roles = tariff.config, tariff.config.columns

    def behind(*names: str | None) -> set[str]:
        return {fold_name(part) for name in names if name for part in sources(name, config.derived)}

    ids = behind(roles.policy_id, *(key for key in config.data.claims.keys if key != roles.period))
    if ids and not ids & set(map(fold_name, columns)):
        raise ConfigError(
            f"{source} has no column {' or '.join(sorted(ids))}, so its prices could not be told apart. "
            "Price a view that gives its key that name."
        )
    wanted = (ids or behind(*tariff.inputs)) | behind(roles.period, roles.start_date, roles.end_date)
    return [column for column in columns if fold_name(column) in wanted]


def _priced(
    batches: Iterable[pa.RecordBatch], tariff: SavedModel, read: list[str], keys: int
) -> Iterator[pa.RecordBatch]:
    """From batches of some `keys` and then the columns `read`, the keys as they came, with their rates."""
    for batch in batches:
        rows = to_polars(pa.Table.from_batches([batch]).select(range(keys, batch.num_columns)), read)
        batch = batch.select(range(keys))
        for column in tariff.quote(rows):
            kind = pa.string() if column.name == REFER else pa.float64()
            batch = batch.append_column(column.name, column.rechunk().to_arrow().cast(kind))
        yield batch


def score_table(workspace: Workspace, source: str, into: str, note: str, name: str | None = None) -> str:
    """Replace the table `priced_<into>` with the keys of `source` and their rates. Says what was done."""
    from pyspark.sql import functions as f
    from pyspark.sql.types import DoubleType, StringType, StructField, StructType

    if not re.fullmatch(r"[a-z0-9_]{1,100}", into):
        raise ConfigError(f"{into!r} cannot end a table's name. Use lower-case letters, digits and _.")
    upgraded_runs(workspace)
    run = live_run(workspace, name)
    table, target = workspace.source(source), workspace.row_table(f"priced_{into}")
    if not table.exists() or table.sql.lower() == target.sql.lower():
        raise ConfigError(
            f"{source} is not a table that can be priced into {target.name}. Check its name, and your grants."
        )
    stored, config = WorkspaceVersion(workspace, run), run.settings
    plan = stored.rating_plan
    scope = Scope.of(stored.results(["ranges"]).ranges, plan.price, config)
    tariff, rows = SavedModel(config, TARIFF, plan.price, formula=plan.formula, scope=scope), table.read()
    added = dict.fromkeys([*plan.price.models, *plan.premiums], DoubleType()) | {REFER: StringType()}
    wanted = set(map(fold_name, tariff.inputs))
    read = [column for column in rows.columns if fold_name(column) in wanted] or rows.columns[:1]
    keys = _key_columns(rows.columns, tariff, source)
    counts = SparkBook.of(rows, read).total(partial(_referrals, tariff=tariff))

    # A key with the name of a result is kept, as it is by `ratesmith score`.
    names = [f"{key}_input" if key.lower() in (*added, VERSION) else key for key in keys]
    rows = rows.select(*(rows[quoted(column)].alias(f"c{at}") for at, column in enumerate([*keys, *read])))
    schema = StructType(
        [*rows.schema.fields[: len(keys)], *(StructField(*column) for column in added.items())]
    )
    priced = rows.mapInArrow(partial(_priced, tariff=tariff, read=read, keys=len(keys)), schema)
    version = f.lit(run.model_version).cast("long")
    target.overwrite(priced.toDF(*names, *added).withColumn(VERSION, version), note)

    said = [f"{run.name} version {run.model_version} priced {counts.pop(None, 0):,} rows into {target.name}."]
    said += [
        f"{count:,} rows are referred, and have no price ({why})." for why, count in sorted(counts.items())
    ]
    return "\n".join(said)
