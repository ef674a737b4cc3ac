"""Fixtures that every test may use. None of them starts Spark."""

import copy
import os
from dataclasses import replace
from pathlib import Path

import hypothesis
import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.study.method import run_study
from ratesmith.study.study import EarlierRun

hypothesis.settings.register_profile(
    "seeded", max_examples=40, derandomize=True, deadline=None, database=None
)
hypothesis.settings.register_profile("quick", hypothesis.settings.get_profile("seeded"), max_examples=10)
hypothesis.settings.load_profile("seeded")


PUBLIC_DATA = Path(os.environ.get("RATESMITH_DATA", Path(__file__).parent / "../shared/data")).resolve()


@pytest.hookimpl(tryfirst=True)  # before -m chooses by marker
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker("spark")
        if "_studied" in item.fixturenames:  # through `study` or `book`
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the public data is present, a test on it that skips, for whatever reason, fails."""
    report = yield
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and "public_data" in item.fixturenames and PUBLIC_DATA.is_dir():
        report.outcome = "failed"
        report.longrepr = f"{PUBLIC_DATA} is there, but this test on it did not run. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def public_data():
    """The folder of public insurance data. A file that is missing from it fails the test that reads it."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public insurance data is absent: set RATESMITH_DATA to its folder")
    return PUBLIC_DATA


QUICK = {
    "columns": {
        "period": "accident_year",
        "exposure": "exposure_years",
        "claim_count": "claim_count",
        "incurred": "incurred",
        "policy_id": "policy_id",
    },
    "derived": {
        "has_convictions": {"from": "conviction_points", "flag": {"above": 0}},
        "year": {"from": "accident_year", "centre": 2021},
    },
    "factors": {
        "area_band": {"type": "categorical", "base": "A"},
        "ncd_years": {"type": "numeric", "bands": [1, 2, 3, 4, 5], "base": 0, "monotone": "decreasing"},
        "vehicle_group": {"type": "numeric", "bands": [10, 20, 30, 40]},
        "driver_age": {"type": "numeric", "bands": [22, 25, 30, 40, 55, 71], "base": 30},
        "has_convictions": {"type": "categorical", "base": "0"},
        "year": {"type": "numeric", "control": True},
    },
    "projection": "none",
    "tuning": {"trials": 0},
    "training": {"max_trees": 60, "learning_rate": 0.2},
}


@pytest.fixture
def settings():
    """A quick config for the synthetic book, as a dict that a test may change."""
    return copy.deepcopy(QUICK)


@pytest.fixture(scope="session")
def synthetic_rows():
    return ratesmith.synthetic_book(20_000, seed=1)


@pytest.fixture(scope="session")
def prepared_rows(synthetic_rows):
    return prepare_book(synthetic_rows, ratesmith.load_config(QUICK)).rows


@pytest.fixture(scope="session")
def _studied():
    """A book with a planted interaction, and a study of it that uses most of the method."""
    truth = ratesmith.Truth(interaction=True)
    rows = ratesmith.synthetic_book(150_000, seed=2, truth=truth)
    rows = rows.with_columns(young=pl.col("driver_age") + pl.col("policy_id") % 20 < 45)
    earlier = ratesmith.fit(ratesmith.synthetic_book(20_000, seed=3), QUICK)
    trained = earlier.results.adequacy.remove(feature="(period)", level="2023")  # as if it were a year old
    live = EarlierRun("1", earlier.tariff, replace(earlier.results, adequacy=trained), earlier.config)
    override = {
        "factor": "area_band",
        "level": "F",
        "cap": 1.7,
        "reason": "Renewal strategy",
        "author": "pricing",
    }
    config = ratesmith.load_config(
        QUICK
        | {
            "tariff": {"method": "refit", "max_interactions": 1, "overrides": [override]},
            "large_losses": {"quantile": 0.99},
            "protected": ["young"],
        }
    )
    prepared = prepare_book(rows, config)
    book = LocalBook(prepared.rows)
    return book, run_study(book, config, reconciliation=prepared.reconciliation, live=live)


@pytest.fixture(scope="session")
def book(_studied):
    return _studied[0]


@pytest.fixture(scope="session")
def study(_studied):
    return _studied[1]
