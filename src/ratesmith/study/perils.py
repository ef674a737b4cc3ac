"""Go between the results of several perils together, and those of one peril as an ordinary book."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from ratesmith.book.reconcile import PREPARED, WITH_THE_COVER, steps_of
from ratesmith.checks import NOTHING_PUBLISHED
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.errors import ConfigError, DataError, GateError, RatesmithError
from ratesmith.experience.loadings import LARGE_LOSSES, NIL_CLAIMS, RECOVERIES
from ratesmith.experience.measures import Measure
from ratesmith.study.results import EarlierRun, Facts, result_table

if TYPE_CHECKING:
    from ratesmith.models.fitted import FittedModels


def named(table: pl.DataFrame, peril: str) -> pl.DataFrame:
    """One of a peril's tables, with the peril in the names of its models, or in a column of its own."""
    if peril == UNNAMED:
        return table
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
    if name != "tariff":
        return own
    return own.filter(pl.col("relativity").min().over("model", "factor") > 0)  # leaves out its cover


def tables_of(tables: Mapping[str, pl.DataFrame], peril: str) -> dict[str, pl.DataFrame]:
    """One peril's part of each table, with plain names for its models."""
    if peril == UNNAMED:
        return dict(tables)
    models = [model_name(peril, own) for own in (*Measure, NIL_CLAIMS, LARGE_LOSSES, RECOVERIES)]
    return {name: _own_rows(name, table, peril, models) for name, table in tables.items()}


def facts_of(whole: Facts, peril: str, models: FittedModels, tables: Mapping[str, pl.DataFrame]) -> Facts:
    """One peril's facts, from those of the whole run and from its own models and tables."""
    if peril == UNNAMED:
        return whole
    folds = {row["role"]: row for row in tables["folds"].iter_rows(named=True)}
    return replace(
        whole,
        training_periods=list(models.periods) if whole.out_of_time else [],
        test_fold=folds["test"]["fold"],
        training_rows=folds["final"]["train_rows"],
        parameters={model: whole.parameters[model_name(peril, model)] for model in models.risk},
        large_loss_cap=models.peril.cap.limit,
    )


def earlier_peril(run: EarlierRun | None, peril: str) -> EarlierRun | None:
    """One peril's part of an earlier run, if it had that peril."""
    if run is None or peril not in (run.tariff.perils or [UNNAMED]):
        return None
    own = tables_of({"relativities": run.relativities, "adequacy": run.adequacy}, peril)
    return EarlierRun(run.version, run.tariff.of_peril(peril), own["relativities"], own["adequacy"])


def saying(peril: str, progress: Callable[[str], None]) -> Callable[[str], None]:
    """`progress`, with the peril's name before each step."""
    return (lambda step: progress(f"{peril}: {step}")) if peril else progress


@contextmanager
def working_on(peril: str, *earlier_logs: pl.DataFrame) -> Iterator[None]:
    """Name the peril in any error from this block. A failed gate's log follows the `earlier_logs`."""
    if peril == UNNAMED:
        yield
        return
    try:
        yield
    except GateError as error:
        logs = [*earlier_logs, *([] if error.log is None else [named(error.log, peril)])]
        raise GateError(f"In the peril {peril}: {error}", result_table("validation_log", logs)) from None
    except (ConfigError, DataError) as error:
        raise type(error)(f"In the peril {peril}: {error}") from None


def as_one(errors: Sequence[RatesmithError], log: pl.DataFrame) -> RatesmithError:
    """Several perils' errors as one. If any is a failed gate, so is this, and their logs follow `log`."""
    message = "\n".join(map(str, errors))
    if gates := [error for error in errors if isinstance(error, GateError)]:
        logs = [log, *(gate.log for gate in gates if gate.log is not None)]
        message = message.replace(f"\n{NOTHING_PUBLISHED}", "") + f"\n{NOTHING_PUBLISHED}"
        return GateError(message, result_table("validation_log", logs))
    return errors[0] if len(errors) == 1 else type(errors[0])(message)
