"""Sums of money over some policies: in total, by level of each factor, and by peril."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.data.book.levels import Levels, Located
from ratesmith.data.book.rows import EXPOSURE, Sums, of_peril
from ratesmith.model_id import UNNAMED, Measure, ModelId, price_among, with_peril
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.level import COST
from ratesmith.price.price import Price
from ratesmith.price.table import rate_each

KEYS = ["model", "feature", "level"]
_SEGMENT = "segment"


def with_costs(rows: pl.DataFrame, price: Price, located: Located | None = None) -> pl.DataFrame:
    """`rows` with their COST, and each peril's part of it."""
    models = {of_peril(COST, p): with_peril(p, price_among(own.ratings)) for p, own in price.tariffs.items()}
    costs = rate_each({column: price.ratings[model] for column, model in models.items()}, rows, located)
    return rows.with_columns(*costs).with_columns(pl.sum_horizontal(costs.columns).alias(COST))


def segment_sums(rows: pl.DataFrame, price: Price, more: Mapping[str, np.ndarray]) -> Sums:
    """Exposure, cost, premium at today's rates, and the totals of `more` rates. `rows` have their costs."""
    exposure, located, sums = rows[EXPOSURE].to_numpy(), Located(rows), Sums()
    for peril in (UNNAMED, *price.perils):
        rates = {
            name: rows[of_peril(c, peril)].to_numpy() for name, c in (("cost", COST), ("current", CURRENT))
        }
        amounts = {"exposure": exposure} | {
            n: exposure * r for n, r in (rates | ({} if peril else dict(more))).items()
        }
        for name, values in amounts.items():
            sums[_SEGMENT, peril, ALL, name] = values.sum(keepdims=True)
            for factor, axis in ({} if peril else price.levels).items():
                sums[_SEGMENT, peril, factor, name] = np.bincount(located(axis), values, len(axis))
    return sums


def segment_table(sums: Sums, levels: Mapping[str, Levels]) -> pl.DataFrame:
    """A row for each segment in `segment_sums` that has any exposure. The first is the total."""
    found: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for key, values in sums.items():
        if key[0] == _SEGMENT:
            found.setdefault(key[1:3], {})[key[3]] = values
    place = {name: at for at, name in enumerate((ALL, *levels))}
    parts = (
        pl.DataFrame(
            {
                "model": ModelId(peril, Measure.PURE_PREMIUM).name,
                "feature": factor,
                "level": [ALL] if factor == ALL else levels[factor].labels,
                **found[peril, factor],
            }
        )
        for peril, factor in sorted(found, key=lambda key: place[key[1]])
    )
    return pl.concat(parts, how="diagonal").filter(pl.col("exposure") > 0).fill_nan(None)
