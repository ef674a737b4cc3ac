"""Uneven histories: is the price near the cost, or does a check say why not? python benchmarks/histories.py

The price here is the restated book's own rate, for the young and for the rest, which is what a tariff is
balanced to. So no model is trained, and many books can be run. The squares need the chainladder package, for
its data.
"""

from __future__ import annotations

import argparse
from collections import Counter
from dataclasses import dataclass, replace
from importlib.resources import files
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
from ratesmith.model_id import Measure
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.outlook import Outlook
from ratesmith.projection.points import Points
from ratesmith.projection.projecting import project
from ratesmith.projection.trend import Trended
from ratesmith.results import Results

CAUSES = (
    *("shock_period", "trend_bend", "calendar_effect", "large_loss_trend", "segment_drift"),
    *("segment_development", "development_tail", "exposure_jump"),
)
STEADY = World(terms=40_000, frequency=0.8, spread=0.5, frequency_trend=0, severity_trend=0.04)
CAPPED = {"large_losses": {"cap": 25_000}}


def _two_step(future: float) -> dict[str, Any]:
    return {"trend": {"frequency": FITTED, "severity": {"past": "observed", "future": future}}}


def _lockdown(years: np.ndarray, young: np.ndarray) -> np.ndarray:
    return np.where((years > 1.2) & (years < 2.5), 0.65, 1)


# Each history: its book, the projection that it starts from, and the settings that mend it.
UNEVEN: dict[str, tuple[World, dict[str, Any], dict[str, Any]]] = {
    "a lockdown": (
        replace(STEADY, frequency_times=_lockdown),
        {"trend": {"frequency": 0, "severity": FITTED}},
        {"exclude": {2020: "Lockdown", 2021: "Lockdown"}},
    ),
    "inflation surged, and is over": (
        replace(STEADY, severity_times=lambda years, young: 1.1 ** np.clip(years - 2, 0, 2)),
        {},
        _two_step(0.04),
    ),
    "inflation has risen": (
        replace(STEADY, severity_times=lambda years, young: 1.08 ** np.clip(years - 4, 0, None)),
        {},
        _two_step(1.04 * 1.08 - 1),
    ),
    "a reform cut claims by a fifth": (
        replace(STEADY, frequency_times=lambda years, young: np.where(years > 3, 0.8, 1)),
        {},
        {"trend": {"frequency": {"past": "observed", "future": 0}, "severity": FITTED}},
    ),
    "weaker reserves": (
        replace(STEADY, first_reserve=lambda years: np.where(years > 5, 0.4, 0.6)),
        {},
        {"exclude": {2024: "Weaker reserves"}, "trend": {"frequency": 0, "severity": 0.04}},
    ),
    "large losses inflate faster": (replace(STEADY, large=(0.02, 0.08), settings=CAPPED), {}, {}),
    "the young drift 6% a year": (
        replace(STEADY, frequency_times=lambda years, young: 1.06 ** (years * young)),
        {},
        {},
    ),
    "the young report late": (replace(STEADY, young_delay=3), {}, {}),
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
    def flags(self) -> dict[str, str]:
        log = self.results.validation_log.filter(~pl.col("passed"), pl.col("check").is_in(CAUSES))
        return dict(log["check", "message"].rows())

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


def _mean_and_spread(values: list[float]) -> str:
    return f"{np.mean(values):.3f} \u00b1 {np.std(values, ddof=1):.3f}"


def uneven(name: str, books: int) -> dict[str, str]:
    world, start, remedy = UNEVEN[name]
    runs = [priced(world, seed, **start) for seed in range(books)]
    mended = [priced(world, seed, **start | remedy).whole for seed in range(books)] if remedy else []
    flags = Counter(check for run in runs for check in run.flags)
    return {
        "history": name,
        "price over cost": _mean_and_spread([run.whole for run in runs]),
        "the young's": _mean_and_spread([run.young for run in runs]),
        "flags": ", ".join(f"{check} {count}" for check, count in flags.most_common()),
        "with its setting": _mean_and_spread(mended) if mended else "",
        "in range": str(sum(run.is_in_range for run in runs)),
    }


def steady(name: str, books: int) -> dict[str, str]:
    runs = [priced(STEADY_BOOKS[name], seed) for seed in range(100, 100 + books)]
    flags = Counter(check for run in runs for check in run.flags)
    return {
        "book": name,
        "price over cost": _mean_and_spread([run.whole for run in runs]),
        "runs with a flag": str(sum(bool(run.flags) for run in runs)),
        "flags": ", ".join(f"{check} {count}" for check, count in flags.most_common()),
        "in range": str(sum(run.is_in_range for run in runs)),
        "mean range": "{:.2f} to {:.2f}".format(
            *np.mean([r.results.cost_range["lower", "upper"].row(0) for r in runs], 0)
        ),
    }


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
        in_full = [replace(each, setting=each.line.rate) for each in fitted if each.line]
        errors.append([np.prod([each.mean_at(2025) for each in trends]) - 1 for trends in (in_full, fitted)])
    return dict(
        zip(
            ("fitted in full", "with credibility"),
            (f"{s:.1%}" for s in (np.abs(errors) > 0.15).mean(0)),
            strict=True,
        )
    )


def squares() -> list[dict[str, str]]:
    """Each line's industry totals, paid and incurred, valued after six, seven and eight years."""
    cells = pl.read_csv(str(files("chainladder") / "utils/data/clrd2025.csv"))
    cells = cells.filter(pl.len().over("GRCODE", "LOB") == 100)
    cells = cells.with_columns(incurred=pl.col("IncurredLosses") - pl.col("BulkLoss"), paid="CumPaidLoss")
    cells = cells.group_by("LOB", "AccidentYear", "DevelopmentLag").agg(
        pl.sum("paid", "incurred", "EarnedPremNet")
    )
    rows = []
    for line in cells.sort("LOB", "AccidentYear", "DevelopmentLag").partition_by("LOB"):
        premium, held = line["EarnedPremNet"].to_numpy()[::10], Counter[str]()
        for square in (
            line[basis].to_numpy().reshape(10, 10).astype(float) for basis in ("paid", "incurred")
        ):
            for size in (6, 7, 8):
                # The truth is at the triangle's last age, so that no tail is asked for.
                outcome, ages = square[:, size - 1], np.add.outer(np.arange(size), np.arange(size))
                ladder = ChainLadder.of(np.where(ages < size, square[:size, :size], np.nan))
                years, errors = np.arange(size) + 2000.5, (ladder.errors / ladder.ultimates) ** 2
                points = Points(
                    years, np.zeros(size), ladder.ultimates / premium[:size], np.full(size, 1e6), errors, True
                )
                trend, to = _trended(Measure.FREQUENCY, points), years[-1] + 1
                to_come = dict(zip(years.astype(int).tolist(), np.log(ladder.to_ultimate[::-1]), strict=True))
                lower, upper = trend.mean_at(to) * np.array(Outlook.of([trend], to_come, 0, to).ends)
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
    parser.add_argument("--only", choices=["uneven", "steady", "small", "squares"])
    options = parser.parse_args()
    books = options.books
    parts = {
        "uneven": (f"Uneven histories, {books} of each", lambda: [uneven(name, books) for name in UNEVEN]),
        "steady": (
            f"Steady books, {4 * books} of each",
            lambda: [steady(n, 4 * books) for n in STEADY_BOOKS],
        ),
        "small": ("Small books whose price is over 15% out", lambda: [small_books(1000)]),
        "squares": ("The outcomes, of six, that a 95% interval held", squares),
    }
    show_machine()
    for name, (title, rows) in parts.items():
        if options.only in (None, name):
            show(title, rows())


if __name__ == "__main__":
    main()
