"""Bring a book to the driver within a memory budget, and split it reproducibly by policy."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.lookalikes import respelt
from ratesmith.data.book.passes import View
from ratesmith.data.book.periods import Periods, is_in
from ratesmith.data.book.rows import AMOUNTS, CLAIMS, EXPOSURE, INCURRED, KEY, PERIOD, Book, Sums
from ratesmith.errors import DataError

STANDS_FOR = "_stands_for"  # Float64: how many of the book's rows a sampled row represents

# The study's peak memory for each row on the driver, from benchmarks/speed.py, rounded up.
BYTES_PER_ROW = 600
BYTES_PER_FACTOR = 130


def draws(rows: pl.DataFrame, seed: int, purpose: str) -> np.ndarray:
    """A uniform number in [0, 1) for each row: the same for one policy, whatever the order or batch."""
    salt = (seed << 32 | zlib.crc32(purpose.encode())) * 0x9E3779B97F4A7C15 % 2**64
    mixed = rows[KEY].to_numpy().astype(np.uint64) + np.uint64(salt)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return ((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def stands_for(rows: pl.DataFrame) -> np.ndarray:
    """How many of the book's rows each row represents: 1 unless the rows are a sample."""
    return rows[STANDS_FOR].to_numpy() if STANDS_FOR in rows.columns else np.ones(rows.height)


def is_by_policy(rows: pl.DataFrame) -> bool:
    """Whether the rows are policies. Aggregated cells are few, or nearly all have a claim."""
    claiming = np.average(rows[CLAIMS].to_numpy() > 0, weights=stands_for(rows))
    return bool(claiming < 0.5 and rows.height >= 200)


def has_claim(rows: pl.DataFrame) -> np.ndarray:
    """Rows with a claim or a cost. Sampling never drops one."""
    counted = rows[CLAIMS] > 0
    return (counted | (rows[INCURRED] != 0) if INCURRED in rows.columns else counted).to_numpy()


def thin(rows: pl.DataFrame, chance: float | np.ndarray, seed: int, purpose: str) -> pl.DataFrame:
    """Keep each claim-free row with the given chance, and scale up its exposure to make up for the rest.

    A claim-free row enters a Poisson or Tweedie likelihood only through its exposure, so this is unbiased.
    """
    chances = np.where(has_claim(rows), 1.0, np.minimum(chance, 1.0))
    scaled = [(rows[EXPOSURE] / chances).alias(EXPOSURE), pl.Series(STANDS_FOR, stands_for(rows) / chances)]
    return rows.with_columns(scaled).filter(draws(rows, seed, purpose) < chances)


def in_periods(rows: pl.DataFrame, periods: Periods) -> pl.DataFrame:
    return rows.filter(is_in(periods))


def book_in_periods(book: Book, periods: Periods) -> Book:
    """Just those rows of `book` that lie in `periods`."""
    return View(book, partial(in_periods, periods=periods))


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that the models learn from, in a fixed order. `rate` is the share of claim-free rows kept."""

    rows: pl.DataFrame
    rate: float


def _count(rows: pl.DataFrame) -> Sums:
    return {"rows": np.array(rows.height), "with claims": np.array(has_claim(rows).sum())}


def rows_that_fit(config: Config) -> float:
    """How many rows the study can hold within `training.memory_gb`."""
    row_bytes = BYTES_PER_ROW + BYTES_PER_FACTOR * (len(config.factors) + len(config.protected))
    return config.training.memory_gb * 2**30 / row_bytes


def training_sample(book: Book, config: Config) -> Sample:
    """The whole book if it fits `training.memory_gb`; else every claim and a share of the other rows."""
    counts = book.total(_count)
    if not counts:
        raise DataError("The book has no rows to model. Check the source, and any filters under `data`.")
    rows, with_claims = int(counts["rows"]), int(counts["with claims"])
    room = rows_that_fit(config)
    # With fewer claim-free rows than claims, sampling noise would outweigh the noise in the claims.
    least = min(rows, 2 * with_claims)
    if room < least:
        raise DataError(
            f"{with_claims:,} rows have claims, and training needs "
            f"{least / room * config.training.memory_gb:.3g} GB, but training.memory_gb is "
            f"{config.training.memory_gb:g}. Raise it, or model fewer periods."
        )
    rate = 1.0 if rows <= room else (room - with_claims) / (rows - with_claims)
    sampled = book.collect(partial(thin, chance=rate, seed=config.seed, purpose="memory"))
    sampled = respelt(sampled, config)
    # Spark returns rows in any order, and both CatBoost and sums of floats depend on it.
    order = [KEY, PERIOD, *(name for name in sorted(sampled.columns) if name not in (KEY, PERIOD, AMOUNTS))]
    return Sample(sampled.sort(order).rechunk(), rate)


def variance(values: np.ndarray, weight: np.ndarray) -> float:
    return float(np.average((values - np.average(values, weights=weight)) ** 2, weights=weight))
