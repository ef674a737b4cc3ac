import polars as pl
import pytest

from ratesmith import ConfigError, DataError, fit, load_config, synthetic_book
from ratesmith.data.book.periods import Grain, Period
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.period_labels import as_period
from ratesmith.publish.report.record import development_point

LABELS = {
    "2019": [
        "2019",
        "2019/20",
        "2019-20",
        "2019/2020",
        "2019 - 2020",
        "FY19",
        "FY 2019",
        "fy2019/20",
        "UY19",
    ],
    "1999": ["1999/00", "FY99"],
    "2022Q4": ["2022Q4", "2022-q4", "2022 Q4", "Q4 2022", "Q4-22", "4Q22", "22Q4", "2022T4"],
    "2022-11": ["202211", "2022-11", "2022/11", "2022M11", "11/2022", "Nov 2022", "November-22", "2022-Nov"],
    "2011-12": ["2011-12", "2011-12-31"],
}


def labels(values, grain):
    return [n and Period(grain, n).label for n in as_period(pl.Series(values), grain)]


@pytest.mark.parametrize("label", LABELS)
def test_a_label_is_read_as_its_own_period_or_a_longer_one_and_never_a_shorter(label):
    own = Grain.QUARTER if "Q" in label else Grain.MONTH if "-" in label else Grain.YEAR
    assert set(labels(LABELS[label], own)) == {label}
    assert set(labels(LABELS[label], Grain.YEAR)) == {label[:4]}
    if own is not Grain.MONTH:
        assert set(labels(LABELS[label], Grain.MONTH)) == {None}


def test_what_is_no_period_is_not_read_as_one():
    assert set(labels(["2019/21", "2022Q5", "202213", "19/20", "FY", "2022.11"], Grain.YEAR)) == {None}
    assert labels([202201, 202204], Grain.QUARTER) == ["2022Q1", "2022Q2"]


def config(**data):
    columns = {"period": "when", "exposure": 0.25, "claim_count": "n"}
    return load_config({"columns": columns, "factors": {"a": {"type": "categorical"}}, "data": data})


def test_periods_are_filtered_by_year_or_by_label():
    rows = pl.DataFrame({"when": ["2021Q4", "2022Q1", "2022Q4", "2023Q1", "2023Q2"], "n": 0, "a": "x"})
    book = prepare_book(rows, config(period_length="quarter", periods={"first": 2022, "last": "2023Q1"})).rows
    assert book.select("_period", "_exposure").rows() == [(8088, 0.25), (8091, 0.25), (8092, 0.25)]
    with pytest.raises(DataError, match=r"(?s)not months.*data.period_length"):
        prepare_book(rows, config(period_length="month"))
    with pytest.raises(ConfigError, match="such as 2022, 2022Q4"):
        config(periods={"first": "spring"})


@pytest.mark.slow
def test_two_years_of_months_get_an_out_of_time_test(settings):
    month = (2022 + pl.col("accident_year") % 2) * 100 + 1 + pl.col("policy_id") % 12
    rows = synthetic_book(30_000).with_columns(month=month)
    settings["columns"]["period"], settings["derived"]["year"] = (
        "month",
        {"period_of": "month", "centre": 2023},
    )
    settings |= {"data": {"period_length": "month"}, "validation": {"ibnr_buffer": 3, "min_train_periods": 6}}
    study = fit(rows, settings)
    folds = study.tables["folds"].select("role", "train_periods", "test_periods").rows()
    assert folds[-2:] == [
        ("test", "2022-01 to 2023-06", "2023-10 to 2023-12"),
        ("final", "2022-01 to 2023-09", ""),
    ]
    assert study.tables["folds"]["test_rows"][-2] == rows.filter(pl.col("month") >= 202310).height
    assert study.tables["tariff_stability"]["window"][0] == "2022-01 to 2023-02"
    assert development_point(study).startswith("Trained on 2022-01 to 2023-09")
