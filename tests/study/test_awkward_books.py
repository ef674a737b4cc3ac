"""Books that break recipes: each must give usable prices and a flag, or a refusal that names the remedy."""

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, given
from hypothesis import settings as search
from hypothesis import strategies as st

import ratesmith

POLICY, YEAR, CLAIMS, COST = (
    pl.col("policy_id"),
    pl.col("accident_year"),
    pl.col("claim_count"),
    pl.col("incurred"),
)


def area_where(condition, name):
    return lambda rows: rows.with_columns(
        area_band=pl.when(condition).then(pl.lit(name)).otherwise("area_band")
    )


def nulls(rows):
    names = ["area_band", "ncd_years", "driver_age", "conviction_points"]
    return rows.with_columns(pl.when(i != POLICY % 11).then(name) for i, name in enumerate(names))


def cells(rows):
    keys = [
        "accident_year",
        "area_band",
        "ncd_years",
        pl.col("driver_age") // 30 * 30,
        "conviction_points",
        "extra",
    ]
    sums = rows.group_by(keys, maintain_order=True).agg(pl.sum("exposure_years", "claim_count", "incurred"))
    return sums.with_columns(vehicle_group=20, policy_id=pl.int_range(pl.len()))


def only_in_2022(keep):
    return lambda rows: rows.with_columns(pl.col("claim_count", "incurred") * ((YEAR != 2022) | keep))


# Each quirk, and the check that must flag it.
QUIRKS = {
    "a level with no claims": (area_where((POLICY % 40 == 0) & (CLAIMS == 0), "quiet"), None),
    "a level only in the last year": (
        area_where((POLICY % 9 == 0) & (YEAR == 2024), "late"),
        "late_levels",
    ),
    "thin levels": (
        lambda rows: area_where(POLICY == 1, "x")(area_where(POLICY == 2, "y")(rows)),
        "pooled_levels",
    ),
    "a constant factor": (lambda rows: rows.with_columns(extra=pl.lit("same")), "feature_coverage"),
    "a factor of nulls": (
        lambda rows: rows.with_columns(vehicle_group=pl.lit(None, pl.Int32)),
        "feature_coverage",
    ),
    "identical factors": (lambda rows: rows.with_columns(extra="area_band"), "aliased_levels"),
    "nulls in every factor": (nulls, None),
    "tied quantiles": (lambda rows: rows.with_columns(pl.col("vehicle_group") * (POLICY % 50 == 0)), None),
    "recoveries": (
        lambda rows: rows.with_columns(pl.when(POLICY % 6 == 0).then(-COST / 2).otherwise(COST)),
        None,
    ),
    "one huge loss": (
        lambda rows: rows.with_columns(
            COST * (1 + 1e4 * (pl.int_range(pl.len()) == COST.mul(YEAR == 2020).arg_max()))
        ),
        "largest_claim",
    ),
    "a missing year": (lambda rows: rows.filter(YEAR != 2021), "missing_periods"),
    "a fold with almost no claims": (only_in_2022(POLICY % 90 == 0), "enough_claims"),
    "a test year with no claims": (
        lambda rows: rows.with_columns(pl.col("claim_count", "incurred") * (YEAR < 2024)),
        "enough_claims",
    ),
    "a leap in costs": (lambda rows: rows.with_columns(COST * (1 + 2 * (YEAR == 2024))), "overall_level"),
    "aggregated cells": (cells, None),
}


@pytest.fixture
def config(settings):
    settings["factors"] |= {"extra": {"type": "categorical"}, "vehicle_group": {"type": "numeric"}}
    settings["training"]["max_trees"] = 25
    del settings["projection"]
    return settings | {"review": {"stability_periods": 0}}


def small_book(seed=0, rows=5000):
    return ratesmith.synthetic_book(rows, seed).with_columns(extra=(POLICY % 3).cast(pl.String))


def assert_usable(study, rows):
    for name, table in study.tables.items():
        assert all(column.is_finite().all() for column in table.select(pl.col(pl.Float64))), name
    assert (
        study.tables["tariff"].filter(pl.col("factor") != "(base)")["relativity"].is_between(1 / 50, 50).all()
    )
    assert (
        study.tables["relativities"]
        .select(pl.col("relativity").is_between("lower_ci", "upper_ci").all())
        .item()
    )
    training = rows.filter(YEAR.is_in(study.facts.training_periods))
    rates = ratesmith.score(study, training)
    bridge = study.tables["bridge"].filter(step="average price")["value"].item()
    assert rates["pure_premium"].dot(training["exposure_years"]) / training[
        "exposure_years"
    ].sum() == pytest.approx(bridge, rel=0.05)
    strangers = rows.head(2).with_columns(
        area_band=pl.Series(["new", None]), driver_age=pl.Series([200, None])
    )
    assert np.all(ratesmith.score(study, strangers, refer=False).drop("refer").to_numpy() > 0)


@pytest.mark.slow
@pytest.mark.parametrize("quirk", QUIRKS)
def test_an_awkward_book_is_priced_and_flagged(quirk, config, tmp_path):
    change, flag = QUIRKS[quirk]
    rows = change(small_book())
    study = ratesmith.fit(rows, config, out=tmp_path)
    assert_usable(study, rows)
    assert flag is None or flag in [
        *study.tables["validation_log"].filter(passed=False)["check"],
        *study.tables["notes"]["topic"],
    ]


@pytest.mark.slow
def test_the_gbms_thin_levels_and_its_agreement_with_the_glm_matter_only_if_it_is_exported(config):
    rows, logs = QUIRKS["a level with no claims"][0](small_book()), {}
    for method in ("refit", "shap"):
        logs[method] = ratesmith.fit(rows, config | {"tariff": {"method": method}}).tables["validation_log"]
    assert not {"thin_levels", "glm_agreement"} & set(logs["refit"]["check"])
    assert "area_band=quiet" in logs["shap"].filter(check="thin_levels", passed=False)["message"][0]
    assert "glm_agreement" in logs["shap"]["check"]


@pytest.mark.slow
@search(max_examples=3, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 999),
    st.sampled_from([700, 3000]),
    st.sets(st.sampled_from(list(QUIRKS)), max_size=5),
    st.sampled_from(["shap", "refit"]),
    st.sampled_from(["path", "interventional"]),
)
def test_any_mix_of_quirks_gives_usable_prices(config, tmp_path, seed, size, quirks, method, shap):
    rows = small_book(seed, size)
    for name in (name for name in QUIRKS if name in quirks):
        rows = QUIRKS[name][0](rows)
    config["factors"]["ncd_years"].pop("base", None)
    chosen = {
        "tariff": {"method": method, "max_interactions": 2},
        "explain": {"shap": shap, "normalise": "mean" if seed % 2 else "base"},
        "review": {},
    }
    assert_usable(ratesmith.fit(rows, config | chosen, out=tmp_path), rows)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda rows: rows.with_columns(claim_count=0, incurred=0),
            r"no claims in 2019-2023.*Check columns\.claim_count",
        ),
        (lambda rows: rows.with_columns(incurred=0), "too few to model severity.*remove it"),
        (lambda rows: rows.with_columns(COST - 1e4 * CLAIMS), "net of recoveries"),
        (lambda rows: rows.filter(YEAR > 2022), "(?s)has 2 period.*Add periods"),
        (
            lambda rows: rows.with_columns(extra=CLAIMS > 0),
            r"factors\.extra all but says which rows had a claim",
        ),
        (lambda rows: rows.with_columns(vehicle_group=COST * 1.1), r"factors\.vehicle_group all but says"),
    ],
)
def test_a_book_that_cannot_be_priced_is_refused_before_training(change, message, config):
    steps = []
    with pytest.raises(ratesmith.DataError, match=message):
        ratesmith.fit(change(small_book()), config, progress=steps.append)
    assert steps == ["Gathering and screening the training rows"]


def test_sixty_four_aggregated_cells_with_no_period_are_enough(public_data):
    factors = {name: {"type": "categorical"} for name in ("District", "Group", "Age")}
    config = {
        "columns": {"exposure": "Holders", "claim_count": "Claims"},
        "factors": factors,
        "tuning": {"trials": 0},
    }
    study = ratesmith.fit(public_data / "MASS_Insurance.parquet", config)
    assert set(study.tables["scorecard"]["fold"]) == {"not out of time"}
    glm = study.tables["glm_relativities"]
    assert glm["shap_relativity"].to_list() == pytest.approx(glm["relativity"].to_list(), rel=0.1)
