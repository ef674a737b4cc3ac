"""The indicated change in the rates, by the pure-premium and the loss-ratio methods, and its credibility.

Both are as in Werner and Modlin's Basic Ratemaking. They are the same formula on different policies. The
pure-premium method sets the price's cost against today's book. The loss-ratio method sets the claims of the
training periods, developed and trended, against those periods' premium at today's rates.
"""

from __future__ import annotations

from typing import TypeVar

import polars as pl
from scipy.special import ndtri

from ratesmith.checks import ALL, Check, CheckResult, Stage
from ratesmith.config.premium import Premium
from ratesmith.model_id import PREMIUM
from ratesmith.price.premium.segments import KEYS

Amount = TypeVar("Amount", float, pl.Expr)
METHODS_APART = 0.05  # a judgement: a change in the mix seldom parts the two methods by more

INDICATION_METHODS = Check(
    "indication_methods", "Do the pure-premium and loss-ratio methods differ by over 5%?", stage=Stage.PRICE
)


def full_credibility(chance: float = 0.9, within: float = 0.05) -> float:
    """The claims that it takes for their number to be `within` a share of its mean, with this `chance`.

    >>> round(full_credibility())
    1082
    """
    return float((ndtri((1 + chance) / 2) / within) ** 2)


def credibility(claims: pl.Expr, standard: float | None = None) -> pl.Expr:
    """By the square-root rule. By default the `standard` is that of `full_credibility`."""
    return (claims / (standard or full_credibility())).sqrt().clip(0, 1)


def weighted(observed: Amount, weight: Amount, complement: Amount) -> Amount:
    return weight * observed + (1 - weight) * complement


def indicated_premium(settings: Premium, cost: Amount, exposure: Amount) -> Amount:
    """What pays for claims of this `cost`, the expenses of this `exposure`, and the target profit."""
    return (cost * (1 + settings.claims_handling) + exposure * settings.fixed) / settings.permissible


def indication_table(
    today: pl.DataFrame,
    past: pl.DataFrame,
    adequacy: pl.DataFrame,
    ranges: pl.DataFrame,
    settings: Premium,
    trend: float,
) -> pl.DataFrame:
    """The table `indication`, from the segments of `today` and of the training periods.

    `ranges` is the table `cost_range`. `trend` is a year's change in the cost, which the total leans on as
    far as it lacks credibility. Any other segment leans on the total.
    """
    exposure, cost, current, paid = map(pl.col, ("exposure", "cost", "current", "premium"))
    claims = adequacy.select(*KEYS, "claim_count", "cost_to_premium", "lower_ci", "upper_ci")
    ranges = ranges.select("model", feature=pl.lit(ALL), least="lower", most="upper")
    rows = today.join(past, on=KEYS, how="left", suffix="_past", maintain_order="left")
    rows = rows.join(claims, on=KEYS, how="left", maintain_order="left")
    rows = rows.join(ranges, on=KEYS[:2], how="left", maintain_order="left")

    def needed(times: pl.Expr, which: str = "") -> pl.Expr:
        held, spent = pl.col(f"exposure{which}"), pl.col(f"cost{which}")
        # A peril bears the fixed costs in proportion to its claims.
        held = pl.when(feature=ALL).then(held * spent / spent.first()).otherwise(held)
        return indicated_premium(settings, spent * times, held)

    def change(times: pl.Expr, which: str = "") -> pl.Expr:
        earned = pl.col(f"current{which}")
        return pl.when(earned > 0).then(needed(times, which) / earned - 1)

    rows = rows.with_columns(
        indicated=needed(pl.lit(1.0)) / exposure,
        indicated_change=change(pl.lit(1.0)),
        lower=change(pl.coalesce("least", "lower_ci")),
        upper=change(pl.coalesce("most", "upper_ci")),
        loss_ratio=pl.when(pl.col("current_past") > 0).then(
            pl.col("cost_past") * pl.col("cost_to_premium") / pl.col("current_past")
        ),
        by_loss_ratio=change(pl.col("cost_to_premium"), "_past"),
        credibility=credibility(pl.col("claim_count").fill_null(0)),
        selected_change=paid / current - 1,
        change=paid / pl.col("charged") - 1,
        selected_loss_ratio=cost / paid,
    )
    observed, weight = pl.col("by_loss_ratio"), pl.col("credibility")
    whole = weighted(observed, weight, pl.lit(trend)).first()
    credible = pl.when(pl.int_range(pl.len()) == 0).then(whole).otherwise(weighted(observed, weight, whole))
    return rows.with_columns(
        pl.col("cost", "current", "charged", "premium", "limits") / exposure, credible_change=credible
    )


def methods_check(indication: pl.DataFrame) -> list[CheckResult]:
    """A flag if the two methods part, as they do when premiums have moved by more than is declared."""
    by_cost, by_ratio = indication["indicated_change", "by_loss_ratio"].row(0)
    if by_cost is None or by_ratio is None:
        return []
    gap = (1 + by_ratio) / (1 + by_cost) - 1
    message = f"The pure-premium method indicates {by_cost:+.1%}, and the loss-ratio method {by_ratio:+.1%}."
    if abs(gap) > METHODS_APART:
        message += (
            f" For the same risk, today's book pays {'more' if gap > 0 else 'less'} than the training "
            "periods did. Complete premium.rate_changes. The premium follows the first, which rests on "
            "today's book."
        )
    return [INDICATION_METHODS.result(PREMIUM, abs(gap) <= METHODS_APART, gap, METHODS_APART, message)]
