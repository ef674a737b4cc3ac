"""Which rows train, which validate, and which are the test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.periods import Period, Periods, grain_of, periods_in, span
from ratesmith.book.rows import CLAIMS
from ratesmith.book.sample import draws, in_periods, stands_for
from ratesmith.config import Config
from ratesmith.config.method import Validation
from ratesmith.errors import DataError

NOT_OUT_OF_TIME = "not out of time"
PARTS = 5  # of a split by policy, as in the usual five-fold cross-validation
MIN_VALIDATION_CLAIMS = 20  # a judgement: with fewer, a fold's score is nearly all noise
AMPLE_CLAIMS = 2000  # held-out claims beyond which more splits add cost and little precision


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to fit on, and rows to score. The periods are None where the split is by policy."""

    name: str
    train: pl.DataFrame
    test: pl.DataFrame
    train_periods: Periods | None = None


@dataclass(frozen=True, eq=False)
class Folds:
    """A run's folds. The `tuning` folds settle every choice, and the price is fitted to the `final` rows."""

    tuning: list[Fold]
    test: Fold
    final: pl.DataFrame
    final_periods: Periods
    skipped: list[Fold]

    @property
    def out_of_time(self) -> bool:
        return self.test.train_periods is not None


def walk_forward(periods: Periods, settings: Validation) -> list[tuple[Periods, Period | None]]:
    """Training periods and the period that each scores. The last entry is the final fit, which scores none.

    With 2020 to 2023 and a buffer of 1, 2020-2021 scores 2023, and the final fit is 2020-2022.
    """
    window, buffer = settings.train_periods or len(periods), settings.ibnr_buffer
    least = min(settings.min_train_periods, settings.train_periods or settings.min_train_periods)
    if len(periods) < least + buffer + 1:
        remedy = (
            "Add periods, lower validation.min_train_periods or validation.ibnr_buffer, or remove"
            if len(periods) > 1
            else "Add periods, or remove"
        )
        raise DataError(
            f"The book has {len(periods)} period(s) ({span(periods)}), but {least} to train on, an IBNR "
            f"buffer of {buffer} and 1 to test on make {least + buffer + 1}.\n"
            f"{remedy} columns.period to split by policy (not out of time)."
        )
    scored = [*periods, None]
    ends = range(least, len(periods) - buffer + 1)
    return [(periods[max(end - window, 0) : end], scored[end + buffer]) for end in ends]


def parts(rows: pl.DataFrame, seed: int, purpose: str) -> np.ndarray:
    """A number below PARTS for each row, drawn at random and the same for all of one policy's rows."""
    return (draws(rows, seed, purpose) * PARTS).astype(np.int32)


def policy_folds(rows: pl.DataFrame, seed: int) -> list[Fold]:
    """Folds that each hold out a fifth of the policies: as many as it takes to hold out AMPLE_CLAIMS."""
    part = parts(rows, seed, "tuning")
    count = min(PARTS, int(np.ceil(AMPLE_CLAIMS * PARTS / max(rows[CLAIMS].to_numpy().sum(), 1))))
    return [Fold(f"split {i + 1}", rows.filter(part != i), rows.filter(part == i)) for i in range(count)]


def make_folds(rows: pl.DataFrame, config: Config) -> Folds:
    periods = periods_in(rows, grain_of(config))
    if config.columns.period is None:
        held_out = parts(rows, config.seed, "test") == 0
        test = Fold(NOT_OUT_OF_TIME, rows.filter(~held_out), rows.filter(held_out))
        return Folds(policy_folds(test.train, config.seed), test, rows, periods, [])
    *plan, (final, _) = walk_forward(periods, config.validation)
    # A period that the buffer calls immature may be the test, but nothing is ever tuned on it.
    plan = [*(fold for fold in plan[:-1] if fold[1] and fold[1] <= final[-1]), plan[-1]]
    *earlier, test = (
        Fold(scored.label, in_periods(rows, train), in_periods(rows, (scored,)), train)
        for train, scored in plan
        if scored
    )
    sparse = [
        fold
        for fold in earlier
        if min(fold.train[CLAIMS].to_numpy().sum(), fold.test[CLAIMS].to_numpy().sum())
        < MIN_VALIDATION_CLAIMS
    ]
    tuning = [fold for fold in earlier if fold not in sparse] or policy_folds(test.train, config.seed)
    return Folds(tuning, test, in_periods(rows, final), final, sparse)


def folds_table(folds: Folds) -> pl.DataFrame:
    def describe(fold: Fold, role: str) -> dict[str, object]:
        return {
            "fold": fold.name,
            "role": role,
            "train_periods": span(fold.train_periods) if fold.train_periods else "by policy",
            "test_periods": "" if role == "final" else fold.name if fold.train_periods else "by policy",
            "train_rows": round(stands_for(fold.train).sum()),
            "test_rows": round(stands_for(fold.test).sum()),
        }

    final = Fold(
        "final", folds.final, folds.final.clear(), folds.final_periods if folds.out_of_time else None
    )
    roles = {"skipped": folds.skipped, "tuning": folds.tuning, "test": [folds.test], "final": [final]}
    return pl.DataFrame([describe(fold, role) for role, group in roles.items() for fold in group])
