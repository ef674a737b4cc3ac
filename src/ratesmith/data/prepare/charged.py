"""Tell whether `premium.charged` is a rate, as it must be, or each row's whole premium.

A whole premium is in proportion to its row's exposure, and a rate is not. So the slope of its log on the log
of exposure is near 1 for the one, and near 0 for the other.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config import Config
from ratesmith.data.book.rows import CHARGED, EXPOSURE, Sums
from ratesmith.data.prepare.working_columns import WANTED

STEEPEST_RATE = 0.7  # a judgement. A premium's slope is under 1 where short terms or small risks pay more
LEAST_SPREAD = 0.02  # of log exposure. Terms that differ only by a leap day say nothing


def tally_charged(marked: pl.DataFrame) -> Sums:
    """The sums of squares and products of 1, log exposure and log `charged`, before terms are cut."""
    if CHARGED not in marked.columns:
        return {}
    rows = marked.select(EXPOSURE, CHARGED, wanted=WANTED).filter("wanted")
    rows = rows.filter(pl.col(EXPOSURE) > 0, pl.col(CHARGED) > 0)
    columns = np.c_[np.ones(rows.height), np.log(rows.select(EXPOSURE, CHARGED).to_numpy())]
    return {CHARGED: columns.T @ columns}


def describe_whole_premiums(totals: Sums, config: Config) -> list[str]:
    """The fault and its remedy, if `charged` grows with exposure as no rate does."""
    sums = totals.get(CHARGED)
    if sums is None or not config.premium or (count := sums[0, 0]) < 3:
        return []
    means = sums[0, 1:] / count
    (of_exposure, shared), (_, of_charged) = sums[1:, 1:] / count - np.outer(means, means)
    if of_exposure < LEAST_SPREAD**2:
        return []
    slope = shared / of_exposure
    error = np.sqrt(max(of_charged / of_exposure - slope**2, 0) / (count - 2))
    if slope - Z * error <= STEEPEST_RATE:
        return []
    name, roles = config.premium.charged, config.columns
    remedy = f"Derive the rate as {{from: {name}, per: {roles.exposure_column or 'years'}}}"
    if not roles.exposure_column:
        remedy += f", and years as {{years_between: [{roles.start_date}, {roles.end_date}]}}"
    return [
        f"premium.charged must be for one unit of exposure, but {name} is {2**slope:.1f} times as much on a "
        f"row with twice the exposure, as a whole premium is. {remedy}. Then name that rate."
    ]
