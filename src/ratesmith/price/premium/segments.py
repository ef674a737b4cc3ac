"""Sums of money over some policies: in total, by level of each factor, and by peril."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.data.book.levels import Located
from ratesmith.data.book.rows import EXPOSURE, Sums, of_peril
from ratesmith.model_id import UNNAMED, Measure, ModelId, price_among, with_peril
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.formula import sizes
from ratesmith.price.premium.level import COST
from ratesmith.price.price import Price
from ratesmith.price.table import rate_each

KEYS = ["model", "feature", "level"]
_AMOUNTS = "exposure", "policy_years", "cost", "current", "charged", "premium", "limits"


def with_costs(rows: pl.DataFrame, price: Price, located: Located | None = None) -> pl.DataFrame:
    """`rows` with their COST, and each peril's part of it."""
    models = {of_peril(COST, p): with_peril(p, price_among(own.ratings)) for p, own in price.tariffs.items()}
    costs = rate_each({column: price.ratings[model] for column, model in models.items()}, rows, located)
    return rows.with_columns(*costs).with_columns(pl.sum_horizontal(costs.columns).alias(COST))


def segment_sums(rows: pl.DataFrame, price: Price, more: Sequence[np.ndarray] = ()) -> Sums:
    """_AMOUNTS by peril and factor, for rows that have their costs. `more` has any further rates."""

    def amounts(peril: str, *more: np.ndarray) -> np.ndarray:
        rates = (rows[of_peril(column, peril)].to_numpy() for column in (COST, CURRENT))
        return rows[EXPOSURE].to_numpy() * np.array([np.ones(rows.height), 1 / sizes(rows), *rates, *more])

    whole, located = amounts(UNNAMED, *more), Located(rows)
    sums: Sums = {(UNNAMED, ALL): whole.sum(axis=1, keepdims=True)}
    sums |= {(peril, ALL): amounts(peril).sum(axis=1, keepdims=True) for peril in price.perils}
    for factor, axis in price.levels.items():
        sums[UNNAMED, factor] = np.array([np.bincount(located(axis), each, len(axis)) for each in whole])
    return sums


def segment_table(sums: Sums, price: Price) -> pl.DataFrame:
    """A row for each segment in `segment_sums` that has any exposure. The first is the total."""
    labels = {(peril, ALL): [ALL] for peril in (UNNAMED, *price.perils)}
    labels |= {(UNNAMED, factor): list(axis.labels) for factor, axis in price.levels.items()}
    parts = []
    for (peril, factor), levels in labels.items():
        keys = {"model": ModelId(peril, Measure.PURE_PREMIUM).name, "feature": factor, "level": levels}
        parts.append(pl.DataFrame({**keys, **dict(zip(_AMOUNTS, sums[peril, factor], strict=False))}))
    return pl.concat(parts, how="diagonal").filter(pl.col("exposure") > 0).fill_nan(None)
