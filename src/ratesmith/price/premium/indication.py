"""The indicated change in the rates, by the pure-premium and the loss-ratio methods, and its credibility.

Both are as in Werner and Modlin's Basic Ratemaking. They are the same formula on different policies. The
pure-premium method sets the price's cost against today's book. The loss-ratio method sets the claims of the
training periods, developed and trended, against those periods' premium at today's rates.
"""

from __future__ import annotations

from typing import TypeVar

import polars as pl
from scipy.special import ndtri

from ratesmith.checks import ALL, Z
from ratesmith.config.premium import Premium
from ratesmith.price.premium.segments import KEYS

Amount = TypeVar("Amount", float, pl.Expr)
UNSEEN = 0.4  # a judgement: the standard error of the log of a price that has no claims of its own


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


def indicated_premium(
    settings: Premium, cost: Amount, exposure: Amount, policies: Amount | float = 0.0
) -> Amount:
    """What pays for this `cost`, the expenses of this `exposure` or these `policies`, and the profit."""
    fixed = exposure * settings.reinsurance + settings.fixed_expenses(exposure, policies)
    return (cost * (1 + settings.claims_handling) + fixed) / settings.permissible


def _reach(side: str, sign: int) -> pl.Expr:
    """What multiplies each row's cost at one end of its 95% range, which therefore holds its estimate.

    A total has its `cost_range`, or with none the error of its own claims. A level has that too, and its own.
    """
    error, is_total = pl.col("std_error").fill_null(1e3), pl.col("feature") == ALL
    total = pl.when(is_total).then(pl.col(side).log().abs().fill_null(Z * error.clip(0, UNSEEN)))
    own = Z * (error**-2 + UNSEEN**-2) ** -0.5
    return (sign * total.fill_null((total.first() ** 2 + own**2).sqrt())).exp()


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
    claims = adequacy.select(*KEYS, "claim_count", "capped_to_premium", "std_error")
    ranges = ranges.select("model", feature=pl.lit(ALL), least="lower", most="upper")
    rows = today.join(past, on=KEYS, how="left", suffix="_past", maintain_order="left")
    rows = rows.join(claims, on=KEYS, how="left", maintain_order="left")
    rows = rows.join(ranges, on=KEYS[:2], how="left", maintain_order="left")

    def needed(times: pl.Expr, which: str = "") -> pl.Expr:
        held, policies, spent = (pl.col(name + which) for name in ("exposure", "policy_years", "cost"))
        # A peril bears the fixed costs in proportion to its claims.
        share = pl.when(feature=ALL).then(spent / spent.first()).otherwise(1)
        return indicated_premium(settings, spent * times, held * share, policies * share)

    def change(times: pl.Expr, which: str = "") -> pl.Expr:
        earned = pl.col(f"current{which}")
        return pl.when(earned > 0).then(needed(times, which) / earned - 1)

    rows = rows.with_columns(
        indicated=needed(pl.lit(1.0)) / exposure,
        indicated_change=change(pl.lit(1.0)),
        lower=change(_reach("least", -1)),
        upper=change(_reach("most", 1)),
        loss_ratio=pl.when(pl.col("current_past") > 0).then(
            pl.col("cost_past") * pl.col("capped_to_premium") / pl.col("current_past")
        ),
        by_loss_ratio=change(pl.col("capped_to_premium"), "_past"),
        # With no count, it is that of the claims whose number would be as steady as this cost is.
        credibility=credibility(pl.coalesce("claim_count", pl.col("std_error") ** -2, 0)),
        selected_change=pl.col("new_business") / current - 1,
        change=paid / pl.col("charged") - 1,
        selected_loss_ratio=cost / paid,
    )
    observed, weight = pl.col("by_loss_ratio"), pl.col("credibility")
    whole = weighted(observed, weight, pl.lit(trend)).first()
    credible = pl.when(pl.int_range(pl.len()) == 0).then(whole).otherwise(weighted(observed, weight, whole))
    return rows.with_columns(
        pl.col("cost", "current", "charged", "premium", "new_business", "limits") / exposure,
        credible_change=credible,
    )
