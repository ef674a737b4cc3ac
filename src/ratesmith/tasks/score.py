"""Price every row of a table with the live tariff, into a table of the job's own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np
import polars as pl
import pyarrow as pa

from ratesmith.config import Config
from ratesmith.config.section import fold_name
from ratesmith.data.book.levels import OTHER, Categories
from ratesmith.data.book.rows import Sums
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import ConfigError
from ratesmith.lakehouse.book import SparkBook, to_polars
from ratesmith.model_id import TARIFF
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.store.approval import live_run
from ratesmith.store.results import WorkspaceVersion
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import Workspace

VERSION = "model_version"


def _unlisted(rows: pl.DataFrame, plan: RatingPlan, config: Config) -> Sums:
    """The rows, and by factor those at a level that the tariff lacks. An unreadable value is an error."""
    factors = prepare_factors(rows, config)
    listed = {name: axis for name, axis in plan.price.levels.items() if isinstance(axis, Categories)}
    return {None: np.array(rows.height)} | {
        name: (axis.locate(factors[name]) == axis.other).sum() for name, axis in listed.items()
    }


def _priced(
    batches: Iterable[pa.RecordBatch], plan: RatingPlan, config: Config, read: Mapping[str, int]
) -> Iterator[pa.RecordBatch]:
    """Each batch as it came, with its rates. `read` gives the place of each column that is needed."""
    for batch in batches:
        rows = to_polars(pa.Table.from_batches([batch]).select(list(read.values())), list(read))
        for column in plan.rate(prepare_factors(rows, config)):
            batch = batch.append_column(column.name, column.rechunk().to_arrow())
        yield batch


def score_table(workspace: Workspace, source: str, into: str, note: str, name: str | None = None) -> str:
    """Replace the table `priced_<into>` with the rows of `source` and their rates. Says what was done."""
    from pyspark.sql import functions as f
    from pyspark.sql.types import DoubleType, StructField, StructType

    if not re.fullmatch(r"[a-z0-9_]{1,100}", into):
        raise ConfigError(f"{into!r} cannot end a table's name. Use lower-case letters, digits and _.")
    run = live_run(workspace, name)
    table, target = workspace.source(source), workspace.table(f"priced_{into}")
    if not table.exists() or table.sql.lower() == target.sql.lower():
        raise ConfigError(
            f"{source} is not a table that can be priced into {target.name}. Check its name, and your grants."
        )
    plan = WorkspaceVersion(workspace, run).earlier_run().rating_plan
    config = run.settings
    rows = table.read()
    added = [*plan.price.models, *plan.premiums]
    wanted = set(map(fold_name, SavedModel(config, TARIFF, plan.price, formula=plan.formula).inputs))
    read = [column for column in rows.columns if fold_name(column) in wanted] or rows.columns[:1]
    counts = SparkBook.of(rows, read).total(partial(_unlisted, plan=plan, config=config))

    # A column with the name of a result is kept, as it is by `ratesmith score`.
    names = [f"{column}_input" if column.lower() in (*added, VERSION) else column for column in rows.columns]
    places = {column: rows.columns.index(column) for column in read}
    rows = rows.toDF(*(f"c{at}" for at in range(len(names))))
    schema = StructType([*rows.schema.fields, *(StructField(column, DoubleType()) for column in added)])
    priced = rows.mapInArrow(partial(_priced, plan=plan, config=config, read=places), schema)
    version = f.lit(run.model_version).cast("long")
    target.overwrite(priced.toDF(*names, *added).withColumn(VERSION, version), note)

    said = [f"{run.name} version {run.model_version} priced {counts.pop(None, 0):,} rows into {target.name}."]
    said += [
        f"Warning: {factor}: {count:,} rows hold an unseen level, and are rated as {OTHER}."
        for factor, count in counts.items()
        if count
    ]
    return "\n".join(said)
