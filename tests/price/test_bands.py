"""Bands cut from a curve, and the turns that a curve keeps."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.config.modelling import TariffSettings
from ratesmith.data.book.levels import Bands
from ratesmith.glm.curves import without_weak_turns
from ratesmith.price.bands import best_edges

GRID, EVEN = Bands("x", tuple(range(1, 100))), np.r_[np.ones(100), 0]


@given(st.integers(0, 10_000))
@settings(max_examples=25)
def test_found_edges_are_as_good_as_any_that_a_search_of_them_all_finds(seed):
    random = np.random.default_rng(seed)
    weight, curve = random.uniform(1, 10, 9) * 1e4, random.normal(size=9)
    limits, padded = TariffSettings(min_exposure_share=0.15), np.r_[weight, 0]
    found = best_edges(Bands("x", tuple(range(1, 9))), padded, [(padded, np.r_[curve, 0])], limits)

    def misfit(edges):
        bands = np.split(np.arange(9), [int(edge) for edge in edges])
        if min(weight[band].sum() for band in bands) < 0.15 * weight.sum():
            return np.inf
        return sum(weight[b] @ (curve[b] - np.average(curve[b], weights=weight[b])) ** 2 for b in bands)

    best = min(misfit(edges) for count in range(7) for edges in combinations(range(1, 9), count))
    assert misfit(found.edges) <= best + 1e-3 * misfit(())


def test_a_flat_curve_gets_one_band_and_a_straight_one_gets_even_round_bands():
    assert best_edges(GRID, EVEN, [(EVEN, EVEN)], TariffSettings()).edges == ()
    edges = best_edges(GRID, EVEN, [(10 * EVEN, np.arange(101) / 80)], TariffSettings()).edges
    assert len(edges) > 8 and {b - a for a, b in pairwise(edges)} in ({5}, {10}) and edges[0] % 5 == 0


@pytest.mark.parametrize("most", [2, 3, 10, 40])
def test_a_jump_keeps_its_edge_however_few_bands_are_allowed(most):
    curve = np.arange(101) / 200 + (np.arange(101) >= 37)
    edges = best_edges(GRID, EVEN, [(1000 * EVEN, curve)], TariffSettings(max_bands=most)).edges
    assert 37 in edges and most / 2 <= len(edges) + 1 <= most


def test_a_turn_stays_only_if_it_is_worth_enough_deviance():
    log = np.array([0.5, 0.2, 0.0, 0.03, 0.01, 0.3])
    assert without_weak_turns(log, np.full(6, 400)) == pytest.approx([0.5, 0.2, 0.0, 0.02, 0.02, 0.3])
    assert without_weak_turns(log, np.full(6, 1e6)) == pytest.approx(log)
    assert (np.diff(without_weak_turns(log, np.full(6, 10))) <= 0).all()
