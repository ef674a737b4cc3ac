"""Net each reversal, which is a row with negative exposure, against the row that it reverses."""

from __future__ import annotations

from datetime import timedelta

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, PERIOD
from ratesmith.data.prepare import contract, reconcile
from ratesmith.data.prepare.claims import MONEY_DECIMALS
from ratesmith.data.prepare.terms import DAYS, EXPOSURE_ROUNDING
from ratesmith.data.prepare.working_columns import (
    END,
    FAULTS,
    INDEX,
    JOIN,
    OUTCOME,
    OUTCOMES,
    PLACE,
    POLICY,
    REVERSAL,
    START,
    WANTED,
)

_INTO = "_into"  # the INDEX of the row that takes this one's exposure, claims and cost
_EXPOSURE_DECIMALS = 9  # kept in a sum, so that 0.3 - 0.1 - 0.2 is 0
_EXPOSURES = pl.col(rf"^{EXPOSURE}(_of_.+)?$")  # the row's, and each peril's
_NET = [_EXPOSURES.sum().round(_EXPOSURE_DECIMALS), OUTCOMES.sum().round(MONEY_DECIMALS)]


def _netted(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows that take in others, or stand alone, with the net amounts."""
    return rows.with_columns(net.over(_INTO) for net in _NET).filter(pl.col(INDEX) == pl.col(_INTO))


def _redirect(rows: pl.DataFrame, moves: pl.DataFrame) -> pl.DataFrame:
    """Send all that went into each INDEX of `moves` into its `_index_right`."""
    return rows.with_columns(pl.col(_INTO).replace(moves[INDEX], moves[f"{INDEX}_right"]))


def _into_longer_terms(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """Net a reversal of part of a term into that term, and shorten it if its last days are cancelled."""
    net = _netted(rows)
    start, end, exposure = (pl.col(f"{name}_right") for name in (START, END, EXPOSURE))
    pairs = net.filter(pl.col(EXPOSURE) < 0).join(
        net.filter(pl.col(EXPOSURE) > 0), on=[JOIN, POLICY, *config.rated_factors], nulls_equal=True
    )
    pairs = pairs.filter(start <= pl.col(START), pl.col(END) <= end)
    moves = pairs.sort(start, end, f"{INDEX}_right").unique(INDEX, keep="last")
    left = exposure * DAYS / ((end - start).dt.total_days() + 1) + pl.col(EXPOSURE)
    cancelled = moves.filter(pl.col(END) == end, pl.col(START) > start, left.abs() <= EXPOSURE_ROUNDING)
    ends = cancelled.group_by(pl.col(f"{INDEX}_right").alias(INDEX)).agg(pl.col(START).min() - timedelta(1))
    shortened = pl.col(INDEX).replace_strict(ends[INDEX], ends[START], default=pl.col(END))
    return _redirect(rows, moves).with_columns(shortened.alias(END))


def _into_replacements(rows: pl.DataFrame) -> pl.DataFrame:
    """Move the claims of a row that was reversed in full to the row booked in its place, if there is one."""
    net, same_cover = _netted(rows), [JOIN, POLICY, PERIOD, START]
    standing = net.filter(pl.col(EXPOSURE) > 0).filter(pl.len().over(same_cover) == 1)
    return _redirect(rows, net.filter(pl.col(EXPOSURE) == 0).join(standing, on=same_cover, nulls_equal=True))


def net_reversals(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """`rows`, which hold all of each policy's, with reversals netted. One that matches nothing is faulty.

    A reversal matches the rows of its policy that have the same period, dates and factors, or else a term
    with the same rated factors that contains its dates. No total changes.
    """
    if not rows[REVERSAL].any():
        return rows
    rows = rows.with_row_index(INDEX)
    usable = rows.filter(WANTED, pl.col(JOIN).is_not_null(), pl.col(FAULTS).is_null() | pl.col(REVERSAL))
    involved = usable.filter(pl.col(REVERSAL).any().over(JOIN, POLICY))
    # Numbered afresh in a fixed order, so that ties fall the same way on Spark.
    involved = involved.sort(REVERSAL, PLACE, *involved.drop(INDEX, REVERSAL, PLACE).columns)
    involved = involved.rename({INDEX: "_position"}).with_row_index(INDEX)
    alike = [JOIN, POLICY, PERIOD, START, END, *config.factors]
    first_alike = pl.when(pl.col(REVERSAL).any().over(alike)).then(pl.col(INDEX).first().over(alike))
    involved = involved.with_columns(first_alike.otherwise(INDEX).alias(_INTO))
    if config.columns.has_terms:
        involved = _into_longer_terms(involved, config)
    involved = _into_replacements(involved).with_columns(net.over(_INTO) for net in _NET)
    matched = involved.filter(pl.col(EXPOSURE) >= 0, pl.col(CLAIMS) >= 0, pl.len().over(_INTO) > 1)
    takes_in = pl.col(INDEX) == pl.col(_INTO)
    matched = matched.with_columns(
        _EXPOSURES * takes_in,
        OUTCOMES * takes_in,
        pl.when(~takes_in | (pl.col(EXPOSURE) == 0)).then(pl.lit(reconcile.REVERSED)).alias(OUTCOME),
        pl.lit(None, pl.String).alias(FAULTS),
        pl.lit(False).alias(REVERSAL),
        pl.col("_position").alias(INDEX),
    )
    rows = pl.concat([rows.join(matched, on=INDEX, how="anti"), matched.select(rows.columns)]).sort(INDEX)
    # Alone, a negative row is only a bad value. Beside others, it was meant to take something off them.
    unmatched = pl.col(REVERSAL) & pl.col(JOIN).is_not_null() & (pl.len().over(JOIN, POLICY) > 1)
    fault = contract.fault_text(str(config.columns.exposure), contract.UNMATCHED_REVERSAL, pl.col(EXPOSURE))
    return rows.with_columns(pl.when(unmatched).then(fault).otherwise(FAULTS).alias(FAULTS)).drop(INDEX)
