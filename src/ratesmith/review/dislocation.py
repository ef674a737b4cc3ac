"""Who pays more and who pays less when one tariff replaces another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.rows import EXPOSURE, PERIOD, Book, Sums
from ratesmith.price.dislocation import CHANGES, band_of, spread_rows
from ratesmith.price.members import by_member
from ratesmith.price.premium.formula import RatingPlan


def _sums(
    rows: pl.DataFrame,
    before: RatingPlan,
    after: RatingPlan,
    levels: Mapping[str, Levels],
    models: Sequence[str],
) -> Sums:
    """Sums for this batch's newest period, keyed by (period, model, factor). No factor means all rows."""
    newest = rows[PERIOD].to_numpy().max()
    rows = rows.filter(pl.col(PERIOD) == newest)
    old, new, exposure = before.rate(rows), after.rate(rows), rows[EXPOSURE].to_numpy()
    segments = {name: (axis, axis.locate(rows[name])) for name, axis in levels.items()}
    totals: Sums = {}
    for model in models:
        was, now = old[model].to_numpy(), new[model].to_numpy()
        columns = (was > 0) * np.array([np.ones(rows.height), exposure, exposure * was, exposure * now])
        spread = CHANGES, band_of((new[model] / old[model] - 1).to_numpy())
        for name, (axis, at) in ({"": spread} | segments).items():
            totals[int(newest), model, name] = np.array([np.bincount(at, c, len(axis)) for c in columns])
    return totals


def _tables(totals: Sums, levels: Mapping[str, Levels]) -> tuple[pl.DataFrame, pl.DataFrame]:
    newest = max((period for period, _, _ in totals), default=None)
    spread, segments = [], []
    for (period, model, name), (count, exposure, old, new) in totals.items():
        if period != newest:
            continue
        if not name:
            spread += [{"model": model} | row for row in spread_rows(count, exposure)]
            continue
        for i in np.flatnonzero(count):
            level = {"model": model, "feature": name, "level": levels[name].labels[i]}
            rates = {"before": old[i] / exposure[i], "after": new[i] / exposure[i]}
            sizes = {"change": new[i] / old[i] - 1, "exposure": exposure[i], "n_obs": int(count[i])}
            segments.append(level | rates | sizes)
    return pl.DataFrame(spread), pl.DataFrame(segments)


def dislocation(
    book: Book, before: RatingPlan, after: RatingPlan, only: Sequence[str] = ()
) -> Aggregation[tuple[pl.DataFrame, pl.DataFrame]]:
    """The newest period's spread of price changes, and each level's mean rate before and after.

    A zone is listed member by member, since its members may have come from different prices. A policy
    that did not have a cover has no change in it. The models are those that both have, or `only` these.
    """
    models = [model for model in only or after.models if model in before.models and model in after.models]
    levels = {name: a if isinstance(a, Bands) else by_member(a) for name, a in after.price.levels.items()}
    summarise = partial(_sums, before=before, after=after, levels=levels, models=models)
    return Aggregation.of(book, summarise, partial(_tables, levels=levels))
