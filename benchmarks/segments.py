"""Does a segment pay its true cost? python benchmarks/segments.py [--books 5] [--only TEXT]

Each book has a segment that differs from the rest in one way which a simple method misprices. With a
`strength` of 0 it does not differ at all, which shows how much noise the remedy adds.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from books import CATEGORY, NUMBER, UNTUNED
from harness import show, show_machine

import ratesmith

YEARS = np.arange(2018, 2024)


@dataclass
class Draw:
    """A book being made up: each policy's segment and year, and the config that it will need."""

    random: np.random.Generator
    count: int
    segment: np.ndarray
    year: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    factors: dict[str, Any] = field(default_factory=lambda: {"segment": CATEGORY})
    sections: dict[str, Any] = field(default_factory=dict)

    def claims(self, rate: np.ndarray | float) -> np.ndarray:
        """The policy behind each claim."""
        return np.repeat(np.arange(self.count), self.random.poisson(rate, self.count))

    def amounts(self, means: np.ndarray) -> np.ndarray:
        return self.random.gamma(2, means / 2)


Outcome = tuple[np.ndarray, np.ndarray, np.ndarray]  # each claim's policy and amount; each policy's true cost


def nil_claims(book: Draw, strength: float) -> Outcome:
    """The segment reports more claims, but the extra ones close at nil."""
    paid, nil = book.claims(0.12), book.claims(0.02 + 0.08 * strength * book.segment)
    return np.r_[paid, nil], np.r_[book.amounts(np.full(len(paid), 2000.0)), 0 * nil], np.ones(book.count)


def recoveries(book: Draw, strength: float) -> Outcome:
    """The segment recovers more from third parties, and each recovery is booked as a claim of its own."""
    rate = 0.01 + 0.05 * strength * book.segment
    paid, recovered = book.claims(0.15), book.claims(rate)
    amounts = book.amounts(np.full(len(paid) + len(recovered), 2000.0))
    return np.r_[paid, recovered], amounts * np.r_[np.ones(len(paid)), -np.ones(len(recovered))], 0.15 - rate


def large_losses(book: Draw, strength: float) -> Outcome:
    """The segment's claims are more often above the cap."""
    owner, chance = book.claims(0.2), 0.015 + 0.035 * strength * book.segment
    book.sections["large_losses"] = {"cap": 20_000}
    large = book.random.random(len(owner)) < chance[owner]
    return owner, book.amounts(np.where(large, 90_000.0, 2000.0)), 2000 + 88_000 * chance


def correlated(book: Draw, strength: float) -> Outcome:
    """A second factor agrees with the segment in 85% of rows, and has the larger effect."""
    twin = book.segment ^ (book.random.random(book.count) < 0.15)
    book.columns["twin"], book.factors["twin"] = twin, CATEGORY
    rate = 0.1 * 1.9**twin * 1.3 ** (strength * book.segment)
    book.columns["judged"] = book.segment & ~twin
    owner = book.claims(rate)
    return owner, book.amounts(np.full(len(owner), 2000.0)), rate


def nulls(book: Draw, strength: float) -> Outcome:
    """The segment is those with no credit score. They are dear, although risk rises with the score."""
    score = book.random.integers(0, 5, book.count)
    book.columns["score"] = np.where(book.segment, np.nan, score)
    book.factors = {"score": NUMBER | {"monotone": "increasing"}}
    rate = 0.1 * np.where(book.segment, 1.1**2 * 1.7**strength, 1.1**score)
    owner = book.claims(rate)
    return owner, book.amounts(np.full(len(owner), 2000.0)), rate


def inflation(book: Draw, strength: float) -> Outcome:
    """The segment is no dearer, but it grew while costs rose by 12% a year."""
    age = book.year - YEARS[0]
    book.segment = book.random.random(book.count) < 0.25 + 0.09 * strength * (age - 2.5)
    owner = book.claims(0.2)
    return owner, book.amounts(2000 * 1.12 ** age[owner]), np.ones(book.count)


def immaturity(book: Draw, strength: float) -> Outcome:
    """The segment's claims are dearer, and the last two years' are not yet fully reserved."""
    owner, size = book.claims(0.2), 1.5 ** (strength * book.segment)
    book.sections["validation"] = {"ibnr_buffer": 2}
    known = np.where(book.year >= YEARS[-2], 0.9 / size, 1)
    return owner, book.amounts(2000 * (size * known)[owner]), size


def heavy_tails(book: Draw, strength: float) -> Outcome:
    """The segment's claims are dearer, and all claims are lognormal, with no cap."""
    owner, size = book.claims(0.2), 1.5 ** (strength * book.segment)
    return owner, size[owner] * book.random.lognormal(7, 1.4, len(owner)), size


FAULTS = [nil_claims, recoveries, large_losses, correlated, nulls, inflation, immaturity, heavy_tails]


def price_over_cost(
    fault: Callable[[Draw, float], Outcome], seed: int, method: str, strength: float = 1, count: int = 60_000
) -> tuple[float, ratesmith.Study]:
    """The segment's share of the premium over its share of the true cost, and the study that priced it."""
    random = np.random.default_rng(seed)
    book = Draw(random, count, random.random(count) < 0.25, random.choice(YEARS, count))
    owner, amounts, truth = fault(book, strength)
    roles = {"policy_id": np.arange(count), "period": book.year, "exposure": np.ones(count)}
    rows = pl.DataFrame(
        roles | book.columns | {"segment": book.segment, "area": random.integers(0, 6, count)}
    )
    config = (
        UNTUNED | book.sections | {"factors": book.factors | {"area": CATEGORY}, "tariff": {"method": method}}
    )
    config["columns"] = {name: name for name in (*roles, "claim_count", "incurred")}
    config["data"] = {"claims": {"keys": "policy_id"}}
    study = ratesmith.fit(rows, config, claims=pl.DataFrame({"policy_id": owner, "incurred": amounts}))
    price = ratesmith.score(study, rows)["pure_premium"].to_numpy()
    judged = book.columns.get("judged", book.segment)
    return price[judged].sum() / price.sum() / (truth[judged].sum() / truth.sum()), study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=5)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    show_machine()
    table = []
    for fault in (fault for fault in FAULTS if options.only in fault.__name__):
        row = {"the segment differs in": fault.__name__.replace("_", " ")}
        for label, method, strength in (
            ("refit", "refit", 1),
            ("shap", "shap", 1),
            ("refit, if it does not", "refit", 0),
        ):
            found = [
                price_over_cost(fault, 3000 + seed, method, strength)[0] for seed in range(options.books)
            ]
            row[label] = f"{np.mean(found):.3f} ± {np.std(found, ddof=1):.3f}"
        table.append(row)
    show(f"Premium over true cost: the mean and standard deviation of {options.books} books", table)


if __name__ == "__main__":
    main()
