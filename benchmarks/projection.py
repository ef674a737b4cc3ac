"""Is the price the true future cost? python benchmarks/projection.py [--books 5] [--intervals BOOKS]

Each book has late reports, reserves that grow until they settle, inflation and a mix that drifts towards
costly risks. It is fitted with a chain ladder and fitted trends. The first is fitted with no projection too.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl
from books import CATEGORY, NUMBER
from harness import show, show_machine

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import GateError
from ratesmith.projection.projecting import project

FIRST_DAY, PRICED_FOR, YEAR = date(2019, 1, 1), date(2026, 7, 1), 365.25
SEVERITY = 2000.0
FIRST_RESERVE, NIL_SHARE = 0.6, 0.05  # the first is a share of the ultimate cost
YEARS_TO_SETTLE = 0.7  # on average, from the report


def _day(day: date) -> int:
    return (day - FIRST_DAY).days


def _dates(days: np.ndarray) -> pl.Series:
    return pl.Series(np.datetime64(FIRST_DAY) + days.astype(int))


@dataclass(frozen=True)
class World:
    """How one kind of book comes about, and the form in which it is extracted."""

    terms: int = 200_000
    frequency: float = 0.4  # several times a motor book's, for a large book's claims on a small one's rows
    valued_at: date = date(2024, 12, 31)
    frequency_trend: float = -0.02
    severity_trend: float = 0.07
    years_to_report: float = 0.3  # on average
    young_delay: float = 1.0  # how many times as long the young take to report
    winter: float = 0.0  # how far frequency in mid-January is above the year's average
    shocks: float = 0.0  # the standard deviation of each year's log frequency about the trend
    spread: float = 0.8  # the standard deviation of the log of a claim's cost
    written: tuple[date, date] | None = None  # the first and last inceptions, if not all through the extract
    period: str | None = None  # "underwriting", or "accident" for rows that are calendar years, with no terms
    rows: str = "transactions"  # or valuations at each year end, or claims
    settings: dict[str, Any] = field(default_factory=dict)
    # An uneven history. Each function takes the years since FIRST_DAY; the first two, whether a risk is young
    # too.
    frequency_times: Callable[[np.ndarray, np.ndarray], Any] = lambda years, young: 1
    severity_times: Callable[[np.ndarray, np.ndarray], Any] = lambda years, young: 1
    first_reserve: Callable[[np.ndarray], Any] = lambda years: FIRST_RESERVE  # by the date of the report
    large: tuple[float, float] = (0, 0)  # the share of claims that are 30 times the rest, and their own trend

    def rates(self, risks: pl.DataFrame, days: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Each risk's true frequency, and severity, at the level of a day."""
        young, power, years = risks["young"].to_numpy(), risks["power"].to_numpy(), days / YEAR
        frequency = self.frequency * 1.8**young * (1 + self.frequency_trend) ** years
        severity = SEVERITY * 1.2**young * 1.1**power * (1 + self.severity_trend) ** years
        return frequency * self.frequency_times(years, young), severity * self.severity_times(years, young)

    def _if_large(self, days: np.ndarray | int) -> np.ndarray | float:
        return 30 * (1 + self.large[1]) ** (days / YEAR)

    def true_cost(self, risks: pl.DataFrame) -> np.ndarray:
        large = 1 + self.large[0] * (self._if_large(_day(PRICED_FOR)) - 1)
        return np.multiply(*self.rates(risks, _day(PRICED_FOR))) * (1 - NIL_SHARE) * large

    def policies(self, random: np.random.Generator) -> pl.DataFrame:
        first, last = map(_day, self.written) if self.written else (-364, _day(self.valued_at))
        start = _dates(random.integers(max(first, 0) if self.period else first, last + 1, self.terms))
        start = start.dt.truncate("1y") if self.period == "accident" else start
        drift = (start - FIRST_DAY).dt.total_days().to_numpy() / YEAR
        return pl.DataFrame(
            {
                "policy_id": np.arange(self.terms),
                "year": start.dt.year(),
                "start": start.clip(FIRST_DAY),
                "end": start.dt.offset_by("1y").dt.offset_by("-1d"),
                "young": (random.random(self.terms) < 0.2 + 0.04 * drift).astype(int),
                "power": random.binomial(8, 0.3 + 0.03 * drift),
            }
        )

    def transactions(self, policies: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
        start, end = ((policies[name] - FIRST_DAY).dt.total_days().to_numpy() for name in ("start", "end"))
        # Losses are drawn at twice the rate, and thinned to that of their own day.
        usual = self.rates(policies, start)[0]
        row = np.repeat(np.arange(self.terms), random.poisson(2 * usual * (end - start + 1) / YEAR))
        lost = random.integers(start[row], end[row] + 1)
        frequency, severity = self.rates(policies[row], lost)
        frequency *= 1 + self.winter * np.cos(2 * np.pi * (lost - 14) / YEAR)
        frequency *= random.lognormal(0, self.shocks, 10)[(lost / YEAR).astype(int)]
        kept = random.random(len(row)) < frequency / (2 * usual[row])
        claims, lost, count = policies[row[kept]], lost[kept], kept.sum()

        cost = severity[kept] * random.lognormal(-(self.spread**2) / 2, self.spread, count)
        if self.large[0]:
            cost *= np.where(random.random(count) < self.large[0], self._if_large(lost), 1)
        delay = self.years_to_report * self.young_delay ** claims["young"].to_numpy()
        reported = lost + random.exponential(delay * YEAR)
        settled = reported + random.exponential(YEARS_TO_SETTLE * YEAR, count)
        reserve, paid = self.first_reserve(reported / YEAR) * cost, cost * (random.random(count) >= NIL_SHARE)
        claims = claims.select("policy_id", claim=pl.int_range(count), lost=_dates(lost))
        return pl.concat(
            claims.with_columns(booked=_dates(day), amount=pl.Series(amount).round(2))
            for day, amount in ((reported, reserve), (settled, paid - reserve))
        )

    def extract(self, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The policies, and the claims as they stood at the valuation."""
        random = np.random.default_rng(seed)
        policies = self.policies(random)
        claims = self.transactions(policies, random).filter(pl.col("booked") <= self.valued_at)
        claim = ["policy_id", "claim", "lost"]
        if self.rows == "claims":
            claims = claims.group_by(claim).agg(pl.col("booked").min(), pl.col("amount").sum())
        elif self.rows == "valuations":
            ends = [date(year, 12, 31) for year in range(FIRST_DAY.year, self.valued_at.year + 1)]
            claims = pl.concat(
                claims.filter(pl.col("booked") <= end).group_by(claim).agg(pl.col("amount").sum(), booked=end)
                for end in ends
            )
        return policies, claims

    def config(self, **projection: Any) -> dict[str, Any]:
        """With no arguments, the config that has no projection."""
        columns: dict[str, Any] = {"policy_id": "policy_id", "incurred": "amount"}
        columns |= {"period": "year"} if self.period else {}
        columns |= (
            {"exposure": 1} if self.period == "accident" else {"start_date": "start", "end_date": "end"}
        )
        data = {"claims": {"rows": self.rows, "claim_id": "claim", "as_at": "booked", "loss_date": "lost"}}
        earned = {} if projection or self.period == "accident" else {"earned_to": self.valued_at}
        return {
            "columns": columns,
            "factors": {"young": CATEGORY, "power": NUMBER},
            "tuning": {"trials": 0},
            "training": {"max_trees": 20, "learning_rate": 0.3},
            "review": {"stability_periods": 0},
            **self.settings,
            "data": data | earned | self.settings.get("data", {}),
            "projection": projection or "none",
        }

    def projected(self, **changes: Any) -> dict[str, Any]:
        fitted = {
            "to": PRICED_FOR,
            "valued_at": self.valued_at,
            "development": "chain_ladder",
            "trend": "fitted",
        }
        return self.config(**fitted | changes)


MID_YEAR = date(2024, 6, 30)
LARGE = World(frequency=1.0)  # about 190,000 claims
WORLDS = {
    "terms and transactions": LARGE,
    "valued on 30 June": replace(LARGE, valued_at=MID_YEAR),
    "opens, and then runs off": replace(LARGE, written=(FIRST_DAY, date(2023, 12, 31))),
    "underwriting years": replace(LARGE, period="underwriting"),
    "no terms, and yearly valuations": replace(LARGE, period="accident", rows="valuations"),
    "seasons, by quarter, valued on 30 June": replace(
        LARGE, valued_at=MID_YEAR, winter=0.25, settings={"data": {"period_length": "quarter"}}
    ),
    "large claims, capped": replace(LARGE, spread=1.3, settings={"large_losses": {"cap": 30_000}}),
}


def price_error(world: World, policies: pl.DataFrame, claims: pl.DataFrame, config: dict[str, Any]) -> float:
    """How far the price of the newest policies is from what they will truly cost."""
    newest = policies.filter(pl.col("year") == pl.col("year").max())
    price = ratesmith.score(ratesmith.fit(policies, config, claims=claims), newest)["pure_premium"]
    return float(price.sum() / world.true_cost(newest).sum() - 1)


def prices(name: str, world: World, books: int) -> dict[str, str]:
    errors = []
    for seed in range(books):
        with suppress(GateError):
            errors.append(price_error(world, *world.extract(seed), world.projected()))
    projected = np.array(errors)
    plain = price_error(world, *world.extract(0), world.config())
    return {
        "book": name,
        "stopped": str(books - len(errors)),
        "mean error": f"{projected.mean():+.1%}",
        "spread": f"{projected.std(ddof=1):.1%}",
        "worst": f"{projected[np.abs(projected).argmax()]:+.1%}",
        "first book, with no projection": f"{plain:+.1%}",
    }


def intervals(name: str, world: World, books: int) -> dict[str, str]:
    """Each trend's mean fitted rate, and how often its 95% interval holds the truth."""
    config, fits = ratesmith.load_config(world.projected(trend={"frequency": 0, "severity": 0})), []
    for seed in range(books):
        policies, claims = world.extract(seed)
        trends = project(LocalBook(prepare_book(policies, config, claims).rows), config).trends.values()
        fits.append([each.shown for each in trends])
    found, truths = {"book": name}, {"frequency": world.frequency_trend, "severity": world.severity_trend}
    for (measure, truth), (rate, lower, upper) in zip(
        truths.items(), np.transpose(fits, (1, 2, 0)), strict=True
    ):
        found[f"{measure}, truly {truth:+.0%}"] = f"{rate.mean():+.1%}"
        found[f"{measure} held"] = f"{((lower <= truth) & (truth <= upper)).mean():.0%}"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=5)
    parser.add_argument("--only", default="")
    parser.add_argument("--intervals", type=int, help="check the trends' intervals on this many small books")
    arguments = parser.parse_args()
    show_machine()
    if arguments.intervals:
        small = World(terms=15_000)
        worlds = {"steady trends": small, "years differ by 4% too": replace(small, shocks=0.04)}
        show("Fitted trends", [intervals(name, world, arguments.intervals) for name, world in worlds.items()])
        return
    rows = [prices(name, world, arguments.books) for name, world in WORLDS.items() if arguments.only in name]
    show("The price against the true cost", rows)


if __name__ == "__main__":
    main()
