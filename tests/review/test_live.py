"""A new run scores the live tariff beside its other candidates."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.folds import make_folds
from ratesmith.data.book.periods import Grain
from ratesmith.data.book.targets import Peril
from ratesmith.review.candidates import HAS_SEEN, MAY_HAVE_SEEN, LiveBenchmark
from ratesmith.review.scorecard import score


def test_the_live_tariff_is_scored_as_it_was_approved(study, book):
    test = book.rows.filter(_period=2024)
    expected = test["_exposure"] @ study.live.rate(test)["frequency"]
    scores = study.tables["scorecard"].filter(candidate="live")
    assert scores["model"].to_list() == ["frequency", "severity", "pure_premium"]
    assert scores["actual_to_expected"][0] == pytest.approx(test["_claims"].sum() / expected)
    assert scores["note"][0].endswith(MAY_HAVE_SEEN)  # like a release's, it names no training periods
    assert "live" in study.tables["lift"]["candidate"] and "live" in study.tables["double_lift"]["against"]
    # It had an eighth of the data, and lacks the planted interaction.
    compared = study.tables["comparisons"].filter(model="frequency", candidate="tariff", against="live")
    assert compared.filter(metric="deviance")["difference"].item() < 0


def candidate(study, rows, trained, config=None):
    config = config or study.config
    adequacy = pl.DataFrame({"feature": "(period)", "level": trained, "is_training": True})
    return LiveBenchmark.of(
        study.tariff, adequacy, make_folds(rows, config), Peril.of(rows, config), Grain.YEAR
    )


@pytest.mark.parametrize(
    ("trained", "advantage"),
    [(["2022", "2023"], None), (["2023", "2024"], HAS_SEEN), (["2023Q4", "2024Q1"], MAY_HAVE_SEEN)],
)
def test_losing_to_it_is_flagged_only_on_a_fold_that_it_has_not_seen(study, book, trained, advantage):
    live = candidate(study, book.rows, trained)
    data = study.models.peril.by_exposure.experience(book.rows.filter(_period=2024))
    good, flat = live.ratings["frequency"].rate(data.rows), np.full(data.rows.height, data.rate)
    rates = {"tariff": flat, "glm": good, "gbm": good, "live": good, "constant": flat}
    check = live.check(score(data, rates, "2024", ""))
    assert live.advantage == advantage
    assert check.check == "tariff_against_live" and check.passed == bool(advantage)
    assert (advantage or "loses to the live one") in check.message


def test_a_split_by_policy_is_no_fair_test(study, book, settings):
    del settings["columns"]["period"]
    assert candidate(study, book.rows, ["2019"], ratesmith.load_config(settings)).advantage == MAY_HAVE_SEEN


def test_a_lost_or_retyped_factor_is_left_out_and_named(study, book):
    rows = book.rows.drop("area_band").with_columns(pl.col("driver_age").cast(pl.String))
    live, train = candidate(study, rows, ["2019"]), rows.filter(pl.col("_period") <= 2022)
    assert "without area_band, driver_age" in live.caveat
    rates = live.ratings["frequency"].rate(train)
    assert train["_exposure"].to_numpy() @ rates == pytest.approx(train["_claims"].sum())
    assert rates.std() > 0
    assert replace(live, lost=[]).caveat == ""
