from datetime import date, timedelta

import polars as pl
import pytest
from typer.testing import CliRunner

from ratesmith.cli import app
from ratesmith.config import load_config
from ratesmith.data.simulated.synthetic import synthetic_book
from ratesmith.errors import ConfigError


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (
        CliRunner().invoke(app, ["init", *map(str, arguments)], catch_exceptions=False).output
    )


def test_the_draft_finds_the_roles_and_leaves_out_what_leaks(init):
    rows = synthetic_book(2000).with_columns(
        settled=pl.when(pl.col("claim_count") > 0).then(pl.lit("yes")),
        Gender=pl.Series(["F", "M"] * 1000),
        **{'_odd: "name" #1': pl.col("policy_id") % 3},
    )
    rows.write_csv("book.csv")
    assert "ratesmith fit --config ratesmith.yml --data book.csv" in init("book.csv")
    config = load_config("ratesmith.yml")
    assert config.columns.model_dump(exclude_none=True) == {
        "exposure": "exposure_years",
        "claim_count": "claim_count",
        "period": "accident_year",
        "incurred": "incurred",
        "policy_id": "policy_id",
    }
    numeric = [
        "ncd_years",
        "vehicle_group",
        "driver_age",
        "annual_mileage",
        "conviction_points",
        "odd_name_1",
    ]
    assert {n: config.factors[n].numeric for n in config.rated_factors} == {
        "area_band": False
    } | dict.fromkeys(numeric, True)
    assert config.protected == ("Gender",)


def test_exposure_and_age_come_from_dates_in_a_european_file(init, tmp_path):
    lines = [
        "Portfolio export",
        "",
        "Policy No;Start Date;End Date;Date of Birth;No of Claims;Claim Cost;Zone",
    ]
    for i in range(60):
        start = date(2020, 1, 1) + timedelta(17 * i)
        dates = f"{start:%d/%m/%Y};{start + timedelta(99):%d/%m/%Y};01/02/19{30 + i}"
        lines.append(f"P{i};{dates};{i % 2};{i % 2}0,5;0{i % 3}")
    (tmp_path / "book.csv").write_text("\n".join([*lines, "Total;;;;30;330,0;"]), encoding="utf-16")
    assert "2 rating factors on 60 rows" in init("book.csv")
    config = load_config("ratesmith.yml")
    assert config.derived[config.columns.exposure].years_between == ("Start Date", "End Date")
    assert (config.data.decimal, config.data.dates) == ("comma", "day_first")
    assert (config.validation.ibnr_buffer, config.validation.min_train_periods) == (0, 1)


def test_a_role_that_cannot_be_guessed_is_left_to_fill_in(init, tmp_path):
    (tmp_path / "book.csv").write_text("a,b\n1,x\n2,y\n")
    assert "columns.exposure" in init("book.csv")
    assert "exposure: # FILL IN" in (tmp_path / "ratesmith.yml").read_text()


def test_nothing_is_overwritten(init, tmp_path):
    synthetic_book(50).write_csv("book.csv")
    (tmp_path / "mine.yml").write_text("mine")
    with pytest.raises(ConfigError, match="already exists"):
        init("book.csv", "--out", "mine.yml")
    assert (tmp_path / "mine.yml").read_text() == "mine"


@pytest.mark.slow
def test_drafts_for_public_books(init, public_data):
    policies, claims = public_data / "pg16trainpol.parquet", public_data / "pg16trainclaim.parquet"
    assert "14 rating factors on 87,228 rows" in init(policies, "--claims", claims)
    assert "3 rating factors on 64 rows" in init(public_data / "MASS_Insurance.parquet", "--out", "cells.yml")


def test_it_ends_with_the_figures_that_an_actuary_would_check(init):
    pl.DataFrame({"policy_id": range(1, 41), "years_on_risk": 0.5, "zone": list("AB") * 20}).write_csv(
        "book.csv"
    )
    pl.DataFrame({"policy_id": [3, 3, 7, 99], "incurred": [100, 200, 600, 100]}).write_csv("claims.csv")
    output = " ".join(init("book.csv", "--claims", "claims.csv").split())
    assert "needs your attention" in output and "'99'" in output
    assert output.endswith(
        "exposure 20.0 claims 3 frequency 0.1500 severity 300 pure premium 45.00 "
        "matched 75.0% of claims, 90.0% of cost"
    )
