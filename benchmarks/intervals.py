"""How often the 95% intervals hold a known truth: python benchmarks/intervals.py [--books 40]"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import books
import numpy as np
import polars as pl
from harness import show, show_machine
from scipy.special import ndtr
from truth import beside_truth, synthetic_config

import ratesmith

COUNT = 30_000
KEYS = ["model", "feature", "level"]
Effects = dict[tuple[str, str], np.ndarray]  # by model and factor: each policy's true log effect


def correlated(seed: int, correlation: float) -> tuple[books.Book, Effects]:
    """A number and a category of three levels, drawn from normals with this correlation."""
    random = np.random.default_rng(seed)
    first, other = random.normal(size=(2, COUNT))
    second = (3 * ndtr(correlation * first + np.sqrt(1 - correlation**2) * other)).astype(int)
    effects = {("frequency", "x"): 0.35 * first, ("frequency", "z"): 0.1 * second}
    factors = {"x": books.NUMBER | {"bands": [-1, 0, 1]}, "z": books.CATEGORY}
    return books.simulate(
        random, {"x": first, "z": second}, factors, sum(effects.values()), rate=0.15
    ), effects


def licensed(seed: int) -> tuple[books.Book, Effects]:
    """Age, and the years for which a licence has been held, which are correlated at about 0.95."""
    random = np.random.default_rng(seed)
    age = random.integers(18, 75, COUNT)
    years = np.maximum(age - 17 - random.exponential(5, COUNT), 0).round()
    effects = {
        ("frequency", "age"): 0.7 * np.exp((18 - age) / 10),
        ("frequency", "years"): 0.5 * np.exp(-years / 6),
    }
    factors = {
        "age": books.NUMBER | {"bands": [22, 26, 35, 50]},
        "years": books.NUMBER | {"bands": [2, 5, 10, 20]},
    }
    return books.simulate(
        random, {"age": age, "years": years}, factors, sum(effects.values()), rate=0.15
    ), effects


def heavy_tailed(seed: int) -> tuple[books.Book, Effects]:
    """Lognormal claims whose standard deviation is 2.9 times their mean, with no cap."""
    random = np.random.default_rng(seed)
    area, cover = random.integers(0, 6, COUNT), random.integers(0, 2, COUNT)
    effects = {("severity", "area"): 0.5 * books.AREAS[area], ("severity", "cover"): 0.4 * cover}
    factors, size = {"area": books.CATEGORY, "cover": books.CATEGORY}, np.exp(sum(effects.values()))
    book = books.simulate(random, {"area": area, "cover": cover}, factors, np.zeros(COUNT), size, rate=0.15)
    owner = np.repeat(np.arange(COUNT), book.rows["claim_count"])
    costs = np.bincount(owner, size[owner] * random.lognormal(7, 1.5, len(owner)), COUNT)
    return books.Book(book.rows.with_columns(incurred=costs), book.config, book.frequency, size), effects


def with_tariff(levels: pl.DataFrame, study: ratesmith.Study) -> pl.DataFrame:
    """`levels` with the interval of the tariff's own relativity."""
    own = study.tables["tariff_intervals"].select(*KEYS, tariff_lower="lower_ci", tariff_upper="upper_ci")
    return levels.join(own, on=KEYS, validate="1:1")


def simulated(draw: Callable[[int], tuple[books.Book, Effects]], seed: int, shap: str) -> pl.DataFrame:
    """The relativities of every level but the bases, beside the mean true effect in each."""
    book, effects = draw(seed)
    study, found = book.fit(explain={"shap": shap}), []
    for (model, name), logs in effects.items():
        axis = study.tariff.levels[name]
        weights = book.rows["exposure" if model == "frequency" else "claim_count"]
        at = axis.locate(book.rows[name])
        means = np.bincount(at, weights * logs) / np.bincount(at, weights)
        found += [
            (model, name, axis.labels[i], np.exp(m - means[axis.base]))
            for i, m in enumerate(means)
            if i != axis.base
        ]
    truth = pl.DataFrame(found, schema=["model", "feature", "level", "truth"], orient="row")
    return with_tariff(truth.join(study.tables["relativities"], on=KEYS), study)


def synthetic(seed: int, shap: str) -> pl.DataFrame:
    config = synthetic_config(review={"stability_periods": 0}, explain={"shap": shap})
    study = ratesmith.fit(ratesmith.synthetic_book(COUNT, seed), config)
    return with_tariff(beside_truth(study), study)


KINDS = {
    "the synthetic book": synthetic,
    **{f"correlation {c}": partial(simulated, partial(correlated, correlation=c)) for c in (0.25, 0.5, 0.8)},
    "age and years licensed": partial(simulated, licensed),
    "heavy-tailed severity": partial(simulated, heavy_tailed),
}
INTERVALS = {
    "the tariff's": ("tariff_lower", "tariff_upper"),
    "the GBM's": ("lower_ci", "upper_ci"),
    "the spread of SHAP values": ("shap_lower", "shap_upper"),
}


def held(levels: pl.DataFrame, lower: str, upper: str) -> str:
    return f"{levels.select(pl.col('truth').is_between(lower, upper).mean()).item():.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--shap", choices=["interventional", "path"], default="interventional")
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    show_machine()
    table, seeds = [], range(options.first_seed, options.first_seed + options.books)
    for kind in (kind for kind in KINDS if options.only in kind):
        levels = pl.concat(KINDS[kind](seed, options.shap) for seed in seeds)
        row = {"book": kind, "intervals": levels.height}
        table.append(row | {name: held(levels, *ends) for name, ends in INTERVALS.items()})
    show(f"Coverage over {options.books} books of {COUNT:,} rows", table)


if __name__ == "__main__":
    main()
