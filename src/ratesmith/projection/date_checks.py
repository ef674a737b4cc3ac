"""Checks that the cover, the claims and the dates of a projection belong together.

Development compares each period with earlier ones at the same age, and a trend needs each one's date. An
extract that is older than it is said to be, or cover that has not been earned, would lower the price unseen.
"""

from __future__ import annotations

from datetime import date

import numpy as np

from ratesmith.checks import Check, CheckResult, Note, Severity
from ratesmith.config import Config
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Periods
from ratesmith.data.book.rows import EXPOSURE, LOST_ON, MOVED_ON
from ratesmith.data.prepare.terms import EXPOSURE_ROUNDING
from ratesmith.projection.runoff import NEARLY_WHOLE, Runoff

# If a stretch of time should have had this many movements, none is a 1 in 20,000 chance (e to the -10).
IMPLAUSIBLY_FEW = 10
# These are judgements.
COMPARED_PERIODS = 3
UNEVEN_SEASONS = 0.1  # the share of the training periods that may be beyond, or short of, whole years
MOST_STRAY_LOSSES = 0.05  # the share that may fall outside their period's dates
FURTHEST_YEARS = 5.0  # that a trend is carried beyond the last period's losses

HISTORY_DATES = Check(
    "history_dates",
    "Are the claims as up to date as they were at that point in earlier periods?",
    Severity.GATE,
)
LOSS_DATES = Check("loss_dates", "Do the losses fall inside their periods?", Severity.GATE)
PART_PERIOD_EXPOSURE = Check(
    "part_period_exposure", "Has the newest period's exposure been earned?", Severity.GATE
)
PRICED_FOR = Check(
    "priced_for", "Is the date that is priced for still ahead, and within five years?", Severity.GATE
)


def _unmatched(one: np.ndarray, other: np.ndarray) -> int:
    """The movements in `one` that are newer than any in `other`. Both count them by months back."""
    return int(one[: np.argmax(other > 0)].sum())


def _history_dates(model: str, runoff: Runoff, config: Config) -> CheckResult:
    """The claims must be as up to date at the valuation as they were at the same point in earlier periods."""
    now = np.bincount(runoff.movements["months_back"].to_numpy(), minlength=2 * runoff.step)
    earlier = [now[months:] for months in range(runoff.step, len(now), runoff.step)[:COMPARED_PERIODS]]
    if config.data.claims.rows == "valuations":
        missed = max(_unmatched(earlier[0], now), _unmatched(now, earlier[0]))
    else:  # one storm makes one period busy
        missed = min(_unmatched(then, now) for then in earlier)
    message = "The claims are as up to date at the valuation as they were at that point in earlier periods."
    if missed >= IMPLAUSIBLY_FEW:
        message = (
            f"The claims are valued at {runoff.valued_at}, and their last {config.data.claims.as_at} is "
            f"{runoff.movements[MOVED_ON].max()!s}. At the same point in the {runoff.periods[0].grain} "
            "before, they were more or less up to date than that, so ages cannot be compared. Give "
            "the date of the extract as --as-at DATE. Valuations must fall at that point in every "
            "period: if they do not, give an earlier date or lengthen data.period_length."
        )
    return HISTORY_DATES.result(model, missed < IMPLAUSIBLY_FEW, missed, IMPLAUSIBLY_FEW, message)


def _loss_dates(model: str, runoff: Runoff) -> CheckResult:
    """With no terms, a period is taken to be the time in which its losses happened."""
    moves = runoff.movements.drop_nulls(LOST_ON)
    first, last = np.array([days[[0, -1]] for days, _ in runoff.daily])[moves["origin"].to_numpy()].T
    lost = moves[LOST_ON].to_physical().to_numpy()
    share = float(((lost < first) | (lost > last)).sum() / max(len(lost), 1))
    message = f"{share:.1%} of the claims' movements are for a loss outside the dates of their period."
    if share > MOST_STRAY_LOSSES:
        message += (
            " If the periods do not start with the calendar's, set projection.period_offset. If they are "
            "underwriting periods, set columns.start_date and columns.end_date."
        )
    return LOSS_DATES.result(model, share <= MOST_STRAY_LOSSES, share, MOST_STRAY_LOSSES, message)


def _earned(model: str, runoff: Runoff, part: float) -> CheckResult:
    """With no terms, nothing can cut the exposure of a period of which only `part` has gone by."""
    exposure, rows = (runoff.sums[name].to_numpy()[-2:] for name in (EXPOSURE, "n_rows"))
    ratio = float(exposure[1] / exposure[0])
    before, now = exposure / rows * 12 / runoff.step  # a row's exposure, in periods
    is_earned = min(ratio, now / before) <= (1 + part) / 2
    if before <= 1 + EXPOSURE_ROUNDING:  # the rows are policies, and none can earn more than has gone by
        is_earned &= now <= part + (1 - NEARLY_WHOLE)
    message = (
        f"{part:.0%} of {runoff.periods[-1].label} had gone by on {runoff.valued_at}. It has {ratio:.0%} of "
        f"the exposure of the period before, and {exposure[1] / rows[1]:.3g} on its average row."
    )
    if not is_earned:
        message += (
            " So its exposure seems not to have been earned. Give what had been, or set columns.start_date "
            "and columns.end_date, or leave the period out with data.periods.last."
        )
    return PART_PERIOD_EXPOSURE.result(model, is_earned, ratio, None, message)


def _priced_for(model: str, runoff: Runoff, to: date) -> CheckResult:
    """A date that has passed stops the run. One that is far ahead is only flagged."""
    ahead = (to - runoff.loss_dates[-1]).days / DAYS_IN_A_YEAR
    if to < runoff.valued_at:
        message = (
            f"The price would be for losses on {to}, which is before the valuation on {runoff.valued_at}. "
            "Remove projection.to, so that the price looks a year ahead, or set projection.months_ahead."
        )
        return PRICED_FOR.result(model, False, ahead, FURTHEST_YEARS, message)
    message = f"The price is for losses on {to}, {ahead:.1f} years after those of {runoff.periods[-1].label}."
    message += "" if ahead <= FURTHEST_YEARS else " Check projection.to, or projection.months_ahead."
    return PRICED_FOR.result(model, ahead <= FURTHEST_YEARS, ahead, FURTHEST_YEARS, message, Severity.FLAG)


def timing_checks(model: str, runoff: Runoff, config: Config) -> list[CheckResult]:
    to, has_history = config.projection.priced_for, runoff.claimed.height > 0
    gates = [_priced_for(model, runoff, to)] if to else []
    if has_history:
        gates.append(_history_dates(model, runoff, config))
    if not config.columns.has_terms:
        if has_history and config.data.claims.loss_date:
            gates.append(_loss_dates(model, runoff))
        if (part := runoff.shares_on_cover[-1]) < NEARLY_WHOLE and len(runoff.periods) > 1:
            gates.append(_earned(model, runoff, part))
    return gates


def seasons_note(model: str, runoff: Runoff, training: Periods) -> list[Note]:
    """A note, if the seasons are not evenly in the price."""
    at = [runoff.periods.index(period) for period in training]
    years = float(runoff.shares_on_cover[at].clip(max=1).sum() / training[0].grain.per_year)
    is_even = abs(years - round(years)) <= UNEVEN_SEASONS * years
    message = (
        f"The training periods cover {years:.1f} years. Some seasons count once more than others, which "
        "matters if claims are seasonal."
    )
    return [] if is_even else [Note(model, "part_year", message, years)]
