"""Turn log effects into a Rating: fill empty levels, pool thin ones, enforce monotonicity and rebase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Bands, Levels, parent_positions
from ratesmith.book.rows import CLAIMS, EXPOSURE
from ratesmith.config import Config
from ratesmith.experience.outcomes import Experience
from ratesmith.models.glm import NO_DATA, Glm
from ratesmith.models.loglinear import Term, term_codes
from ratesmith.smoothing.curves import MANY_LEVELS
from ratesmith.tariff.monotone import made_monotone
from ratesmith.tariff.table import FactorTable, Rating
from ratesmith.tariff.two_way import cell_sums, split_margins

POOL_BELOW_CLAIMS = 10  # with fewer expected claims, a level's own estimate is out by a third or more


def pooled_levels(levels: Levels, rows: pl.DataFrame, config: Config) -> np.ndarray:
    """The categories with too little exposure and too few expected claims to rate alone."""
    exposure = level_sums(levels, rows, rows[EXPOSURE].to_numpy())
    share = exposure / exposure.sum()
    thin = (
        (share < config.tariff.min_exposure_share)
        & (share * rows[CLAIMS].sum() < POOL_BELOW_CLAIMS)
        & (share > 0)
    )
    thin[levels.missing :] = thin[levels.base] = False
    # An order, a fixed scale, a map or credibility over many levels each gives a thin level a value of its
    # own.
    factor = config.factors[levels.factor]
    plain = not (
        factor.numeric or factor.order or factor.fixed or factor.location or levels.missing > MANY_LEVELS
    )
    return thin & (plain and thin.sum() > 1)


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
    exposures = [cell_sums(term, term_codes(term, rows), rows[EXPOSURE].to_numpy()) for term in terms]
    for t, (term, exposure) in enumerate(zip(terms, exposures, strict=True)):
        if len(term) == 1:
            factor, known = config.factors[term[0].factor], exposure > 0
            known[: term[0].missing] |= bool(factor.location or factor.order)  # these borrow from neighbours
            logs[t] = _filled(term[0], logs[t], (known | bool(factor.fixed)) & np.isfinite(logs[t]), exposure)
            if (thin := pooled_levels(term[0], rows, config)).any():
                logs[t][thin] = np.average(logs[t][thin], weights=exposure[thin])
    if directions := {name: factor.direction for name, factor in config.factors.items() if factor.monotone}:
        logs = made_monotone(terms, logs, exposures, directions)
    return _based(terms, logs, data)


def glm_rating(glm: Glm, data: Experience) -> Rating:
    """The GLM as it stands: nothing is pooled or constrained."""
    effects = glm.effects.values()
    logs = [
        _filled(e.levels, e.log, e.flags != NO_DATA, level_sums(e.levels, data.rows, data.weight))
        for e in effects
    ]
    return _based([(effect.levels,) for effect in effects], logs, data)


def without_controls(rating: Rating, data: Experience, config: Config) -> tuple[Rating, dict[str, float]]:
    """Drop each control's tables and rebalance. Also gives what each control multiplied the base rate by."""
    absorbed = {}
    for name, factor in config.factors.items():
        if factor.control:
            kept = tuple(table for table in rating.tables if name not in table.factors)
            before, rating = rating.base_rate, balanced(replace(rating, tables=kept), data)
            absorbed[name] = rating.base_rate / before
    return rating, absorbed


def product(ratings: Sequence[Rating]) -> Rating:
    """The Rating whose price is the product of the others'. Tables of the same factors share their axes."""
    tables: dict[tuple[str, ...], FactorTable] = {}
    for table in (table for rating in ratings for table in rating.tables):
        twin = tables.get(table.factors)
        tables[table.factors] = (
            replace(table, relativities=table.relativities * twin.relativities) if twin else table
        )
    return Rating(float(np.prod([rating.base_rate for rating in ratings])), tuple(tables.values()))
