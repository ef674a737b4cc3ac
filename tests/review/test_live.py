"""A new run scores the live tariff beside its other candidates."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.folds import make_folds
from ratesmith.data.book.targets import Peril
from ratesmith.review.candidates import LiveBenchmark
from ratesmith.review.scorecard import score


def test_the_live_tariff_is_scored_as_it_was_approved(study, book):
    test = book.rows.filter(_period=2024)
    expected = test["_exposure"] @ study.live.rate(test)["frequency"]
    scores = study.tables["scorecard"].filter(candidate="live")
    assert scores["model"].to_list() == ["frequency", "severity", "pure_premium"]
    assert scores["actual_to_expected"][0] == pytest.approx(test["_claims"].sum() / expected)
    assert "live" in study.tables["lift"]["candidate"] and "live" in study.tables["double_lift"]["against"]
    # It had an eighth of the data, and lacks the planted interaction.
    compared = study.tables["comparisons"].filter(model="frequency", candidate="tariff", against="live")
    assert compared.filter(metric="deviance")["difference"].item() < 0


def candidate(study, rows, trained, config=None):
    config = config or study.config
    adequacy = pl.DataFrame(
        {"feature": "(period)", "level": pl.Series(trained, dtype=pl.String), "is_training": True}
    )
    return LiveBenchmark.of(study.tariff, adequacy, make_folds(rows, config), Peril.of(rows, config))


@pytest.mark.parametrize("trained", [["2023", "2024"], ["2023Q4", "2024Q1"], ["2022", "2023"], []])
def test_it_is_not_scored_if_it_has_seen_claims_that_the_tested_tariff_has_not(study, book, trained):
    assert candidate(study, book.rows, trained) is None


def test_losing_to_it_is_flagged(study, book):
    live = candidate(study, book.rows, ["2021", "2022"])
    data = study.models.peril.by_exposure.experience(book.rows.filter(_period=2024))
    good, flat = live.ratings["frequency"].rate(data.rows), np.full(data.rows.height, data.rate)
    rates = {"tariff": flat, "glm": good, "gbm": good, "live": good, "constant": flat}
    check = live.check(score(data, rates, "2024", ""))
    assert check.check == "tariff_against_live"
    assert not check.passed and "loses to the live one" in check.message


def test_a_split_by_policy_is_no_fair_test(study, book, settings):
    del settings["columns"]["period"]
    assert candidate(study, book.rows, ["2019"], ratesmith.load_config(settings)) is None


def test_a_lost_or_retyped_factor_is_left_out_and_named(study, book):
    rows = book.rows.drop("area_band").with_columns(pl.col("driver_age").cast(pl.String))
    live, train = candidate(study, rows, ["2019"]), rows.filter(pl.col("_period") <= 2022)
    assert "without area_band, driver_age" in live.caveat
    rates = live.ratings["frequency"].rate(train)
    assert train["_exposure"].to_numpy() @ rates == pytest.approx(train["_claims"].sum())
    assert rates.std() > 0
    assert replace(live, lost=[]).caveat == ""
