"""Actual against expected, level by level."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl
from scipy.special import gammaincinv

from ratesmith.checks import THIN_ROWS, Z, listed
from ratesmith.config.modelling import OneWays
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import EXPOSURE, Book, Sums
from ratesmith.data.book.sample import stands_for
from ratesmith.model_id import Measure
from ratesmith.review.rivals import Candidates

_SUMS = ("n_obs", "exposure", "claim_count", "actual", "expected", "squared_error")
THIN_CLAIMS = 5  # the usual rule of thumb for a count


def poisson_interval(count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Garwood's exact 95% bounds for a Poisson mean. With no claims the lower one is 0."""
    return np.where(count > 0, gammaincinv(np.maximum(count, 1e-9), 0.025), 0.0), gammaincinv(
        count + 1, 0.975
    )


def _sums(rows: pl.DataFrame, candidates: Candidates, levels: Mapping[str, Levels]) -> Sums:
    totals: Sums = {}
    for data, rates in candidates.on(rows):
        shared = [stands_for(data.rows), data.rows[EXPOSURE].to_numpy(), data.claims, data.actual]
        own = {name: [data.weight * r, (data.actual - data.weight * r) ** 2] for name, r in rates.items()}
        for factor, axis in levels.items():
            add = partial(np.bincount, axis.locate(data.rows[factor]).astype(np.intp), minlength=len(axis))
            first = [add(column) for column in shared]
            for name, columns in own.items():
                totals[data.model, name, factor] = np.array([*first, *map(add, columns)], float)
    return totals


def _pooled(axis: Levels, sums: np.ndarray, thin: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Join each thin band to the next, and a thin last one to the one before; join thin categories."""
    group = np.arange(len(axis))
    if isinstance(axis, Bands):
        first = 0
        for i in range(axis.missing):
            group[i] = first
            if not _is_thin(sums[:, first : i + 1].sum(axis=1)):
                first = i + 1
        if 0 < first < axis.missing:
            group[first : axis.missing] = group[first - 1]
        names = axis.with_edges(axis.edges[i - 1] for i in np.unique(group[: axis.missing])[1:]).labels
    else:
        joined = np.flatnonzero(thin[: axis.missing] & (sums[0, : axis.missing] > 0))
        group[joined] = joined[:1]
        names = [listed([axis.labels[i] for i in np.flatnonzero(group == g)], 4) for g in np.unique(group)]
    return names, np.array([np.bincount(np.unique(group, return_inverse=True)[1], row) for row in sums])


def _is_thin(sums: np.ndarray) -> np.ndarray:
    return (sums[0] < THIN_ROWS) | (sums[2] < THIN_CLAIMS)


def _rows(model: str, labels: list[str], sums: np.ndarray, credibility_k: float) -> pl.DataFrame:
    present = sums[0] > 0
    columns = dict(zip(_SUMS, sums[:, present], strict=True))
    actual, expected = columns["actual"], columns["expected"]
    if model == Measure.FREQUENCY:
        lower, upper = poisson_interval(actual)
    else:  # costs are not counts: a normal interval from their own spread
        reach = Z * np.sqrt(columns["squared_error"])
        lower, upper = np.maximum(actual - reach, 0), actual + reach
    del columns["squared_error"]
    return pl.DataFrame(
        {
            "level": pl.Series(labels, dtype=pl.String).filter(present),
            **columns,
            "n_obs": columns["n_obs"].round().astype(np.int64),
            "actual_to_expected": actual / expected,
            "lower_ci": lower / expected,
            "upper_ci": upper / expected,
            "credibility": columns["claim_count"] / (columns["claim_count"] + credibility_k),
            "is_thin": _is_thin(sums[:, present]),
        }
    )


def _table(totals: Sums, levels: Mapping[str, Levels], settings: OneWays) -> pl.DataFrame:
    tables = []
    for (model, candidate, factor), sums in totals.items():
        labels = levels[factor].labels
        if settings.pool:
            labels, sums = _pooled(levels[factor], sums, _is_thin(sums))
        table = _rows(model, labels, sums, settings.credibility_k)
        if settings.order == "exposure":
            table = table.sort("exposure", descending=True, maintain_order=True)
        tables.append(
            table.select(
                pl.lit(model).alias("model"),
                pl.lit(candidate).alias("candidate"),
                pl.lit(factor).alias("feature"),
                pl.all(),
            )
        )
    return pl.concat(tables)


def one_ways(
    book: Book, candidates: Candidates, levels: Mapping[str, Levels], settings: OneWays
) -> Aggregation[pl.DataFrame]:
    """A row for each model, candidate, factor and level that has rows."""
    summarise = partial(_sums, candidates=candidates, levels=levels)
    return Aggregation.of(book, summarise, partial(_table, levels=levels, settings=settings))
