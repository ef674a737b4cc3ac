"""Choose a model's two-way tables. The GBM proposes the pairs and their bands, and held-out claims decide."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.config import Config
from ratesmith.explain.explainer import Pair
from ratesmith.models.folds import parts
from ratesmith.models.loglinear import Term, term_codes
from ratesmith.smoothing.curves import Curves
from ratesmith.tariff.two_way import (
    EDGE_COST,
    EVIDENCE_BANDS,
    cell_sums,
    coarse_axes,
    cross_validated,
    split_margins,
)

MIN_PAIRS_TESTED = 10
LEAST_GAIN = 4.0  # the held-out deviance that a pair must save, even if it is the only one tried
MAX_TESTED_CELLS = 2500  # the most that `max_two_way_cells` allows
MATERIAL_SHARE = 0.005  # of the variance of the log rate


@dataclass(frozen=True, eq=False)
class Design:
    """One model's two-way tables, and its rows of the `interactions` table."""

    pairs: Mapping[Pair, Term]
    interactions: pl.DataFrame
    left_out: Sequence[Pair]  # material pairs for which `max_interactions` had no room


def _gains(
    pairs: Sequence[Pair], curves: Curves, levels: Mapping[str, Levels], seed: int
) -> tuple[dict[Pair, float], list[Pair]]:
    """Each pair's held-out gain over the one-way tables and the pairs before it, and the pairs that passed.

    The more pairs are tried, the luckier the best, so the bar starts high. As in the control of false
    discoveries, it falls with each pair that passes.
    """
    data, rates = curves.data, curves.joint.rates
    part = parts(data.rows, seed, "two-way")
    gains: dict[Pair, float] = {}
    passed: list[Pair] = []
    for pair in pairs:
        trial = cross_validated([levels[name] for name in pair], data, rates, part, curves.joint.dispersion)
        gains[pair] = trial.gain
        if trial.gain > LEAST_GAIN + 3 * np.log(max(len(pairs), MIN_PAIRS_TESTED) / (len(passed) + 1)):
            rates = rates * trial.multipliers
            passed.append(pair)
    return gains, sorted(passed, key=lambda pair: -gains[pair])


def _axes(term: Term, curves: Curves, gbm_rates: np.ndarray, max_cells: int) -> Term | None:
    """Bands for a pair that follow what the one-way tables miss of the GBM."""
    codes, weight = term_codes(term, curves.data.rows), curves.data.information(curves.joint.rates)
    missed = np.log(curves.data.balanced_by_period(gbm_rates) / curves.joint.rates)
    sizes, totals = (cell_sums(term, codes, w / curves.joint.dispersion) for w in (weight, weight * missed))
    interaction = split_margins(totals / np.maximum(sizes, 1e-12), sizes)[0]
    return coarse_axes(term, sizes, sizes * interaction, max_cells, EDGE_COST)


def design_tariff(
    curves: Curves,
    gbm_rates: np.ndarray,
    levels: Mapping[str, Levels],
    ranked: Mapping[Pair, tuple[float, float]],
    config: Config,
    taken: Mapping[Pair, Term],
) -> Design:
    """The two-way tables that one model admits, among the factors in `levels`.

    `ranked` holds the GBM's pairs, strongest first. `taken` holds another model's two-way tables: they
    count towards the limit, and lend their bands.
    """
    settings = config.tariff
    sizes = {
        n: min(len(a), EVIDENCE_BANDS + 1) if isinstance(a, Bands) else len(a) for n, a in levels.items()
    }
    testable = [
        (a, b)
        for a, b in ranked
        if {a, b} <= set(levels)
        and min(levels[a].missing, levels[b].missing) > 1
        and sizes[a] * sizes[b] <= MAX_TESTED_CELLS
    ][: max(MIN_PAIRS_TESTED, 2 * settings.max_interactions)]
    gains, passed = _gains(testable, curves, levels, config.seed)
    material = [pair for pair in passed if ranked[pair][1] >= MATERIAL_SHARE]

    pairs: dict[Pair, Term] = {}
    left_out = []
    for pair in passed:
        if len({*taken, *pairs, pair}) > settings.max_interactions:
            left_out += [pair] * (pair in material)
        elif term := taken.get(pair) or _axes(
            tuple(levels[name] for name in pair), curves, gbm_rates, settings.max_two_way_cells
        ):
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
    return Design(pairs, pl.DataFrame(interactions, infer_schema_length=None), left_out)
