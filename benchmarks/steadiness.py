"""Factors with many levels: their error, and how far they move in a month: python benchmarks/steadiness.py"""

from __future__ import annotations

import time
from dataclasses import replace

import books
import numpy as np
import polars as pl
from harness import show, show_machine

import ratesmith

SEEDS = range(5000, 5003)
GROWTH = 1.02
LOCATED = {"postcode": books.CATEGORY | {"location": ["latitude", "longitude"]}, "age": books.NUMBER}


def severity_error(seed: int, **settings: int) -> float:
    book = books.vehicle_models(seed)
    study = book.fit(factors=book.config["factors"] | {"model": books.CATEGORY | settings})
    return books.error(ratesmith.score(study, book.rows)["severity"].to_numpy(), book.severity)


def moved(seed: int, factors: dict[str, dict]) -> float:
    """The share of postcodes whose price moves by over 5% when the book grows by 2%."""
    book, places = books.postcodes(seed, 2000, 100_000, pattern=0.3, own=0.1)
    quotes = places.with_columns(age=40).filter(pl.col("postcode").is_in(book.rows["postcode"].to_list()))
    earlier = replace(book, rows=book.rows.head(round(book.rows.height / GROWTH)))
    before, after = (ratesmith.score(b.fit(factors=factors), quotes)["frequency"] for b in (earlier, book))
    return ((after / before - 1).abs() > 0.05).mean()


def geography(places: int, count: int, pattern: float, own: float, seeds: range) -> dict[str, str]:
    errors, seconds = {"credibility": [], "with location": []}, []
    for seed in seeds:
        book, _ = books.postcodes(seed, places, count, pattern, own)
        for label, factors in zip(errors, (book.config["factors"], LOCATED), strict=True):
            start, study = time.perf_counter(), book.fit(factors=factors)
            errors[label].append(
                books.error(ratesmith.score(study, book.rows)["frequency"].to_numpy(), book.frequency)
            )
        seconds.append(time.perf_counter() - start)
    row = {"places": f"{places:,}", "policies": f"{count:,}", "pattern": "yes" if pattern else "none"}
    return (
        row
        | {label: f"{np.mean(found):.1%}" for label, found in errors.items()}
        | {"seconds": f"{np.mean(seconds):.0f}"}
    )


def main() -> None:
    show_machine()
    errors = {"by level": {}, "zones: 10": {"zones": 10}}
    row = {
        label: f"{np.mean([severity_error(seed, **s) for seed in SEEDS]):.1%}" for label, s in errors.items()
    }
    show("The error in severity, with 200 vehicle models", [row])
    ways = {"by level": LOCATED | {"postcode": books.CATEGORY}, "with location": LOCATED}
    row = {
        label: f"{np.mean([moved(seed, factors) for seed in SEEDS]):.1%}" for label, factors in ways.items()
    }
    show("Of 2,000 postcodes, those that move by over 5% when the book grows by 2%", [row])
    maps = [
        (2000, 100_000, 0.3, 0.1, SEEDS),
        (2000, 100_000, 0, 0.2, SEEDS),
        (10_000, 300_000, 0.3, 0.1, SEEDS[:1]),
    ]
    show("The error in frequency, on a map", [geography(*settings) for settings in maps])


if __name__ == "__main__":
    main()
