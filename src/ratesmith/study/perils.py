"""Go between the results of several perils together, and those of one peril as an ordinary book."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import polars as pl

from ratesmith.book.reconcile import PREPARED, WITH_THE_COVER, steps_of
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.experience.measures import Measure
from ratesmith.study.results import EarlierRun, result_table


def named(table: pl.DataFrame, peril: str) -> pl.DataFrame:
    """One of a peril's tables, with the peril in the names of its models, or in a column of its own."""
    if "peril" in table.columns:
        table = table.with_columns(peril=pl.lit(peril))
    if "step" in table.columns and "rule" in table.columns:
        table = table.with_columns(pl.col("step").replace(PREPARED, WITH_THE_COVER))
    return table.with_columns(model=f"{peril}_" + pl.col("model")) if "model" in table.columns else table


def _own_rows(name: str, table: pl.DataFrame, peril: str, models: list[str]) -> pl.DataFrame:
    if name == "reconciliation":
        return steps_of(table, peril)
    if "peril" in table.columns:
        return table.filter(peril=peril)
    if "model" not in table.columns:
        return table
    own = table.filter(pl.col("model").is_in(models))
    own = own.with_columns(pl.col("model").str.strip_prefix(f"{peril}_"))
    return own.remove(factor=f"{peril}_cover") if name == "tariff" else own


def tables_of(tables: Mapping[str, pl.DataFrame], peril: str) -> dict[str, pl.DataFrame]:
    """One peril's part of each table, with plain names for its models."""
    if peril == UNNAMED:
        return dict(tables)
    models = [model_name(peril, own) for own in (*Measure, *LOADINGS)]
    return {name: _own_rows(name, table, peril, models) for name, table in tables.items()}


def earlier_peril(run: EarlierRun | None, peril: str) -> EarlierRun | None:
    """One peril's part of an earlier run, if it had that peril."""
    if run is None or peril not in (run.tariff.perils or [UNNAMED]):
        return None
    own = tables_of({"relativities": run.relativities, "adequacy": run.adequacy}, peril)
    return EarlierRun(run.version, run.tariff.of_peril(peril), own["relativities"], own["adequacy"])


@contextmanager
def working_on(peril: str, *earlier_logs: pl.DataFrame) -> Iterator[None]:
    """Name the peril in any error from this block. A failed gate's log follows the `earlier_logs`."""
    try:
        yield
    except GateError as error:
        logs = [*earlier_logs, *([] if error.log is None else [named(error.log, peril)])]
        raise GateError(f"In the peril {peril}: {error}", result_table("validation_log", logs)) from None
    except (ConfigError, DataError) as error:
        raise type(error)(f"In the peril {peril}: {error}") from None
