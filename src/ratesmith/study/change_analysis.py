"""Set a run against earlier ones on today's book: the premium's drift, and the walk from the live version.

The walk changes one thing at a time, and each part is what that multiplies the indication by. So the parts
multiply to the total, in every segment. With no premium, it is the cost that is walked.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import polars as pl

from ratesmith.config import Config
from ratesmith.config.premium import Premium
from ratesmith.data.book.levels import Located
from ratesmith.data.book.passes import View
from ratesmith.data.book.periods import Period, grain_of
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Book, Sums, of_peril
from ratesmith.model_id import PREMIUM, price_among
from ratesmith.price.dislocation import lost_factors
from ratesmith.price.frame import ratings_from_frame
from ratesmith.price.premium.formula import RatingPlan, sizes
from ratesmith.price.premium.indication import indicated_premium
from ratesmith.price.premium.level import COST
from ratesmith.price.premium.segments import KEYS, segment_sums, segment_table, with_costs
from ratesmith.price.premium.today import Today
from ratesmith.price.price import Price
from ratesmith.price.table import Rating, Tariff
from ratesmith.results import Results
from ratesmith.review import cost_changes as causes
from ratesmith.review.drift import premium_drift
from ratesmith.review.peril_results import results_of
from ratesmith.study.price_review import drift_from
from ratesmith.study.pricing import BalancingData
from ratesmith.study.study import EarlierRun

_OF_THE_CLAIMS = causes.TIME, causes.NEW_CLAIMS, causes.NEW_PERIODS, causes.DEVELOPMENT, causes.TREND


def _income(rating: Rating, rows: pl.DataFrame) -> float:
    return float(rows[EXPOSURE].to_numpy() @ rating.rate(rows))


def _without_overrides(price: Price, results: Results, balancing: Mapping[str, BalancingData]) -> Price:
    """The product of each peril's fitted tables, which brings in as much as its price does."""
    tariffs = dict(price.tariffs)
    for peril in tariffs.keys() & balancing.keys():
        parts = ratings_from_frame(results_of(results, peril).extracted_tariff).values()
        fitted, rows = Rating(1.0, tuple(t for part in parts for t in part.tables)), balancing[peril].rows
        scale = _income(tariffs[peril].price, rows) / _income(fitted, rows)
        tariffs[peril] = Tariff({price_among(tariffs[peril].ratings): fitted.scaled(scale)})
    return replace(price, tariffs=tariffs)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A finished run, with the rows that it was balanced on."""

    config: Config
    price: Price
    results: Results
    balancing: Mapping[str, BalancingData]

    def _cost_parts(self, live: EarlierRun, peril: str) -> dict[str, float]:
        """Those of one of the live version's perils. One that has gone is left to the relativities."""
        if peril not in self.balancing:
            return dict.fromkeys((*_OF_THE_CLAIMS, causes.JUDGEMENT), 1.0)
        rows, was, now = self.balancing[peril].rows, live.tariff.tariffs[peril], self.price.tariffs[peril]
        rated = rows.select(PERIOD, EXPOSURE, premium=rows[EXPOSURE] * pl.Series(was.price.rate(rows)))
        means = rated.group_by(PERIOD).agg(pl.sum("premium") / pl.sum(EXPOSURE)).sort(PERIOD)
        mix = {Period(grain_of(self.config), period).label: mean for period, mean in means.rows()}
        whole = _income(now.price, rows) / float(rated["premium"].sum())
        pair = results_of(live.results, peril), results_of(self.results, peril)
        return causes.cost_parts(*pair, price_among(now.ratings), mix, whole)

    def _prices(self, live: EarlierRun) -> dict[str, Price]:
        """The two prices, and each without its overrides."""
        prices = {"live": live.tariff, "new": self.price}
        pair = live.results, self.results
        is_overridden = any(run.overrides.height for run in pair)
        return prices | {
            f"{name}_fitted": _without_overrides(price, run, self.balancing) if is_overridden else price
            for (name, price), run in zip(prices.items(), pair, strict=True)
        }

    def _walk(self, live: EarlierRun, sums: pl.DataFrame) -> pl.DataFrame:
        """The table `change_analysis`, from the `sums` of each segment of today's book."""
        parts = {peril: self._cost_parts(live, peril) for peril in live.tariff.tariffs}
        has_premiums = bool(self.config.premium and live.config.premium)
        old, new = (live.config.premium, self.config.premium) if has_premiums else (None, None)

        def needed(cost: pl.Expr, settings: Premium | None) -> pl.Expr:
            return indicated_premium(settings or Premium(), cost, pl.col("exposure"), pl.col("policy_years"))

        def live_cost(*changed: str) -> pl.Expr:
            times = {peril: math.prod(own[cause] for cause in changed) for peril, own in parts.items()}
            return pl.sum_horizontal(pl.col(of_peril("live", peril)) * each for peril, each in times.items())

        # Until the last step, the live version's judgement is kept: its overrides, exclusions and loads.
        judged = live_cost(*_OF_THE_CLAIMS) / live_cost(*_OF_THE_CLAIMS, causes.JUDGEMENT)
        refitted = pl.col("new_fitted") * pl.col("live") / pl.col("live_fitted") * judged
        after = {
            cause: needed(live_cost(*_OF_THE_CLAIMS[: n + 1]), old) for n, cause in enumerate(_OF_THE_CLAIMS)
        }
        after |= {"relativities": needed(refitted, old), "expenses": needed(refitted, new)}
        after[causes.JUDGEMENT] = needed(pl.col("new"), new)
        totals = [needed(pl.col("live"), old), *after.values()]
        steps = {cause: totals[n + 1] / totals[n] for n, cause in enumerate(after)}

        start = totals[0] / pl.col("exposure")
        end = totals[-1] / pl.col("exposure")
        ends = {"before": start, "rate_changes": pl.lit(1.0), "mix": pl.lit(1.0), "after": end}
        if has_premiums:
            then = live.results.indication.select(
                *KEYS,
                was=pl.col("indicated") / pl.coalesce("current", "new_business"),
                left=pl.col("indicated") / pl.col("new_business"),
            )
            sums = sums.join(then, on=KEYS, how="left", maintain_order="left")
            live_rate = pl.col(f"premium {live.version}") / pl.col("exposure")
            # A level that the live version did not list starts from today's policies in it.
            was, left = (pl.coalesce(name, start / live_rate) for name in ("was", "left"))
            ends = {"before": was, "rate_changes": left / was * live_rate / pl.col("current")}
            ends |= {"mix": start / live_rate / left, "after": end / pl.col("current")}
        model = PREMIUM if has_premiums else price_among(self.price.models)
        rows = sums.select("feature", "level", "exposure", model=pl.lit(model), **ends, **steps)
        return rows.fill_nan(None).drop_nulls()

    def against(
        self, live: EarlierRun | None, previous: EarlierRun | None, book: Book, today: Today
    ) -> Results:
        """The premium's rows of `drift`, and the table `change_analysis`. It takes one pass over `book`."""
        usable = [run for run in (live, previous) if run and not lost_factors(run.tariff, self.config)]
        plans = {run.version: run.rating_plan for run in usable if self.config.premium and run.config.premium}
        is_walked = live in usable and live and live.can_be_walked_to(self.price)
        prices = self._prices(live) if live and is_walked else {}
        if not (plans or prices):
            return Results()
        summarise = partial(_sums, price=self.price, prices=prices, plans=plans)
        if not (totals := View(book, today.rows).total(summarise)):
            return Results()
        sums = segment_table(totals, self.price)
        rates = self.results.indication.select(*KEYS, "current", "new_business")
        sums = sums.join(rates, on=KEYS, how="left", maintain_order="left")

        def moves(run: EarlierRun, limit: float) -> pl.DataFrame | None:
            before = pl.col(f"premium {run.version}") / pl.col("exposure")
            return (
                premium_drift(sums, before, pl.col("new_business"), limit) if run.version in plans else None
            )

        found = drift_from(self.config.drift, live, previous, moves)
        return found + Results(change_analysis=self._walk(live, sums)) if live and is_walked else found


def _sums(
    rows: pl.DataFrame, price: Price, prices: Mapping[str, Price], plans: Mapping[str, RatingPlan]
) -> Sums:
    """By level of `price`: the cost under each of `prices`, and the new-business premium under each plan."""
    located, rates = Located(rows), {}
    costs = cache(lambda each: with_costs(rows, each, located))
    for name, each in prices.items():
        rates[name] = costs(each)[COST].to_numpy()
    for peril in prices["live"].perils if prices else ():
        rates[of_peril("live", peril)] = costs(prices["live"])[of_peril(COST, peril)].to_numpy()
    for version, plan in plans.items():
        assert plan.formula
        rates[f"premium {version}"] = plan.formula.new_business(
            costs(plan.price)[COST].to_numpy(), sizes(rows)
        )
    return segment_sums(rows, price, rates, located)
