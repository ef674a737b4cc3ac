"""The chain ladder against published figures and another library, and the reading of given patterns."""

import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config.data import Data
from ratesmith.errors import DataError
from ratesmith.experience.chain_ladder import ChainLadder
from ratesmith.experience.development import share_at
from ratesmith.ingest.triangles import given_triangle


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
    ladder = ChainLadder.of(given_triangle(str(tmp_path / "triangle.csv"), "costs", Data())[1])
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
    assert share_at(shares, now - lost[lost < now].mean()) == pytest.approx(truth, rel=0.02)


def test_a_spreadsheets_triangle_may_have_decimal_commas_and_nils_for_the_future(tmp_path):
    (tmp_path / "t.csv").write_text("Origin;12;24;36\n2021;100,5;150;160\n2022;0;90;0\n2023;70;0;0\n")
    origins, triangle = given_triangle(str(tmp_path / "t.csv"), "costs", Data())
    assert origins == ["2021", "2022", "2023"]
    np.testing.assert_array_equal(triangle, [[100.5, 150, 160], [0, 90, np.nan], [70, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("origin,valued,cumulative\n2021,2021,5\n2021,2022,8\n", "is not a triangle"),
        ("origin,6,18\n2021,5,8\n2022,4,\n", "not the ends of whole periods"),
        ("origin,2021,2022\n2021,5,8\n2022,,4\n", "not the ends of whole periods"),
        ("origin,1,2\n2021,5,lots\n2022,4,\n", "no number"),
        ("origin,1,2\n2021,5,8\n2021,4,\n", "repeated"),
        ("origin,1,2\n2021,5,\n2022,4,\n", "shows no development"),
    ],
)
def test_a_file_that_is_no_triangle_is_refused(tmp_path, text, fault):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(DataError, match=fault):
        given_triangle(str(tmp_path / "t.csv"), "costs", Data())
