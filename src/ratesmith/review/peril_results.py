"""Put a peril's name in its result tables, and take one peril's rows back out of the published ones."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from ratesmith.data.book.loadings import LIMITS, LOADINGS
from ratesmith.data.prepare.reconcile import PREPARED, WITH_THE_COVER, steps_of
from ratesmith.model_id import UNNAMED, Measure, with_peril
from ratesmith.price.table import Tariff
from ratesmith.results import PREMIUM_TABLES, Results

_OF_THE_SUM = ("perils", "combined_error", "change_analysis", *PREMIUM_TABLES)


class Priced(NamedTuple):
    """One peril's tariff in some run, with its results."""

    tariff: Tariff
    results: Results


def named(table: pl.DataFrame, peril: str) -> pl.DataFrame:
    """One of a peril's tables, with the peril in the names of its models, or in a column of its own."""
    if peril == UNNAMED:
        return table
    if "peril" in table.columns:
        table = table.with_columns(peril=pl.lit(peril))
    if "step" in table.columns and "rule" in table.columns:
        table = table.with_columns(pl.col("step").replace(PREPARED, WITH_THE_COVER))
    if "model" in table.columns:
        table = table.with_columns(model=with_peril(peril, "") + pl.col("model"))
    return table


def results_of(whole: Results, peril: str) -> Results:
    """One peril's rows of published results, with the names that it had for its own models."""
    if peril == UNNAMED:
        return whole
    names = {with_peril(peril, own): str(own) for own in (*Measure, *LOADINGS, LIMITS)}
    own = {}
    for name, table in whole.filled().items():
        if name in _OF_THE_SUM:
            continue
        if "model" in table.columns:
            table = table.filter(pl.col("model").is_in(list(names))).with_columns(
                pl.col("model").replace(names)
            )
        own[name] = table.filter(peril=peril) if "peril" in table.columns else table
    return Results.of(own | {"reconciliation": steps_of(whole.reconciliation, peril)})
