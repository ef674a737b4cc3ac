import polars as pl
import pytest

from ratesmith import DataError, load_config
from ratesmith.config.modelling import Validation
from ratesmith.data.book.folds import folds_table, make_folds, walk_forward
from ratesmith.data.book.periods import Grain, Period, span

YEARS = tuple(Period(Grain.YEAR, year) for year in range(2019, 2025))


@pytest.mark.parametrize(
    ("periods", "settings", "expected"),
    [
        (YEARS, {}, ["2019-2020>2022", "2019-2021>2023", "2019-2022>2024", "2019-2023>None"]),
        (
            YEARS,
            {"train_periods": 2},
            ["2019-2020>2022", "2020-2021>2023", "2021-2022>2024", "2022-2023>None"],
        ),
        (YEARS[:3], {"ibnr_buffer": 0}, ["2019-2020>2021", "2019-2021>None"]),
        (YEARS[:2] + YEARS[3:5], {}, ["2019-2020>2023", "2019-2022>None"]),
    ],
)
def test_folds_walk_forward_behind_the_buffer(periods, settings, expected):
    assert [
        f"{span(train)}>{span(test) if test else None}"
        for train, test in walk_forward(periods, Validation(**settings))
    ] == expected


def test_too_few_periods_is_refused_with_the_remedy():
    with pytest.raises(DataError, match=r"(?s)has 3 period.*make 4.*lower validation\.min_train_periods"):
        walk_forward(YEARS[:3], Validation())


def test_a_single_fold_tunes_on_a_split_of_its_own_training_rows(prepared_rows, settings):
    folds = make_folds(prepared_rows.filter(pl.col("_period") < 2023), load_config(settings))
    assert folds.test.name == "2022" and len(folds.tuning) == 5
    for fold in folds.tuning:
        assert {*fold.train["_period"], *fold.test["_period"]} == {2019, 2020}


def test_no_tuning_fold_holds_a_period_that_the_buffer_calls_immature(prepared_rows, settings):
    for validation in ({"ibnr_buffer": 2}, {"ibnr_buffer": 2, "min_train_periods": 1}):
        folds = make_folds(prepared_rows, load_config(settings | {"validation": validation}))
        assert folds.test.name == "2024" and max(fold.test["_period"].max() for fold in folds.tuning) <= 2022


def test_with_no_period_no_policy_is_on_both_sides(prepared_rows, settings):
    del settings["columns"]["period"]
    folds = make_folds(prepared_rows, load_config(settings))
    assert folds.test.name == "not out of time" and folds.final.height == prepared_rows.height
    for fold in folds.tuning:
        assert not set(fold.train["_key"]) & set(fold.test["_key"])
        assert not {*fold.train["_key"], *fold.test["_key"]} & set(folds.test.test["_key"])


def test_a_fold_with_almost_no_claims_is_not_tuned_on(prepared_rows, settings):
    rows = prepared_rows.with_columns(pl.col("_claims") * (pl.col("_period") != 2023))
    table = folds_table(make_folds(rows, load_config(settings)))
    assert dict(table.select("fold", "role").rows()) == {
        "2022": "tuning",
        "2023": "skipped",
        "2024": "test",
        "final": "final",
    }


@pytest.mark.parametrize(
    ("length", "count", "buffer", "tuning", "test"),
    [
        ("quarter", 8, 1, ["2020Q4", "2021Q1", "2021Q2", "2021Q3"], "2021Q4"),
        (
            "month",
            24,
            3,
            ["2020-10 to 2020-12", "2021-01 to 2021-03", "2021-04 to 2021-06", "2021-07 to 2021-09"],
            "2021-10 to 2021-12",
        ),
        (
            "month",
            60,
            12,
            ["2022-01 to 2022-06", "2022-07 to 2022-12", "2023-01 to 2023-06", "2023-07 to 2023-12"],
            "2024-07 to 2024-12",
        ),
    ],
)
def test_short_periods_are_pooled_into_a_few_folds(
    prepared_rows, settings, length, count, buffer, tuning, test
):
    rows = prepared_rows.with_columns(_period=2020 * Grain(length).per_year + pl.int_range(pl.len()) % count)
    settings |= {"data": {"period_length": length}, "validation": {"ibnr_buffer": buffer}}
    folds = make_folds(rows, load_config(settings))
    assert ([fold.name for fold in folds.tuning], folds.test.name) == (tuning, test)
    for fold in (*folds.tuning, folds.test):
        assert fold.test["_period"].min() - fold.train["_period"].max() == buffer + 1


def test_cut_terms_are_tested_out_of_time_unless_they_lie_in_one_period(prepared_rows, settings):
    settings["columns"] |= {"period": None, "start_date": "start", "end_date": "end"}
    assert make_folds(prepared_rows, load_config(settings)).test.name == "2024"
    assert not make_folds(prepared_rows.filter(_period=2024), load_config(settings)).out_of_time
