import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ratesmith import ConfigError
from ratesmith.data.book.data_levels import based, categories_in, fine_bands, roundest
from ratesmith.data.book.levels import Bands, Categories, Lookup, levels_from_json, levels_to_json

numbers = st.floats(-1e9, 1e9)


@example(list(range(60)), [-1, 0.5])
@given(st.lists(numbers, max_size=6, unique=True), st.lists(numbers, max_size=6))
def test_a_band_holds_its_lower_edge_and_not_its_upper(edges, others):
    bands, values = Bands("x", tuple(sorted(edges))), edges + others
    for value, position in zip(values, bands.locate(pl.Series(values, dtype=pl.Float64)), strict=True):
        lower, upper = bands.bounds[position]
        assert (lower is None or lower <= value) and (upper is None or value < upper)
    assert len(set(bands.labels)) == len(bands)


def test_nulls_and_unseen_categories_have_levels_of_their_own():
    levels = Categories.of("code", ["01", "1", "NA"])
    found = levels.locate(pl.Series(["1", "01", "NA", None, "2"]))
    assert [levels.labels[i] for i in found] == ["1", "01", "NA", "(missing)", "(other)"]
    assert levels_from_json(levels_to_json(levels)) == levels


@given(numbers, numbers)
def test_a_round_edge_separates_its_two_values(a, b):
    low, high = sorted((a, b))
    assert low == high or low < roundest(low, high) <= high


def test_tied_quantiles_give_fewer_bands_and_a_common_value_its_own():
    values = np.r_[np.zeros(9000), np.random.default_rng(0).lognormal(8, 1, 1000)]
    rows = pl.DataFrame({"x": values, "_exposure": 1.0})
    bands = fine_bands(rows, "x")
    assert list(bands.edges) == sorted(set(bands.edges))
    assert (bands.locate(rows["x"]) == 0).sum() == 9000


def test_categories_sort_as_people_do_and_the_base_has_most_exposure():
    rows = pl.DataFrame({"g": ["G10", "G2", "G2", "-1", "-2"], "_exposure": [1.0, 0.2, 0.2, 0.5, 0.5]})
    levels = categories_in(rows, "g")
    assert levels.groups == ("-2", "-1", "G2", "G10")
    assert levels.labels[based(levels, rows, None).base] == "G10"
    assert levels.labels[based(levels, rows, "g 2").base] == "G2"
    with pytest.raises(ConfigError, match=r"no training row is at 'G2x'\. Did you mean 'G2'"):
        based(levels, rows, "G2x")


@given(st.lists(st.text(max_size=20), unique=True, max_size=300), st.lists(st.none() | st.text(max_size=20)))
def test_the_hashed_lookup_finds_what_a_dictionary_does(listed, others):
    numbers, texts = {text: i for i, text in enumerate(listed)}, [*others, *listed, None]
    found = Lookup(numbers, null=-1, unlisted=-2)(pl.Series(texts, dtype=pl.String))
    assert found.tolist() == [-1 if text is None else numbers.get(text, -2) for text in texts]


def test_the_hashed_lookup_tells_apart_texts_that_share_a_slot():
    codes = pl.Series(np.arange(40_000)).cast(pl.String)
    found = Lookup({code: int(code) for code in codes[:20_000]}, null=-1, unlisted=-2)(codes)
    assert found.tolist() == [*range(20_000), *[-2] * 20_000]
