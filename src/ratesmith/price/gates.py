"""Checks on the finished tariff."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ratesmith.checks import Check, CheckResult, Severity, Stage, listed
from ratesmith.config import Factor
from ratesmith.data.book.loadings import LARGE_LOSSES, NIL_CLAIMS, OFF_BALANCE, RECOVERIES
from ratesmith.price.monotone import worst_reversal
from ratesmith.price.table import Rating

SURPRISING, ABSURD = 20.0, 1000.0  # judgements: real rating factors seldom span more than 10


# What each loading can sensibly be, as a judgement, and the usual cause of a value outside that.
SENSIBLE = {
    NIL_CLAIMS: (0.2, 1.1, "the claims that have a cost are not those that are counted"),
    LARGE_LOSSES: (1.0, 5.0, "the cap leaves out nearly all of the cost"),
    RECOVERIES: (0.3, 1.1, "much of the cost has no counted claim, or is negative"),
    OFF_BALANCE: (
        0.8,
        1.25,
        "frequency x severity is far from the cost, so they may describe different claims, or a large "
        "override may have parted them",
    ),
}

LOADINGS = Check("loadings", "Does each loading make sense?", Severity.GATE, stage=Stage.PRICE)
USABLE_RELATIVITIES = Check(
    "usable_relativities",
    "Is every relativity a number between 1/20 and 20? It is a gate past 1/1000 or 1000.",
    Severity.GATE,
    stage=Stage.PRICE,
)
MONOTONE = Check(
    "monotone",
    "Does every policy's price keep to each `monotone` constraint?",
    Severity.GATE,
    stage=Stage.PRICE,
)
PRICE_PAST_OVERRIDE = Check(
    "price_past_override",
    "Does a two-way table, a later override or the balance carry a price past an override?",
    stage=Stage.PRICE,
)


def override_check(model: str, passed: Sequence[str]) -> CheckResult:
    """A flag that lists the levels whose price has `passed` an override."""
    advice = (
        "past an override. A two-way table varies the price there, a later override took its place, or the "
        "book cannot balance within `max_move`. Check that this is what was agreed."
    )
    return PRICE_PAST_OVERRIDE.none_of(model, list(dict.fromkeys(passed)), "No override is passed.", advice)


def loading_checks(
    model: str, loadings: Mapping[str, float], accepted: Mapping[Any, str]
) -> list[CheckResult]:
    """A gate on each loading's average. One that is `accepted` for a reason becomes a flag that states it."""
    checks = []
    for name, value in loadings.items():
        low, high, cause = SENSIBLE[name]
        sensible, message = low <= value <= high, f"The {name} loading is {value:.3g}."
        if not sensible:
            message += f" It should be between {low:g} and {high:g}: {cause}. "
            message += (
                f"Accepted: {accepted[name]}"
                if name in accepted
                else "Check columns.claim_count, columns.incurred and large_losses. If it is right, "
                f"set tariff.accept_loadings: {{{name}: the reason}}."
            )
        severity = Severity.GATE if sensible or name not in accepted else Severity.FLAG
        limit = low if value < low else high
        checks.append(LOADINGS.result(model, sensible, value, limit, message, severity))
    return checks


def _beyond(rating: Rating, limit: float) -> list[str]:
    """The tables with a relativity above `limit`, below its inverse, or not a number."""
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = {" x ".join(t.factors): np.abs(np.log(t.relativities)).max() for t in rating.tables}
    found = [name for name, most in reach.items() if not most <= np.log(limit)]
    return found + ([] if 0 < rating.base_rate < np.inf else ["the base rate"])


def _usable(model: str, rating: Rating) -> CheckResult:
    limits = f"between 1/{SURPRISING:g} and {SURPRISING:g}"
    message, severity = f"Every relativity is a number {limits}.", Severity.GATE
    if found := _beyond(rating, ABSURD):
        message = f"{listed(found)}: a value is not a number, or is beyond {ABSURD:g} times the base. "
        message += "Check the exposure and costs at its extreme levels."
    elif found := _beyond(rating, SURPRISING):
        message, severity = f"{listed(found)}: a relativity is not {limits}. Check it.", Severity.FLAG
    return USABLE_RELATIVITIES.result(model, not found, len(found), 0, message, severity)


def price_checks(
    ratings: Mapping[str, Rating],
    price: str,
    factors: Mapping[str, Factor],
    contradictions: Mapping[str, Sequence[str]] | None = None,
) -> list[CheckResult]:
    """Every number is usable, and in the model `price` every monotone constraint holds for every policy.

    `contradictions` has, by factor, the rules that left no way to keep its order.
    """
    checks = []
    for model, rating in ratings.items():
        checks.append(_usable(model, rating))
        for name, factor in factors.items():
            if model == price and factor.monotone and not factor.control:
                worst = max(worst_reversal(rating, name, factor.direction), 0.0)
                message = f"Every policy's price is {factor.monotone} in {name}."
                if not worst <= 1e-12:
                    rules = (contradictions or {}).get(name, ["its overrides"])[:12]
                    message = (
                        f"The price is not {factor.monotone} in {name}: one step goes {np.expm1(worst):.2%} "
                        f"the wrong way. No such price meets all of: {'; '.join(rules)}. Ease or remove one "
                        f"of those overrides, or drop factors.{name}.monotone."
                    )
                checks.append(MONOTONE.result(model, worst <= 1e-12, worst, 1e-12, message))
    return checks
