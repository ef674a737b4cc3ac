"""The tariff's error against a known truth, beside a GAM's: python benchmarks/smoothness.py [--books 8]

pyGAM needs the `bench` extra, and is left out without it.
"""

from __future__ import annotations

import argparse
from importlib.util import find_spec

import books
import numpy as np
import polars as pl
from harness import show, show_machine
from scipy import sparse
from scipy.interpolate import BSpline

import ratesmith

NUMBERS = ["age", "miles", "group", "noise"]
KNOTS = 20
# The way in which each truth moves with each factor, where it moves only one way.
DIRECTIONS = {
    "smooth": {"age": -1, "miles": 1, "group": 1},
    "bent": {"miles": 1, "group": 1},
    "jumps": {"miles": 1, "group": 1},
}


def p_splines(rows: pl.DataFrame) -> np.ndarray:
    """A GAM's rates: cubic P-splines with second differences, each smoothed by marginal likelihood."""
    blocks, claims, width = [np.eye(6)[rows["area"]]], rows["claim_count"].to_numpy(), KNOTS + 2
    for values in (rows[name].to_numpy() for name in NUMBERS):
        knots = values.min() + np.ptp(values) / (KNOTS - 1) * np.arange(-3, KNOTS + 3)
        blocks.append(BSpline.design_matrix(values, knots, 3, extrapolate=True))
    design, steps = sparse.hstack([sparse.csr_array(b) for b in blocks]).tocsr(), np.diff(np.eye(width), 2, 0)
    places = [slice(6 + width * i, 6 + width * (i + 1)) for i in range(len(NUMBERS))]
    beta, strengths = np.r_[np.full(6, np.log(claims.mean())), np.zeros(4 * width)], np.full(4, 100.0)
    for _ in range(30):
        rates, penalty = np.exp(design @ beta), 1e-6 * np.eye(len(beta))
        for at, strength in zip(places, strengths, strict=True):
            penalty[at, at] += strength * steps.T @ steps
        covariance = np.linalg.inv((design.T @ (design * rates[:, None])).toarray() + penalty)
        beta += covariance @ (design.T @ (claims - rates) - penalty @ beta)
        for i, at in enumerate(places):  # the Fellner-Schall update
            freedom = len(steps) - strengths[i] * np.trace(steps @ covariance[at, at] @ steps.T)
            strengths[i] = np.clip(freedom / max(np.sum((steps @ beta[at]) ** 2), 1e-12), 1e-2, 1e7)
    return np.exp(design @ beta)


def pygam_rates(rows: pl.DataFrame) -> np.ndarray:
    """pyGAM's rates, with one smoothing parameter for all four splines, chosen by its own grid search."""
    from pygam import PoissonGAM, f, s

    inputs, grid = rows.select(*NUMBERS, "area").to_numpy(), [[lam] * 4 + [0.01] for lam in (1e2, 1e3, 1e4)]
    model = PoissonGAM(s(0) + s(1) + s(2) + s(3) + f(4))
    return model.gridsearch(
        inputs, rows["claim_count"].to_numpy(), lam=np.array(grid), progress=False
    ).predict(inputs)


def false_reversals(study: ratesmith.Study, directions: dict[str, int]) -> int:
    """How many times a table moves over 1% against the truth's direction, in one step or several."""
    count = 0
    for name, direction in directions.items():
        logs = direction * np.log(study.tariff.ratings["frequency"].main[name].relativities[:-1])
        behind = np.maximum.accumulate(logs) - logs > np.log(1.01)
        count += int((np.diff(behind * 1) > 0).sum())
    return count


def rates(study: ratesmith.Study, book: books.Book) -> np.ndarray:
    return ratesmith.score(study, book.rows)["frequency"].to_numpy()


def typical_move(study: ratesmith.Study, book: books.Book, factor: str) -> float:
    """How far one factor's table moves a policy's price from the average, as a mean absolute share."""
    values = study.tariff.ratings["frequency"].main[factor].look_up(book.rows)
    return books.error(values, np.ones(len(values)))


def compare(truth: str, seeds: range, pygam_books: int) -> dict[str, str]:
    ours, gam, outside, idle, reversals = [], [], [], [], 0
    for seed in seeds:
        book = books.curves(seed, truth)
        study = book.fit()
        ours.append(books.error(rates(study, book), book.frequency))
        gam.append(books.error(p_splines(book.rows), book.frequency))
        if len(outside) < pygam_books:
            outside.append(books.error(pygam_rates(book.rows), book.frequency))
        reversals += false_reversals(study, DIRECTIONS[truth])
        idle.append(typical_move(study, book, "noise"))
    row = {"truth": truth, "ratesmith": f"{np.mean(ours):.1%}", "GAM": f"{np.mean(gam):.1%}"}
    row["over the GAM's"] = f"{np.mean(ours) / np.mean(gam):.2f}"
    if outside:
        row["over pyGAM's"] = f"{np.mean(ours[: len(outside)]) / np.mean(outside):.2f}"
    return row | {"false reversals": str(reversals), "a factor with no effect moves": f"{np.mean(idle):.1%}"}


def selection(seed: int) -> dict[str, str]:
    book, row = books.many_factors(seed), {"book": str(seed)}
    for count in (15, 80):
        study = book.fit(factors=dict(list(book.config["factors"].items())[:count]))
        row[f"error with {count}"] = f"{books.error(rates(study, book), book.frequency):.1%}"
    moves = [typical_move(study, book, factor) for factor in book.config["factors"]]
    return row | {
        "each of the 15 moves": f"{np.mean(moves[:15]):.1%}",
        "of the 65": f"{np.mean(moves[15:]):.2%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=8)
    parser.add_argument("--pygam-books", type=int, default=2 * bool(find_spec("pygam")))
    options = parser.parse_args()
    show_machine()
    seeds = range(4000, 4000 + options.books)
    table = [compare(truth, seeds, options.pygam_books) for truth in DIRECTIONS]
    show(f"The mean error of a policy's price, over {options.books} books of 80,000 policies", table)
    show("Eighty factors, of which fifteen matter", [selection(seed) for seed in seeds[:3]])


if __name__ == "__main__":
    main()
