"""Give each claim whose cost is not yet known the average cost of claims like it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.experience import GAMMA, Experience
from ratesmith.data.book.loadings import Loading
from ratesmith.data.book.rows import AMOUNTS, CLAIMS, INCURRED, UNVALUED
from ratesmith.errors import DataError
from ratesmith.glm.curves import Curves, grids_for
from ratesmith.model_id import Measure


def average_cost(rows: pl.DataFrame, config: Config) -> Loading:
    """The net cost of a claim whose cost is known, nil or not, by its period and its factors."""
    known, cost = (rows[CLAIMS] - rows[UNVALUED]).to_numpy(), rows[INCURRED].to_numpy()
    if cost[known > 0].sum() <= 0:
        raise DataError(
            "No claim has a known cost, so there is no average to give the others. Check the costs."
        )
    data = Experience(Measure.SEVERITY, Measure.SEVERITY, GAMMA, rows, cost.clip(0), known, known).where(
        known > 0
    )
    effects = Curves.fit(data, grids_for(rows, config, {}, {})).joint.effects.values()
    shape = Loading(data.rate, 1.0, [(effect.term[0], effect.log) for effect in effects])
    return replace(shape, base=float(cost[known > 0].sum() / (data.weight @ shape.rate(data.rows))))


def with_average_costs(rows: pl.DataFrame, average: Loading | None) -> pl.DataFrame:
    """`rows` with their unknown amounts filled in, if there is an `average` to fill them with."""
    if average is None or UNVALUED not in rows.columns:
        return rows
    each, count = pl.lit(pl.Series(np.round(average.rate(rows), 2))), pl.col(UNVALUED)
    filled = [pl.col(INCURRED) + each * count]
    if AMOUNTS in rows.columns:
        filled.append(pl.concat_list(AMOUNTS, each.repeat_by(count.cast(pl.UInt32))).list.sort())
    return rows.with_columns(filled).drop(UNVALUED)
