"""Sums of money over some policies: in total, by level of each factor, and by peril."""

from __future__ import annotations

from collections.abc import Mapping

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


def with_costs(rows: pl.DataFrame, price: Price, located: Located | None = None) -> pl.DataFrame:
    """`rows` with their COST, and each peril's part of it."""
    models = {of_peril(COST, p): with_peril(p, price_among(own.ratings)) for p, own in price.tariffs.items()}
    costs = rate_each({column: price.ratings[model] for column, model in models.items()}, rows, located)
    return rows.with_columns(*costs).with_columns(pl.sum_horizontal(costs.columns).alias(COST))


def _amounts(rows: pl.DataFrame, rates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    exposure = rows[EXPOSURE].to_numpy()
    return {"exposure": exposure, "policy_years": exposure / sizes(rows)} | {
        name: exposure * rate for name, rate in rates.items()
    }


def segment_sums(
    rows: pl.DataFrame, price: Price, rates: Mapping[str, np.ndarray], located: Located | None = None
) -> Sums:
    """The exposure, and what each of `rates` brings in: in total, and by each level of `price`."""
    located, sums = located or Located(rows), Sums()
    for name, amounts in _amounts(rows, rates).items():
        sums[UNNAMED, ALL, name] = amounts.sum(keepdims=True)
        for factor, axis in price.levels.items():
            sums[UNNAMED, factor, name] = np.bincount(located(axis), amounts, len(axis))
    return sums


def cost_sums(rows: pl.DataFrame, price: Price, more: Mapping[str, np.ndarray] | None = None) -> Sums:
    """`segment_sums` of the cost, today's rates and any `more`, with each peril's total of the first two."""

    def rates(peril: str) -> dict[str, np.ndarray]:
        return {
            "cost": rows[of_peril(COST, peril)].to_numpy(),
            "current": rows[of_peril(CURRENT, peril)].to_numpy(),
        }

    sums = segment_sums(rows, price, {**rates(UNNAMED), **(more or {})})
    for peril in price.perils:
        sums |= {
            (peril, ALL, name): each.sum(keepdims=True) for name, each in _amounts(rows, rates(peril)).items()
        }
    return sums


def segment_table(sums: Sums, price: Price) -> pl.DataFrame:
    """A row for each segment in `sums` that has any exposure. The first is the total."""
    labels = {(peril, ALL): [ALL] for peril in (UNNAMED, *price.perils)}
    labels |= {(UNNAMED, factor): list(axis.labels) for factor, axis in price.levels.items()}
    parts = []
    for (peril, factor), levels in labels.items():
        keys = {"model": ModelId(peril, Measure.PURE_PREMIUM).name, "feature": factor, "level": levels}
        if amounts := {
            k[2]: each for k, each in sums.items() if isinstance(k, tuple) and k[:2] == (peril, factor)
        }:
            parts.append(pl.DataFrame({**keys, **amounts}))
    return pl.concat(parts, how="diagonal").filter(pl.col("exposure") > 0).fill_nan(None)
