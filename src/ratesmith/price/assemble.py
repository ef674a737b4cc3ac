"""Turn fitted curves into a Rating: read them at its levels, fill empty ones, and pool thin ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.checks import Note, listed
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import MANY_LEVELS, Bands, Levels, parent_positions
from ratesmith.data.book.rows import CLAIMS, EXPOSURE
from ratesmith.glm.cells import Term, minimum_bias, term_codes
from ratesmith.glm.curves import Curves, Grid
from ratesmith.glm.fit import FittedTable, Table, fit_tables
from ratesmith.glm.plain import NO_DATA, Glm
from ratesmith.glm.shapes import for_pair
from ratesmith.price.table import FactorTable, Rating
from ratesmith.price.two_way import cell_sums, split_margins

_SLIGHT = 1e-9  # a dispersion at which the prior moves no level, yet settles how the tables share a constant
LEAST_HIDDEN = 0.03  # of the log rate. Found bands hide less, so only wide given ones are allowed for

ROUNDING = 0.01  # the most that rounding tables to flat may move any price
POOL_BELOW_CLAIMS = 10  # with fewer expected claims, a level's own estimate is out by a third or more


def with_pairs(curves: Curves, pairs: Sequence[Term]) -> Curves:
    """`curves` refitted beside two-way tables. The one-way tables keep their shapes."""
    if not pairs:
        return curves
    data, tables = curves.data, list[Table](curves.joint.effects.values())
    for term in pairs:
        information = cell_sums(term, term_codes(term, data.rows), data.information(curves.joint.rates))
        tables.append(Table.learned(term, for_pair(term, information)))
    return Curves(fit_tables(data, tables))


def _means(effect: FittedTable, log: np.ndarray, axis: Levels, power: float) -> np.ndarray:
    """The log of the mean relativity at each level of `axis`, given the `log` of each fine level's."""
    holder = parent_positions(effect.term[0], axis)
    weight = effect.information * np.exp((power - 2) * effect.log)
    weight += 1e-9 * weight.sum() * (log != 0) + 1e-100  # a curve also covers bands that have no claims
    total, held = (np.bincount(holder, values, len(axis)) for values in (weight * np.exp(log), weight))
    return np.log(np.divide(total, held, out=np.ones(len(axis)), where=held > 0))


def on_levels_of(
    curves: Curves, axes: Mapping[str, Levels], grids: Mapping[str, Grid]
) -> dict[str, np.ndarray]:
    """Each factor's log effects at the levels in `axes`. A factor that `curves` leaves out is flat."""
    data, logs = curves.data, {name: np.zeros(len(axis)) for name, axis in axes.items()}
    at, hidden = {}, np.zeros(len(data.weight))
    for name, effect in curves.factors.items():
        fine, at[name] = grids[name].finished(effect), axes[name].locate(data.rows[name])
        logs[name] = _means(effect, fine, axes[name], data.power)
        hidden += fine[term_codes(effect.term, data.rows)] - logs[name][at[name]]

    # A wide band hides part of its factor's effect. Correlated factors are adjusted to recover that part, so
    # that each level brings in what the curves would.
    expected, short = data.weight * curves.joint.rates, [name for name in at if not grids[name].is_long]
    if short and np.average(hidden**2, weights=expected) > LEAST_HIDDEN**2:
        totals = minimum_bias(data.rows, expected, expected * np.exp(-hidden))
        tables = [Table.of((axes[name],), np.eye(len(axes[name]))) for name in short]
        for (name,), effect in fit_tables(totals, tables, _SLIGHT * expected.sum()).effects.items():
            logs[name] += effect.log
    return logs


def pooled_levels(levels: Levels, rows: pl.DataFrame, config: Config) -> np.ndarray:
    """The categories with too little exposure and too few expected claims to rate alone."""
    exposure = level_sums(levels, rows, rows[EXPOSURE].to_numpy())
    share = exposure / exposure.sum()
    thin = (share < config.tariff.pooling_share) & (share * rows[CLAIMS].sum() < POOL_BELOW_CLAIMS)
    thin[levels.missing :] = thin[levels.base] = thin[share <= 0] = False
    # An order, a fixed scale, a map or credibility over many levels each gives a thin level its own value.
    factor = config.factors[levels.factor]
    borrows = factor.numeric or factor.order or factor.fixed or factor.location
    return thin & (not borrows and levels.missing <= MANY_LEVELS and thin.sum() > 1)


def _filled(levels: Levels, log: np.ndarray, known: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """`log` where it is `known`. Elsewhere a band takes the nearest band's value, and others the average."""
    top = log[known].max()  # so that the average of a flat table is exactly its value
    average = top + np.log(np.average(np.exp(log[known] - top), weights=exposure[known] + 1e-12))
    log, bands = np.where(known, log, average), np.flatnonzero(known[: levels.missing])
    if isinstance(levels, Bands) and len(bands):
        log[:-1] = log[bands[np.abs(np.arange(levels.missing)[:, None] - bands).argmin(axis=1)]]
    return log


def centred(terms: Sequence[Term], logs: Sequence[np.ndarray], rows: pl.DataFrame) -> list[np.ndarray]:
    """Move each two-way table's margins into the one-way tables, which changes no price in `rows`."""
    logs = [table.copy() for table in logs]
    main = {t[0].factor: i for i, t in enumerate(terms) if len(t) == 1}
    for t, term in enumerate(terms):
        if len(term) == 2:
            exposure = cell_sums(term, term_codes(term, rows), rows[EXPOSURE].to_numpy())
            logs[t], *margins = split_margins(logs[t], exposure)
            for side, (axis, margin) in enumerate(zip(term, margins, strict=True)):
                i = main[axis.factor]
                logs[i] += margin[parent_positions(terms[i][0], axis)]
                np.moveaxis(logs[t], side, 0)[exposure.sum(axis=1 - side) == 0] = 0
    return logs


def _based(terms: Sequence[Term], logs: Sequence[np.ndarray], data: Experience) -> Rating:
    tables = [
        FactorTable(term, np.exp(log - log[term[0].base] if len(term) == 1 else log))
        for term, log in zip(terms, logs, strict=True)
    ]
    return balanced(Rating(1.0, tuple(tables)), data)


def balanced(rating: Rating, data: Experience) -> Rating:
    """`rating` with the base rate that reproduces the total of `data`."""
    return rating.scaled(data.actual.sum() / (data.weight @ rating.rate(data.rows)))


def assemble(
    terms: Sequence[Term], logs: Sequence[np.ndarray], rows: pl.DataFrame, data: Experience, config: Config
) -> Rating:
    """A Rating, controls included, from centred log effects. `data` is the model's part of `rows`."""
    logs = list(logs)
    for t, term in enumerate(terms):
        if len(term) == 1:
            exposure = level_sums(term[0], rows, rows[EXPOSURE].to_numpy())
            factor, known = config.factors[term[0].factor], exposure > 0
            known[: term[0].missing] |= bool(factor.location or factor.order)  # these borrow from neighbours
            is_given = bool(factor.fixed) or term[0].factor in (config.excess, config.limit)
            logs[t] = _filled(term[0], logs[t], (known | is_given) & np.isfinite(logs[t]), exposure)
            if (thin := pooled_levels(term[0], rows, config)).any():
                logs[t][thin] = np.average(logs[t][thin], weights=exposure[thin])
    return _based(terms, logs, data)


def glm_rating(glm: Glm, data: Experience) -> Rating:
    """The GLM as it stands: nothing is pooled or constrained."""
    effects = glm.effects.values()
    logs = [
        _filled(e.levels, e.estimate.log, e.flags != NO_DATA, level_sums(e.levels, data.rows, data.weight))
        for e in effects
    ]
    return _based([(effect.levels,) for effect in effects], logs, data)


def without_controls(rating: Rating, data: Experience, config: Config) -> tuple[Rating, dict[str, float]]:
    """Drop each control's tables and rebalance. Also gives what each control multiplied the base rate by."""
    absorbed = {}
    for name in config.controls:
        before, rating = rating.base_rate, balanced(rating.without([name]), data)
        absorbed[name] = rating.base_rate / before
    return rating, absorbed


def rounded_to_flat(ratings: Mapping[str, Rating], fixed: Collection[str]) -> dict[str, Rating]:
    """`ratings` with their slightest one-way tables at 1, as many as together move no price by ROUNDING."""
    spans = {
        (model, name): np.ptp(np.log(table.relativities))
        for model, rating in ratings.items()
        for name, table in rating.main.items()
        if name not in fixed
    }
    slightest = sorted(spans, key=spans.__getitem__)
    flat = slightest[: np.searchsorted(np.cumsum([spans[key] for key in slightest]), ROUNDING)]

    def rounded(model: str, table: FactorTable) -> FactorTable:
        is_flat = (model, *table.factors) in flat
        return replace(table, relativities=np.ones_like(table.relativities)) if is_flat else table

    return {m: replace(r, tables=tuple(rounded(m, table) for table in r.tables)) for m, r in ratings.items()}


def product(ratings: Sequence[Rating]) -> Rating:
    """The Rating whose price is the product of the others'. Tables of the same factors share their axes."""
    tables: dict[tuple[str, ...], FactorTable] = {}
    for table in (table for rating in ratings for table in rating.tables):
        twin = tables.get(table.factors)
        tables[table.factors] = (
            replace(table, relativities=table.relativities * twin.relativities) if twin else table
        )
    return Rating(float(np.prod([rating.base_rate for rating in ratings])), tuple(tables.values()))


def pooling_notes(model: str, levels: Mapping[str, Levels], rows: pl.DataFrame, config: Config) -> list[Note]:
    """A note of any categories that are pooled."""
    pooled = [
        f"{name}={axis.labels[i]}"
        for name, axis in levels.items()
        for i in np.flatnonzero(pooled_levels(axis, rows, config))
    ]
    message = f"{listed(pooled)}: too thin to rate alone, so they share one relativity in the tariff."
    return [Note(model, "pooled_levels", message, len(pooled))] if pooled else []
