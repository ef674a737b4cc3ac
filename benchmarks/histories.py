"""Uneven histories: is the price near the cost, or does the run stop? python benchmarks/histories.py

The price here is the restated book's own rate, for the young and for the rest, which is what a tariff is
balanced to. So no model is trained, and many books can be run. The squares need the chainladder package, for
its data.
"""

from __future__ import annotations

import argparse
from collections import Counter
from dataclasses import dataclass, replace
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from harness import show, show_machine
from projection import MID_YEAR, World

import ratesmith
from ratesmith.checks import Z
from ratesmith.config.projection import FITTED
from ratesmith.data.book.folds import make_folds
from ratesmith.data.book.periods import Grain, Period
from ratesmith.data.book.rows import EXPOSURE, INCURRED, LocalBook
from ratesmith.data.book.sample import training_sample
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import GateError
from ratesmith.model_id import Measure
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.outlook import Outlook
from ratesmith.projection.points import Points
from ratesmith.projection.projecting import project
from ratesmith.projection.tail import fitted_tail
from ratesmith.projection.trend import Trended
from ratesmith.results import Results

STEADY = World(terms=40_000, frequency=0.8, spread=0.5, frequency_trend=0, severity_trend=0.04)
CAPPED = {"large_losses": {"cap": 25_000}}


def _lockdown(years: np.ndarray, young: np.ndarray) -> np.ndarray:
    return np.where((years > 1.2) & (years < 2.5), 0.65, 1)


def _from(year: float, times: float) -> World:
    return replace(STEADY, frequency_times=lambda years, young: np.where(years > year, times, 1))


ONE_OFF, LASTING = {"exclude": {2024: "A one-off"}}, {"lasting": {2024: "A reform"}}
# Each history: its book, and the setting that settles it if it must stop.
UNEVEN: dict[str, tuple[World, dict[str, Any]]] = {
    "a lockdown": (replace(STEADY, frequency_times=_lockdown), {}),
    "inflation surged, and is over": (
        replace(STEADY, severity_times=lambda years, young: 1.1 ** np.clip(years - 2, 0, 2)),
        {},
    ),
    "inflation has risen": (
        replace(STEADY, severity_times=lambda years, young: 1.08 ** np.clip(years - 4, 0, None)),
        {},
    ),
    "a reform cut claims by a fifth": (_from(3, 0.8), {}),
    "a lockdown, and then a reform": (
        replace(
            STEADY,
            frequency_times=lambda years, young: np.select(
                [years > 4, abs(years - 1.5) < 0.5], [0.8, 0.65], 1
            ),
        ),
        {},
    ),
    "large losses inflate faster": (replace(STEADY, large=(0.02, 0.08), settings=CAPPED), {}),
    "the young drift 6% a year": (
        replace(STEADY, frequency_times=lambda years, young: 1.06 ** (years * young)),
        {},
    ),
    "the young report late": (replace(STEADY, young_delay=3), {}),
    "weaker reserves": (
        replace(STEADY, first_reserve=lambda years: np.where(years > 5, 0.4, 0.6)),
        {"exclude": dict.fromkeys([2023, 2024], "Weaker reserves")},
    ),
    "a one-off in the last year": (
        replace(STEADY, frequency_times=lambda years, young: np.where(abs(years - 5.5) < 0.5, 0.8, 1)),
        ONE_OFF,
    ),
    "a reform in the last year": (_from(5, 0.8), LASTING),
}
STEADY_BOOKS = {
    "35,000 claims": STEADY,
    "3,500 claims": replace(STEADY, terms=4_000),
    "large losses, capped": replace(STEADY, large=(0.02, 0), settings=CAPPED),
    "seasons, by quarter": replace(
        STEADY, valued_at=MID_YEAR, winter=0.25, settings={"data": {"period_length": "quarter"}}
    ),
    "years differ by 3%": replace(STEADY, shocks=0.03),
}


@dataclass(frozen=True, eq=False)
class Priced:
    """The price over the true cost, for the whole book and for the young, and what the projection found."""

    whole: float
    young: float
    results: Results

    @property
    def is_in_range(self) -> bool:
        lower, upper = self.results.cost_range["lower", "upper"].row(0)
        return lower <= 1 / self.whole <= upper


def priced(world: World, seed: int, **projection: Any) -> Priced:
    config, (policies, claims) = ratesmith.load_config(world.projected(**projection)), world.extract(seed)
    found = project(LocalBook(prepare_book(policies, config, claims).rows), config)
    folds = make_folds(training_sample(found.book, found.config).rows, found.config)
    rows = folds.final.with_columns(pl.col("young").cast(pl.Int64))
    sums = (
        rows.with_columns(true=rows[EXPOSURE] * world.true_cost(rows))
        .group_by("young")
        .agg(pl.sum(INCURRED, "true"))
    )
    cost, true = sums.sort("young").drop("young").to_numpy().T
    return Priced(cost.sum() / true.sum(), cost[-1] / true[-1], found.described(folds.final_periods))


def _unless_stopped(worlds: dict[int, World]) -> tuple[list[Priced], dict[int, str]]:
    """The runs that gave a price, and by seed the gate that stopped each of the others."""
    runs, stops = [], {}
    for seed, world in worlds.items():
        try:
            runs.append(priced(world, seed))
        except GateError as error:
            stops[seed] = error.log.filter("is_gate", ~pl.col("passed"))["check"][0]
    return runs, stops


def _mean_and_spread(values: list[float]) -> str:
    return f"{np.mean(values):.3f} \u00b1 {np.std(values):.3f}" if values else ""


def _summary(runs: list[Priced], stops: dict[int, str]) -> dict[str, str]:
    ranges = [run.results.cost_range["lower", "upper"].row(0) for run in runs]
    return {
        "stopped": ", ".join(f"{gate} {n}" for gate, n in Counter(stops.values()).items()) or "0",
        "price over cost": _mean_and_spread([run.whole for run in runs]),
        "within 5%": str(sum(abs(run.whole - 1) <= 0.05 for run in runs)),
        "in range": str(sum(run.is_in_range for run in runs)),
        "mean range": "{:.2f} to {:.2f}".format(*np.mean(ranges, 0)) if runs else "",
    }


def uneven(name: str, books: int) -> dict[str, str]:
    world, remedy = UNEVEN[name]
    runs, stops = _unless_stopped(dict.fromkeys(range(books), world))
    settled = [priced(world, seed, **remedy).whole for seed in stops if remedy]
    others = {"the young's": [run.young for run in runs], "once settled": settled}
    return {"history": name} | _summary(runs, stops) | {k: _mean_and_spread(v) for k, v in others.items()}


def steady(name: str, books: int) -> dict[str, str]:
    worlds = dict.fromkeys(range(100, 100 + books), STEADY_BOOKS[name])
    return {"book": name} | _summary(*_unless_stopped(worlds))


def _drawn(seed: int) -> World:
    """A book of any size and trend. In every other one, inflation changes at some time from 2021 to 2026."""
    random = np.random.default_rng([seed, 1])
    start, change = random.uniform(2, 7), random.normal(0, 0.04) * (seed % 2)
    return replace(
        STEADY,
        terms=int(4_000 * 10 ** random.random()),
        frequency_trend=random.uniform(-0.04, 0.02),
        severity_trend=random.uniform(0, 0.08),
        shocks=random.uniform(0, 0.04),
        severity_times=lambda years, young: np.exp(change * np.clip(years - start, 0, None)),
    )


def drawn(books: int) -> list[dict[str, str]]:
    seeds = {"inflation holds": range(0, books, 2), "inflation changes": range(1, books, 2)}
    return [
        {"books": name} | _summary(*_unless_stopped({seed: _drawn(seed) for seed in each}))
        for name, each in seeds.items()
    ]


def _trended(measure: Measure, points: Points) -> Trended:
    periods, every = (
        tuple(Period(Grain.YEAR, int(year)) for year in points.years),
        np.ones(len(points.years), bool),
    )
    return Trended(measure, FITTED, periods, points, every, every, points.years[-1] + 0.5)


def small_books(books: int) -> dict[str, str]:
    """Four years of 150 claims with no trend, priced for 18 months after the last one's losses."""
    random, years, nil, errors = np.random.default_rng(0), np.arange(2020.5, 2024), np.zeros(4), []
    for counts in random.poisson(150, (books, 4)):
        frequency = Points(years, nil, counts / 150, nil + 150, nil, True)
        severity = Points(years, nil, random.gamma(4 * counts, 1 / (4 * counts)), 4.0 * counts, nil, False)
        fitted = [_trended(Measure.FREQUENCY, frequency), _trended(Measure.SEVERITY, severity)]
        slopes = (np.polyfit(years, np.log(each.points.means), 1)[0] for each in fitted)
        in_full = [replace(each, setting=float(np.expm1(x))) for each, x in zip(fitted, slopes, strict=True)]
        errors.append([np.prod([each.mean_at(2025) for each in trends]) - 1 for trends in (in_full, fitted)])
    return dict(
        zip(
            ("fitted in full", "with credibility"),
            (f"{s:.1%}" for s in (np.abs(errors) > 0.15).mean(0)),
            strict=True,
        )
    )


def _cas_books(*keys: str, least_premium: float = -np.inf) -> list[pl.DataFrame]:
    """The CAS cells of ten years by ten ages, summed by `keys`."""
    cells, own = pl.read_csv(str(files("chainladder") / "utils/data/clrd2025.csv")), ["GRCODE", "LOB"]
    cells = cells.filter(pl.len().over(own) == 100, pl.min("EarnedPremNet").over(own) > least_premium)
    cells = cells.with_columns(incurred=pl.col("IncurredLosses") - pl.col("BulkLoss"), paid="CumPaidLoss")
    by = [*keys, "AccidentYear", "DevelopmentLag"]
    return cells.group_by(by).agg(pl.sum("paid", "incurred", "EarnedPremNet")).sort(by).partition_by(keys)


def _squares_of(book: pl.DataFrame) -> list[np.ndarray]:
    return [book[basis].to_numpy().reshape(10, 10).astype(float) for basis in ("paid", "incurred")]


def _as_known(square: np.ndarray, size: int) -> ChainLadder:
    ages = np.add.outer(np.arange(size), np.arange(size))
    return ChainLadder.of(np.where(ages < size, square[:size, :size], np.nan))


def tails(name: str, books: list[pl.DataFrame]) -> dict[str, str]:
    """The tail of a triangle of four to seven years, against the square's development from there to ten."""
    errors = []
    for square, size in product([each for book in books for each in _squares_of(book)], range(4, 8)):
        ladder, true = _as_known(square, size), ChainLadder.of(square).links[size - 1 :].prod()
        errors.append(np.log(np.array([1, fitted_tail(ladder.links, 12, ladder.link_errors)]) / true))
    none, fitted = (f"{error:.1%}" for error in np.abs(errors).mean(0))
    return {"squares": name, "triangles": str(len(errors)), "no tail": none, "fitted": fitted}


def squares() -> list[dict[str, str]]:
    """Each line's industry totals, paid and incurred, valued after six, seven and eight years."""
    rows = []
    for line in _cas_books("LOB"):
        premium, held = line["EarnedPremNet"].to_numpy()[::10], Counter[str]()
        for square in _squares_of(line):
            for size in (6, 7, 8):
                # The truth is at the triangle's last age, so that no tail is asked for.
                outcome, ladder = square[:, size - 1], _as_known(square, size)
                years, errors = np.arange(size) + 2000.5, (ladder.errors / ladder.ultimates) ** 2
                points = Points(
                    years, np.zeros(size), ladder.ultimates / premium[:size], np.full(size, 1e6), errors, True
                )
                trend, to = _trended(Measure.FREQUENCY, points), years[-1] + 1
                lower, upper = trend.mean_at(to) * np.array(Outlook.of([trend], 0, to).ends(of_one_year=True))
                held["Mack's, of the ultimate"] += (
                    abs(outcome[:size].sum() - ladder.ultimates.sum()) <= Z * ladder.error
                )
                held["the range, of next year's loss ratio"] += (
                    lower <= outcome[size] / premium[size] <= upper
                )
                held["width"] += upper / lower / 6
        width = held.pop("width")
        rows.append(
            {"line": line["LOB"][0]}
            | {name: str(n) for name, n in held.items()}
            | {"its top over its foot": f"{width:.2f}"}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--books", type=int, default=10, help="of each uneven history, and 4 times that of each steady"
    )
    parser.add_argument("--only", choices=["uneven", "steady", "drawn", "small", "squares", "tails"])
    options = parser.parse_args()
    books = options.books
    parts = {
        "uneven": (f"Uneven histories, {books} of each", lambda: [uneven(name, books) for name in UNEVEN]),
        "steady": (
            f"Steady books, {4 * books} of each",
            lambda: [steady(n, 4 * books) for n in STEADY_BOOKS],
        ),
        "drawn": (f"Books drawn at random, {10 * books} of each", lambda: drawn(20 * books)),
        "small": ("Small books whose price is over 15% out", lambda: [small_books(1000)]),
        "squares": ("The outcomes, of six, that a 95% interval held", squares),
        "tails": (
            "The mean error in a tail",
            lambda: [
                tails("industry", _cas_books("LOB")),
                tails("large companies", _cas_books("LOB", "GRCODE", least_premium=20_000)),
            ],
        ),
    }
    show_machine()
    for name, (title, rows) in parts.items():
        if options.only in (None, name):
            show(title, rows())


if __name__ == "__main__":
    main()
