"""The bridge: from what a unit of exposure has cost so far, step by step, to the base rate."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import BALANCE_TOLERANCE, Check, CheckResult, Severity
from ratesmith.data.book.loadings import LARGE_LOSSES, LOADINGS, NIL_CLAIMS, RECOVERIES
from ratesmith.data.book.targets import Peril
from ratesmith.projection import restatement as steps
from ratesmith.projection.restatement import Projection

REPORTED, AVERAGE_PRICE, BASE_LEVELS, BASE_RATE = "reported", "average price", "base levels", "base rate"
_STEPS = {
    REPORTED: "What a unit of exposure has cost so far in the training periods, net of recoveries.",
    "set aside": "Nil claims, cost above the cap and recoveries are taken out, and return as loadings.",
    steps.COUNT_DEVELOPMENT: "For claims that are not yet reported.",
    steps.COST_DEVELOPMENT: "For changes still to come in the cost of the average claim.",
    steps.SEGMENT_DEVELOPMENT: "For segments that are developed by their own patterns.",
    steps.CAPE_COD: (
        "The cost that has not yet emerged is taken at the expected cost, and not the period's own."
    ),
    steps.FREQUENCY_TREND: "From each period's average loss date to the date that is priced for, through "
    "any bend or step.",
    steps.SEVERITY_TREND: "Likewise, for the cost of the average claim.",
    steps.LEVERAGE: "Losses are trended from the ground up, while each excess and limit stands still.",
    steps.SEGMENT_TREND: "For segments that drift. A rising one's past exposure counts for less.",
    steps.LARGE_LOSS_TREND: "For the cost above the cap, where it moves unlike the rest.",
    steps.SHOCKS: "One-offs, such as a lockdown, are taken out as far as the claims show them.",
    steps.EXCLUDED: "They are put at the level of the other periods.",
    steps.CATASTROPHES: "The load for events that the history cannot price.",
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

PROJECTED_BALANCE = Check(
    "projected_balance", "Does the price come to the periods' totals, developed and trended?", Severity.GATE
)


def _projected_rates(reported: Reported, projection: Projection) -> np.ndarray:
    """The cost of a unit of exposure as reported, and after each of the projection's steps."""
    times = np.ones((len(reported), len(steps.STEPS) + 1, 2))
    if projection.periods:
        times[:, 1:] = [list(projection.steps(period).values()) for period in reported]
    exposure, cost = (np.array(list(reported.values()))[:, None] * times.cumprod(axis=1)).sum(axis=0).T
    return np.asarray(cost / exposure)


def bridge_table(reported: Reported, projection: Projection, peril: Peril, base_rate: float) -> pl.DataFrame:
    """Every run's has the same steps, so that those of several perils add up."""
    rates, known = _projected_rates(reported, projection), peril.loadings.by_name
    loadings = [known[name].average if known else 1.0 for name in LOADINGS]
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


def bridge_check(bridge: pl.DataFrame, charged: float) -> CheckResult:
    """A gate: what the tariff charges the restated rows must be what the periods' own totals project to."""
    ((model, projected),) = bridge.filter(step=AVERAGE_PRICE).select("model", "value").rows()
    gap = abs(charged / projected - 1)
    message = (
        f"The tariff charges {charged:,.4g} for a unit of exposure. The periods' reported totals, developed "
        f"and trended, come to {projected:,.4g}."
    )
    return PROJECTED_BALANCE.result(model, gap <= BALANCE_TOLERANCE, gap, BALANCE_TOLERANCE, message)
