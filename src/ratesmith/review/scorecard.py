"""Every candidate's performance on the test fold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from ratesmith.checks import Check
from ratesmith.experience.outcomes import Experience
from ratesmith.review.metrics import Ranking, with_interval

Predictor = Callable[[pl.DataFrame], np.ndarray]

CONSTANT, GBM, GLM, TARIFF, INCUMBENT, EBM = "constant", "gbm", "glm", "tariff", "incumbent", "ebm"
FAR_LEVEL = 1.5  # beyond what a year or two of inflation or immaturity usually explains
DOUBLE_LIFTS = ((TARIFF, GLM), (TARIFF, GBM), (GBM, GLM), (TARIFF, INCUMBENT))


@dataclass(frozen=True, eq=False)
class Scores:
    """One model's rows of the result tables that have these names."""

    scorecard: pl.DataFrame
    comparisons: pl.DataFrame
    lift: pl.DataFrame
    double_lift: pl.DataFrame
    lorenz: pl.DataFrame


def score(data: Experience, rates: Mapping[str, np.ndarray], fold: str, note: str) -> Scores:
    """How well each rival's `rates` fit and rank the held-out experience `data`."""
    rankings = {name: Ranking.by(data, r) for name, r in rates.items()}
    deviances = {name: data.deviances(r) / data.count for name, r in rates.items()}
    ginis = {name: ranking.gini() for name, ranking in rankings.items()}
    gains = {name: float((deviances[CONSTANT] - deviance).sum()) for name, deviance in deviances.items()}
    scorecard = [
        {
            "candidate": name,
            "fold": fold,
            "note": note,
            "deviance": deviances[name].sum(),
            "gini": ginis[name][0],
            "auc": (1 + ginis[name][0]) / 2,
            "actual_to_expected": data.actual.sum() / (data.weight @ rates[name]),
            "gain_kept": gains[name] / gains[GBM] if gains[GBM] > 0 else np.nan,
        }
        for name in rates
    ]
    comparisons = []
    rivals = [name for name in rates if name != CONSTANT]
    for a, b in combinations(rivals, 2):
        by_row = deviances[a] - deviances[b]
        differences = {
            "deviance": (by_row.sum(), by_row),
            "gini": (ginis[a][0] - ginis[b][0], ginis[a][1] - ginis[b][1]),
        }
        for metric, difference in differences.items():
            comparisons.append(
                {"candidate": a, "against": b, "metric": metric, **with_interval(data, *difference)}
            )

    def double_lift(a: str, b: str) -> pl.DataFrame:
        bins = Ranking.by(data, rates[a] / rates[b]).lift(
            {"expected": rates[a], "expected_against": rates[b]}
        )
        return bins.with_columns(candidate=pl.lit(a), against=pl.lit(b))

    tables = {
        "scorecard": pl.DataFrame(scorecard),
        "comparisons": pl.DataFrame(comparisons),
        "lift": pl.concat(
            rankings[n].lift({"expected": rates[n]}).with_columns(candidate=pl.lit(n)) for n in rivals
        ),
        "double_lift": pl.concat(double_lift(a, b) for a, b in DOUBLE_LIFTS if b in rates),
        "lorenz": pl.concat(rankings[name].lorenz().with_columns(candidate=pl.lit(name)) for name in rivals),
    }
    return Scores(**{n: t.with_columns(model=pl.lit(data.model)).fill_nan(None) for n, t in tables.items()})


def beats_glm(scores: Scores, method: str) -> Check:
    """A flag for a tariff that loses to the GLM, which says whether the other method would have won."""
    row = scores.comparisons.filter(candidate=TARIFF, against=GLM, metric="deviance").row(0, named=True)
    gap = row["difference"]
    message = f"The tariff's test deviance is {abs(gap):.3g} {'above' if gap > 0 else 'below'} the GLM's"
    message += ", within the noise." if row["lower_ci"] <= 0 <= row["upper_ci"] else ", beyond the noise."
    deviance = dict(scores.scorecard.select("candidate", "deviance").iter_rows())
    if gap > 0:
        message = f"The tariff loses to the GLM. {message}"
        if method == "shap" and deviance["tariff_refit"] < deviance[TARIFF]:
            message += " `tariff.method: refit` does better here."
    return Check(row["model"], "tariff_against_glm", gap <= 0, gap, 0, message)


def overall_level(scores: Scores) -> Check:
    """The base rate is the training average, so flag a test fold at a level far from that."""
    model, ratio = scores.scorecard.filter(candidate=TARIFF).select("model", "actual_to_expected").row(0)
    near = 1 / FAR_LEVEL <= ratio <= FAR_LEVEL
    message = f"The test fold's actual is {ratio:.2f} of what the tariff expects."
    message += "" if near else " Check for trend, development or noise before relying on the base rate."
    return Check(model, "overall_level", near, ratio, FAR_LEVEL, message)
