"""The single product of tables that is closest to a sum of perils, for an engine that cannot add."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from scipy import sparse

from ratesmith.config import Config
from ratesmith.data.book.levels import MANY_LEVELS, Located
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.data.book.sample import stands_for
from ratesmith.glm.cells import Term, minimum_bias, shape_of
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.fit import Table, fit_tables
from ratesmith.model_id import COMBINED, Measure
from ratesmith.price.assemble import balanced
from ratesmith.price.monotone import constrained
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, rebased

PERCENTILES = (0, 1, 5, 25, 50, 75, 95, 99, 100)
# A judgement. A level with fewer policies than this stays nearer the perils' average than its own few
# policies would put it, which keeps the table smooth.
PRIOR_ROWS = 20
FLAT = 1e-4  # a table that spans less than this, the last exported decimal, is flat
_LEAST_SHARE = 0.01  # of the price, to start from where a cover is all of it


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
            average += share * (own.read_on(term) if own else 1.0) / mean
        averages.append(np.maximum(average, _LEAST_SHARE * average.max() * (average == 0)))
    return averages


def _moves(
    terms: Sequence[Term], rows: pl.DataFrame, wanted: np.ndarray, charged: np.ndarray
) -> list[np.ndarray]:
    """The log change to each of `terms` that takes the premiums `charged` nearest to those `wanted`.

    Both are in units of the average policy's premium.
    """
    tables = [
        Table(term, Credibility(1 / PRIOR_ROWS))
        if len(term) == 1 and term[0].missing > MANY_LEVELS
        else Table.of(term, sparse.eye_array(np.prod(shape_of(term))) / np.sqrt(PRIOR_ROWS))
        for term in terms
    ]
    fit = fit_tables(minimum_bias(rows, wanted, charged), tables, dispersion=1.0, tolerance=FLAT)
    return [fit.effects[table.key].log for table in tables]


def closest_table(
    tariff: Price, rows: pl.DataFrame, config: Config, agreed: Mapping[str, FactorTable]
) -> Rating:
    """The one product of tables that is closest to the sum of the perils on `rows`.

    It is Bailey's minimum bias, which is a Poisson GLM: each level brings in what the sum does there. The
    sum's `agreed` tables are taken as they are, so that overrides hold here too.
    """
    prices = [tariff.ratings[model] for model in tariff.summed]
    pairs = {frozenset(t.factors): t.axes for rating in reversed(prices) for t in rating.two_way}
    terms: list[Term] = [*((axis,) for axis in tariff.levels.values()), *pairs.values()]
    exposure, located = rows[EXPOSURE].to_numpy(), Located(rows)
    wanted = exposure * sum(rating.rate(rows, located) for rating in prices)
    starts = _averages(prices, terms, rows, located)
    held = [t for t, axis in enumerate(tariff.levels.values()) if axis.factor in agreed]
    for t in held:
        starts[t] = agreed[terms[t][0].factor].read_on(terms[t])
    charged = exposure * Rating(1.0, tuple(map(FactorTable, terms, starts))).rate(rows, located)

    # A factor that moves no peril's price could only pick up a trace of those that it is correlated with.
    varies = [start.max() > start.min() * (1 + FLAT) for start in starts]
    held += [t for t, term in enumerate(terms) if not varies[t] or _is_fixed(term, prices, config)]
    free, policies = [t for t in range(len(terms)) if t not in held], stands_for(rows).sum()
    in_policies = (each * policies / each.sum() for each in (wanted, charged))
    for t, move in zip(free, _moves([terms[t] for t in free], rows, *in_policies), strict=True):
        starts[t] = starts[t] * np.exp(move.reshape(starts[t].shape))
    for term, table in zip(terms, starts, strict=True):
        if term[0].factor in config.covers:  # as in the peril's own table, an unknown cover is paid for
            table[term[0].missing :] = table[0]

    directions = {n: config.factors[n].direction for n in config.rated_factors if config.factors[n].monotone}
    rating, data = Rating(1.0, tuple(map(FactorTable, terms, starts))), minimum_bias(rows, wanted, exposure)
    return balanced(constrained(rebased(rating), directions, data), data)


def _is_fixed(term: Term, prices: Sequence[Rating], config: Config) -> bool:
    """Whether this is a scale that the business has fixed for every peril, and so for their sum."""
    factor = config.factors.get(term[0].factor)
    return bool(factor and factor.fixed) and all(term[0].factor in rating.main for rating in prices)


def combined_error(tariff: Price, rows: pl.DataFrame) -> pl.DataFrame:
    """How far the single table's price is from the sum, as a share of it, at percentiles of exposure."""
    rates = tariff.rate(rows)
    errors = (rates[COMBINED] / rates[Measure.PURE_PREMIUM] - 1).to_numpy()
    found = np.percentile(errors, PERCENTILES, weights=rows[EXPOSURE].to_numpy(), method="inverted_cdf")
    return pl.DataFrame({"percentile": PERCENTILES, "error": found})
