"""Terms of cover: read their dates, cut them into periods, and find overlaps and gaps.

A term includes both its first and its last day.
"""

from __future__ import annotations

from datetime import date, timedelta

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.periods import DAYS_IN_A_YEAR, first_day_of, grain_of, ordinal_of
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Sums
from ratesmith.data.prepare import contract, reconcile
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.data.prepare.period_labels import is_outside
from ratesmith.data.prepare.values import only_where
from ratesmith.data.prepare.working_columns import (
    END,
    INDEX,
    JOIN,
    LOSS_DATE,
    OUTCOMES,
    SOUND,
    START,
    leave_out,
)

EXPOSURE_ROUNDING = 0.01  # extracts often give exposure to two decimals
LONGEST_TERM_YEARS = 50  # a judgement: longer, and the end is a placeholder such as 9999-12-31

DAYS = (pl.col(END) - pl.col(START)).dt.total_days() + 1


def read_terms(typed: TypedColumns, config: Config) -> pl.DataFrame:
    """START and END, which are null if the book has no terms. What is wrong with them is noted in `typed`."""
    roles, earned_to = config.columns, config.data.earned_to
    if not (roles.start_date and roles.end_date):
        return pl.DataFrame(dict.fromkeys((START, END), typed.constant(None, pl.Date)))
    start, end = typed.required(roles.start_date, typed.date(roles.start_date)), typed.date(roles.end_date)
    if config.data.end_date_is == "next_start":
        end = end - timedelta(1)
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


def end_where_earned(rows: pl.DataFrame, earned_to: date, exposure_is: str | None) -> pl.DataFrame:
    """End a term at `earned_to` if its exposure is already that of the days so far, lest it be cut twice.

    Unless `exposure_is` says which, that can be seen only of an exposure in years.
    """
    so_far = (earned_to - pl.col(START)).dt.total_days() + 1
    earned, written = ((pl.col(EXPOSURE).abs() - days / DAYS_IN_A_YEAR).abs() for days in (so_far, DAYS))
    is_earned = (
        pl.lit(exposure_is == "earned") if exposure_is else (earned <= EXPOSURE_ROUNDING) & (earned < written)
    )
    return rows.with_columns(
        pl.when(so_far.is_between(1, DAYS) & is_earned).then(earned_to).otherwise(END).alias(END)
    )


def _tally_anniversaries(rows: pl.DataFrame) -> Sums:
    """The terms that end whole months after they start, and the day that each may have too many."""
    start, end = pl.col(START), pl.col(END)
    months = 12 * (end.dt.year() - start.dt.year()) + end.dt.month().cast(pl.Int32) - start.dt.month()
    count = rows.filter(SOUND, months > 0, start.dt.offset_by(pl.format("{}mo", months)) == end).height
    return {reconcile.ANNIVERSARIES: np.array([count, count / DAYS_IN_A_YEAR, 0, 0])}


def _refuse_undated_claims(rows: pl.DataFrame, claimed: pl.Expr, config: Config) -> pl.DataFrame:
    """Mark as faulty each `claimed` row that is to be cut, since its claims could be in either period."""
    grain, earned_to = grain_of(config), config.data.earned_to
    last = pl.col(END).clip(upper_bound=earned_to) if earned_to else pl.col(END)
    spans = SOUND & claimed & (ordinal_of(pl.col(START), grain) < ordinal_of(last, grain))
    return contract.with_fault(
        rows, spans, str(config.columns.start_date), contract.UNDATED_CLAIMS, pl.col(START)
    )


def _split(rows: pl.DataFrame, pieces: pl.Expr, start: pl.Expr, end: pl.Expr) -> pl.DataFrame:
    """Cut each sound row into `pieces`, numbered from 0 in `_piece`, which `start` and `end` may read.

    Exposure is shared by days. The row's own count and cost stay on its first piece.
    """
    many = rows.with_columns(_pieces=pl.when(SOUND).then(pieces).otherwise(1), _days=DAYS)
    many = many.with_columns(_piece=pl.int_ranges("_pieces")).explode("_piece")
    is_cut = pl.col("_pieces") > 1
    many = many.with_columns(
        pl.when(is_cut).then(pl.max_horizontal(START, start)).otherwise(START).alias(START),
        pl.when(is_cut).then(pl.min_horizontal(END, end)).otherwise(END).alias(END),
        OUTCOMES * (pl.col("_piece") == 0),
    )
    shared = pl.when(is_cut).then(pl.col(EXPOSURE) * DAYS / pl.col("_days")).otherwise(EXPOSURE)
    return many.with_columns(shared.alias(EXPOSURE)).select(rows.columns)


def _pieces(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """Cut terms at `data.earned_to`, and at each period's end if there is no period column.

    The pieces keep the INDEX of their term. Those that are unearned or outside the periods are left out.
    """
    piece, grain = pl.col("_piece"), grain_of(config)
    if day := config.data.earned_to:
        runs_on = (pl.col(START) <= day) & (pl.col(END) > day)
        after, before = pl.when(piece == 1).then(day + timedelta(1)), pl.when(piece == 0).then(day)
        rows = _split(rows, 1 + runs_on, after, before)
        rows = leave_out(rows, SOUND & (pl.col(START) > day), reconcile.UNEARNED)
    if not config.columns.cuts_terms:
        return rows
    first, last = (ordinal_of(pl.col(name), grain) for name in (START, END))
    closing = first_day_of(first + piece + 1, grain) - timedelta(1)
    rows = _split(rows, last - first + 1, first_day_of(first + piece, grain), closing)
    outside = SOUND & is_outside(pl.col(PERIOD), pl.col(PERIOD), config)
    return leave_out(rows.with_columns(first.alias(PERIOD)), outside, reconcile.OUTSIDE_PERIODS)


def cut_terms(rows: pl.DataFrame, undated: pl.Expr, config: Config) -> tuple[pl.DataFrame, Sums]:
    """The terms' pieces, and their steps of the reconciliation. `undated` rows have claims with no date."""
    if config.columns.cuts_terms:
        rows = _refuse_undated_claims(rows, undated, config)
    pieces = _pieces(rows, config)
    totals = {reconcile.CUT: np.array([pieces.height - rows.height, 0, 0, 0], float), **_tally_overlaps(rows)}
    if config.columns.exposure is None and config.data.end_date_is is None:
        totals |= _tally_anniversaries(rows)
    return pieces, totals


def place_on_pieces(pieces: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """The claims that have a term, with INDEX changed to the position of the piece that holds the loss."""
    found = claims.join(pieces.select(INDEX, START, END).with_row_index("_piece"), on=INDEX)
    undated = pl.col(LOSS_DATE).is_null() & (pl.col("_piece") == pl.col("_piece").min().over(INDEX))
    held = found.filter(undated | pl.col(LOSS_DATE).is_between(pl.col(START), pl.col(END)))
    return held.with_columns(pl.col("_piece").alias(INDEX)).select(claims.columns)


def _tally_overlaps(rows: pl.DataFrame) -> Sums:
    """The terms that overlap or follow a gap, with the exposure of the days covered twice or not at all."""
    terms = rows.filter(SOUND, pl.col(JOIN).is_not_null()).select(JOIN, START, END, EXPOSURE)
    terms = terms.filter(pl.col(JOIN).is_duplicated()).sort(JOIN, START, END, EXPOSURE)
    terms = terms.with_columns(_reach=pl.col(END).cum_max().shift().over(JOIN)).drop_nulls("_reach")
    shared = (pl.min_horizontal(END, "_reach") - pl.col(START)).dt.total_days() + 1
    years = {
        reconcile.OVERLAPS: (shared * pl.col(EXPOSURE) / DAYS).filter(shared > 0),
        reconcile.GAPS: (-shared / DAYS_IN_A_YEAR).filter(shared < 0),
    }
    found = {step: terms.select(each).to_series() for step, each in years.items()}
    return {step: np.array([len(each), each.sum(), 0, 0], float) for step, each in found.items()}
