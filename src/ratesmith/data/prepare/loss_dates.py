"""When the losses fell: find cover that has none, and days that have far too many."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Period, grain_of, span
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Sums
from ratesmith.data.prepare.terms import DAYS
from ratesmith.data.prepare.working_columns import AMOUNT, END, INDEX, LOSS_DATE, PERIL, SOUND, START
from ratesmith.model_id import UNNAMED

# If a stretch of cover should have had this many claims, none is a 1 in 20,000 chance (e to the -10).
_IMPLAUSIBLY_FEW = 10
# These are judgements.
_IMPLAUSIBLE_GAP = 30  # the same, between losses: claims come in clusters, and there are many gaps to try
_BUNCHED, _BEYOND_NOISE = 5, 8  # a day's claims: times a usual day's, and standard deviations above them
_ONE_EVENT = 3  # days that may part two bunches of one event: the 72 hours of a reinsurance treaty
_MATERIAL_EVENT = 0.02  # of a peril's cost

_CALENDAR_START, _CALENDAR_DAYS = date(1950, 1, 1), 55_000  # to 2100; days beyond count as the nearer end
_COVER, _LOSSES, _BY_PERIOD = "cover by day", "losses by day", "cover and losses by period"
_LEAVE_OUT = "To leave a period out of the price, keep its claims and list it under projection.exclude."


def _day(number: int) -> date:
    return _CALENDAR_START + timedelta(int(number))


def _by_day(days: pl.Series, weights: np.ndarray | None = None) -> np.ndarray:
    numbers = (days - _CALENDAR_START).dt.total_days().clip(0, _CALENDAR_DAYS - 1)
    return np.bincount(numbers.to_numpy(), weights, _CALENDAR_DAYS).astype(float)


def tally_dates(rows: pl.DataFrame, claims: pl.DataFrame, config: Config) -> Sums:
    """The cover of the sound rows, and their placed `claims`: by day where dates allow, or by period."""
    kept, claims, totals = rows.select(SOUND).to_series(), claims.drop_nulls(INDEX), Sums()
    claims = claims.filter(kept[claims[INDEX]])
    if config.data.claims.loss_date:
        for (peril,), own in claims.drop_nulls(LOSS_DATE).group_by(pl.col(PERIL).fill_null(UNNAMED)):
            costs = own[AMOUNT].to_numpy()
            totals[_LOSSES, peril] = np.array([_by_day(own[LOSS_DATE]), _by_day(own[LOSS_DATE], costs)])
    if config.data.claims.loss_date and config.columns.has_terms:
        held = rows.filter(kept)
        daily = held.select(pl.col(EXPOSURE) / DAYS).to_series().to_numpy()
        totals[_COVER] = (_by_day(held[START], daily) - _by_day(held[END] + timedelta(1), daily)).cumsum()
    elif config.columns.has_periods:
        counts = pl.Series("losses", np.bincount(claims[INDEX].to_numpy(), minlength=rows.height))
        by_period = rows.select(PERIOD, EXPOSURE, counts).filter(kept).group_by(PERIOD).sum()
        totals |= {(_BY_PERIOD, period): np.array(sums, float) for period, *sums in by_period.rows()}
    return totals


def _tallied(totals: Sums, kind: str) -> dict:
    return {key[1]: sums for key, sums in totals.items() if isinstance(key, tuple) and key[0] == kind}


def _is_excluded(config: Config, first_month: int, months: int) -> bool:
    return all(config.projection_of(peril).excludes(first_month, months) for peril in config.peril_names)


def _gaps(cover: np.ndarray, losses: np.ndarray, per_year: float, shortest: int) -> Iterator[slice]:
    """Each stretch with no losses, where the same part of other years shows that many were due."""
    bounds = np.r_[-1, np.flatnonzero(losses), len(losses)]
    season = (np.arange(len(losses)) % per_year).astype(int)
    for at in np.flatnonzero(np.diff(bounds) > shortest):
        gap = slice(bounds[at] + 1, bounds[at + 1])
        alike = np.isin(season, season[gap][cover[gap] > 0])
        alike[gap] = False
        if cover[gap].sum() * losses[alike].sum() >= _IMPLAUSIBLE_GAP * cover[alike].sum() > 0:
            yield gap


def _silent_days(cover: np.ndarray, losses: np.ndarray, config: Config) -> dict[str, float]:
    months = (np.datetime64(_CALENDAR_START) + np.arange(_CALENDAR_DAYS)).astype("datetime64[M]").astype(int)
    excluded = [m for m in np.unique(months[cover > 0]).tolist() if _is_excluded(config, m + 12 * 1970, 1)]
    cover, (first, last) = cover * ~np.isin(months, excluded), np.flatnonzero(losses)[[0, -1]]
    start = "set data.periods.first to the first period that the claims table covers in full."
    end = "bring the claims up to date, or give their date as --as-at DATE."
    ends = {
        f"No loss is dated before {_day(first)}: {start}": cover[:first].sum(),
        f"No loss is dated after {_day(last)}: {end}": cover[last + 1 :].sum(),
    }
    least = _IMPLAUSIBLY_FEW * cover.sum() / losses.sum()
    found = {advice: years for advice, years in ends.items() if years >= least}
    between = slice(first, last + 1)  # a day counts once, so that a storm does not make calm seem strange
    for gap in _gaps(cover[between], losses[between].clip(0, 1), DAYS_IN_A_YEAR, _IMPLAUSIBLE_GAP):
        days = f"from {_day(first + gap.start)} to {_day(first + gap.stop - 1)}"
        found[f"No loss is dated {days}. {_LEAVE_OUT}"] = cover[between][gap].sum()
    return found


def _silent_periods(sums: dict[int, np.ndarray], config: Config) -> dict[str, float]:
    grain, ordinals = grain_of(config), range(min(sums), max(sums) + 1)
    cover, losses = np.array([sums.get(ordinal, (0.0, 0.0)) for ordinal in ordinals]).T
    cover = cover * [not _is_excluded(config, ordinal * grain.months, grain.months) for ordinal in ordinals]
    return {
        f"No claim is in {span([Period(grain, n) for n in ordinals[gap]])}. {_LEAVE_OUT}": cover[gap].sum()
        for gap in _gaps(cover, losses, grain.per_year, 1)
    }


def cover_without_losses(totals: Sums, config: Config) -> tuple[float, str]:
    """The exposure that has no losses, where that is beyond chance, and what to do.

    It is cover that is not earned yet, that the claims table does not go back to, or whose claims were
    dropped.
    """
    found, by_peril = {}, _tallied(totals, _LOSSES)
    if by_period := _tallied(totals, _BY_PERIOD):
        found = _silent_periods(by_period, config)
    elif _COVER in totals and by_peril:
        found = _silent_days(totals[_COVER], np.sum(list(by_peril.values()), axis=0)[0], config)
    return float(sum(found.values())), "".join(f" {advice}" for advice in found)


def _events(counts: np.ndarray, costs: np.ndarray) -> list[slice]:
    """Each run of days that has far more claims than is usual, and a material cost."""
    usual = np.median(counts[counts > 0])
    days = np.flatnonzero(counts > max(_BUNCHED * usual, usual + _BEYOND_NOISE * np.sqrt(usual)))
    runs = np.split(days, np.flatnonzero(np.diff(days) > _ONE_EVENT) + 1) if len(days) else []
    events = (slice(run[0], run[-1] + 1) for run in runs)
    return [event for event in events if costs[event].sum() > _MATERIAL_EVENT * costs.sum()]


def bunched_claims(totals: Sums) -> dict[str, tuple[np.ndarray, str]]:
    """By peril: the claims that bunch on a few days, as the reconciliation counts them, and what to do."""
    found = {}
    for peril, (counts, costs) in _tallied(totals, _LOSSES).items():
        if not (events := _events(counts, costs)):
            continue
        claims, cost = (sum(values[event].sum() for event in events) for values in (counts, costs))
        years, share = np.ptp(np.flatnonzero(counts)) / DAYS_IN_A_YEAR, cost / max(costs.sum() - cost, 1e-12)
        dates = listed([f"{_day(event.start)} to {_day(event.stop - 1)}" for event in events], 4)
        key = f"perils.{peril}.projection.catastrophes" if peril else "projection.catastrophes"
        found[peril] = (
            np.array([0, 0, claims, cost]),
            f" {claims:,.0f} were lost from {dates}. If that never recurs, the rest cost "
            f"{costs.sum() - cost:,.0f}. If it recurs every {years:.0f} years, as it has so far, they cost "
            f"{share:.0%} more. List them "
            f"under {key}.events, with a load of {share * years:.2g} over their return period in years.",
        )
    return found
