"""Checks on the finished tariff."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import Check, listed, none_of
from ratesmith.config import Config
from ratesmith.experience.measures import Measure
from ratesmith.experience.targets import Peril
from ratesmith.review.scorecard import TARIFF
from ratesmith.tariff.assemble import pooled_levels
from ratesmith.tariff.monotone import worst_reversal
from ratesmith.tariff.table import Rating, Tariff

BALANCE_TOLERANCE = 1e-3
# Frequency and severity each balance exactly. Their product does so only as far as frequency fits each level.
PRODUCT_TOLERANCE = 0.02
SURPRISING, ABSURD = 20.0, 1000.0  # judgements: real rating factors seldom span more than 10


def _beyond(rating: Rating, limit: float) -> list[str]:
    """The tables with a relativity above `limit`, below its inverse, or not a number."""
    with np.errstate(invalid="ignore", divide="ignore"):
        found = [
            " x ".join(t.factors)
            for t in rating.tables
            if not (np.abs(np.log(t.relativities)) <= np.log(limit)).all()
        ]
    return found + ([] if 0 < rating.base_rate < np.inf else ["the base rate"])


def price_checks(tariff: Tariff, config: Config) -> list[Check]:
    """Every number is usable, and every monotone constraint holds for every policy."""
    checks = []
    for model, rating in tariff.ratings.items():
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
        for name in config.rated_factors:
            if (factor := config.factors[name]).monotone:
                worst = max(worst_reversal(rating, name, factor.direction), 0.0)
                message = f"Every policy's price is {factor.monotone} in {name}."
                if not worst <= 1e-12:
                    message = (
                        f"The price is not {factor.monotone} in {name}: one step goes {np.expm1(worst):.2%} "
                        "the wrong way. Change the override on it, or drop `monotone`."
                    )
                checks.append(Check(model, "monotone", worst <= 1e-12, worst, 1e-12, message, True))
    return checks


def balance_checks(one_ways: pl.DataFrame) -> list[Check]:
    """The tariff, rating every training row afresh, reproduces the actual total."""
    checks = []
    for (model,), rows in one_ways.filter(candidate=TARIFF).group_by("model", maintain_order=True):
        actual, expected = rows.filter(feature=rows["feature"][0]).select("actual", "expected").sum().row(0)
        gap, gate = abs(expected / actual - 1), Measure.of(str(model)) is not Measure.PURE_PREMIUM
        limit = BALANCE_TOLERANCE if gate else PRODUCT_TOLERANCE
        message = f"On the training rows the tariff expects {expected:,.1f} against an actual {actual:,.1f}."
        checks.append(Check(str(model), "balance", gap <= limit, gap, limit, message, gate))
    return checks


def pooling_check(tariff: Tariff, rows: pl.DataFrame, peril: Peril, config: Config) -> Check:
    pooled = [
        f"{name}={axis.labels[i]}"
        for name, axis in tariff.levels.items()
        for i in np.flatnonzero(pooled_levels(axis, rows, config))
    ]
    advice = "too thin to rate alone, so they share one relativity in the tariff."
    return none_of(peril.frequency.name, "pooled_levels", pooled, "No category is pooled.", advice)
