"""Terms of cover: read their dates, cut them into periods, and find overlaps and gaps.

A term includes both its first and its last day.
"""

from __future__ import annotations

from datetime import date, timedelta

import numpy as np
import polars as pl

from ratesmith.book import contract, reconcile
from ratesmith.book.columns import TypedColumns
from ratesmith.book.contract import FAULTS
from ratesmith.book.marks import END, INDEX, JOIN, LOSS_DATE, OUTCOME, OUTCOMES, START, WANTED
from ratesmith.book.periods import first_day_of, grain_of, is_outside, ordinal_of
from ratesmith.book.rows import EXPOSURE, PERIOD, Totals
from ratesmith.book.values import only_where
from ratesmith.config import Config

DAYS_IN_A_YEAR = 365.25
EXPOSURE_ROUNDING = 0.01  # extracts often give exposure to two decimals
LONGEST_TERM_YEARS = 50  # a judgement: longer, and the end is a stand-in such as 9999-12-31
# If a stretch of cover should have had this many claims, none is a 1 in 20,000 chance (e to the -10).
_IMPLAUSIBLY_FEW = 10
_CALENDAR_START, _CALENDAR_DAYS = date(1950, 1, 1), 55_000  # to 2100; days beyond count as the nearer end
_COVER_BY_DAY, _LOSSES_BY_DAY = "cover by day", "losses by day"

DAYS = (pl.col(END) - pl.col(START)).dt.total_days() + 1
_SOUND = WANTED & pl.col(FAULTS).is_null()


def read_terms(typed: TypedColumns, config: Config) -> pl.DataFrame:
    """START and END, which are null if the book has no terms. What is wrong with them is noted in `typed`."""
    roles, earned_to = config.columns, config.data.earned_to
    if not (roles.start_date and roles.end_date):
        return pl.DataFrame(dict.fromkeys((START, END), typed.constant(None, pl.Date)))
    start, end = typed.required(roles.start_date, typed.date(roles.start_date)), typed.date(roles.end_date)
    endless = (end - start).dt.total_days() > LONGEST_TERM_YEARS * DAYS_IN_A_YEAR
    if earned_to and roles.exposure is None:
        still_running = endless.fill_null(True) & ~typed.spoiled(roles.end_date)
        end = (start - timedelta(1)).clip(lower_bound=earned_to).zip_with(still_running, end)
    else:
        typed.note(roles.end_date, contract.ENDLESS, endless)
    # A term that ends the day before it starts was cancelled from the outset, and has no days.
    backwards = (typed.required(roles.end_date, end) - start).dt.total_days() < -1
    typed.note(roles.end_date, contract.BEFORE_THE_START, backwards)
    return pl.DataFrame({START: start, END: only_where(end, ~backwards)})


def end_where_earned(rows: pl.DataFrame, earned_to: date) -> pl.DataFrame:
    """End a term at `earned_to` if its exposure is already that of the days so far, lest it be cut twice."""
    so_far = (earned_to - pl.col(START)).dt.total_days() + 1
    earned, written = ((pl.col(EXPOSURE).abs() - days / DAYS_IN_A_YEAR).abs() for days in (so_far, DAYS))
    already = so_far.is_between(1, DAYS) & (earned <= EXPOSURE_ROUNDING) & (earned < written)
    return rows.with_columns(pl.when(already).then(earned_to).otherwise(END).alias(END))


def refuse_undated_claims(rows: pl.DataFrame, claimed: pl.Expr, config: Config) -> pl.DataFrame:
    """Mark as faulty each `claimed` row that is to be cut, since its claims could be in either period."""
    grain, earned_to = grain_of(config), config.data.earned_to
    last = pl.col(END).clip(upper_bound=earned_to) if earned_to else pl.col(END)
    spans = _SOUND & claimed & (ordinal_of(pl.col(START), grain) < ordinal_of(last, grain))
    return contract.with_fault(
        rows, spans, str(config.columns.start_date), contract.UNDATED_CLAIMS, pl.col(START)
    )


def _split(rows: pl.DataFrame, pieces: pl.Expr, start: pl.Expr, end: pl.Expr) -> pl.DataFrame:
    """Cut each sound row into `pieces`, numbered from 0 in `_piece`, which `start` and `end` may read.

    Exposure is shared by days. The row's own count and cost stay on its first piece.
    """
    many = rows.with_columns(_pieces=pl.when(_SOUND).then(pieces).otherwise(1), _days=DAYS)
    many = many.with_columns(_piece=pl.int_ranges("_pieces")).explode("_piece")
    is_cut = pl.col("_pieces") > 1
    many = many.with_columns(
        pl.when(is_cut).then(pl.max_horizontal(START, start)).otherwise(START).alias(START),
        pl.when(is_cut).then(pl.min_horizontal(END, end)).otherwise(END).alias(END),
        OUTCOMES * (pl.col("_piece") == 0),
    )
    shared = pl.when(is_cut).then(pl.col(EXPOSURE) * DAYS / pl.col("_days")).otherwise(EXPOSURE)
    return many.with_columns(shared.alias(EXPOSURE)).select(rows.columns)


def _leave_out(rows: pl.DataFrame, where: pl.Expr, step: str) -> pl.DataFrame:
    return rows.with_columns(pl.coalesce(OUTCOME, pl.when(_SOUND & where).then(pl.lit(step))).alias(OUTCOME))


def cut_terms(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """Cut terms at `data.earned_to`, and at each period's end if there is no period column.

    The pieces keep the INDEX of their term. Those that are unearned or outside the periods are left out.
    """
    piece, grain = pl.col("_piece"), grain_of(config)
    if day := config.data.earned_to:
        runs_on = (pl.col(START) <= day) & (pl.col(END) > day)
        after, before = pl.when(piece == 1).then(day + timedelta(1)), pl.when(piece == 0).then(day)
        rows = _leave_out(_split(rows, 1 + runs_on, after, before), pl.col(START) > day, reconcile.UNEARNED)
    if not config.columns.cuts_terms:
        return rows
    first, last = (ordinal_of(pl.col(name), grain) for name in (START, END))
    closing = first_day_of(first + piece + 1, grain) - timedelta(1)
    rows = _split(rows, last - first + 1, first_day_of(first + piece, grain), closing)
    rows = rows.with_columns(first.alias(PERIOD))
    return _leave_out(rows, is_outside(pl.col(PERIOD), pl.col(PERIOD), config), reconcile.OUTSIDE_PERIODS)


def place_on_pieces(pieces: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """The claims that have a term, with INDEX changed to the position of the piece that holds the loss."""
    found = claims.join(pieces.select(INDEX, START, END).with_row_index("_piece"), on=INDEX)
    undated = pl.col(LOSS_DATE).is_null() & (pl.col("_piece") == pl.col("_piece").min().over(INDEX))
    held = found.filter(undated | pl.col(LOSS_DATE).is_between(pl.col(START), pl.col(END)))
    return held.with_columns(pl.col("_piece").alias(INDEX)).select(claims.columns)


def tally_overlaps(rows: pl.DataFrame) -> Totals:
    """The terms that overlap or follow a gap, with the exposure of the days covered twice or not at all."""
    terms = rows.filter(_SOUND, pl.col(JOIN).is_not_null()).select(JOIN, START, END, EXPOSURE)
    terms = terms.filter(pl.col(JOIN).is_duplicated()).sort(JOIN, START, END, EXPOSURE)
    terms = terms.with_columns(_reach=pl.col(END).cum_max().shift().over(JOIN)).drop_nulls("_reach")
    shared = (pl.min_horizontal(END, "_reach") - pl.col(START)).dt.total_days() + 1
    years = {
        reconcile.OVERLAPS: (shared * pl.col(EXPOSURE) / DAYS).filter(shared > 0),
        reconcile.GAPS: (-shared / DAYS_IN_A_YEAR).filter(shared < 0),
    }
    found = {step: terms.select(each).to_series() for step, each in years.items()}
    return {step: np.array([len(each), each.sum(), 0, 0], float) for step, each in found.items()}


def _by_day(days: pl.Series, weights: np.ndarray | None = None) -> np.ndarray:
    numbers = (days - _CALENDAR_START).dt.total_days().clip(0, _CALENDAR_DAYS - 1)
    return np.bincount(numbers.to_numpy(), weights, _CALENDAR_DAYS).astype(float)


def tally_days(kept: pl.DataFrame, losses: pl.Series) -> Totals:
    """The exposure and the number of losses on each day of the calendar."""
    daily = kept.select(pl.col(EXPOSURE) / DAYS).to_series().to_numpy()
    changes = _by_day(kept[START], daily) - _by_day(kept[END] + timedelta(1), daily)
    return {_COVER_BY_DAY: changes.cumsum(), _LOSSES_BY_DAY: _by_day(losses)}


def cover_without_losses(totals: Totals) -> tuple[float, str]:
    """The exposure before the first loss or after the last, where that is beyond chance, and what to do.

    It is cover that has not been earned yet, or that the claims table does not go back to.
    """
    if _LOSSES_BY_DAY not in totals or not totals[_LOSSES_BY_DAY].any():
        return 0.0, ""
    cover, losses = totals[_COVER_BY_DAY], totals[_LOSSES_BY_DAY]
    first, last = (int(day) for day in np.flatnonzero(losses)[[0, -1]])
    frequency = losses.sum() / cover.sum()
    stretches = {
        f"No loss is dated before {_CALENDAR_START + timedelta(first)}: set data.periods.first to the "
        "first period that the claims table covers in full.": cover[:first].sum(),
        f"No loss is dated after {_CALENDAR_START + timedelta(last)}: set data.earned_to to the date of "
        "the extract.": cover[last + 1 :].sum(),
    }
    empty = {advice: years for advice, years in stretches.items() if years * frequency >= _IMPLAUSIBLY_FEW}
    return float(sum(empty.values())), "".join(f" {advice}" for advice in empty)
