"""Price every row of a table with the live tariff, into a table of the job's own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import polars as pl
import pyarrow as pa

from ratesmith.config.section import fold_name
from ratesmith.data.book.rows import Sums
from ratesmith.errors import ConfigError
from ratesmith.lakehouse.book import SparkBook, to_polars
from ratesmith.model_id import REFER, TARIFF
from ratesmith.price.referral import Scope, counted_reasons
from ratesmith.store.approval import live_run
from ratesmith.store.results import WorkspaceVersion
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import Workspace

VERSION = "model_version"


def _referrals(rows: pl.DataFrame, tariff: SavedModel) -> Sums:
    """The rows, and the number that are referred for each reason. An unreadable value is an error."""
    return {None: rows.height} | counted_reasons(tariff.quote(rows)[REFER])


def _priced(
    batches: Iterable[pa.RecordBatch], tariff: SavedModel, read: Mapping[str, int]
) -> Iterator[pa.RecordBatch]:
    """Each batch as it came, with its rates. `read` gives the place of each column that is needed."""
    for batch in batches:
        rows = to_polars(pa.Table.from_batches([batch]).select(list(read.values())), list(read))
        for column in tariff.quote(rows):
            kind = pa.string() if column.name == REFER else pa.float64()
            batch = batch.append_column(column.name, column.rechunk().to_arrow().cast(kind))
        yield batch


def score_table(workspace: Workspace, source: str, into: str, note: str, name: str | None = None) -> str:
    """Replace the table `priced_<into>` with the rows of `source` and their rates. Says what was done."""
    from pyspark.sql import functions as f
    from pyspark.sql.types import DoubleType, StringType, StructField, StructType

    if not re.fullmatch(r"[a-z0-9_]{1,100}", into):
        raise ConfigError(f"{into!r} cannot end a table's name. Use lower-case letters, digits and _.")
    run = live_run(workspace, name)
    table, target = workspace.source(source), workspace.table(f"priced_{into}")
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
    counts = SparkBook.of(rows, read).total(partial(_referrals, tariff=tariff))

    # A column with the name of a result is kept, as it is by `ratesmith score`.
    names = [f"{column}_input" if column.lower() in (*added, VERSION) else column for column in rows.columns]
    places = {column: rows.columns.index(column) for column in read}
    rows = rows.toDF(*(f"c{at}" for at in range(len(names))))
    schema = StructType([*rows.schema.fields, *(StructField(*column) for column in added.items())])
    priced = rows.mapInArrow(partial(_priced, tariff=tariff, read=places), schema)
    version = f.lit(run.model_version).cast("long")
    target.overwrite(priced.toDF(*names, *added).withColumn(VERSION, version), note)

    said = [f"{run.name} version {run.model_version} priced {counts.pop(None, 0):,} rows into {target.name}."]
    said += [
        f"{count:,} rows are referred, and have no price ({why})." for why, count in sorted(counts.items())
    ]
    return "\n".join(said)
