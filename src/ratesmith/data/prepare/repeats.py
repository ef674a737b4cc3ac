"""Catch a table made by joining claims to policies, which repeats a policy's exposure on each claim."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, PERIOD, Sums
from ratesmith.data.prepare import reconcile
from ratesmith.data.prepare.working_columns import END, INDEX, JOIN, SOUND, START

_REPEATS = "sets of repeated rows"
_FEWEST_SETS = 5  # a judgement: fewer may be a fleet's identical vehicles that all happened to claim


def _sets(rows: pl.DataFrame, config: Config) -> pl.DataFrame:
    """One row for each set of a policy's rows that are the same in all but their claims."""
    cover = [JOIN, PERIOD, START, END, EXPOSURE]
    sound = rows.with_row_index(INDEX).filter(SOUND, pl.col(JOIN).is_not_null())
    sets = sound.filter(pl.struct(cover).hash().is_duplicated()).group_by(*cover, *config.factors)
    return sets.agg(
        INDEX,
        _size=pl.len(),
        _all_claim=(pl.col(CLAIMS) > 0).all(),
        _one_cost=(pl.col(INCURRED).n_unique() == 1) & (pl.col(INCURRED).first() != 0),
    ).filter(pl.col("_size") > 1)


def share_repeated_exposure(rows: pl.DataFrame, config: Config) -> tuple[pl.DataFrame, Sums]:
    """Count the repeated rows. With `data.repeated_rows: claims`, make each one claim with a share of the
    exposure. `rows` must hold all of each policy's.
    """
    sets = _sets(rows, config)
    claimed = sets.filter("_all_claim")
    counts = [sets.height, claimed.height, claimed["_one_cost"].sum(), (rows[CLAIMS] > 0).sum(), rows.height]
    totals = {_REPEATS: np.array(counts, float)}
    if config.data.repeated_rows != "claims" or claimed.is_empty():
        return rows, totals
    members = claimed.select(INDEX, "_size").explode(INDEX)
    size = pl.lit(pl.ones(rows.height, eager=True).scatter(members[INDEX], members["_size"]))
    # The policy's own count may be repeated on each row too.
    count = pl.when(pl.col(CLAIMS) == size).then(1.0).otherwise(CLAIMS)
    count = pl.col(CLAIMS) if config.perils else count  # which is then the sum of the perils' counts
    shared = rows.with_columns(pl.col(EXPOSURE) / size, count.alias(CLAIMS))
    return shared, totals | {reconcile.REPEATED_EXPOSURE: reconcile.measure(shared) - reconcile.measure(rows)}


def describe_repeats(totals: Sums, config: Config) -> list[str]:
    """A message if repeated rows have claims far more often than chance allows, and no setting says why."""
    sets, claimed, one_cost, claiming_rows, rows = totals.get(_REPEATS, np.zeros(5))
    # By chance, all of a set's rows claim less often than one row does. After a join, they always do.
    if claimed < _FEWEST_SETS or claimed / sets <= (1 + claiming_rows / rows) / 2:
        return []
    found = (
        f"{config.columns.policy_id}: {claimed:,.0f} policies have the same row several times, each time "
        "with a claim, so their exposure seems to be repeated on each of their claims."
    )
    separate = "If they are separate risks, set data.repeated_rows: separate."
    if config.data.repeated_rows != "separate" and one_cost == claimed:
        return [found, f"Their cost is repeated too, so keep one row of each. {separate}"]
    if config.data.repeated_rows is None:
        return [found, f"If each row is one claim, set data.repeated_rows: claims. {separate}"]
    return []
