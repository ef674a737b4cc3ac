"""How closely each factor's effect on the price tracks a protected characteristic."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.data.book.data_levels import fine_levels
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.data.book.sample import variance
from ratesmith.price.table import Tariff
from ratesmith.results import Results

MEASURE = "correlation ratio"
WHOLE_PRICE = "(all factors)"
GROUPS = 20  # a numeric protected column, such as an age or an area's share, is cut into this many

TARIFF_PROXIES = Check("tariff_proxies", "Does one of the tariff's tables track a protected column?")


def correlation_ratio(groups: np.ndarray, values: np.ndarray, weight: np.ndarray) -> float:
    """The root of the share of the variance that lies between groups, less what chance alone would put there.

    For two groups it is the absolute correlation.
    """
    total = variance(values, weight)
    if total < 1e-18:
        return 0.0
    sizes = np.bincount(groups, weight)
    held = sizes > 0
    share = variance(np.bincount(groups, weight * values)[held] / sizes[held], sizes[held]) / total
    chance = min((held.sum() - 1) * (weight**2).sum() / weight.sum() ** 2, 0.999)
    return float(np.sqrt(np.clip((share - chance) / (1 - chance), 0, 1)))


def review_proxies(tariff: Tariff, rows: pl.DataFrame, config: Config) -> Results:
    """How closely each exported table, and each model's whole price, tracks each protected column."""
    effects = {
        model: {" x ".join(table.factors): np.log(table.look_up(rows)) for table in rating.tables}
        for model, rating in (tariff.ratings.items() if config.protected else ())
    }
    found, exposure = [], rows[EXPOSURE].to_numpy()
    for protected in config.protected:
        column = rows[protected]
        numbers = column.cast(pl.Float64, strict=False).fill_nan(None)
        if numbers.null_count() == column.null_count() and numbers.is_finite().all():
            column = numbers
        groups = fine_levels(rows.select(EXPOSURE, column), protected, GROUPS).locate(column)
        for model, logs in effects.items():
            for feature, values in {**logs, WHOLE_PRICE: np.sum(list(logs.values()), axis=0)}.items():
                strength = correlation_ratio(groups, values, exposure)
                flagged = strength > config.review.proxy_threshold
                named = {"model": model, "protected": protected, "feature": feature, "measure": MEASURE}
                found.append(named | {"strength": strength, "is_flagged": flagged})
    table, label = pl.DataFrame(found), pl.format("{} with {}", "feature", "protected")
    clear = "No factor tracks a protected column closely."
    advice = "may be a proxy. Justify the factor, or drop it."
    return Results(TARIFF_PROXIES.by_model(table, "is_flagged", label, clear, advice), tariff_proxies=table)
