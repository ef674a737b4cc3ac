"""Two-way tables: the evidence for one, its bands, and its centring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ratesmith.book.levels import Bands, Levels
from ratesmith.experience.outcomes import Experience
from ratesmith.models.folds import PARTS
from ratesmith.models.loglinear import Term, shape_of, term_codes
from ratesmith.smoothing.shapes import for_pair

EVIDENCE_BANDS = 12  # on each side of a pair's trial table: enough to see an interaction, and quick
EVIDENCE_SIZES = (0.02, 0.06, 0.2)  # of the interaction, on the log scale, from slight to strong
EDGE_COST = 0.1  # the deviance against the GBM that an edge of a two-way table must save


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
    """The rows that the table takes in an export."""
    sizes = [axis.missing if isinstance(axis, Bands) else len(axis.members) for axis in term]
    has_missing = weight[term[0].missing].any(), weight[:, term[1].missing].any()
    return int((sizes[0] + has_missing[0]) * (sizes[1] + has_missing[1]))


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
                loss = (np.diff(mean, axis=0) ** 2 * w[1:] * w[:-1] / np.maximum(w[1:] + w[:-1], 1e-12)).sum(
                    axis=1
                )
                options.append((loss.min(), side, int(loss.argmin()), axis))
        fits = listed_cells(tuple(axes), sums[0]) <= max_cells
        if not options or (fits and min(options)[0] >= cost):
            return tuple(axis.with_base(0) for axis in axes) if fits else None
        _, side, edge, bands = min(options)
        sums = np.add.reduceat(sums, np.delete(np.arange(len(axes[side])), edge + 1), axis=side + 1)
        axes[side] = bands.with_edges(bands.edges[:edge] + bands.edges[edge + 1 :])


def _even_axis(axis: Levels, weight: np.ndarray) -> Levels:
    """At most EVIDENCE_BANDS bands of about equal weight, chosen without looking at any interaction."""
    if not isinstance(axis, Bands) or axis.missing <= EVIDENCE_BANDS:
        return axis
    running = np.cumsum(np.sqrt(weight[: axis.missing]))
    cuts = np.searchsorted(running, np.arange(1, EVIDENCE_BANDS) / EVIDENCE_BANDS * running[-1])
    return axis.with_edges(axis.edges[i] for i in np.unique(np.minimum(cuts, len(axis.edges) - 1)))


@dataclass(frozen=True, eq=False)
class PairTrial:
    """What a two-way table saves on claims that it was not fitted to, in deviance over the dispersion."""

    gain: float
    multipliers: np.ndarray  # by row: the table fitted to all the claims


def cross_validated(
    axes: Sequence[Levels], data: Experience, rates: np.ndarray, part: np.ndarray, dispersion: float
) -> PairTrial:
    """Fit a smoothed, centred table on top of `rates` to all parts but one, and score it on that one."""
    information = data.information(rates) / dispersion
    term = tuple(_even_axis(a, np.bincount(a.locate(data.rows[a.factor]), information, len(a))) for a in axes)
    codes, shape = term_codes(term, data.rows), shape_of(term)
    size = shape[0] * shape[1]
    weights, scores = (
        np.bincount(part * size + codes, values, PARTS * size).reshape(PARTS, *shape)
        for values in (information, data.score(rates) / dispersion)
    )
    weight, score = weights.sum(axis=0), scores.sum(axis=0)
    columns = for_pair(term, weight).shapes[0].columns

    def fit(spread: float, w: np.ndarray, s: np.ndarray) -> np.ndarray:
        factor = linalg.cho_factor(columns.T * w.ravel() @ columns + np.eye(columns.shape[1]) / spread**2)
        table = columns @ linalg.cho_solve(factor, s.ravel() @ columns)
        return split_margins(table.reshape(shape), weight)[0]

    def gain(spread: float) -> float:
        tables = np.array([fit(spread, weight - w, score - s) for w, s in zip(weights, scores, strict=True)])
        return float((2 * scores * tables - weights * tables**2).sum())

    best, spread = max((gain(spread), spread) for spread in EVIDENCE_SIZES)
    return PairTrial(best, np.exp(fit(spread, weight, score)).ravel()[codes])
