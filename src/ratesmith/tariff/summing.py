"""The tariff of several perils: each one's tables with its cover, and the single table that is closest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.book.levels import Categories, Levels, parent_positions
from ratesmith.book.perils import COVERED, NOT_COVERED
from ratesmith.book.rows import EXPOSURE
from ratesmith.book.sample import stands_for
from ratesmith.config import Config
from ratesmith.config.peril_settings import cover_factor, model_name
from ratesmith.experience.measures import COMBINED, Measure
from ratesmith.models.loglinear import Term, term_codes
from ratesmith.tariff.engine import rebased
from ratesmith.tariff.monotone import made_monotone
from ratesmith.tariff.table import FactorTable, Located, Rating, Tariff

PERCENTILES = (0, 1, 5, 25, 50, 75, 95, 99, 100)
# Judgements. A level with fewer policies than PRIOR_ROWS stays nearer the perils' average than its own few
# policies would put it, which keeps the table smooth. Sweeps stop once none moves a price by SETTLED.
PRIOR_ROWS, MOST_SWEEPS, SETTLED = 20, 30, 1e-4
_LEAST_SHARE = 0.01  # of the price, to start from where a cover is all of it


def _cover_table(peril: str) -> FactorTable:
    """A policy pays for a peril unless it is known to lack the cover."""
    return FactorTable(
        (Categories.of(cover_factor(peril), [COVERED, NOT_COVERED]),), np.array([1.0, 0, 1, 1])
    )


def _on_bases(rating: Rating, levels: Mapping[str, Levels]) -> Rating:
    """The same prices against the base of `levels`, in which this peril may have had no exposure."""

    def moved(table: FactorTable) -> FactorTable:
        axis, shared = table.axes[0], levels[table.factors[0]]
        base = axis.with_base(parent_positions(shared, axis)[shared.base])
        return replace(table, axes=(base,)) if len(table.axes) == 1 else table

    return rebased(replace(rating, tables=tuple(map(moved, rating.tables))))


def side_by_side(perils: Mapping[str, Tariff], config: Config) -> Tariff:
    """Every peril's models in one tariff, on the same base levels. It has no `combined` model yet."""
    ratings = {}
    for name, tariff in perils.items():
        for measure, rating in tariff.ratings.items():
            optional = cover_factor(name) in config.covers and measure != Measure.SEVERITY
            ratings[model_name(name, measure)] = replace(
                rating, tables=(*rating.tables, *[_cover_table(name)] * optional)
            )
    levels = Tariff(ratings).levels
    return Tariff({model: _on_bases(rating, levels) for model, rating in ratings.items()})


def _read_on(table: FactorTable, term: Term) -> np.ndarray:
    return table.relativities[np.ix_(*map(parent_positions, term, table.axes))]


def _averages(
    prices: Sequence[Rating], terms: Sequence[Term], rows: pl.DataFrame, located: Located
) -> list[np.ndarray]:
    """For each term, the perils' tables averaged in proportion to what each brings in."""
    exposure = rows[EXPOSURE].to_numpy()
    premiums = np.array([exposure @ rating.rate(rows, located) for rating in prices])
    averages = []
    for term in terms:
        average = np.zeros([len(axis) for axis in term])
        for rating, share in zip(prices, premiums / premiums.sum(), strict=True):
            own = next((t for t in rating.tables if t.factors == tuple(a.factor for a in term)), None)
            mean = np.average(own.look_up(rows, located), weights=exposure) if own else 1.0
            average += share * (_read_on(own, term) if own else 1.0) / mean
        averages.append(np.maximum(average, _LEAST_SHARE * average.max() * (average == 0)))
    return averages


def closest_table(tariff: Tariff, rows: pl.DataFrame, config: Config) -> Rating:
    """The one product of tables that is closest to the sum of the perils on `rows`.

    It is Bailey's minimum bias, which is a Poisson GLM: each level brings in what the sum does there.
    """
    prices = [tariff.ratings[model] for model in tariff.summed]
    pairs = {frozenset(t.factors): t.axes for rating in reversed(prices) for t in rating.two_way}
    terms: list[Term] = [*((axis,) for axis in tariff.levels.values()), *pairs.values()]
    exposure, located = rows[EXPOSURE].to_numpy(), Located(rows)
    wanted = exposure * sum(rating.rate(rows, located) for rating in prices)
    starts = _averages(prices, terms, rows, located)
    cells, values = [term_codes(term, rows) for term in terms], [start.ravel().copy() for start in starts]
    charged = exposure * np.prod([value[at] for value, at in zip(values, cells, strict=True)], axis=0)
    charged *= wanted.sum() / charged.sum()
    prior = PRIOR_ROWS * wanted.sum() / stands_for(rows).sum()
    # A factor that moves no peril's price could only pick up a trace of those that it is correlated with.
    varies = [start.max() > start.min() * (1 + SETTLED) for start in starts]
    free = [t for t, term in enumerate(terms) if varies[t] and not _is_fixed(term, prices, config)]
    targets = {t: np.bincount(cells[t], wanted, len(values[t])) for t in free}
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for t in free:
            moved = prior * values[t] / starts[t].ravel()
            step = (targets[t] + prior) / (np.bincount(cells[t], charged, len(values[t])) + moved)
            values[t], charged = values[t] * step, charged * step[cells[t]]
            largest = max(largest, np.abs(step - 1).max())
        if largest < SETTLED:
            break
    logs = [np.log(value).reshape(start.shape) for value, start in zip(values, starts, strict=True)]
    if directions := {
        n: config.factors[n].direction for n in config.rated_factors if config.factors[n].monotone
    }:
        held = [
            np.bincount(at, exposure, s.size).reshape(s.shape) for at, s in zip(cells, starts, strict=True)
        ]
        logs = made_monotone(terms, logs, held, directions)
    for term, log in zip(terms, logs, strict=True):
        if term[0].factor in config.covers:  # as in the peril's own table, an unknown cover is paid for
            log[term[0].missing :] = log[0]
    rating = rebased(
        Rating(1.0, tuple(FactorTable(t, np.exp(log)) for t, log in zip(terms, logs, strict=True)))
    )
    return rating.scaled(wanted.sum() / (exposure @ rating.rate(rows, located)))


def _is_fixed(term: Term, prices: Sequence[Rating], config: Config) -> bool:
    """Whether this is a scale that the business has fixed for every peril, and so for their sum."""
    factor = config.factors.get(term[0].factor)
    return bool(factor and factor.fixed) and all(term[0].factor in rating.main for rating in prices)


def combined_error(tariff: Tariff, rows: pl.DataFrame) -> pl.DataFrame:
    """How far the single table's price is from the sum, as a share of it, at percentiles of exposure."""
    rates = tariff.rate(rows)
    errors = (rates[COMBINED] / rates[Measure.PURE_PREMIUM] - 1).to_numpy()
    found = np.percentile(errors, PERCENTILES, weights=rows[EXPOSURE].to_numpy(), method="inverted_cdf")
    return pl.DataFrame({"percentile": PERCENTILES, "error": found})
