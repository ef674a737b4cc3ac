"""Every candidate's performance on the test fold: deviance, Gini, lift and Lorenz curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, Z
from ratesmith.data.book.experience import Experience
from ratesmith.price.table import Rating
from ratesmith.results import Results
from ratesmith.review.actual_expected import gini

BINS = 10
LORENZ_POINTS = 50

Predictor = Callable[[pl.DataFrame], np.ndarray]

CONSTANT, GBM, GLM, TARIFF, INCUMBENT = "constant", "gbm", "glm", "tariff", "incumbent"
GAM, EBM, LIVE, CURVES = "gam", "ebm", "live", "curves"
MATERIAL_LEVEL = 0.05  # a gap in the overall level that would take most of a motor book's margin
LEVEL_ERRORS = 3.0  # not 2: the base rate has noise of its own, and three models are checked
IMMATURE_LEVEL = 2 / 3  # below it, immaturity alone is seldom the cause
_UNPROJECTED = " The base rate is the training periods' average: allow for trend and development."
_UNFORESEEN = (
    " The trend and development of the earlier periods did not foresee that. A low figure need not mean "
    "that the price is high: weaker reserves give one too."
)
DOUBLE_LIFTS = ((TARIFF, GLM), (TARIFF, GBM), (GBM, GLM), (TARIFF, INCUMBENT), (TARIFF, LIVE))
_SAME_RATE = 1e-9  # relative: rounding in floating point, and no more

TARIFF_AGAINST_BENCHMARK = Check(
    "tariff_against_benchmark", "Does the tariff lose to the GLM or the GAM on the test fold?"
)
OVERALL_LEVEL = Check("overall_level", "Is the test fold's total what the tariff expects?", Severity.MATERIAL)


@dataclass(frozen=True, eq=False)
class Ranking:
    """Rows in order of a key, with ties grouped, so that nothing depends on the order of the rows."""

    data: Experience
    group: np.ndarray

    @classmethod
    def by(cls, data: Experience, key: np.ndarray) -> Ranking:
        # Rounding keeps one rate, reached by multiplying in two orders, as a tie.
        return cls(data, np.unique(np.round(np.log(key), 10), return_inverse=True)[1])

    def running(self, values: np.ndarray) -> np.ndarray:
        return np.r_[0, np.cumsum(np.bincount(self.group, values))]

    def gini(self) -> tuple[float, np.ndarray]:
        """The Gini coefficient, and each row's influence on it."""
        weight, actual = self.data.weight, self.data.actual
        value, of_actual, of_weight = gini(np.bincount(self.group, weight), np.bincount(self.group, actual))
        return value, actual * of_actual[self.group] + weight * of_weight[self.group]

    def at_shares(self, values: np.ndarray, steps: int) -> np.ndarray:
        """The running total of `values` at equal steps of weight. A tie that straddles a step is shared."""
        weight = self.running(self.data.weight)
        return np.interp(np.linspace(0, weight[-1], steps + 1), weight, self.running(values))

    def lift(self, rates: Mapping[str, np.ndarray]) -> pl.DataFrame:
        """The actual rate and each of `rates` in bins of equal weight."""
        weight = self.data.weight.sum() / BINS
        totals = {"actual": self.data.actual} | {name: self.data.weight * r for name, r in rates.items()}
        means = {name: np.diff(self.at_shares(values, BINS)) / weight for name, values in totals.items()}
        return pl.DataFrame({"bin": np.arange(1, BINS + 1), "weight": weight, **means})

    def lorenz(self) -> pl.DataFrame:
        reached = self.at_shares(self.data.actual, LORENZ_POINTS)
        steps = np.linspace(0, 1, LORENZ_POINTS + 1)
        return pl.DataFrame({"weight_share": steps, "actual_share": reached / (reached[-1] or 1)})


def with_interval(data: Experience, difference: float, by_row: np.ndarray) -> dict[str, float]:
    """A paired 95% interval, from each row's part in the difference, taking policies as independent."""
    parts = data.by_policy(by_row)
    reach = Z * float(np.sqrt(((parts - parts.mean()) ** 2).sum()))
    return {"difference": difference, "lower_ci": difference - reach, "upper_ci": difference + reach}


def balanced_deviances(data: Experience, rates: np.ndarray) -> np.ndarray:
    """Each row's part in the mean deviance, with `rates` scaled to the actual total if there is one."""
    return data.deviances(data.balanced(rates) if data.actual.any() else rates) / data.count


def score(
    data: Experience,
    rates: Mapping[str, np.ndarray],
    fold: str,
    note: str,
    caveats: Mapping[str, str] | None = None,
) -> Results:
    """How well each candidate's `rates` fit and rank the held-out experience `data`.

    Deviances are taken once each is scaled to the actual total. Otherwise inflation or immaturity would
    favour whichever happened to be dearer, or cheaper. `actual_to_expected` shows the gap in the total.
    `caveats` holds what is to be added to the `note` of particular candidates.
    """
    rankings = {name: Ranking.by(data, r) for name, r in rates.items()}
    deviances = {name: balanced_deviances(data, r) for name, r in rates.items()}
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
    candidates = [name for name in rates if name != CONSTANT]
    for a, b in combinations(candidates, 2):
        # Two candidates may be the same model, and rounding alone must not put one ahead beyond noise.
        is_same = np.isclose(rates[a], rates[b], rtol=_SAME_RATE, atol=0)
        by_row, pair = np.where(is_same, 0, deviances[a] - deviances[b]), {"candidate": a, "against": b}
        comparisons.append(pair | {"metric": "deviance"} | with_interval(data, by_row.sum(), by_row))
        gap, by_row = ginis[a][0] - ginis[b][0], ginis[a][1] - ginis[b][1]
        comparisons.append(pair | {"metric": "gini"} | with_interval(data, gap, by_row))

    def double_lift(a: str, b: str) -> pl.DataFrame:
        bins = Ranking.by(data, rates[a] / rates[b]).lift(
            {"expected": rates[a], "expected_against": rates[b]}
        )
        return bins.with_columns(candidate=pl.lit(a), against=pl.lit(b))

    tables = {
        "scorecard": pl.DataFrame(scorecard),
        "comparisons": pl.DataFrame(comparisons),
        "lift": pl.concat(
            rankings[n].lift({"expected": rates[n]}).with_columns(candidate=pl.lit(n)) for n in candidates
        ),
        "double_lift": pl.concat(double_lift(a, b) for a, b in DOUBLE_LIFTS if b in rates),
        "lorenz": pl.concat(
            rankings[name].lorenz().with_columns(candidate=pl.lit(name)) for name in candidates
        ),
    }
    return Results.of({n: t.with_columns(model=pl.lit(data.model)).fill_nan(None) for n, t in tables.items()})


def deviance_gap(scores: Results, against: str, called: str) -> tuple[str, float, bool, str]:
    """The model, the tariff's test deviance less another's, whether it loses beyond noise, and a sentence."""
    row = scores.comparisons.filter(candidate=TARIFF, against=against, metric="deviance").row(0, named=True)
    gap, noise = row["difference"], "within" if row["lower_ci"] <= 0 <= row["upper_ci"] else "beyond"
    side = "above" if gap > 0 else "below"
    message = f"The tariff's test deviance is {abs(gap):.3g} {side} the {called}'s, {noise} the noise."
    return row["model"], gap, row["lower_ci"] > 0, message


def against_benchmark(scores: Results, benchmark: str, method: str) -> CheckResult:
    """A flag for a tariff that loses to the GLM or the GAM beyond noise."""
    model, gap, loses, message = deviance_gap(scores, benchmark, benchmark.upper())
    deviance = dict(scores.scorecard["candidate", "deviance"].rows())
    if loses:
        message = f"The tariff loses to the {benchmark.upper()}. {message}"
        if method == "shap" and deviance["tariff_refit"] < deviance[TARIFF]:
            message += " `tariff.method: refit` does better here."
        elif benchmark == GAM:
            message += " The GAM has no bands and no overrides: look for wide bands, or a costly override."
    return TARIFF_AGAINST_BENCHMARK.result(model, not loses, gap, 0, message)


def overall_level(
    data: Experience, rates: np.ndarray, fold: str, immature: bool, forecast_error: float | None = None
) -> CheckResult:
    """A flag for a test fold whose total is materially, and beyond noise, not what the tariff expects.

    An immature period is bound to look low, so it is flagged for that only if it is far too low. A projected
    book has a `forecast_error`.
    """
    expected = data.weight * rates
    ratio, error = data.actual.sum() / expected.sum(), np.linalg.norm(data.by_policy(data.actual - expected))
    beyond = max(MATERIAL_LEVEL, LEVEL_ERRORS * np.hypot(error / expected.sum(), forecast_error or 0))
    near = (min(IMMATURE_LEVEL, 1 - beyond) if immature else 1 - beyond) <= ratio <= 1 + beyond
    message = f"In the test fold ({fold}), the actual is {ratio:.2f} of what the tariff expects."
    message += "" if near else _UNPROJECTED if forecast_error is None else _UNFORESEEN
    return OVERALL_LEVEL.result(data.model, near, ratio, 1 + beyond, message)


def factor_gains(data: Experience, rating: Rating) -> pl.DataFrame:
    """How far the held-out deviance rises when each factor's tables are taken out of `rating`."""
    whole, rows = balanced_deviances(data, rating.rate(data.rows, data.located)), []
    for factor in rating.main:
        by_row = balanced_deviances(data, rating.without([factor]).rate(data.rows, data.located)) - whole
        rows.append({"model": data.model, "feature": factor, **with_interval(data, by_row.sum(), by_row)})
    return pl.DataFrame(rows).rename({"difference": "gain"})
