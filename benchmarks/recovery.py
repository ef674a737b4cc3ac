"""How closely the synthetic truth is recovered: python benchmarks/recovery.py [--books 5]"""

from __future__ import annotations

import argparse

import polars as pl
from harness import show, show_machine
from truth import beside_truth, synthetic_config

import ratesmith

SHOWN = [
    ("area_band", "F"),
    ("ncd_years", "5+"),
    ("driver_age", "<22"),
    ("driver_age", "71+"),
    ("has_convictions", "1"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=5)
    books = parser.parse_args().books
    show_machine()
    config, table, imbalance = synthetic_config(review={"stability_periods": 0}, projection="none"), [], 0.0
    for short_terms in (False, True):
        truth, found = ratesmith.Truth(short_terms_at_low_ncd=short_terms), []
        for seed in range(3000, 3000 + books):
            rows = ratesmith.synthetic_book(200_000, seed, truth)
            study = ratesmith.fit(rows, config)
            found.append(beside_truth(study).filter(model="frequency"))
            training = rows.filter(pl.col("accident_year") < 2024, pl.col("status") != "void")
            expected = ratesmith.score(study, training)["frequency"].dot(training["exposure_years"])
            imbalance = max(imbalance, abs(expected / training["claim_count"].sum() - 1))
        for feature, level in SHOWN:
            means = (
                pl.concat(found)
                .filter(feature=feature, level=level)
                .select("truth", "relativity", "glm")
                .mean()
            )
            named = {
                "short terms": "at low NCD" if short_terms else "at random",
                "level": f"{feature} {level}",
            }
            table.append(named | {name: f"{value:.3f}" for name, value in means.row(0, named=True).items()})
    show(f"Frequency relativities, mean of {books} books of 200,000 rows", table)
    print(f"\nThe tariff missed the training claims by at most {imbalance:.1e} of them.")


if __name__ == "__main__":
    main()
