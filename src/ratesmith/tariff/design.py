"""Choose a model's two-way tables, smoothing and blend. Only rows before the test fold come here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.config import Config
from ratesmith.experience.outcomes import Experience
from ratesmith.explain.explainer import Pair
from ratesmith.models.folds import parts
from ratesmith.models.loglinear import Term, term_codes
from ratesmith.models.tuning import Tuned
from ratesmith.tariff.refit import PRIOR_BLEND, WAYS, Refit, blend_weights
from ratesmith.tariff.two_way import EDGE_COST, cell_sums, coarse_axes, cross_validated

MIN_PAIRS_TESTED = 10
LEAST_GAIN = 4.0
MAX_TESTED_CELLS = 2500
MATERIAL_SHARE = 0.005  # of the variance of the log rate


@dataclass(frozen=True, eq=False)
class Design:
    """One model's two-way tables, the smoothing of every table, and the blend of the refit's WAYS."""

    pairs: Mapping[Pair, Term]
    strengths: np.ndarray
    blend: np.ndarray
    interactions: pl.DataFrame

    def terms(self, levels: Mapping[str, Levels]) -> list[Term]:
        return terms_of(levels, self.pairs)


def terms_of(levels: Mapping[str, Levels], pairs: Mapping[Pair, Term]) -> list[Term]:
    """Every one-way table, then the two-way ones, whose categories are those of `levels`."""
    two_way = [
        tuple(a if isinstance(a, Bands) else levels[a.factor] for a in term) for term in pairs.values()
    ]
    return [*((axis,) for axis in levels.values()), *two_way]


def _gains(
    pairs: Sequence[Pair], main: Refit, levels: Mapping[str, Levels], seed: int
) -> tuple[dict[Pair, float], list[Pair]]:
    """Each pair's held-out gain over the one-way tables and the pairs that passed before it; and those.

    The more pairs are tried, the luckier the best, so the bar starts high. As in the control of false
    discoveries, it falls with each pair that passes.
    """
    effects = main.estimates(main.strengths())[WAYS.index("corrected")]
    rates, part = main.cells.rates(effects)[main.cells.of_row], parts(main.data.rows, seed, "two-way")
    gains: dict[Pair, float] = {}
    passed: list[Pair] = []
    for pair in pairs:
        evidence = cross_validated([levels[name] for name in pair], main.data, rates, part, main.dispersion)
        gains[pair] = evidence.gain
        if evidence.gain > LEAST_GAIN + 3 * np.log(max(len(pairs), MIN_PAIRS_TESTED) / (len(passed) + 1)):
            rates = rates * evidence.multipliers
            passed.append(pair)
    return gains, sorted(passed, key=lambda pair: -gains[pair])


def _axes(pair: Pair, main: Refit, levels: Mapping[str, Levels], max_cells: int) -> Term | None:
    """Bands for the pair that follow what the one-way tables miss of the GBM."""
    term = tuple(levels[name] for name in pair)
    codes, weight = term_codes(term, main.data.rows), main.data.information(main.teacher) / main.dispersion
    missed = np.log(main.teacher / main.cells.rates(main.distilled)[main.cells.of_row])
    sizes, totals = (cell_sums(term, codes, values) for values in (weight, weight * missed))
    return coarse_axes(term, sizes, totals, max_cells, EDGE_COST)


def design_tariff(
    data: Experience,
    teacher: np.ndarray,
    levels: Mapping[str, Levels],
    ranked: Mapping[Pair, tuple[float, float]],
    tuned: Tuned,
    config: Config,
    taken: Mapping[Pair, Term],
) -> Design:
    """`taken` holds another model's two-way tables: they count towards the limit, and lend their bands."""
    settings, main = config.tariff, Refit(terms_of(levels, {}), data, teacher)
    sizes = {name: min(len(a), 14) if isinstance(a, Bands) else len(a) for name, a in levels.items()}
    testable = [
        (a, b)
        for a, b in ranked
        if {a, b} <= set(config.rated_factors)
        and min(levels[a].missing, levels[b].missing) > 1
        and sizes[a] * sizes[b] <= MAX_TESTED_CELLS
    ][: max(MIN_PAIRS_TESTED, 2 * settings.max_interactions)]
    gains, passed = _gains(testable, main, levels, config.seed) if testable else ({}, [])

    pairs: dict[Pair, Term] = {}
    for pair in passed:
        if len({*taken, *pairs, pair}) <= settings.max_interactions and (
            term := taken.get(pair) or _axes(pair, main, levels, settings.max_two_way_cells)
        ):
            pairs[pair] = term

    terms = terms_of(levels, pairs)
    strengths = (Refit(terms, data, teacher) if pairs else main).strengths()
    scores = [
        Refit(terms, fold.train, rates).held_out_deviances(strengths, fold.test)
        for fold, rates in zip(tuned.folds, tuned.teachers, strict=True)
        if not fold.zones  # a fold's zones are its own, and do not line up with these levels
    ]
    interactions = [
        {
            "model": data.model,
            "feature": pair[0],
            "feature_2": pair[1],
            "strength": strength,
            "share": share,
            "held_out_gain": gains.get(pair),
            "is_material": pair in passed and share >= MATERIAL_SHARE,
            "is_admitted": pair in pairs,
        }
        for pair, (strength, share) in ranked.items()
    ]
    blend = blend_weights(np.sum(scores, axis=0)) if scores else PRIOR_BLEND
    return Design(pairs, strengths, blend, pl.DataFrame(interactions, infer_schema_length=None))
