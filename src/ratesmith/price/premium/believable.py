"""One test of today's rates: against what is charged, and against the claims.

A slip in either multiplies them: a change given as 1.05, a whole term's premium, a cost in cents. So it is
enough to ask whether the figures could all be of one book.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ratesmith.checks import Check, CheckResult, Severity, Stage
from ratesmith.model_id import PREMIUM
from ratesmith.price.premium.current_rates import CurrentRates

# These are judgements.
FURTHEST = 1.3  # that two measures of the same rates may lie apart
MOST_SHORT, LEAST_LOSS_RATIO = 1.75, 0.15  # the indicated premium over today's; and the cost over it
METHODS_APART = 0.05  # a change in the mix seldom parts the two methods by more

CURRENT_RATES = Check(
    "current_rates",
    "Do today's rates agree with what is charged, and both with the claims?",
    Severity.GATE,
    stage=Stage.PRICE,
)


def _is_far(ratio: float) -> bool:
    return not 1 / FURTHEST <= ratio <= FURTHEST


def _unbelievable(total: Mapping[str, Any], methods: float, current: CurrentRates) -> Iterator[str]:
    settings, rate, charged, cost = current.settings, total["current"], total["charged"], total["cost"]
    changes = "Each of premium.rate_changes is a share: 0.05 for a rise of 5%, and -0.05 for a fall."
    if not current.is_live and _is_far(rate / charged):
        remedy = "Check the base rate and the levels in premium.current_rates." if current.plan else changes
        yield f"Today's rates come to {rate:,.2f}, but today's book is charged {charged:,.2f}. {remedy}"
    elif current.is_live and _is_far(current.times):
        yield f"The changes that were made outside multiply the live rates by {current.times:.2f}. {changes}"
    elif settings.rate_changes and not current.plan and _is_far(methods):
        yield f"At today's rates, the same risk paid {1 / methods:.2f} times as much in the past. {changes}"
    elif total["indicated"] > MOST_SHORT * rate or cost < LEAST_LOSS_RATIO * rate:
        yield (
            f"Today's rates come to {rate:,.2f}, and claims cost {cost:,.2f}: a loss ratio of "
            f"{cost / rate:,.0%}, and a change of {total['indicated_change']:+,.0%}. Check that both are in "
            "the same money, and that the premium is for one unit of exposure, and not for a whole term or a "
            "whole cell."
        )


def rates_check(total: Mapping[str, Any], current: CurrentRates) -> list[CheckResult]:
    """The gate, from the first row of the table `indication`. It is only a flag if the two methods part."""
    by_cost, by_ratio = total["indicated_change"], total["by_loss_ratio"]
    if by_cost is None or by_ratio is None:
        return []
    methods = (1 + by_ratio) / (1 + by_cost)
    message = f"The pure-premium method indicates {by_cost:+.1%}, and the loss-ratio method {by_ratio:+.1%}."
    if fault := next(_unbelievable(total, methods, current), None):
        if reason := current.settings.accept_rates:
            return [CURRENT_RATES.result(PREMIUM, True, by_cost, None, f"{message} Accepted: {reason}")]
        message = f"{fault}\nIf they are right, give the reason as premium.accept_rates."
        return [CURRENT_RATES.result(PREMIUM, False, by_cost, None, message)]
    if abs(methods - 1) <= METHODS_APART:
        return [CURRENT_RATES.result(PREMIUM, True, methods - 1, METHODS_APART, message)]
    message += (
        f" For the same risk, today's book pays {'more' if methods > 1 else 'less'} than the training "
        "periods did. Complete premium.rate_changes. The premium follows the first, which rests on today's "
        "book."
    )
    return [CURRENT_RATES.result(PREMIUM, False, methods - 1, METHODS_APART, message, Severity.FLAG)]
