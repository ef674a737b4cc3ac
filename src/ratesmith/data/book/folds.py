"""Which rows train, which validate, and which are the test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.modelling import Validation
from ratesmith.data.book.periods import Grain, Periods, grain_of, periods_in, span
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, PERIOD
from ratesmith.data.book.sample import draws, in_periods, stands_for
from ratesmith.errors import DataError

NOT_OUT_OF_TIME = "not out of time"
PARTS = 5  # of a split by policy, as in the usual five-fold cross-validation
MIN_VALIDATION_CLAIMS = 20  # a judgement: with fewer, a fold's score is nearly all noise
# These two are judgements. One month has too few claims to score on, and each tuning fold costs a fit.
BOOK_PARTS = 8  # a fold of quarters or months scores up to one of these
MAX_SHORT_FOLDS = 4  # of quarters or months, to tune on
SLIVER = 0.25  # a judgement: with less of the last period's weight, a developed one is no test on its own
AMPLE_CLAIMS = 2000  # held-out claims beyond which more splits add cost and little precision


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to fit on, and rows to score. The periods are None where the split is by policy."""

    name: str
    train: pl.DataFrame
    test: pl.DataFrame
    train_periods: Periods | None = None

    @property
    def is_sparse(self) -> bool:
        """Whether either side has too few claims for a score to mean much."""
        return any(rows[CLAIMS].to_numpy().sum() < MIN_VALIDATION_CLAIMS for rows in (self.train, self.test))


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


def _periods_scored(periods: Periods) -> int:
    """How many periods one fold scores: an even part of a year, and no more than its share of the book."""
    per_year = periods[0].grain.per_year
    most = max(1, len(periods) // BOOK_PARTS)
    return max(count for count in range(1, most + 1) if per_year % count == 0)


def walk_forward(periods: Periods, settings: Validation) -> list[tuple[Periods, Periods]]:
    """Training periods, and the periods that each scores. The last entry is the final fit, which scores none.

    With 2020 to 2023 and a buffer of 1, 2020-2021 scores 2023, and the final fit is 2020-2022.
    """
    window, buffer = settings.train_periods or len(periods), settings.ibnr_buffer
    least = min(settings.min_train_periods, settings.train_periods or settings.min_train_periods)
    spare = len(periods) - least - buffer
    if spare < 1:
        lower = "lower validation.min_train_periods or validation.ibnr_buffer, " if len(periods) > 1 else ""
        raise DataError(
            f"The book has {len(periods)} period(s) ({span(periods)}), but {least} to train on, an IBNR "
            f"buffer of {buffer} and 1 to test on make {least + buffer + 1}.\n"
            f"Add periods, {lower}or shorten data.period_length if the data has dates. "
            "With no columns.period and no terms, the split is by policy (not out of time)."
        )
    step, last = min(_periods_scored(periods), spare), len(periods) - buffer
    ends = reversed(range(last, least - 1, -step))
    return [(periods[max(end - window, 0) : end], periods[end + buffer :][:step]) for end in ends]


def parts(rows: pl.DataFrame, seed: int, purpose: str) -> np.ndarray:
    """A number below PARTS for each row, drawn at random and the same for all of one policy's rows."""
    return (draws(rows, seed, purpose) * PARTS).astype(np.int32)


def policy_folds(rows: pl.DataFrame, seed: int) -> list[Fold]:
    """Folds that each hold out a fifth of the policies: as many as it takes to hold out AMPLE_CLAIMS."""
    part = parts(rows, seed, "tuning")
    count = min(PARTS, int(np.ceil(AMPLE_CLAIMS * PARTS / max(rows[CLAIMS].to_numpy().sum(), 1))))
    return [Fold(f"split {i + 1}", rows.filter(part != i), rows.filter(part == i)) for i in range(count)]


def _schedule(rows: pl.DataFrame, periods: Periods, config: Config) -> list[tuple[Periods, Periods]]:
    """`walk_forward`, except that a developed period which has barely begun goes with the one before it."""
    settings = config.validation
    has_spare = len(periods) > settings.min_train_periods + 1
    if config.develops() and not settings.ibnr_buffer and has_spare:
        before, newest = (rows.filter(pl.col(PERIOD) == p.ordinal)[EXPOSURE].sum() for p in periods[-2:])
        if float(newest) < SLIVER * float(before):
            *earlier, (train, test), (final, _) = walk_forward(periods[:-1], settings)
            return [*earlier, (train, test + periods[-1:]), (final + periods[-1:], ())]
    return walk_forward(periods, settings)


def make_folds(rows: pl.DataFrame, config: Config, *, is_peril: bool = False) -> Folds:
    periods = periods_in(rows, grain_of(config))
    # One period is no fault where terms are given only to place the claims, or for a cover that is new.
    may_be_one = config.columns.has_terms or (is_peril and not config.validation.ibnr_buffer)
    if not config.columns.has_periods or (may_be_one and len(periods) == 1):
        held_out = parts(rows, config.seed, "test") == 0
        test = Fold(NOT_OUT_OF_TIME, rows.filter(~held_out), rows.filter(held_out))
        return Folds(policy_folds(test.train, config.seed), test, rows, periods, [])
    *plan, (final, _) = _schedule(rows, periods, config)
    # A period that the buffer calls immature may be the test, but nothing is ever tuned on it.
    mature = [(train, scored) for train, scored in plan[:-1] if scored[-1] <= final[-1]]
    if grain_of(config) is not Grain.YEAR:
        mature = mature[-MAX_SHORT_FOLDS:]
    *earlier, test = (
        Fold(span(scored), in_periods(rows, train), in_periods(rows, scored), train)
        for train, scored in (*mature, plan[-1])
    )
    sparse = [fold for fold in earlier if fold.is_sparse]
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
