"""Two-way tables: the GBM proposes the pairs and their bands, and held-out claims decide."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl
from scipy import linalg, sparse

from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.folds import PARTS, parts
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.glm.cells import Pair, Term, shape_of, term_codes
from ratesmith.glm.curves import Curves
from ratesmith.glm.fit import Table, fit_tables, winsorised
from ratesmith.glm.quadratic import Quadratic
from ratesmith.glm.shapes import for_pair
from ratesmith.results import Results

TRIAL_BANDS = 12  # on each side of a pair's trial table: enough to see an interaction, and quick
TRIAL_SIZES = (0.02, 0.06, 0.2)  # of the interaction, on the log scale, from slight to strong
EDGE_COST = 0.4  # the deviance against the GBM that an edge of a two-way table must save

MIN_PAIRS_TESTED = 10
# Ways of dealing the policies into parts. A pair that passes on the first is judged on the mean of them all.
SPLITS = ("two-way", "two-way, second", "two-way, third", "two-way, fourth")
LEAST_GAIN = 4.0  # the held-out deviance that a pair must save, even if it is the only one tried
MAX_TESTED_CELLS = 2500  # the most that `max_two_way_cells` allows
MATERIAL_SHARE = 0.005  # of the variance of the log rate

TWO_WAY_TABLES = Check("two_way_tables", "Is a two-way table that would help left out?")


def split_margins(table: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of `table` whose weighted mean is 0 along every row and column, and the two margins left."""
    rows = len(table)
    system = np.block([[np.diag(weight.sum(axis=1)), weight], [weight.T, np.diag(weight.sum(axis=0))]])
    weighted = table * weight
    margins = linalg.lstsq(system, np.r_[weighted.sum(axis=1), weighted.sum(axis=0)], cond=1e-12)[0]
    return table - margins[:rows, None] - margins[None, rows:], margins[:rows], margins[rows:]


def cell_sums(term: Term, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values, int(np.prod(shape_of(term)))).reshape(shape_of(term))


def listed_cells(term: Term, weight: np.ndarray) -> int:
    """The cells that a reader sees: one for each pair of bands, categories or zones."""
    has_missing = weight[term[0].missing].any(), weight[:, term[1].missing].any()
    return int((term[0].missing + has_missing[0]) * (term[1].missing + has_missing[1]))


def coarse_axes(
    term: Term, weight: np.ndarray, total: np.ndarray, max_cells: int, cost: float
) -> Term | None:
    """Merge adjacent bands, cheapest first, until the table fits `max_cells` and each edge saves `cost`.

    `total` is each cell's weight times the value to be followed. None if the table cannot be made to fit.
    """
    axes, sums = list(term), np.array([weight, total])
    while True:
        options = []
        for side, axis in enumerate(axes):
            if isinstance(axis, Bands) and len(axis.edges) > 1:
                w, t = np.moveaxis(sums, side + 1, 1)[:, : axis.missing]
                mean = t / np.maximum(w, 1e-12)
                loss = np.diff(mean, axis=0) ** 2 * w[1:] * w[:-1] / np.maximum(w[1:] + w[:-1], 1e-12)
                loss = loss.sum(axis=1)
                options.append((loss.min(), side, int(loss.argmin()), axis))
        fits = listed_cells(tuple(axes), sums[0]) <= max_cells
        if not options or (fits and min(options)[0] >= cost):
            return tuple(axis.with_base(0) for axis in axes) if fits else None
        _, side, edge, bands = min(options)
        sums = np.add.reduceat(sums, np.delete(np.arange(len(axes[side])), edge + 1), axis=side + 1)
        axes[side] = bands.with_edges(bands.edges[:edge] + bands.edges[edge + 1 :])


def _even_axis(axis: Levels, weight: np.ndarray) -> Levels:
    """At most TRIAL_BANDS bands of about equal weight, chosen without looking at any interaction."""
    if not isinstance(axis, Bands) or axis.missing <= TRIAL_BANDS:
        return axis
    running = np.cumsum(np.sqrt(weight[: axis.missing]))
    cuts = np.searchsorted(running, np.arange(1, TRIAL_BANDS) / TRIAL_BANDS * running[-1])
    return axis.with_edges(axis.edges[i] for i in np.unique(np.minimum(cuts, len(axis.edges) - 1)))


class PairTrial:
    """A smoothed, centred two-way table on top of `rates`."""

    def __init__(
        self, axes: Sequence[Levels], data: Experience, rates: np.ndarray, dispersion: float
    ) -> None:
        self.data, self.dispersion = data.relative_to(rates), dispersion
        weight = self.data.weight / dispersion
        self.term = tuple(_even_axis(axis, level_sums(axis, data.rows, weight)) for axis in axes)
        self.codes = term_codes(self.term, data.rows)
        self.weight = cell_sums(self.term, self.codes, weight)
        self.columns = for_pair(self.term, self.weight).shapes[0].columns

    def _centred(self, log: np.ndarray) -> np.ndarray:
        return split_margins(log.reshape(self.weight.shape), self.weight)[0].ravel()

    def held_out(self, part: np.ndarray) -> tuple[float, float]:
        """The scaled deviance that it saves on each part when fitted to the others, and its best prior size.

        Each of those fits is a single step from a flat table, as in a score test.
        """
        cells = self.weight.size
        weights, scores = (
            np.bincount(part * cells + self.codes, values, PARTS * cells).reshape(PARTS, -1) / self.dispersion
            for values in (self.data.weight, self.data.actual - self.data.weight)
        )
        others = [
            Quadratic(sparse.diags_array(weights.sum(axis=0) - weight), scores.sum(axis=0) - score)
            for weight, score in zip(weights, scores, strict=True)
        ]

        def gain(size: float) -> float:
            tables = np.array([self._centred(claims.posterior(size * self.columns)[0]) for claims in others])
            return float((2 * scores * tables - weights * tables**2).sum())

        return max((gain(size), size) for size in TRIAL_SIZES)

    def multipliers(self, size: float) -> np.ndarray:
        """Each row's relativity in the table that is fitted to all the claims, under a prior of this size."""
        fit = fit_tables(self.data, [table := Table.of(self.term, size * self.columns)], self.dispersion)
        return np.exp(self._centred(fit.effects[table.key].log))[self.codes]


def _gains(
    pairs: Sequence[Pair], approved: Collection[Pair], curves: Curves, levels: Mapping[str, Levels], seed: int
) -> tuple[dict[Pair, float], list[Pair]]:
    """Each pair's held-out gain over the one-way tables and the pairs before it, and the pairs that passed.

    The more pairs are tried, the luckier the best, so the bar starts high. As in the control of false
    discoveries, it falls with each pair that passes. An `approved` pair need only gain something.
    """
    # The dispersion is of the winsorised costs. Left whole, a few large claims in a cell would pass a pair.
    data, rates = winsorised(curves.data, curves.joint.rates), curves.joint.rates
    splits = [parts(data.rows, seed, purpose) for purpose in SPLITS]
    gains: dict[Pair, float] = {}
    passed: list[Pair] = []
    for pair in pairs:
        trial = PairTrial([levels[name] for name in pair], data, rates, curves.joint.dispersion)
        bar = LEAST_GAIN + 3 * np.log(max(len(pairs), MIN_PAIRS_TESTED) / (len(passed) + 1))
        gains[pair], size = trial.held_out(splits[0])
        if gains[pair] > bar:  # the luck of one split can add as much as the bar
            gains[pair] = float(np.mean([gains[pair], *(trial.held_out(part)[0] for part in splits[1:])]))
        if gains[pair] > (0 if pair in approved else bar):
            rates = rates * trial.multipliers(size)
            passed.append(pair)
    return gains, sorted(passed, key=lambda pair: (pair not in approved, -gains[pair]))


def _axes(term: Term, curves: Curves, gbm_rates: np.ndarray, max_cells: int) -> Term | None:
    """Bands for a pair that follow what the one-way tables miss of the GBM."""
    codes, weight = term_codes(term, curves.data.rows), curves.data.information(curves.joint.rates)
    missed = np.log(curves.data.balanced_by_period(gbm_rates) / curves.joint.rates)
    sizes, totals = (cell_sums(term, codes, w / curves.joint.dispersion) for w in (weight, weight * missed))
    interaction = split_margins(totals / np.maximum(sizes, 1e-12), sizes)[0]
    return coarse_axes(term, sizes, sizes * interaction, max_cells, EDGE_COST)


def _as_approved(term: Term, approved: Term, max_cells: int) -> Term | None:
    """`term` on the bands of the live tariff's table, if those are still edges of its own and they fit."""
    axes = []
    for axis, was in zip(term, approved, strict=True):
        if isinstance(axis, Bands):
            if not (isinstance(was, Bands) and set(was.edges) <= set(axis.edges)):
                return None
            axis = axis.with_edges(was.edges)
        axes.append(axis.with_base(0))
    return tuple(axes) if axes[0].missing * axes[1].missing <= max_cells else None


def _is_testable(term: Term) -> bool:
    sizes = [min(len(axis), TRIAL_BANDS + 1) if isinstance(axis, Bands) else len(axis) for axis in term]
    return min(axis.missing for axis in term) > 1 and sizes[0] * sizes[1] <= MAX_TESTED_CELLS


def choose_pairs(
    curves: Curves,
    gbm_rates: np.ndarray,
    levels: Mapping[str, Levels],
    ranked: Mapping[Pair, tuple[float, float]],
    config: Config,
    taken: Mapping[Pair, Term],
    live: Sequence[Term],
) -> tuple[dict[Pair, Term], Results]:
    """The two-way tables that one model admits among the factors in `levels`, and its `interactions`.

    `ranked` holds the GBM's pairs, strongest first. `taken` holds another model's two-way tables: they
    count towards the limit, and lend their bands. `live` holds this model's in the live tariff.
    """
    settings, order = config.tariff, list(config.factors)
    approved: dict[Pair, Term] = {}
    for was in live:
        if all(axis.factor in levels for axis in was):
            first, second = sorted(was, key=lambda axis: order.index(axis.factor))
            approved[first.factor, second.factor] = first, second
    ranked = {**ranked, **{pair: (0.0, 0.0) for pair in approved if pair not in ranked}}
    terms = {(a, b): (levels[a], levels[b]) for a, b in (*approved, *ranked) if a in levels and b in levels}
    testable = [pair for pair, term in terms.items() if _is_testable(term)]
    testable = testable[: max(MIN_PAIRS_TESTED, 2 * settings.most_pairs)]
    gains, passed = _gains(testable, approved, curves, levels, config.seed)
    material = [pair for pair in passed if ranked[pair][1] >= MATERIAL_SHARE]

    pairs: dict[Pair, Term] = {}
    left_out, cells = [], settings.max_two_way_cells
    for pair in passed:
        if len({*taken, *pairs, pair}) > settings.most_pairs:
            left_out += [" x ".join(pair)] if pair in material else []
            continue
        kept = _as_approved(terms[pair], approved[pair], cells) if pair in approved else None
        if term := taken.get(pair) or kept or _axes(terms[pair], curves, gbm_rates, cells):
            pairs[pair] = term
    interactions = [
        {
            "model": curves.data.model,
            "feature": pair[0],
            "feature_2": pair[1],
            "strength": strength,
            "share": share,
            "held_out_gain": gains.get(pair),
            "is_material": pair in material,
            "is_admitted": pair in pairs,
        }
        for pair, (strength, share) in ranked.items()
    ]
    clear = "No two-way table that would clearly help is left out."
    advice = "a two-way table would clearly improve the price. Raise tariff.max_interactions to let it in."
    check = TWO_WAY_TABLES.none_of(curves.data.model, left_out, clear, advice)
    return pairs, Results([check], interactions=pl.DataFrame(interactions, infer_schema_length=None))
