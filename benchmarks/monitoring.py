"""The weekly monitor's false alarms, and what it finds: python benchmarks/monitoring.py

Each tariff is fitted to three years of 200,000 policies. A fourth year has just ended, and the fifth is
watched as it is earned. Its claims take six weeks on average to be reported, and nothing is developed.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from books import curves_alone
from harness import show, show_machine

import ratesmith
from ratesmith.checks import ALL
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD, Sums, combine
from ratesmith.data.simulated.synthetic import FREQUENCY, GAMMA_SHAPE, SEVERITY
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.model_id import UNNAMED
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.projection.restatement import Projection
from ratesmith.results import Results
from ratesmith.review.actual_expected import Sum
from ratesmith.review.monitoring.alerts import mark_news
from ratesmith.review.monitoring.sums import Tally, Watched, summarise
from ratesmith.review.monitoring.unseen_claims import Monitor

POLICIES, TRAINING, WEEKS, WEEKS_TO_REPORT, WORSENING = 200_000, (2019, 2020, 2021), 52, 6, 1.15
LOGNORMAL_SPREAD = 1.2  # a coefficient of variation of 1.8
NUMBERS = ["ncd_years", "vehicle_group", "driver_age", "annual_mileage", "conviction_points"]
COLUMNS = {"period": "year", "exposure": "exposure_years", "claim_count": "claims", "incurred": "cost"}
# The claims' costs, the number of idle factors, and the measure that worsens in each case.
BOOKS = [
    ("gamma", 0, {"frequency": "frequency", "severity, gamma": "severity"}),
    ("lognormal", 0, {"severity, lognormal": "severity"}),
    ("gamma", 14, {"frequency, 20 factors": "frequency"}),
]
# Each is about a tenth of the policies. With it go the factors under which it may be named.
SEGMENTS = {
    "one level": (pl.col("area_band") == "F", ["area_band"]),
    "the highest mileages": (pl.col("annual_mileage") > 14_200, ["annual_mileage"]),
    "the lowest vehicle groups": (pl.col("vehicle_group") <= 9, ["vehicle_group"]),
    "a corner of two factors": (
        (pl.col("area_band") >= "D") & (pl.col("annual_mileage") > 10_600),
        ["area_band", "annual_mileage"],
    ),
}


def draw_costs(means: np.ndarray, costs: str, random: np.random.Generator) -> np.ndarray:
    if costs == "gamma":
        return random.gamma(GAMMA_SHAPE, means / GAMMA_SHAPE)
    return means * random.lognormal(-(LOGNORMAL_SPREAD**2) / 2, LOGNORMAL_SPREAD, len(means))


@dataclass(frozen=True, eq=False)
class World:
    """A book that renews unchanged each year, and the monitor of a tariff that was fitted to it."""

    policies: pl.DataFrame  # one year's prepared rows
    costs: str
    monitor: Monitor
    trained_on: Tally

    @classmethod
    def of(cls, seed: int, costs: str, idle: int = 0) -> World:
        """The tariff is made as a run makes it, from curves and credibility, which needs no GBM.

        Besides the synthetic book's six factors, it has `idle` more, of ten levels, that have no effect.
        """
        random, risks = np.random.default_rng([seed, 0]), ratesmith.synthetic_book(POLICIES, seed)
        extra = {f"idle_{number}": random.integers(0, 10, POLICIES) for number in range(idle)}
        factors = {name: {"type": "numeric"} for name in NUMBERS}
        factors |= {name: {"type": "categorical"} for name in ("area_band", *extra)}
        source = pl.concat(risks.with_columns(year=year, **extra) for year in TRAINING)
        claims = random.poisson(FREQUENCY.rate(source) * source["exposure_years"].to_numpy())
        row = np.repeat(np.arange(source.height), claims)
        cost = np.bincount(row, draw_costs(SEVERITY.rate(source)[row], costs, random), source.height)
        made = curves_alone(
            source.with_columns(claims=claims, cost=cost), {"columns": COLUMNS, "factors": factors}
        )
        fit, rows = made.fit, made.fit.rows
        record = TrainingRecord(fit.levels, fit.peril, TRAINING, Projection(), {}, None)
        monitor = Monitor.of(made.config, made.tariff, {UNNAMED: record}, Results().premium)
        return cls(rows.filter(pl.col(PERIOD) == TRAINING[0]), costs, monitor, monitor.tally(fit.book, {}))

    def sums(self, rows: pl.DataFrame) -> Sums:
        tariff = self.monitor.tariff
        return summarise(rows, {ALL: Watched(tariff.tariffs[UNNAMED])}, self.monitor.axes, RatingPlan(tariff))

    def cover(self) -> Sums:
        """The sums of a year with no claims. Sums add up, so those of each week's claims can be added."""
        totals = self.sums(self.policies.with_columns(pl.col(CLAIMS, INCURRED) * 0))
        for key, sums in totals.items():
            if key[0] == "levels":
                sums[:, Sum.SQUARES] = 0  # the claims bring their own
        return totals

    def claims(self, year: int, random: np.random.Generator, worse: dict[str, pl.Expr]) -> pl.DataFrame:
        """A row with no exposure for each claim of a year, with the week of that year when it is reported."""
        rows = self.policies
        frequency, severity = (
            truth.rate(rows) * np.where(rows.select(worse[measure]).to_series(), WORSENING, 1)
            if measure in worse
            else truth.rate(rows)
            for measure, truth in (("frequency", FREQUENCY), ("severity", SEVERITY))
        )
        row = np.repeat(np.arange(rows.height), random.poisson(frequency * rows[EXPOSURE].to_numpy()))
        return rows[row].with_columns(
            **{
                PERIOD: year,
                EXPOSURE: 0.0,
                CLAIMS: 1.0,
                INCURRED: draw_costs(severity[row], self.costs, random),
            },
            week=random.uniform(0, WEEKS, len(row)) + random.exponential(WEEKS_TO_REPORT, len(row)),
        )


def looks(
    world: World, cover: Sums, seed: list[int], worse: dict[str, pl.Expr], every: int, ended: int = 1
) -> Iterator[tuple[int, pl.DataFrame]]:
    """The week and the alerts of each refresh in a year that follows `ended` unseen, steady ones."""
    random, watched = np.random.default_rng(seed), TRAINING[-1] + ended + 1
    claims = pl.concat(
        world.claims(year, random, worse if year == watched else {}).with_columns(
            pl.col("week") + WEEKS * (year - watched)
        )
        for year in range(TRAINING[-1] + 1, watched + 1)
    )

    def earned(year: int, share: float) -> Sums:
        return {(kind, peril, year, name): sums * share for (kind, peril, _, name), sums in cover.items()}

    totals, before = combine(earned(year, 1) for year in range(TRAINING[-1] + 1, watched)), -np.inf
    for week in range(every, WEEKS + 1, every):
        reported = claims.filter(pl.col("week").is_between(before, week, "right"))
        totals, before = combine([totals, earned(watched, every / WEEKS), world.sums(reported)]), week
        yield week, world.monitor.alerts(world.monitor.pools(Tally.of(totals), world.trained_on, {}))


def alarms(year: Iterator[tuple[int, pl.DataFrame]]) -> int:
    """The refreshes that would post to the webhook."""
    earlier, count = pl.DataFrame(), 0
    for week, alerts in year:
        today = date(2023, 1, 1) + timedelta(weeks=week)
        alerts = mark_news(alerts, earlier, today).with_columns(run_date=today)
        earlier, count = pl.concat([earlier, alerts], how="diagonal"), count + alerts["is_new"].any()
    return count


def week_found(year: Iterator[tuple[int, pl.DataFrame]], world: World, segment: str) -> float:
    """The first week with an alert that names levels which are at least half in the segment's range."""
    inside, factors = SEGMENTS[segment]
    held = world.policies.filter(inside)
    positions = {name: np.unique(world.monitor.axes[name].locate(held[name])) for name in factors}
    for week, alerts in year:
        for alert in alerts.filter(pl.col("feature").is_in(factors), direction="worse").to_dicts():
            named = np.arange(alert["first_level"], alert["last_level"] + 1)
            if np.isin(named, positions[alert["feature"]]).mean() >= 0.5:
                return week
    return np.inf


def error(counts: list[int], tariffs: int) -> float:
    """The standard error of their mean. One tariff's years share its errors, so they are not independent."""
    return float(np.reshape(counts, (tariffs, -1)).mean(axis=1).std(ddof=1) / np.sqrt(tariffs))


def power(weeks: list[float]) -> str:
    return f"{np.mean(np.array(weeks) <= WEEKS / 2):.0%}, {np.isfinite(weeks).mean():.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tariffs", type=int, default=10, help="for each kind of book")
    parser.add_argument("--years", type=int, default=6, help="simulated for each tariff and case")
    parser.add_argument("--seed", type=int, default=7000)
    arguments = parser.parse_args()
    show_machine()
    false: dict[tuple[str, int], list[int]] = {}
    found: dict[str, dict[str, list[float]]] = {segment: {} for segment in SEGMENTS}
    for seed, (costs, idle, cases) in enumerate(BOOKS * arguments.tariffs, arguments.seed):
        world = World.of(seed, costs, idle)
        watch = partial(looks, world, world.cover())
        for year in range(arguments.years // (2 if idle else 1)):
            steady = watch([seed, 1 + year], {}, every=1, ended=1 + year % 2)
            false.setdefault((costs, len(world.monitor.factors)), []).append(alarms(steady))
            for (segment, (inside, _)), (case, measure) in product(SEGMENTS.items(), cases.items()):
                weeks = watch([seed, 1 + year], {measure: inside}, every=13)
                found[segment].setdefault(case, []).append(week_found(weeks, world, segment))
    rows = [
        {"costs": costs, "factors": factors, "years": len(counts)}
        | {"false alarms a year": f"{np.mean(counts):.2f} ± {error(counts, arguments.tariffs):.2f}"}
        for (costs, factors), counts in false.items()
    ]
    show("A steady book, refreshed every week, after one unseen year or two", rows)
    shares = {name: world.policies.select(inside.mean()).item() for name, (inside, _) in SEGMENTS.items()}
    rows = [
        {"segment": segment, "policies": f"{shares[segment]:.0%}"}
        | {case: power(weeks) for case, weeks in cases.items()}
        for segment, cases in found.items()
    ]
    show("A 15% worsening found in six months, and in the year, looking only once a quarter", rows)


if __name__ == "__main__":
    main()
