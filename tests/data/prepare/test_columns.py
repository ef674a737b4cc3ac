from datetime import date

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ratesmith.config import load_config
from ratesmith.data.prepare.columns import years_between
from ratesmith.data.prepare.in_memory import prepare_book, prepare_factors
from ratesmith.errors import ConfigError, DataError


def derive(rules, **columns):
    settings = {"columns": {"exposure": "e", "claim_count": "n"}, "factors": {"x": {"type": "numeric"}}}
    return prepare_factors(pl.DataFrame(columns), load_config(settings | {"derived": rules}))["x"].to_list()


@pytest.mark.parametrize(
    ("rule", "values", "expected"),
    [
        ({"clip": [0, 10]}, [-1, 5, 11, None], [0, 5, 10, None]),
        ({"clip": [None, 1]}, [float("inf"), -3.0], [1, -3]),
        ({"clip": [1, None], "log": True}, [0, 1], [0, 0]),
        ({"flag": {"above": 0}}, [0, 3, None], [0, 1, None]),
        ({"flag": {"above": 17, "below": 25}}, [17, 18, 25], [0, 1, 0]),
        ({"flag": {"in": ["a", 1]}}, ["A", "1.0", "b", None], [1, 1, 0, None]),
        ({"flag": {"in": [None]}}, ["a", None], [0, 1]),
        ({"fill": 0, "centre": 2021}, [2020, None], [-1, -2021]),
        ({"divide": 365}, [365, 73], [1, 0.2]),
        ({"divide": 12, "floor": True}, [35, 36], [2, 3]),
        ({"scale": 100}, [0.29, 0.57], [29, 57]),
        ({"centre": 100}, [100.1], [0.1]),
    ],
)
def test_each_step_on_a_column_that_replaces_its_source(rule, values, expected):
    assert derive({"x": {"from": "x", **rule}}, x=values) == expected


@given(st.lists(st.integers(-(10**7), 10**7), min_size=1, max_size=20))
def test_scaling_lands_exactly_on_a_band_edge(cents):
    assert derive({"x": {"from": "a", "scale": 100}}, a=[c / 100 for c in cents]) == cents
    assert derive({"x": {"from": "a", "divide": 100}}, a=cents) == [c / 100 for c in cents]


def test_dates_and_chains_in_any_order():
    dates = {"start": [date(2020, 1, 1), None], "end": ["2020-03-01", "2020-03-01"]}
    assert derive({"x": {"days_between": ["start", "end"]}}, **dates) == [60, None]
    chain = {"x": {"from": "year", "minus": "built"}, "year": {"year_of": "end"}}
    assert derive(chain, **dates, built=[2015, 2020]) == [5, 0]


@given(st.lists(st.tuples(*[st.dates(date(1920, 1, 1), date(2030, 1, 1))] * 2), min_size=1))
def test_whole_years_are_birthdays_passed(pairs):
    pairs = [sorted(pair) for pair in pairs if (min(pair).month, min(pair).day) != (2, 29)]
    born, on = (pl.Series([pair[i] for pair in pairs], dtype=pl.Date) for i in (0, 1))
    ages = [b.year - a.year - ((b.month, b.day) < (a.month, a.day)) for a, b in pairs]
    assert years_between(born, on).floor().to_list() == ages


def test_a_year_of_cover_is_one_even_across_a_leap_day():
    start = pl.Series([date(2019, 6, 1), date(2021, 6, 1), date(2020, 2, 29)])
    end = pl.Series([date(2020, 6, 1), date(2022, 6, 1), date(2021, 2, 28)])
    assert years_between(start, end).to_list() == [1, 1, 1]


def test_a_value_that_cannot_be_rated_stops_scoring():
    with pytest.raises(DataError, match=r"x: 1 of 2 rows are 0 or less, so have no log \(first: row 2, 0"):
        derive({"x": {"from": "a", "log": True}}, a=[1, 0])
    with pytest.raises(DataError, match=r"a: 1 of 2 rows are not numbers \(first: row 1, ten\)"):
        derive({"x": {"from": "a", "fill": 0}}, a=["ten", "NA"])
    with pytest.raises(DataError, match=r"no column 'age'. Did you mean 'ages'"):
        derive({"x": {"from": "age"}}, ages=[1])


def test_names_match_across_case_and_spacing_unless_that_is_ambiguous():
    assert derive({"x": {"from": "driver_age"}}, **{" Driver Age": [30]}) == [30]
    assert derive({"x": {"from": "age"}}, age=[1], AGE=[2]) == [1]
    with pytest.raises(DataError, match="could be 'Age' or 'AGE'"):
        derive({"x": {"from": "age"}}, Age=[1], AGE=[2])


def costs_of(rule, **columns):
    rows = pl.DataFrame({"n": 2, "a": "x", **columns}, strict=False)
    roles = {"exposure": 1, "claim_count": "n", "incurred": "cost"}
    config = load_config(
        {"columns": roles, "derived": {"cost": rule}, "factors": {"a": {"type": "categorical"}}}
    )
    return prepare_book(rows, config).rows["_incurred"].to_list()


def test_a_cost_may_be_a_sum_or_a_product_and_an_empty_part_is_nil():
    parts = {"paid": [1, None, 3, None], "reserve": ["10", "20", "-", None], "fees": [100, None, None, None]}
    assert costs_of({"from": "paid", "plus": ["reserve", "fees"]}, **parts) == [111, 20, 3, 0]
    assert costs_of({"from": "paid", "minus": "back"}, paid=[5, 7, None], back=[1, None, 2]) == [4, 7, 0]
    assert costs_of({"from": "average", "times": "n"}, average=[0.35, None]) == [0.7, 0]


def test_part_of_the_cost_cannot_be_a_factor():
    roles = {"exposure": 1, "claim_count": "n", "incurred": "cost"}
    settings = {"columns": roles, "derived": {"cost": {"from": "paid", "plus": "reserve"}}}
    with pytest.raises(ConfigError, match="'reserve' is the outcome"):
        load_config(settings | {"factors": {"reserve": {"type": "numeric"}}})


def test_a_prefix_keeps_a_codes_leading_zeros():
    factors, rule = {"area": {"type": "categorical"}}, {"from": "code", "prefix": 2}
    config = load_config({"columns": {"exposure": 1}, "derived": {"area": rule}, "factors": factors})
    rows = pl.DataFrame({"code": ["01004", " 2A247", "7", None]})
    assert prepare_factors(rows, config)["area"].to_list() == ["01", "2A", "7", None]
