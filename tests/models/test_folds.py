import polars as pl
import pytest

from ratesmith import DataError, load_config
from ratesmith.book.periods import Grain, Period, span
from ratesmith.config.method import Validation
from ratesmith.models.folds import folds_table, make_folds, walk_forward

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
        f"{span(train)}>{test and test.label}"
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
