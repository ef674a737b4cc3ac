"""Place each claim on one policy row, and account for the claims that find none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import AMOUNTS, EXPOSURE, INCURRED, PERIOD, UNVALUED
from ratesmith.data.prepare import reconcile
from ratesmith.data.prepare.period_labels import is_outside
from ratesmith.data.prepare.working_columns import (
    AMOUNT,
    END,
    INDEX,
    JOIN,
    LOSS_DATE,
    OUTCOME,
    PLACE,
    START,
    WANTED,
    loosely,
    readable,
)

FOUND = "_found"  # Float64: the number of claims that fall on a policy row
NO_STRAYS = pl.DataFrame(schema={"key": pl.String, "near": pl.String})
STRAYS_SHOWN = 3  # enough to show a pattern


def place_by_key(rows: pl.DataFrame, claims: pl.DataFrame, on: Sequence[str]) -> pl.DataFrame:
    """The claims, each with the INDEX of one row that has its keys: a modelled row, if there is one."""
    claimed = rows.select(INDEX, *on, PLACE, OUTCOME, EXPOSURE).join(claims, on=on, how="semi")
    first = claimed.sort(~WANTED, PLACE, OUTCOME, EXPOSURE).unique(on, keep="first")
    return claims.join(first.select(INDEX, *on), on=on, how="left", maintain_order="left")


def _holding_term(terms: pl.DataFrame, claims: pl.DataFrame) -> pl.Series:
    """For claims in order of loss date, the INDEX of a term that holds it. `terms` are in order of START.

    That is the last term to start by then, or if it has ended, the earlier one that runs the longest.
    """
    reach = pl.col(END).cum_max().over(JOIN)
    longest = pl.when(pl.col(END) == reach).then(INDEX).forward_fill().over(JOIN)
    terms = terms.select(INDEX, JOIN, START, END, _reach=reach, _longest=longest)
    found = claims.select(JOIN, LOSS_DATE).join_asof(
        terms, left_on=LOSS_DATE, right_on=START, by=JOIN, check_sortedness=False
    )
    loss = pl.col(LOSS_DATE)
    held = pl.when(loss <= pl.col(END)).then(INDEX).when(loss <= pl.col("_reach")).then("_longest")
    return found.select(held).to_series()


def place_by_term(rows: pl.DataFrame, claims: pl.DataFrame, factors: Sequence[str]) -> pl.DataFrame:
    """The claims, each with the INDEX of the row whose term holds its loss date: a modelled row by choice."""
    claims = claims.sort(LOSS_DATE)
    terms = rows.join(claims, on=JOIN, how="semi").drop_nulls([START, END])
    terms = terms.sort(START, END, PLACE, OUTCOME, EXPOSURE, *factors)  # so that ties fall the same way
    found = [_holding_term(terms.filter(among), claims) for among in (WANTED, ~WANTED)]
    return claims.with_columns(pl.coalesce(found).alias(INDEX))


def unplaced(rows: pl.DataFrame, claims: pl.DataFrame, config: Config) -> pl.DataFrame:
    """The claims that have no INDEX, each with the step of the reconciliation that says why."""
    unwanted = is_outside(pl.col(PERIOD), pl.col(PERIOD), config)
    if config.data.earned_to:
        unwanted |= pl.col(LOSS_DATE) > config.data.earned_to
    step = (
        pl.when(unwanted)
        .then(pl.lit(reconcile.CLAIMS_OUTSIDE_PERIODS))
        .when(pl.col(JOIN).is_in(rows[JOIN].drop_nulls().implode()))
        .then(pl.lit(reconcile.NO_TERM))
        .otherwise(pl.lit(reconcile.NO_POLICY))
    )
    return claims.filter(pl.col(INDEX).is_null()).with_columns(step.alias(OUTCOME))


def first_strays(strays: pl.DataFrame) -> pl.DataFrame:
    """The few to show: those with a near match come first. It also accepts several batches' results."""
    ordered = strays.sort(pl.col("near").is_null(), "key", "near")
    return ordered.unique("key", keep="first", maintain_order=True).head(STRAYS_SHOWN)


def stray_keys(rows: pl.DataFrame, lost: pl.DataFrame) -> pl.DataFrame:
    """Examples of the keys that no policy has, each beside a policy's key that is nearly the same."""

    def keys(table: pl.DataFrame, name: str) -> pl.DataFrame:
        return table.select(readable(pl.col(JOIN)).alias(name), loose=loosely(pl.col(JOIN))).drop_nulls()

    strays = keys(lost.filter(pl.col(OUTCOME) == reconcile.NO_POLICY), "key").unique()
    if strays.is_empty():
        return NO_STRAYS
    return first_strays(strays.join(keys(rows, "near").unique(), on="loose", how="left").drop("loose"))


def describe_strays(strays: pl.DataFrame) -> str:
    """A sentence or two for a message, or nothing if there are no strays."""
    shown = [f"{key!r}" + (f" (a policy has {near!r})" if near else "") for key, near in strays.rows()]
    remedy = " To ignore leading zeros, case and punctuation, set data.claims.match: loose."
    return f" For example: {', '.join(shown)}.{remedy if strays['near'].count() > 0 else ''}" if shown else ""


def claims_by_row(claims: pl.DataFrame, height: int) -> pl.DataFrame:
    """For each of `height` policy rows: its claims' AMOUNTS, sum and number, and how many are UNVALUED.

    They are sorted, so that the sum does not depend on the order in which the join met them.
    """
    placed = claims.select(INDEX, AMOUNT).drop_nulls().sort(INDEX, AMOUNT)
    by_row = placed.group_by(INDEX, maintain_order=True).agg(AMOUNT)
    # Rows with no claim share one empty list, which is first.
    lists = pl.concat([pl.Series(AMOUNT, [[]], pl.List(pl.Float64)), by_row[AMOUNT]], rechunk=True)
    which = pl.zeros(height, pl.Int64, eager=True).scatter(by_row[INDEX], range(1, len(lists)))
    totals = {AMOUNTS: lists, INCURRED: lists.list.sum(), FOUND: lists.list.len().cast(pl.Float64)}
    unvalued = claims.filter(pl.col(UNVALUED) > 0)[INDEX].drop_nulls().to_numpy()
    return pl.DataFrame(totals)[which].with_columns(
        pl.Series(UNVALUED, np.bincount(unvalued, minlength=height), pl.Float64)
    )
