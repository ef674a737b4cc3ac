"""Checks on the finished tariff."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ratesmith.checks import Check, listed, none_of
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


def loading_checks(model: str, loadings: Mapping[str, float], accepted: Mapping[Any, str]) -> list[Check]:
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
        limit = low if value < low else high
        checks.append(
            Check(model, f"loading_{name}", sensible, value, limit, message, sensible or name not in accepted)
        )
    return checks


def _beyond(rating: Rating, limit: float) -> list[str]:
    """The tables with a relativity above `limit`, below its inverse, or not a number."""
    with np.errstate(invalid="ignore", divide="ignore"):
        found = [
            " x ".join(t.factors)
            for t in rating.tables
            if not (np.abs(np.log(t.relativities)) <= np.log(limit)).all()
        ]
    return found + ([] if 0 < rating.base_rate < np.inf else ["the base rate"])


def price_checks(ratings: Mapping[str, Rating], price: str, factors: Mapping[str, Factor]) -> list[Check]:
    """Every number is usable, and in the model `price` every monotone constraint holds for every policy."""
    checks = []
    for model, rating in ratings.items():
        absurd = _beyond(rating, ABSURD)
        message = f"Every relativity is a number between 1/{ABSURD:g} and {ABSURD:g}."
        if absurd:
            message = (
                f"{listed(absurd)}: a value is not a number, or is beyond {ABSURD:g} times the base. "
                "Check the exposure and costs at its extreme levels."
            )
        checks.append(Check(model, "usable_relativities", not absurd, len(absurd), 0, message, True))
        advice = f"a level is over {SURPRISING:g} times its base, or under 1/{SURPRISING:g}. Check it."
        checks.append(
            none_of(model, "extreme_relativities", _beyond(rating, SURPRISING), "None is extreme.", advice)
        )
        for name, factor in factors.items():
            if model == price and factor.monotone and not factor.control:
                worst = max(worst_reversal(rating, name, factor.direction), 0.0)
                message = f"Every policy's price is {factor.monotone} in {name}."
                if not worst <= 1e-12:
                    message = (
                        f"The price is not {factor.monotone} in {name}: one step goes {np.expm1(worst):.2%} "
                        "the wrong way. Change the override on it, or drop `monotone`."
                    )
                checks.append(Check(model, "monotone", worst <= 1e-12, worst, 1e-12, message, True))
    return checks
