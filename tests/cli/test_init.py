import os
import subprocess
import sys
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


def test_exposure_comes_from_dates_in_a_european_file(init, tmp_path):
    lines = [
        "Portfolio export",
        "",
        "Policy No;Start Date;End Date;Date of Birth;No of Claims;Claim Cost;Zone",
    ]
    for i in range(60):
        start = date(2020, 1, 1) + timedelta(17 * i)
        dates = f"{start:%d/%m/%Y};{start + timedelta(99):%d/%m/%Y};01/02/19{30 + i}"
        lines.append(f"P{i};{dates};{i % 2};{('0', '10,5')[i % 2]};0{i % 3}")
    (tmp_path / "book.csv").write_text("\n".join([*lines, "Total;;;;30;315,0;"]), encoding="utf-16")
    output = " ".join(init("book.csv", "--earned-to", "none").split())
    assert "Check it, then run" in output and "Date of Birth: a date" in output
    assert "1 rating factors on 60 rows: exposure 16.4 claims 30" in output and "pure premium 19.18" in output
    config = load_config("ratesmith.yml")
    assert (config.columns.start_date, config.columns.end_date) == ("Start Date", "End Date")
    assert (config.validation.ibnr_buffer, config.validation.min_train_periods) == (0, 1)


DOUBTFUL = "yrs,k,zone\n" + "0.5,0,x\n1,1,y\n0.25,0,y\n0.25,2,x\n" * 10


def test_with_no_terminal_a_role_is_left_to_fill_in_or_to_a_flag(init, tmp_path):
    (tmp_path / "book.csv").write_text(DOUBTFUL)
    output = CliRunner().invoke(app, ["init", "book.csv"], input="k\nyrs\n").output
    assert "needs your attention" in output and "Check it, then run" not in output
    assert "columns.exposure (--exposure)" in output and "It could be: yrs, k, 1" in output
    text = (tmp_path / "ratesmith.yml").read_text()
    assert "exposure: {choose: [yrs, k, '1']} # FILL IN" in text and "  # zone: {type: categorical}" in text
    output = init("book.csv", "--exposure", "yrs", "--claim-count", "k", "--out", "flagged.yml")
    assert "Check it, then run" in output and "frequency    1.5000" in output


@pytest.mark.slow
def test_at_a_terminal_it_asks_until_an_answer_can_be_used(tmp_path):
    (tmp_path / "book.csv").write_text(DOUBTFUL)
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"k\nyears\nYRS\n")
    command = [sys.executable, "-c", "from ratesmith.cli import main; main()", "init", "book.csv"]
    try:
        done = subprocess.run(
            command, stdin=terminal, capture_output=True, text=True, cwd=tmp_path, timeout=120
        )
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert "--exposure cannot be 'years'" in done.stderr
    assert "Check it, then run" in done.stdout and "frequency    1.5000" in done.stdout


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
    assert set(load_config("ratesmith.yml").data.claims.keys) == {
        "PolicyID",
        "LicNb",
        "Year",
        "BeginDate",
        "EndDate",
    }
    cells, flags = (
        public_data / "MASS_Insurance.parquet",
        ("--exposure", "Holders", "--exposure-unit", "years"),
    )
    assert "It could be: District, Holders, 1" in init(cells, "--out", "open.yml")
    assert "3 rating factors on 64 rows" in init(cells, *flags, "--out", "cells.yml")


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
