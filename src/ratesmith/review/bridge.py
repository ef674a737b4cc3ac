"""The bridge: from what a unit of exposure has cost so far, step by step, to the base rate."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import Check
from ratesmith.experience.loadings import LARGE_LOSSES, NIL_CLAIMS, RECOVERIES
from ratesmith.experience.projection import Projection
from ratesmith.experience.targets import Peril
from ratesmith.review.adequacy import BALANCE_TOLERANCE

REPORTED, AVERAGE_PRICE, BASE_LEVELS, BASE_RATE = "reported", "average price", "base levels", "base rate"
_STEPS = {
    REPORTED: "What a unit of exposure has cost so far in the training periods, net of recoveries.",
    "set aside": "Nil claims, cost above the cap and recoveries are taken out, and return as loadings.",
    "count development": "For claims that are not yet reported.",
    "cost development": "For changes still to come in the cost of the average claim.",
    "frequency trend": "From each period's average loss date to the date that is priced for.",
    "severity trend": "Likewise, for the cost of the average claim.",
    NIL_CLAIMS: "The loading for claims that cost nothing.",
    LARGE_LOSSES: "The loading for cost above the cap.",
    RECOVERIES: "The loading for recoveries.",
    AVERAGE_PRICE: "What the tariff charges a unit of exposure, at the training periods' mix of risks.",
    BASE_LEVELS: "From that mix to a policy at every factor's base level.",
    BASE_RATE: "The tariff's base rate.",
}
_TOTALS = (REPORTED, AVERAGE_PRICE, BASE_RATE)

Reported = Mapping[int, tuple[float, float]]
"""Each training period's exposure, and the cost or the claims that are priced, before any projection."""


def _projected_rates(reported: Reported, projection: Projection) -> np.ndarray:
    """The cost of a unit of exposure as reported, and after each of the projection's four steps."""
    exposure, cost = np.array(list(reported.values())).T
    if not projection.periods:
        return np.full(5, cost.sum() / exposure.sum())
    maturities = [projection.periods[period] for period in reported]
    counts, costs = np.array([(maturity.counts, maturity.costs) for maturity in maturities]).T
    frequency, severity = np.array([projection.index(maturity.loss_date) for maturity in maturities]).T
    developed = cost * costs / counts
    stages = [
        (cost, exposure),
        (cost, exposure / counts),
        (developed, exposure / counts),
        (developed, exposure / counts / frequency),
        (developed * severity, exposure / counts / frequency),
    ]
    return np.array([above.sum() / below.sum() for above, below in stages])


def bridge_table(reported: Reported, projection: Projection, peril: Peril, base_rate: float) -> pl.DataFrame:
    """Every run's has the same steps, so that those of several perils add up."""
    rates, known = _projected_rates(reported, projection), peril.loadings.by_name
    loadings = [known[name].average if known else 1.0 for name in (NIL_CLAIMS, LARGE_LOSSES, RECOVERIES)]
    modelled = rates / math.prod(loadings)
    values = np.r_[rates[0], modelled, modelled[-1] * np.cumprod(loadings), rates[-1], base_rate, base_rate]
    table = pl.DataFrame({"step": list(_STEPS), "message": list(_STEPS.values()), "value": values})
    return _with_multipliers(table.with_columns(model=pl.lit(peril.price.name)))


def _with_multipliers(bridge: pl.DataFrame) -> pl.DataFrame:
    is_total = pl.col("step").is_in(_TOTALS)
    multiplier = pl.when(~is_total).then(pl.col("value") / pl.col("value").shift())
    return bridge.with_columns(multiplier=multiplier, is_total=is_total)


def with_base_rate(bridge: pl.DataFrame, base_rate: float) -> pl.DataFrame:
    """A bridge that ends at another base rate. An override changes that, and never the average price."""
    value = pl.when(pl.col("step").is_in([BASE_LEVELS, BASE_RATE])).then(base_rate).otherwise("value")
    return _with_multipliers(bridge.with_columns(value=value))


def bridge_check(bridge: pl.DataFrame, charged: float) -> Check:
    """A gate: what the tariff charges the restated rows must be what the periods' own totals project to."""
    ((model, projected),) = bridge.filter(step=AVERAGE_PRICE).select("model", "value").rows()
    gap = abs(charged / projected - 1)
    message = (
        f"The tariff charges {charged:,.4g} for a unit of exposure. The periods' reported totals, developed "
        f"and trended, come to {projected:,.4g}."
    )
    return Check(model, "projected_balance", gap <= BALANCE_TOLERANCE, gap, BALANCE_TOLERANCE, message, True)
