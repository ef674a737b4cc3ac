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
from ratesmith.tariff.table import Rating

Predictor = Callable[[pl.DataFrame], np.ndarray]

CONSTANT, GBM, GLM, TARIFF, INCUMBENT = "constant", "gbm", "glm", "tariff", "incumbent"
GAM, EBM, LIVE = "gam", "ebm", "live"
MATERIAL_LEVEL = 0.05  # a gap in the overall level that would take most of a motor book's margin
LEVEL_ERRORS = 3.0  # not 2: the base rate has noise of its own, and three models are checked
IMMATURE_LEVEL = 2 / 3  # below it, immaturity alone is seldom the cause
_UNPROJECTED = " The base rate is the training periods' average: allow for trend and development."
_UNFORESEEN = " The trend and development of the earlier periods did not foresee that."
DOUBLE_LIFTS = ((TARIFF, GLM), (TARIFF, GBM), (GBM, GLM), (TARIFF, INCUMBENT), (TARIFF, LIVE))
_SAME_RATE = 1e-9  # relative: rounding in floating point, and no more


@dataclass(frozen=True, eq=False)
class Scores:
    """One model's rows of the result tables that have these names."""

    scorecard: pl.DataFrame
    comparisons: pl.DataFrame
    lift: pl.DataFrame
    double_lift: pl.DataFrame
    lorenz: pl.DataFrame


def levelled_deviances(data: Experience, rates: np.ndarray) -> np.ndarray:
    """Each row's part in the mean deviance, with `rates` scaled to the actual total if there is one."""
    return data.deviances(data.balanced(rates) if data.actual.any() else rates) / data.count


def score(
    data: Experience,
    rates: Mapping[str, np.ndarray],
    fold: str,
    note: str,
    caveats: Mapping[str, str] | None = None,
) -> Scores:
    """How well each rival's `rates` fit and rank the held-out experience `data`.

    Deviances are taken once each rival is scaled to the actual total. Otherwise inflation or immaturity would
    favour whichever happened to be dearer, or cheaper. `actual_to_expected` shows the level.
    `caveats` holds what is to be added to the `note` of particular rivals.
    """
    rankings = {name: Ranking.by(data, r) for name, r in rates.items()}
    deviances = {name: levelled_deviances(data, r) for name, r in rates.items()}
    ginis = {name: ranking.gini() for name, ranking in rankings.items()}
    gains = {name: float((deviances[CONSTANT] - deviance).sum()) for name, deviance in deviances.items()}
    scorecard = [
        {
            "candidate": name,
            "fold": fold,
            "note": "; ".join(filter(None, [note, (caveats or {}).get(name)])),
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
        # Two rivals may be the same model, and rounding alone must not put one ahead beyond noise.
        by_row = np.where(
            np.isclose(rates[a], rates[b], rtol=_SAME_RATE, atol=0), 0, deviances[a] - deviances[b]
        )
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


def against_rival(scores: Scores, rival: str, method: str) -> Check:
    """A flag for a tariff that loses to the GLM or the GAM beyond noise."""
    row = scores.comparisons.filter(candidate=TARIFF, against=rival, metric="deviance").row(0, named=True)
    gap, loses = row["difference"], row["lower_ci"] > 0
    message = (
        f"The tariff's test deviance is {abs(gap):.3g} {'above' if gap > 0 else 'below'} the "
        f"{rival.upper()}'s"
    )
    message += ", within the noise." if row["lower_ci"] <= 0 <= row["upper_ci"] else ", beyond the noise."
    deviance = dict(scores.scorecard.select("candidate", "deviance").iter_rows())
    if loses:
        message = f"The tariff loses to the {rival.upper()}. {message}"
        if method == "shap" and deviance["tariff_refit"] < deviance[TARIFF]:
            message += " `tariff.method: refit` does better here."
    return Check(row["model"], f"tariff_against_{rival}", not loses, gap, 0, message)


def overall_level(
    data: Experience, rates: np.ndarray, fold: str, immature: bool, projected: bool = False
) -> Check:
    """A flag for a test fold whose total is materially, and beyond noise, not what the tariff expects.

    An immature period is bound to look low, so it is flagged for that only if it is far too low.
    """
    expected = data.weight * rates
    ratio, error = data.actual.sum() / expected.sum(), np.linalg.norm(data.by_policy(data.actual - expected))
    beyond = max(MATERIAL_LEVEL, LEVEL_ERRORS * error / expected.sum())
    near = (min(IMMATURE_LEVEL, 1 - beyond) if immature else 1 - beyond) <= ratio <= 1 + beyond
    message = f"In the test fold ({fold}), the actual is {ratio:.2f} of what the tariff expects."
    message += "" if near else _UNFORESEEN if projected else _UNPROJECTED
    return Check(data.model, "overall_level", near, ratio, 1 + beyond, message)


def factor_gains(data: Experience, rating: Rating) -> pl.DataFrame:
    """How far the held-out deviance rises when each factor's tables are taken out of `rating`."""
    rates, rows = rating.rate(data.rows), []
    whole = levelled_deviances(data, rates)
    for factor in rating.main:
        own = np.prod(
            [table.look_up(data.rows) for table in rating.tables if factor in table.factors], axis=0
        )
        by_row = levelled_deviances(data, rates / own) - whole
        rows.append({"model": data.model, "feature": factor, **with_interval(data, by_row.sum(), by_row)})
    return pl.DataFrame(rows).rename({"difference": "gain"})
