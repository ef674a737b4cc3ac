"""Why one peril's average cost has changed since the live version, from the two runs' tables of periods.

A run's average is taken as Cape Cod's: its periods' trended claims, over their exposure at the live tariff
times the share that has emerged. The live run's inputs are replaced by this one's, one kind at a time.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import fmean

import numpy as np
import polars as pl
from scipy.interpolate import PchipInterpolator

from ratesmith.checks import ALL, BY_PERIOD
from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.projection.restatement import CATASTROPHES, EXCLUDED
from ratesmith.projection.trend import TO
from ratesmith.results import Results

TIME, NEW_CLAIMS, NEW_PERIODS = "time_passing", "new_claims", "new_periods"
DEVELOPMENT, TREND, JUDGEMENT = "development", "trend", "judgement"
_SAME_COVER = 7 / DAYS_IN_A_YEAR  # another month of cover moves a period's average loss date by 15 days
_LITTLE_LEFT = 0.01  # to develop. Near nil, where it may change sign, arcsinh stands in for the log
_YEAR = pl.col("loss_date").str.to_date("%Y-%m-%d").to_physical() / DAYS_IN_A_YEAR


@dataclass(frozen=True, eq=False)
class _Run:
    """One peril's results in one run. `model` names its price."""

    results: Results
    model: str

    @property
    def periods(self) -> pl.DataFrame:
        """Each period's claims and their development. A book that is not projected has them as reported."""
        rows = self.results.development.filter(model=self.model)
        if rows.height:
            return rows.select("exposure", "is_training", "period", "reported", "factor", "age", year=_YEAR)
        adequacy = self.results.adequacy
        rows = adequacy.filter(feature=BY_PERIOD if BY_PERIOD in adequacy["feature"] else ALL)
        return rows.select(
            "exposure",
            "is_training",
            period="level",
            reported="cost",
            factor=1.0,
            age=pl.lit(0, pl.Int64),
            year=0.0,
        )

    @property
    def to(self) -> float | None:
        return self.results.trend.filter(period=TO).select(_YEAR.first()).item()

    @property
    def rate(self) -> float:
        """The log of a year's trend."""
        return float(self.results.trend.filter(period=TO)["rate"].log1p().sum())

    @property
    def judgement(self) -> float:
        steps = self.results.bridge.filter(pl.col("step").is_in([EXCLUDED, CATASTROPHES]))
        return float(steps["multiplier"].product())

    def trended(self, periods: pl.DataFrame) -> pl.DataFrame:
        """`periods`, with the `index` by which this run's trend restates each, and takes out its shock."""
        years, logs = periods["year"].to_numpy(), np.zeros(periods.height)
        for path in self.results.trend.with_columns(year=_YEAR).sort("year").partition_by("model"):
            beyond = (years - path["year"][-1]).clip(0) * np.log1p(path["rate"][0])
            shocks = dict(path["period", "shock"].drop_nulls().rows())
            logs += np.interp(years, path["year"], path["index"].log()) - beyond
            logs -= np.log([shocks.get(period, 1.0) for period in periods["period"]])
        return periods.with_columns(index=np.exp(logs))

    def factors_at(self, ages: pl.Series) -> np.ndarray:
        """Its factors to ultimate at other ages. What is still to come decays, so its log is interpolated."""
        known = self.periods.unique("age").sort("age")
        if known.height == 1:
            return np.full(len(ages), known["factor"][0])
        curve = PchipInterpolator(known["age"], (known["factor"].log() / _LITTLE_LEFT).arcsinh())
        return np.asarray(np.exp(_LITTLE_LEFT * np.sinh(curve(ages.clip(known["age"][0], known["age"][-1])))))


def cost_parts(
    live: Results, new: Results, model: str, mix: dict[str, float], whole: float
) -> dict[str, float]:
    """What each cause multiplies the average cost by.

    `mix` is each period's average price under the live tariff. `whole` is the new price over the live one, on
    the same policies. What this simple average misses of that is shared among the causes by their size.
    """
    then, now = _Run(live, model), _Run(new, model)
    risk = pl.col("period").replace_strict(mix, default=fmean(mix.values()), return_dtype=pl.Float64)

    def average(run: _Run, *parts: pl.DataFrame) -> float:
        cost = (pl.col("reported") * pl.col("index")).sum() / (
            risk * pl.col("exposure") / pl.col("factor")
        ).sum()
        return float(run.trended(pl.concat(parts)).select(cost).item())

    before, after = then.periods.filter("is_training"), now.periods.filter("is_training")
    years = dict(before["period", "year"].rows())
    was = pl.col("period").replace_strict(years, default=None, return_dtype=pl.Float64)
    moved = 0.0 if live.development.is_empty() or new.development.is_empty() else pl.col("year") - was
    is_old = was.is_not_null() & (pl.lit(0.0) + moved).abs().le(_SAME_COVER)
    old, added = after.filter(is_old), after.remove(is_old)
    aged = old.with_columns(factor=pl.Series(then.factors_at(old["age"]), dtype=pl.Float64))
    others = before.remove(pl.col("period").is_in(old["period"].implode()))

    time = 0.0 if then.to is None or now.to is None else then.rate * (now.to - then.to)
    stages = [(before,), (aged, others), (aged, added), (after,)]
    averages = np.log([*(average(then, *parts) for parts in stages), average(now, after) / np.exp(time)])
    logs = np.r_[time, np.diff(averages), np.log(now.judgement / then.judgement)].round(9)
    if size := np.abs(logs).sum():
        logs += np.abs(logs) * np.clip((np.log(whole) - logs.sum()) / size, -1, 1)
    causes = TIME, NEW_CLAIMS, NEW_PERIODS, DEVELOPMENT, TREND, JUDGEMENT
    return dict(zip(causes, np.exp(logs).tolist(), strict=True))
