"""Layers of claims, against Werner and Modlin's Basic Ratemaking (chapter 11) and against known sizes."""

import numpy as np
import pytest

from ratesmith.projection.layers.observed import LayeredClaims
from ratesmith.projection.layers.sizes import Sizes


def claims_of(*groups):
    """Each group is a count of claims, their total, and their excess and limit."""
    counts, totals, excesses, limits = np.array(groups).T
    return LayeredClaims(
        *(np.repeat(each, counts.astype(int)) for each in (totals / counts, excesses, limits))
    )


def test_limited_averages_of_uncensored_claims():
    groups = (2324, 117_629_223), (1923, 307_599_929), (680, 222_793_514), (73, 43_047_470)
    basic, higher = claims_of(*((*group, 0, np.inf) for group in groups)).limited_averages([100e3, 250e3])
    assert (basic, higher) == pytest.approx((77_046, 122_696), abs=0.5)
    assert higher / basic == pytest.approx(1.5925, abs=5e-5)


def test_each_layer_comes_from_the_policies_whose_limit_covers_it():
    claims = claims_of(
        (2019, 156_657_898, 0, 100e3),
        (690, 34_903_214, 0, 250e3),
        (773, 142_767_479, 0, 250e3),
        (712, 35_768_111, 0, 500e3),
        (574, 90_009_422, 0, 500e3),
        (232, 81_092_725, 0, 500e3),
    )
    *found, unsold = claims.limited_averages([100e3, 250e3, 500e3, 1e6])
    assert found == pytest.approx([77_045.84, 121_620.45, 136_833.05], abs=0.5) and np.isnan(unsold)


def test_the_share_that_an_excess_removes_from_ground_up_losses():
    groups = (3200, 240_365), (1225, 207_588), (1187, 463_954), (1845, 1_551_938), (2543, 11_140_545)
    kept = claims_of(*((*group, 0, np.inf) for group in groups)).excess_steps([0, 250])
    assert 1 - kept.item() == pytest.approx(0.135376, abs=1e-6)


def test_policies_with_a_higher_excess_are_left_out_of_a_step():
    # The book gives only totals. One loss a group above 500, and one below it, are made to add up to them.
    groups = [(1, 5_249_242, 500, np.inf)]
    for excess, at_250, at_500 in (
        (0, 588_134, 524_924),
        (100, 1_176_269, 1_049_848),
        (250, 2_940_672, 2_624_621),
    ):
        count, rest = divmod(at_250 - at_500, 250)
        groups += [
            (count, at_500 + count * (500 - excess), excess, np.inf),
            (1, 250 + rest - excess, excess, np.inf),
        ]
    assert 1 - claims_of(*groups).excess_steps([250, 500]).item() == pytest.approx(0.107476, abs=1e-6)


@pytest.mark.parametrize("shape", ["lognormal", "pareto", "gamma"])
def test_sizes_see_through_truncation_and_censoring(shape):
    random = np.random.default_rng(3)
    draw = {
        "lognormal": lambda n: random.lognormal(7.5, 1.2, n),
        "pareto": lambda n: 5000 * random.pareto(3, n),
        "gamma": lambda n: random.gamma(1.5, 2000, n),
    }[shape]
    losses, excesses, limits = (
        draw(20_000),
        random.choice([250, 1000], 20_000),
        random.choice([3e3, 2e4], 20_000),
    )
    seen, most = losses > excesses, excesses + limits
    sizes = Sizes.fit(np.minimum(losses, most)[seen], excesses[seen], (losses >= most)[seen])
    whole = draw(1_000_000)
    for excess, limit in ((250, 3000), (500, 10_000), (2000, 20_000), (250, 40_000)):
        layer = sizes.survival(excess) * sizes.severity(excess, limit) / sizes.survival(250)
        assert layer == pytest.approx((whole - excess).clip(0, limit).mean() / (whole > 250).mean(), rel=0.04)
