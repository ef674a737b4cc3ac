"""Rate a level that is only in the IBNR buffer against the rest of its period, which is just as immature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.checks import Note, listed
from ratesmith.data.book.data_levels import categories_in, level_sums
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import MANY_LEVELS, Categories
from ratesmith.data.book.rows import EXPOSURE, PERIOD
from ratesmith.price.finish import Extracted
from ratesmith.price.table import FactorTable, Rating
from ratesmith.study.levels import CurveFit
from ratesmith.study.plan import Plan

UNLIKE = 0.4  # a judgement: the standard deviation of a new level's log relativity, before its claims


def _buffered(plan: Plan) -> pl.DataFrame:
    return plan.sample.rows.filter(pl.col(PERIOD) > plan.folds.final_periods[-1].ordinal)


def buffered_values(plan: Plan) -> dict[str, tuple[str, ...]]:
    """The values in the buffer of each rated list that is short. In a long one, a new value is ordinary."""
    rows, config = _buffered(plan), plan.config
    names = (n for n in config.rated_factors if not (config.factors[n].numeric or config.factors[n].fixed))
    short = (n for n in names if rows.height and plan.sample.rows[n].n_unique() <= MANY_LEVELS)
    return {name: categories_in(rows, name).groups for name in short}


def _with_experience(rating: Rating, data: Experience, late: dict[str, np.ndarray]) -> Rating:
    """`rating`, with each `late` level moved by its claims in `data`, as far as they are credible."""
    at = {name: rating.main[name].axes[0].locate(data.rows[name]) for name in late}
    is_usual = ~np.any([late[name][positions] for name, positions in at.items()], axis=0)
    _, period = np.unique(data.rows[PERIOD].to_numpy(), return_inverse=True)
    for name in late:
        table, rates = rating.main[name], rating.rate(data.rows)
        actual, expected = (np.bincount(period, x * is_usual) for x in (data.actual, data.weight * rates))
        if not (is_compared := (actual > 0)[period]).any():
            break
        own, rates = data.where(is_compared), (rates * (actual / expected.clip(1e-300))[period])[is_compared]
        score, information = (
            level_sums(table.axes[0], own.rows, x(rates)) for x in (own.score, own.information)
        )
        noise = own.dispersion(
            rates * (1 + score / information.clip(1e-300)).clip(0.1)[at[name][is_compared]]
        )
        moved = table.relativities * (1 + late[name] * score / (information + noise / UNLIKE**2))
        tables = (FactorTable(table.axes, moved) if each is table else each for each in rating.tables)
        rating = replace(rating, tables=tuple(tables))
    return rating


def with_late_levels(tables: Extracted, fit: CurveFit, plan: Plan) -> tuple[Extracted, list[Note]]:
    """`tables` with those levels rated, and a note of them. No training row's price changes."""
    rows, late, named = _buffered(plan), {}, []
    for name in buffered_values(plan):
        if isinstance(axis := fit.axes[name], Categories):
            trained, seen = (level_sums(axis, x, x[EXPOSURE].to_numpy()) > 0 for x in (fit.rows, rows))
            if (is_late := seen & ~trained & (np.arange(len(axis)) < axis.missing)).any():
                late[name] = is_late
                named += [f"{name}={axis.labels[at]}" for at in np.flatnonzero(is_late)]
    if not late:
        return tables, []
    models = dict(tables.models)
    for target in fit.peril.targets:
        if (data := target.experience(rows)).rows.height:
            models[target.name] = _with_experience(models[target.name], data, late)
    message = f"{listed(named)}: only in the IBNR buffer, so rated against the rest of it, with credibility."
    return replace(tables, models=models), [Note(fit.peril.price.name, "late_levels", message, len(named))]
