"""Flags for factors that cannot rate a quote, and for levels that are one level spelled in several ways."""

from types import SimpleNamespace

import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.levels import folded
from ratesmith.data.book.lookalikes import lookalikes
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.study.findings import Findings
from ratesmith.study.plan import plan_perils


def flag(rows, settings, name):
    config = ratesmith.load_config(settings)
    book = LocalBook(prepare_book(rows, config).rows)
    (plan,) = plan_perils(book, config, None, None, Findings()).values()
    return SimpleNamespace(
        **plan.screening.validation_log.filter(check=name).drop("position").row(0, named=True)
    )


def test_exposure_and_the_period_are_flagged_as_rated_factors_however_they_are_made(synthetic_rows, settings):
    assert flag(synthetic_rows, settings, "exposure_or_period_rated").passed
    rows = synthetic_rows.with_columns(
        offset=pl.col("exposure_years").log(), era=pl.col("accident_year") > 2021
    )
    settings["derived"]["short"] = {"from": "exposure_years", "flag": {"below": 1}}
    settings["factors"] |= {name: {"type": "numeric"} for name in ("year", "offset", "era", "short")}
    assert flag(rows, settings, "exposure_or_period_rated").message.startswith("year, offset, era, short: ")


def test_lookalike_levels_are_flagged_in_a_fit_and_in_one_ways(synthetic_rows, settings, caplog):
    assert flag(synthetic_rows, settings, "lookalike_levels").passed
    misspelt = pl.when(pl.col("policy_id") % 9 == 0).then(pl.col("area_band").replace("B", "b."))
    rows = synthetic_rows.with_columns(area_band=misspelt.otherwise("area_band"))
    assert "area_band (B | b.)" in flag(rows, settings, "lookalike_levels").message
    ratesmith.one_ways(rows, settings)
    assert "area_band (B | b.)" in caplog.text


@pytest.mark.parametrize(
    "pair",
    [
        ("West", "\uff37est"),
        ("North-East", "north east"),
        ("A-1", "a1"),
        ("St. Ives", "St Ives"),
        ("a_b", "A B"),
    ],
)
def test_case_width_and_punctuation_make_no_new_level(pair):
    assert folded(pair[0]) == folded(pair[1]) or lookalikes(pair) == [sorted(pair)]


def test_marks_that_mean_something_do():
    assert not lookalikes(
        ["1.5", "15", "1-5", "-1", "1", "25+", "<25", "25", "A", "A+", "A-", "A*", "?", "-", None]
    )


def test_a_factor_that_gives_away_some_of_the_claims_is_flagged(synthetic_rows, settings):
    assert flag(synthetic_rows, settings, "outcome_leakage").passed
    rows = synthetic_rows.with_columns(visited=(pl.col("claim_count") > 0) & (pl.col("policy_id") % 2 == 0))
    settings["factors"]["visited"] = {"type": "categorical"}
    assert flag(rows, settings, "outcome_leakage").message.startswith("visited: ")
