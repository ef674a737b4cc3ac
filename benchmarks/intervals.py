"""How often the 95% intervals hold a known truth: python benchmarks/intervals.py [--books 40]"""

from __future__ import annotations

import argparse

import polars as pl
from harness import show, show_machine
from truth import beside_truth, synthetic_config

import ratesmith


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    show_machine()
    config, levels, material = synthetic_config(review={"stability_periods": 0}), [], 0
    for seed in range(options.first_seed, options.first_seed + options.books):
        study = ratesmith.fit(ratesmith.synthetic_book(50_000, seed), config)
        levels.append(beside_truth(study))
        material += study.tables["interactions"]["is_material"].any()

    def held(lower: str, upper: str) -> pl.Expr:
        return pl.format("{}%", (100 * pl.col("truth").is_between(lower, upper).mean()).round(1))

    def width(lower: str, upper: str) -> pl.Expr:
        return (pl.col(upper) / pl.col(lower)).log()

    ratio = width("lower_ci", "upper_ci") / width("glm_lower", "glm_upper")
    columns = {
        "intervals": pl.len(),
        "lower_ci to upper_ci": held("lower_ci", "upper_ci"),
        "width over the GLM's": ratio.mean().round(2),
        "GLM": held("glm_lower", "glm_upper"),
        "shap_lower to shap_upper": held("shap_lower", "shap_upper"),
    }
    for keys in (["model"], ["model", "feature"]):
        table = pl.concat(levels).group_by(keys, maintain_order=True).agg(**columns)
        show(f"Coverage over {options.books} books of 50,000 rows", table.to_dicts())
    print(f"\nThe books are additive. {material} of {options.books} reported a material interaction.")


if __name__ == "__main__":
    main()
