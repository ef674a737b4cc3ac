"""Slips that leave every row valid and the price wrong: stray periods, exposure that is not in years, copies.

Each batch is tallied on its own. The tallies of the whole book then become notes of the reconciliation.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.periods import Period, grain_of
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Sums
from ratesmith.data.prepare import reconcile
from ratesmith.data.prepare.contract import TOTALS_ROWS
from ratesmith.data.prepare.working_columns import AMOUNT, AS_AT, JOIN, LOSS_DATE, OUTCOME, PLACE, WANTED
from ratesmith.errors import DataError

# These are judgements.
MAX_YEARS, MAX_PERIODS = 100, 360
FEW_NEWEST, FEW_OLDEST = 0.05, 0.01  # of a usual period's rows
LEAD_IN = 2  # years before the rest of the book, in which a few rows are no slip
# By what it is, and what to divide it by: the range in which a whole term's exposure lies.
WHOLE_TERMS = {("months", 12): (11.8, 12.2), ("weeks", 52.18): (51.5, 53.2), ("days", 365.25): (355, 367)}
SHORT_TERMS = {("months", 12): (5.9, 6.1), ("days", 365.25): (178, 185)}
MANY_AT_THE_TOP, MOST_AT_ONE = 0.02, 0.4  # of the rows
_FEWEST = 20  # rows, that can show a pattern

_ROWS, _UNITS, _COPIES, _AMOUNTS = "rows by period", "rows by exposure", "sets of copies", "rows by amount"
UNCOUNTED = "claims beyond their policies' own counts"
_TERMS = [*WHOLE_TERMS.items(), *SHORT_TERMS.items()]
_BUCKET_BITS = 12
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def tally_rows(marked: pl.DataFrame, settled: pl.DataFrame) -> Sums:
    """From a batch's rows as they were read, and as they are modelled."""
    exposure = marked.select(OUTCOME, EXPOSURE).filter(WANTED)[EXPOSURE]
    counts = [
        (exposure.is_between(*ends).sum(), (exposure > ends[1]).sum(), len(exposure)) for _, ends in _TERMS
    ]
    kept = settled.select(OUTCOME, PERIOD).filter(WANTED)
    by_period = {(_ROWS, period): np.array(rows) for period, rows in kept[PERIOD].value_counts().rows()}
    return {_UNITS: np.array(counts, float), **by_period}


def tally_copies(settled: pl.DataFrame) -> Sums:
    """The standing rows of the claims table that repeat another, and what shows whether by chance."""
    rows = settled.filter(WANTED).drop(PLACE, TOTALS_ROWS)
    sets = rows.group_by(pl.struct(pl.all()).hash().alias("_set")).agg(
        pl.first(AMOUNT),
        is_dated=pl.any_horizontal(pl.col(AS_AT, LOSS_DATE).is_not_null()).first(),
        size=pl.len(),
    )
    size, amount = sets["size"].to_numpy(), sets[AMOUNT].to_numpy()
    copies, has_cost = size - 1.0, amount != 0
    claims = rows.filter(pl.col(AMOUNT) != 0).group_by(JOIN).len()["len"].to_numpy().astype(float)
    counts = len(size), (size == 1).sum(), sets["is_dated"].sum(), claims @ (claims - 1) / 2, copies.sum()
    buckets = ((amount.view(np.uint64) * _MIXER) >> np.uint64(64 - _BUCKET_BITS)).astype(np.intp)
    by_amount = [np.bincount(buckets, x * has_cost, 2**_BUCKET_BITS) for x in (1.0, copies, copies * amount)]
    return {_COPIES: np.array(counts, float), _AMOUNTS: np.array(by_amount)}


def _copies(totals: Sums) -> np.ndarray:
    """The copies as a step of the reconciliation. With no dates, those due to chance are left out."""
    (sets, single, dated, pairs, repeats), (held, copies, costs) = totals[_COPIES], totals[_AMOUNTS]
    if sets >= _FEWEST and not single:  # however common equal amounts are, some rows would be alone
        return np.array([0, 0, repeats, costs.sum()])
    if dated or not copies.any():
        return np.array([0, 0, copies.sum(), costs.sum()])
    # A limit, a standard reserve or a fixed benefit is the amount of many claims, and shows nothing.
    is_rare = held <= held.mean() + 4 * np.sqrt(held.mean()) + 3
    held, found, cost = held * is_rare, copies @ is_rare, costs @ is_rare
    alike = max(held @ (held - 1) - held.sum() ** 2 / len(held), 0) / sets**2
    beyond = round(max(found - pairs * alike - 3 * np.sqrt(pairs * alike + 1), 0))
    # A total that was split evenly leaves equal claims, which the policies' own counts vouch for.
    beyond = min(beyond, float(totals.get(UNCOUNTED, beyond)))
    return np.array([0, 0, beyond, cost * beyond / max(found, 1)])


def _exposure_unit(totals: Sums, config: Config) -> tuple[float, str] | None:
    """The rows of whole terms, if they show that exposure is counted in part of a year; and the remedy."""
    if config.data.exposure_unit or not config.columns.exposure:
        return None
    for ((unit, per_year), ends), (at, above, rows) in zip(_TERMS, totals[_UNITS], strict=True):
        is_top = ends in WHOLE_TERMS.values() and at >= MANY_AT_THE_TOP * rows and above <= at / 10
        if at >= _FEWEST and (is_top or (at >= MOST_AT_ONE * rows and above < at)):
            name = config.columns.exposure
            return at, (
                f" It seems to be in {unit}, so a rate would be 1/{per_year:.0f} of a year's. Name a derived "
                f"column such as years: {{from: {name}, divide: {per_year:g}}}. If it is right, say what one "
                "unit is in data.exposure_unit."
            )
    return None


def _strays(totals: Sums, config: Config) -> tuple[float, str] | None:
    """The rows in periods that lie apart from the book, and the remedy. Raises DataError past the limit."""
    rows = {key[1]: int(n) for key, n in totals.items() if isinstance(key, tuple) and key[0] == _ROWS}
    if len(rows) < 2:
        return None
    grain, sizes = grain_of(config), np.sort(list(rows.values()))
    usual = sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]
    first = min(period for period, n in rows.items() if n >= FEW_OLDEST * usual)
    last = max(period for period, n in rows.items() if n >= FEW_NEWEST * usual)
    remedy = (
        f"Correct their dates, or set data.periods: {{first: {Period(grain, first).label}, last: "
        f"{Period(grain, last).label}}}."
    )
    if len(rows) > MAX_PERIODS or max(rows) - min(rows) >= MAX_YEARS * grain.per_year:
        raise DataError(
            f"The book runs from {Period(grain, min(rows)).label} to {Period(grain, max(rows)).label}, and "
            f"the limit is {MAX_YEARS} years and {MAX_PERIODS} periods. Look for rows in the first and last. "
            f"{remedy} Or lengthen data.period_length."
        )
    # Up to a known valuation, a period may have barely begun, or the book may be running off.
    while (config.projection.valued_at or config.data.earned_to) and last + 1 in rows:
        last += 1
    strays = sorted(period for period in rows if not first - LEAD_IN * grain.per_year <= period <= last)
    labels = listed([Period(grain, period).label for period in strays], 4)
    said = f" They are in {labels}, where a usual period has {usual:,}. {remedy}"
    return (sum(rows[period] for period in strays), said) if strays else None


def found_slips(totals: Sums, config: Config) -> tuple[Sums, Sums]:
    """The notes of the reconciliation for the whole book's `totals`, and what to add to their rules."""
    steps, details = {reconcile.COPIES: _copies(totals)} if _COPIES in totals else {}, {}
    slips = {reconcile.STRAY_PERIODS: _strays, reconcile.NOT_IN_YEARS: _exposure_unit}
    for step, find in slips.items():
        if found := find(totals, config):
            steps[step], details[step] = np.array([found[0], 0, 0, 0], float), found[1]
    return steps, details
