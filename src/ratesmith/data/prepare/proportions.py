"""Tell what an amount is for, from whether it is in proportion to time.

A whole premium is in proportion to its row's exposure, and a rate is not. An earned exposure is in proportion
to the share of its term that has gone by, and a written one is not. So the slope of the one's log on the
other's is near 1 or near 0.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config import Config
from ratesmith.data.book.rows import CHARGED, EXPOSURE, Book, Sums
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.data.prepare.terms import DAYS, end_where_earned, read_terms
from ratesmith.data.prepare.working_columns import END, START, WANTED

STEEPEST_RATE = 0.7  # a judgement. A premium's slope is under 1 where short terms or small risks pay more
LEAST_SPREAD = 0.02  # of log exposure. Terms that differ only by a leap day say nothing
_LEAST_RUNNING, _BEYOND_NOISE = 10, 3  # terms, and standard errors, to show that exposure is earned


def _squares(pairs: pl.DataFrame) -> np.ndarray:
    """The sums of squares and products of 1 and the logs of two columns."""
    columns = np.c_[np.ones(pairs.height), np.log(pairs.to_numpy())]
    return columns.T @ columns


def _slope(squares: np.ndarray) -> tuple[float, float, float]:
    """The slope of the second log on the first, its standard error, and the first's standard deviation."""
    count = squares[0, 0]
    (of_first, shared), (_, of_second) = squares[1:, 1:] - np.outer(squares[0, 1:], squares[0, 1:]) / count
    of_first = max(of_first, 1e-9)
    slope = shared / of_first
    error = np.sqrt(max(of_second - slope * shared, 0) / (count - 2) / of_first)
    return slope, error, np.sqrt(of_first / count)


def _tally_running(rows: pl.DataFrame, config: Config) -> Sums:
    """`_squares` of the share gone by and the daily exposure, of the terms that run past `earned_to`."""
    day, typed = config.data.earned_to, TypedColumns(rows, config.derived, config.data)
    assert day
    exposure = typed.number(str(config.columns.exposure_column)).alias(EXPOSURE)
    terms = end_where_earned(read_terms(typed, config).with_columns(exposure), day, None)
    running = terms.filter(pl.col(START) <= day, pl.col(END) > day, pl.col(EXPOSURE) > 0)
    gone_by = ((day - pl.col(START)).dt.total_days() + 1) / DAYS
    return {EXPOSURE: _squares(running.select(gone_by, pl.col(EXPOSURE) / DAYS))}


def is_earned(policies: Book, config: Config) -> bool:
    """Whether the source's running terms show that their exposure is only that up to `data.earned_to`."""
    squares = policies.total(partial(_tally_running, config=config)).get(EXPOSURE)
    if squares is None or squares[0, 0] < _LEAST_RUNNING:
        return False
    slope, error, _ = _slope(squares)
    return slope > max(0.5, _BEYOND_NOISE * error)


def tally_charged(marked: pl.DataFrame) -> Sums:
    """`_squares` of the exposure and `premium.charged`, before terms are cut."""
    if CHARGED not in marked.columns:
        return {}
    rows = marked.select(EXPOSURE, CHARGED, wanted=WANTED).filter("wanted").drop("wanted")
    return {CHARGED: _squares(rows.filter(pl.col(EXPOSURE) > 0, pl.col(CHARGED) > 0))}


def describe_whole_premiums(totals: Sums, config: Config) -> list[str]:
    """The fault and its remedy, if `charged` grows with exposure as no rate does."""
    squares = totals.get(CHARGED)
    if squares is None or not config.premium or squares[0, 0] < 3:
        return []
    slope, error, spread = _slope(squares)
    if spread < LEAST_SPREAD or slope - Z * error <= STEEPEST_RATE:
        return []
    name, roles = config.premium.charged, config.columns
    remedy = f"Derive the rate as {{from: {name}, per: {roles.exposure_column or 'years'}}}"
    if not roles.exposure_column:
        remedy += f", and years as {{years_between: [{roles.start_date}, {roles.end_date}]}}"
    return [
        f"premium.charged must be for one unit of exposure, but {name} is {2**slope:.1f} times as much on a "
        f"row with twice the exposure, as a whole premium is. {remedy}. Then name that rate."
    ]
