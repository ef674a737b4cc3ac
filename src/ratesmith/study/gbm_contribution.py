"""State what the GBM adds to the price, and how much of its gain the tables keep."""

from __future__ import annotations

import polars as pl

from ratesmith.checks import Note
from ratesmith.price.finish import Extracted
from ratesmith.results import Results
from ratesmith.review.scorecard import CONSTANT, CURVES, TARIFF


def _gain_kept(scores: pl.DataFrame) -> str:
    kept = scores.filter(candidate=TARIFF)["gain_kept"][0]
    if kept is None:
        return "The GBM does no better than a flat rate on the test fold."
    return f"The table keeps {kept:.0%} of the GBM's gain on the test fold."


def _tested(found: Results, model: str, method: str) -> str:
    """What the tables that the GBM shaped gained over the curves alone, on the test fold."""
    against = f"{TARIFF}_{method}"
    gains = found.comparisons.filter(model=model, candidate=CURVES, against=against, metric="deviance")
    gain, lower, upper = gains["difference", "lower_ci", "upper_ci"].row(0)
    deviance = dict(found.scorecard.filter(model=model)["candidate", "deviance"].rows())
    if not (gain and (curves_gain := deviance[CONSTANT] - deviance[CURVES]) > 0):
        return ""
    noise = "within" if lower <= 0 <= upper else "beyond"
    return f" On the test fold, its part changed their gain by {gain / curves_gain:+.0%}, {noise} noise."


def gbm_contribution(found: Results, tables: Extracted, method: str) -> list[Note]:
    """For each model, a statement of what the GBM gave the price. `found` holds any test fold's scores.

    A note's value is 0 if the GBM gave nothing.
    """
    notes = []
    for model, rating in tables.models.items():
        pairs = len(rating.two_way)
        added = ["its one-way SHAP tables"] if method == "shap" else []
        if pairs:
            added.append(f"{pairs} two-way table{'s' if pairs > 1 else ''}")
        message = f"The GBM adds {' and '.join(added) or 'nothing'} to the curves alone."
        if (scores := found.scorecard.filter(model=model)).height:
            message = f"{_gain_kept(scores)} {message}{_tested(found, model, method)}"
        notes.append(Note(model, "gbm_contribution", message, len(added)))
    return notes
