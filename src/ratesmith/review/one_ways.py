"""One-ways: each candidate's actual against expected, level by level."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import ALL, THIN_ROWS, listed
from ratesmith.config.modelling import OneWays
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import Book, Sums
from ratesmith.model_id import Measure
from ratesmith.review.actual_expected import Sum, by_level, by_position, by_row, dispersion, ratio_table
from ratesmith.review.candidates import Candidates

THIN_CLAIMS = 5  # the usual rule of thumb for a count


def _sums(rows: pl.DataFrame, candidates: Candidates, levels: Mapping[str, Levels]) -> Sums:
    totals: Sums = {}
    for data, rates in candidates.on(rows):
        for name, own in rates.items():
            parts = by_row(data.rows, data.actual, data.weight * own, claims=data.claims)
            totals |= {
                (data.model, name, f): sums for f, sums in by_level(parts, data.located, levels).items()
            }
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
        joined = np.flatnonzero(thin[: axis.missing] & (sums[Sum.ROWS, : axis.missing] > 0))
        group[joined] = joined[:1]
        names = [listed([axis.labels[i] for i in np.flatnonzero(group == g)], 4) for g in np.unique(group)]
    return names, by_position(sums, np.unique(group, return_inverse=True)[1], len(names))


def _is_thin(sums: np.ndarray) -> np.ndarray:
    return (sums[Sum.ROWS] < THIN_ROWS) | (sums[Sum.CLAIMS] < THIN_CLAIMS)


def _table(totals: Sums, levels: Mapping[str, Levels], settings: OneWays) -> pl.DataFrame:
    tables, claims = [], pl.col("claim_count")
    for (model, candidate, factor), sums in totals.items():
        if factor == ALL:
            continue
        labels = levels[factor].labels
        if settings.pool:
            labels, sums = _pooled(levels[factor], sums, _is_thin(sums))
        spread = 1.0 if model == Measure.FREQUENCY else dispersion(sums, totals[model, candidate, ALL])
        table = ratio_table(factor, labels, sums, spread).select(
            pl.lit(model).alias("model"),
            pl.lit(candidate).alias("candidate"),
            pl.all(),
            credibility=claims / (claims + settings.credibility_k),
            is_thin=_is_thin(sums),
        )
        table = table.filter(sums[Sum.ROWS] > 0)
        is_by_size = settings.order == "exposure"
        tables.append(table.sort("exposure", descending=True, maintain_order=True) if is_by_size else table)
    return pl.concat(tables)


def one_ways(
    book: Book, candidates: Candidates, levels: Mapping[str, Levels], settings: OneWays
) -> Aggregation[pl.DataFrame]:
    """A row for each model, candidate, factor and level that has rows."""
    summarise = partial(_sums, candidates=candidates, levels=levels)
    return Aggregation.of(book, summarise, partial(_table, levels=levels, settings=settings))
