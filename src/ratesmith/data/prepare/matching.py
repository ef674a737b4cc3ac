"""Join the claims table to the policy rows, and account for the claims that find no row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import (
    AMOUNTS,
    CLAIMS,
    EXPOSURE,
    HISTORY,
    INCURRED,
    PERIOD,
    UNVALUED,
    Sums,
    of_peril,
)
from ratesmith.data.prepare import contract, reconcile, terms
from ratesmith.data.prepare.loss_dates import tally_dates
from ratesmith.data.prepare.period_labels import is_outside
from ratesmith.data.prepare.policies import PolicyTable
from ratesmith.data.prepare.reconcile import measure_claims
from ratesmith.data.prepare.slips import UNCOUNTED
from ratesmith.data.prepare.working_columns import (
    AMOUNT,
    BETWEEN_KEYS,
    CLAIMED,
    END,
    INDEX,
    JOIN,
    LOSS_DATE,
    OUTCOME,
    PERIL,
    PLACE,
    START,
    WANTED,
    loosely,
)
from ratesmith.model_id import UNNAMED

MISCOUNTED = "_miscounted"  # Boolean: whether a policy's own count differs from its number of claims
NO_STRAYS = pl.DataFrame(schema={"key": pl.String, "near": pl.String})
STRAYS_SHOWN = 3  # enough to show a pattern


def _place_by_key(rows: pl.DataFrame, claims: pl.DataFrame, on: Sequence[str]) -> pl.DataFrame:
    """The claims, each with the INDEX of one row that has its keys: a modelled row, if there is one."""
    claimed = rows.select(INDEX, *on, PLACE, OUTCOME, EXPOSURE).join(claims, on=on, how="semi")
    first = claimed.sort(~WANTED, PLACE, OUTCOME, EXPOSURE).unique(on, keep="first")
    return claims.join(first.select(INDEX, *on), on=on, how="left", maintain_order="left")


def _holding_term(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.Series:
    """For claims in order of loss date, the INDEX of a term that holds it. `rows` are in order of START.

    That is the last term to start by then, or if it has ended, the earlier one that runs the longest.
    """
    reach = pl.col(END).cum_max().over(JOIN)
    longest = pl.when(pl.col(END) == reach).then(INDEX).forward_fill().over(JOIN)
    rows = rows.select(INDEX, JOIN, START, END, _reach=reach, _longest=longest)
    found = claims.select(JOIN, LOSS_DATE).join_asof(
        rows, left_on=LOSS_DATE, right_on=START, by=JOIN, check_sortedness=False
    )
    loss = pl.col(LOSS_DATE)
    held = pl.when(loss <= pl.col(END)).then(INDEX).when(loss <= pl.col("_reach")).then("_longest")
    return found.select(held).to_series()


def _place_by_term(rows: pl.DataFrame, claims: pl.DataFrame, factors: Sequence[str]) -> pl.DataFrame:
    """The claims, each with the INDEX of the row whose term holds its loss date: a modelled row by choice."""
    claims = claims.sort(LOSS_DATE)
    rows = rows.join(claims, on=JOIN, how="semi").drop_nulls([START, END])
    rows = rows.sort(START, END, PLACE, OUTCOME, EXPOSURE, *factors)  # so that ties fall the same way
    found = [_holding_term(rows.filter(among), claims) for among in (WANTED, ~WANTED)]
    return claims.with_columns(pl.coalesce(found).alias(INDEX))


def _place(rows: pl.DataFrame, claims: pl.DataFrame, table: PolicyTable) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows, now faulty where a claim could not tell them apart, and the claims with their INDEX."""
    config = table.config
    if config.data.claims.loss_date and config.columns.has_terms:
        return rows, _place_by_term(rows, claims, list(config.factors))
    on = [JOIN, PERIOD] if config.data.claims.loss_date else [JOIN]
    if table.claims and rows[JOIN].n_unique() < rows.height:
        repeats = WANTED & pl.col(JOIN).is_not_null() & (WANTED.sum().over(on) > 1)
        keys = " + ".join(table.claims.keys)
        rows = contract.with_fault(rows, repeats, keys, contract.REPEATED, pl.col(JOIN))
    return rows, _place_by_key(rows, claims, on)


def _unplaced(rows: pl.DataFrame, claims: pl.DataFrame, config: Config) -> pl.DataFrame:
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


def _stray_keys(rows: pl.DataFrame, lost: pl.DataFrame) -> pl.DataFrame:
    """Examples of the keys that no policy has, each beside a policy's key that is nearly the same."""

    def keys(table: pl.DataFrame, name: str) -> pl.DataFrame:
        readable = pl.col(JOIN).str.replace_all(BETWEEN_KEYS, " ", literal=True)
        return table.select(readable.alias(name), loose=loosely(pl.col(JOIN))).drop_nulls()

    strays = keys(lost.filter(pl.col(OUTCOME) == reconcile.NO_POLICY), "key").unique()
    if strays.is_empty():
        return NO_STRAYS
    return first_strays(strays.join(keys(rows, "near").unique(), on="loose", how="left").drop("loose"))


def masked(strays: pl.DataFrame) -> pl.DataFrame:
    """The form of each key, which shows a slip but names no policy: `ab-0170` becomes `aa-0###`."""
    form = pl.all().str.replace_all(r"\p{Lu}", "A").str.replace_all(r"[\p{L}--A]", "a")
    leading = form.str.extract(r"^([\D0]*)")
    rest = form.str.slice(leading.str.len_chars()).str.replace_all(r"\d", "#")
    return strays.select(leading + rest).unique(maintain_order=True)


def describe_strays(strays: pl.DataFrame) -> str:
    """A sentence or two for a message, or nothing if there are no strays."""
    shown = [f"{key!r}" + (f" (a policy has {near!r})" if near else "") for key, near in strays.rows()]
    remedy = " To ignore leading zeros, case and punctuation, set data.claims.match: loose."
    return f" For example: {', '.join(shown)}.{remedy if strays['near'].count() > 0 else ''}" if shown else ""


def _lists_by_row(placed: pl.DataFrame, height: int) -> pl.DataFrame:
    """For each of `height` policy rows, a list of each other column's values in the rows with its INDEX.

    They are sorted, so that neither a list nor its sum depends on the order in which the join met them.
    """
    by_row = placed.drop_nulls(INDEX).sort(placed.columns).group_by(INDEX, maintain_order=True).all()
    lists = by_row.drop(INDEX)
    # Rows with no claim share one row of empty lists, which is first.
    empty = pl.DataFrame({name: [[]] for name in lists.columns}, lists.schema)
    which = pl.zeros(height, pl.Int64, eager=True).scatter(by_row[INDEX], range(1, lists.height + 1))
    return pl.concat([empty, lists], rechunk=True)[which]


def _count_by_row(claims: pl.DataFrame, height: int) -> pl.Series:
    return pl.Series(np.bincount(claims[INDEX].drop_nulls().to_numpy(), minlength=height), dtype=pl.Float64)


def _claims_by_row(claims: pl.DataFrame, height: int) -> dict[str, pl.Series]:
    """For each of `height` policy rows: its claims' amounts, sum and number, and how many are unvalued."""
    amounts = _lists_by_row(claims.select(INDEX, AMOUNT), height)[AMOUNT]
    unvalued = _count_by_row(claims.filter(pl.col(UNVALUED) > 0), height)
    count = _count_by_row(claims, height)
    return {AMOUNTS: amounts, INCURRED: amounts.list.sum(), CLAIMS: count, UNVALUED: unvalued}


def _with_claims(rows: pl.DataFrame, claims: pl.DataFrame, table: PolicyTable) -> pl.DataFrame:
    """`rows`, with the placed `claims` of each: all together, or peril by peril."""
    if not table.config.perils:
        own = _claims_by_row(claims, rows.height)
        if not table.counts_claim_rows:
            del own[CLAIMS]
        return rows.with_columns(**own)
    for name in (name for name, peril in table.config.perils.items() if peril.claims):
        own = _claims_by_row(claims.filter(pl.col(PERIL) == name), rows.height)
        rows = rows.with_columns(
            *(values.alias(of_peril(column, name)) for column, values in own.items()),
            *(pl.col(total) + own[total] for total in (CLAIMS, INCURRED)),
        )
    return rows


def _with_history(rows: pl.DataFrame, moves: pl.DataFrame, config: Config) -> pl.DataFrame:
    """`rows`, whose terms are cut, with the placed `moves` of each peril that keeps a history."""
    moves = terms.place_on_pieces(rows, moves) if config.columns.has_terms else moves
    for name in filter(config.keeps_history, config.peril_names):
        own = moves.filter(pl.col(PERIL).fill_null(UNNAMED) == name).select(INDEX, *HISTORY)
        lists = _lists_by_row(own, rows.height)
        rows = rows.with_columns(column.alias(of_peril(column.name, name)) for column in lists)
    return rows


def join_claims(
    rows: pl.DataFrame, claims: pl.DataFrame, moves: pl.DataFrame | None, table: PolicyTable
) -> tuple[pl.DataFrame, Sums, pl.DataFrame]:
    """Cut the terms, and give each row its whole `claims` and any `moves` in them.

    Also returns what that adds to the reconciliation, and examples of keys that no policy has.
    """
    config, rows = table.config, rows.with_row_index(INDEX)
    moves = None if moves is None else _place(rows, moves, table)[1]
    rows, claims = _place(rows, claims, table)
    lost = _unplaced(rows, claims, config)
    totals = {str(step): -measure_claims(part) for (step,), part in lost.group_by(OUTCOME)}
    totals["matched"] = measure_claims(claims.drop_nulls(INDEX))
    if not config.perils:  # with perils, the policy rows hold only the claims that the claims table lacks
        unused = rows[CLAIMS].sum() if table.counts_claim_rows else totals["matched"][2]
        totals[reconcile.IN_BOTH] = -np.array([0, 0, unused, rows[INCURRED].sum()], float)
    found = _count_by_row(claims, rows.height)
    rows = rows.with_columns((pl.col(CLAIMS) != found).alias(MISCOUNTED))
    if not (config.perils or table.counts_claim_rows):
        totals[UNCOUNTED] = np.array((found - rows[CLAIMS]).fill_nan(0).clip(0).sum(), float)
    if config.columns.has_terms:
        undated = pl.lit(False) if config.data.claims.loss_date else pl.lit(found > 0)
        if config.perils or not table.counts_claim_rows:  # the policy rows' own claims have no date either
            undated |= CLAIMED
        rows, cutting = terms.cut_terms(rows, undated, config)
        claims, totals = terms.place_on_pieces(rows, claims), totals | cutting
    totals |= tally_dates(rows, claims, config)
    if moves is not None:
        rows = _with_history(rows, moves, config)
    return _with_claims(rows, claims, table), totals, _stray_keys(rows, lost)
