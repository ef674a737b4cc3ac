"""The chain ladder against published figures and another library, and the reading of given patterns."""

import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config.data import Data
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.development import share_at
from ratesmith.projection.given import given_triangle
from ratesmith.projection.lesser_steps import cape_cod
from ratesmith.projection.tail import fitted_tail


@pytest.mark.parametrize(
    ("name", "links", "reserve", "error"),
    [
        ("raa", [2.9994, 1.6235, 1.2709], 52_135, 26_909),
        ("genins", [3.4906, 1.7473, 1.4574], 18_680_856, 2_447_095),
    ],
)
def test_it_gives_macks_published_figures(public_data, tmp_path, name, links, reserve, error):
    cells = pl.read_csv(public_data / "mack_triangles.csv").filter(triangle=name)
    cells = cells.with_columns(age=pl.col("valued") - pl.col("origin") + 1).sort("age", "origin")
    cells.pivot("age", index="origin", values="cumulative").write_csv(tmp_path / "triangle.csv")
    ladder = ChainLadder.of(given_triangle(str(tmp_path / "triangle.csv"), "costs", Data()).cells)
    assert ladder.links[:3].round(4).tolist() == links
    assert (round(ladder.reserve), round(ladder.error)) == (reserve, error)


@pytest.mark.slow
def test_it_agrees_with_the_chainladder_package_where_early_cells_are_missing(public_data):
    package = pytest.importorskip("chainladder")
    triangles = pl.read_parquet(public_data / "fretri1auto9605.parquet").partition_by("guarantee", "basis")
    assert len(triangles) == 6
    for wide in triangles:
        wide = wide.drop("guarantee", "basis")
        ours = ChainLadder.of(wide.drop("origin").to_numpy())
        cells = wide.unpivot(index="origin").drop_nulls()
        valued = pl.col("origin").cast(int) + pl.col("variable").cast(int) - 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            triangle = package.Triangle(
                cells.with_columns(valued=valued.cast(str)).to_pandas(),
                origin="origin",
                development="valued",
                columns="value",
                cumulative=True,
            )
            developed = package.Development(sigma_interpolation="mack").fit_transform(triangle)
            theirs = package.MackChainladder().fit(developed)
            errors = np.nan_to_num(theirs.mack_std_err_.values[0, 0, :, -1])
            error = theirs.total_mack_std_err_.to_numpy().item()
        assert ours.links == pytest.approx(developed.ldf_.values.ravel(), rel=1e-9)
        assert ours.ultimates == pytest.approx(theirs.ultimate_.values.ravel(), rel=1e-9)
        assert ours.errors == pytest.approx(errors, rel=1e-6)
        assert ours.error == pytest.approx(error, rel=1e-6)


@given(st.lists(st.floats(0.8, 3), min_size=1, max_size=6), st.floats(1, 1.5), st.integers(0, 99))
def test_origins_that_follow_one_pattern_give_it_back_with_no_error(links, tail, seed):
    size = len(links) + 1
    square = np.outer(np.random.default_rng(seed).uniform(10, 1000, size), np.cumprod([1, *links]))
    ladder = ChainLadder.of(np.where(np.add.outer(*[np.arange(size)] * 2) < size, square, np.nan), tail)
    assert ladder.ultimates == pytest.approx(square[:, -1] * tail)
    assert ladder.error == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("months", [2, 6, 12, 18, 30])
def test_a_yearly_pattern_gives_the_share_reported_part_way_through_a_year(months):
    random = np.random.default_rng(0)
    lost = random.random(400_000)
    reported = lost + random.exponential(0.6, len(lost))
    shares, now = np.array([(reported < end).mean() for end in range(1, 6)]), months / 12
    truth = (reported < now).sum() / (lost < now).sum()
    assert share_at(shares, np.arange(0.5, 5), now - lost[lost < now].mean()) == pytest.approx(
        truth, rel=0.02
    )


def packaged(name):
    """One of the chainladder package's samples, with the package, and the sample as an array."""
    package = pytest.importorskip("chainladder")
    sample = package.load_sample(name)
    return package, sample, sample.values[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["raa", "genins", "ukmotor"])
def test_cape_cod_agrees_with_the_chainladder_package(name):
    package, sample, cells = packaged(name)
    ladder = ChainLadder.of(cells)
    volumes, weight = np.linspace(1, 2, len(cells)), sample.latest_diagonal.copy()
    weight.values = volumes.reshape(weight.shape)
    theirs = package.CapeCod(decay=1, trend=0).fit(sample, sample_weight=weight).ultimate_.values.ravel()
    assert cape_cod(ladder.ultimates, volumes, 1 / ladder.to_ultimate[ladder.ages]) == pytest.approx(theirs)


@pytest.mark.parametrize(
    "decay",
    [lambda age: 0.8 * 0.5**age, lambda age: 3 * 0.25**age, lambda age: 0.6 * age**-2.5],
    ids=["exponential", "quick", "inverse power"],
)
def test_a_fitted_tail_is_near_the_rest_of_whichever_curve_the_links_follow(decay):
    links = 1 + decay(np.arange(1.0, 300))
    assert fitted_tail(links[:5], 12) == pytest.approx(links[5:].prod(), abs=0.035)
    assert fitted_tail(np.repeat(links[:5] ** 0.25, 4), 3) == pytest.approx(fitted_tail(links[:5], 12))


def test_links_that_have_settled_have_no_tail_and_noise_makes_little_of_one():
    assert fitted_tail(np.array([1.5, 1.1, 1.02, 0.999, 1.0]), 12) == 1
    links = np.array([1.5, 1.1, 1.03, 1.03])
    assert fitted_tail(links, 12, np.full(4, 0.04)) < 1.01 < 1.04 < fitted_tail(links, 12)
