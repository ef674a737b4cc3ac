"""ratesmith's exported tables beside its peers': python benchmarks/peers.py [--books freMTPL2 pg16]

It needs the `bench` extra. Every tool sees the learn rows alone, and is timed with its imports.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from harness import ROOT, fremtpl2, fremtpl2_config, measure, public_file, show, show_machine
from rivals import RIVALS, Fitted, Task

import ratesmith

SETTINGS: dict[str, dict[str, Any]] = {
    "ratesmith": {},
    "ratesmith, auto pairs": {"max_interactions": "auto"},
    "ratesmith, shap": {"method": "shap"},
}


@dataclass(frozen=True)
class Split:
    config: dict[str, Any]
    learn: pl.DataFrame
    test: pl.DataFrame
    learn_claims: pl.DataFrame | None = None
    test_claims: pl.DataFrame | None = None


def pg16() -> Split:
    """2011-12 to learn from and 2013 to test on, with the shipped config, untuned."""
    import yaml

    config = yaml.safe_load((ROOT / "conf/pg16.yml").read_text()) | {"tuning": {"trials": 0}}
    config["projection"] = "none"  # the rivals have no trend
    tables = (pl.read_parquet(public_file(name)) for name in ("pg16trainpol", "pg16trainclaim"))
    return Split(
        config, *(part for rows in tables for part in (rows.remove(Year=2013), rows.filter(Year=2013)))
    )


def synthetic() -> Split:
    """A book with one planted interaction, and a larger one like it to test on."""
    truth = ratesmith.Truth(interaction=True, inflation=False, immature=False)
    numeric = ["ncd_years", "vehicle_group", "driver_age", "annual_mileage", "conviction_points"]
    config = {
        "columns": {"exposure": "exposure_years", "claim_count": "claim_count", "incurred": "incurred"},
        "factors": {"area_band": {"type": "categorical"}} | {name: {"type": "numeric"} for name in numeric},
        "tuning": {"trials": 0},
    }
    return Split(
        config, ratesmith.synthetic_book(100_000, 2001, truth), ratesmith.synthetic_book(400_000, 2002, truth)
    )


BOOKS = {"freMTPL2": lambda: Split(fremtpl2_config(), *fremtpl2()), "pg16": pg16, "synthetic": synthetic}


def exported(split: Split, tariff: dict[str, Any], folder: str) -> None:
    ratesmith.fit(split.learn, split.config | {"tariff": tariff}, claims=split.learn_claims, out=folder)


def as_exported(folder: Path, model: str, rows: pl.DataFrame) -> Fitted:
    cells = pl.read_csv(folder / "tariff.csv", infer_schema=False).filter(model=model)
    pairs = cells.drop_nulls("factor_2").select("factor", "factor_2").n_unique()
    return Fitted(ratesmith.score(folder, rows)[model].to_numpy(), cells.height, pairs)


def compare(name: str, split: Split, only: str, scratch: Path) -> None:
    from ratesmith.data.book.targets import Peril
    from ratesmith.data.prepare.in_memory import prepare_book

    config = ratesmith.load_config(split.config)
    learn = prepare_book(split.learn, config, split.learn_claims).rows
    test = prepare_book(split.test, config, split.test_claims).rows
    ours = {
        label: (scratch / str(i), measure(exported, split, tariff, str(scratch / str(i))))
        for i, (label, tariff) in enumerate(SETTINGS.items())
        if only in label
    }
    for target in Peril.of(learn, config).targets:
        model, train, held_out = target.name, target.experience(learn), target.experience(test)
        family, factors = "poisson" if model == "frequency" else "gamma", list(config.factors)
        task = Task(
            train.rows.select(factors), train.actual, train.weight, held_out.rows.select(factors), family
        )
        runs = {
            label: measure(rival, task)
            for label, rival in RIVALS.items()
            if only in label or label == "constant"
        }
        fits = {label: run.result for label, run in runs.items()}
        fits |= {label: as_exported(folder, model, held_out.rows) for label, (folder, _) in ours.items()}
        runs |= {label: run for label, (_, run) in ours.items()}
        deviances = {
            label: 100 * held_out.deviance(np.asarray(fit.rates, float)) for label, fit in fits.items()
        }
        best = min(deviances[label] for label in RIVALS if label in fits and fits[label].cells)
        gain = deviances["constant"] - best
        rows = [
            {
                "tool": label,
                "deviance x 100": f"{deviances[label]:.3f}",
                "of the best peer's gain": f"{(deviances['constant'] - deviances[label]) / gain:.0%}"
                if gain
                else "",
                "cells": f"{fit.cells:,}" if fit.cells else "",
                "interaction tables": "" if fit.pairs is None else fit.pairs,
                "seconds": f"{runs[label].seconds:.0f}",
                "peak GB": f"{runs[label].peak_gb:.1f}",
            }
            for label, fit in fits.items()
        ]
        show(f"{name}, {model}", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", nargs="+", choices=BOOKS, default=list(BOOKS))
    parser.add_argument("--only", default="", help="run only the tools whose name holds this text")
    options = parser.parse_args()
    show_machine()
    for name in options.books:
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, BOOKS[name](), options.only, Path(scratch))


if __name__ == "__main__":
    main()
