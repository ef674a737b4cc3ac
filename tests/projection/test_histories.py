"""Uneven histories: the price is near the true cost, or a check names the cause and a setting mends it."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from histories import STEADY, UNEVEN, priced

import ratesmith
from ratesmith.data.book.rows import AMOUNTS, EXPOSURE, INCURRED, PERIOD, LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import ConfigError, GateError
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.projection.projecting import project
from ratesmith.publish.summary import summary_text

pytestmark = pytest.mark.slow

SMALL = replace(STEADY, terms=6000)
TRUE = {"trend": {"frequency": 0, "severity": 0.04}}
LOST = pl.col("lost")


def projected(world, policies, claims, **projection):
    config = ratesmith.load_config(world.projected(**projection))
    return project(LocalBook(prepare_book(policies, config, claims).rows), config)


def rate(found, where=True):
    rows = found.book.collect(lambda rows: rows.filter(where))
    return rows[INCURRED].sum() / rows[EXPOSURE].sum()


def message(results, check):
    return results.validation_log.filter(check=check, passed=False)["message"][-1]


@pytest.mark.parametrize(
    ("history", "check"),
    [
        ("a lockdown", "shock_period"),
        ("inflation surged, and is over", "trend_bend"),
        ("inflation has risen", "trend_bend"),
        ("a reform cut claims by a fifth", "trend_bend"),
        ("weaker reserves", "calendar_effect"),
    ],
)
def test_one_check_names_the_cause_and_the_direction_and_its_setting_mends_the_price(history, check):
    world, start, remedy = UNEVEN[history]
    before, after = priced(world, 50, **start), priced(world, 50, **start | remedy)
    assert list(before.flags) == [check] and abs(before.whole - 1) > 0.05 and before.is_in_range
    assert f"too {'high' if before.whole > 1 else 'low'}: set projection." in before.flags[check]
    # One book has about 2% of noise. benchmarks/histories.py gives the mean of several.
    assert after.whole == pytest.approx(1, abs=0.05) and not after.flags


@pytest.mark.parametrize(
    ("history", "check", "says"),
    [
        ("the young drift 6% a year", "segment_drift", "young=1 (+"),
        ("the young report late", "segment_development", "young=1 (+"),
        ("large losses inflate faster", "large_loss_trend", "It is trended at +1"),
    ],
)
def test_what_the_claims_can_show_is_priced_by_default(history, check, says):
    found = priced(replace(UNEVEN[history][0], terms=150_000), 50)
    assert found.young == pytest.approx(1, abs=0.07) and says in found.flags[check]


def test_drift_can_be_left_unpriced_and_is_flagged_without_a_projection():
    world = UNEVEN["the young drift 6% a year"][0]
    found = priced(world, 50, segment_drift=False)
    assert found.young < 0.92 and "too low" in found.flags["segment_drift"]
    policies, claims = replace(world, terms=20_000).extract(50)
    study = ratesmith.fit(policies, world.config(), claims=claims)
    said = study.results.validation_log.filter(check="segment_drift", model="frequency", passed=False)[
        "message"
    ]
    assert "young=1 (+" in said.item() and "covers the" not in summary_text(study.results).split("\n\n")[0]


def test_a_steady_book_raises_no_flag_and_its_back_test_holds():
    found = priced(replace(STEADY, terms=100_000), 50)
    tests = found.results.back_test
    assert not found.flags and found.whole == pytest.approx(1, abs=0.04)
    assert tests["period"].to_list() == ["2022", "2023", "2024"]
    assert (tests["actual"] / tests["forecast"]).to_list() == pytest.approx([1, 1, 1], abs=0.07)


def test_the_back_test_does_not_know_what_came_later():
    policies, claims = SMALL.extract(0)
    later = pl.when(pl.col("booked").dt.year() == 2024).then(2).otherwise(1)
    plain, doubled = (
        projected(SMALL, policies, each, trend={"frequency": 0, "severity": 0.04}).found.back_test.row(
            -1, named=True
        )
        for each in (claims, claims.with_columns(pl.col("amount") * later))
    )
    assert doubled["forecast"] == pytest.approx(plain["forecast"], rel=0.03)
    assert doubled["actual"] > doubled["upper"]


def test_an_excluded_period_does_not_set_the_price():
    policies, claims = SMALL.extract(0)
    in_2020 = LOST.dt.year() == 2020
    shocked = claims.remove(in_2020 & (pl.col("claim") % 3 > 0))
    shocked = shocked.with_columns(pl.col("amount") * pl.when(in_2020).then(1.5).otherwise(1))
    plain, *others = (
        projected(SMALL, policies, each, exclude={2020: "Lockdown"}, development=[1.9, 1.15, 1.03])
        for each in (claims, shocked, claims.remove(in_2020))
    )
    # The book's mix changes by year, so the excluded year and the rest are compared apart.
    for found in others:
        assert rate(found, pl.col(PERIOD) != 2020) == pytest.approx(
            rate(plain, pl.col(PERIOD) != 2020), rel=0.005
        )
    assert rate(others[0], pl.col(PERIOD) == 2020) == pytest.approx(
        rate(plain, pl.col(PERIOD) == 2020), rel=0.01
    )
    with pytest.raises(ConfigError, match="leaves no training period"):
        projected(SMALL, policies, claims, exclude=dict.fromkeys(range(2019, 2025), "All"))
    assert "2002: excluded, but not" in message(
        projected(SMALL, policies, claims, exclude={2002: "A slip"}).found, "excluded_periods"
    )


@pytest.mark.parametrize("period", [None, "accident"], ids=["rolling terms", "no terms"])
def test_dropping_a_years_claims_and_keeping_its_exposure_stops_the_run(period):
    world = replace(SMALL, period=period)
    policies, claims = world.extract(0)
    with pytest.raises(GateError, match=r"(?s)cover_without_losses.*2021.*projection.exclude"):
        ratesmith.fit(policies, world.projected(), claims=claims.remove(LOST.dt.year() == 2021))


def test_a_season_that_never_has_claims_is_no_gap():
    policies, claims = SMALL.extract(0)
    config = ratesmith.load_config(SMALL.projected())
    steps = prepare_book(policies, config, claims.remove(LOST.dt.month().is_between(5, 9))).reconciliation[
        "step"
    ]
    assert "of which cover without losses" not in steps


def test_an_immature_period_counts_for_as_much_of_its_cost_as_has_emerged():
    book = pl.DataFrame({"year": np.repeat(np.arange(2021, 2025), 30), "n": 1, "zone": ["A", "B"] * 60})
    # The newest year has paid 200 a claim, where a tenth of the usual 1,000 was due.
    book = book.with_columns(cost=pl.when(year=2024).then(200.0).otherwise(1000.0))
    config = ratesmith.load_config(
        {
            "columns": {"period": "year", "exposure": 1, "claim_count": "n", "incurred": "cost"},
            "factors": {"zone": {"type": "categorical"}},
            "projection": {
                "valued_at": "2024-12-31",
                "to": "2026-01-01",
                "development": [10],
                "trend": {"frequency": 0, "severity": 0},
            },
        }
    )
    assert rate(project(LocalBook(prepare_book(book, config).rows), config)) == pytest.approx(3200 / 3.1)


def test_a_segment_that_is_too_new_to_develop_is_named():
    world = replace(STEADY, period="accident", settings={"factors": {"new": {"type": "categorical"}}})
    policies, claims = world.extract(0)
    policies = policies.with_columns(new=(pl.col("year") == 2024) & (pl.col("policy_id") % 4 == 0))
    assert "new=true is too new" in message(projected(world, policies, claims).found, "segment_development")


def test_a_jump_in_exposure_is_flagged_where_no_terms_say_when_it_came():
    world = replace(STEADY, period="accident")
    policies, claims = world.extract(0)
    # Half of the newest year's policies were written in July, so they have half its exposure and only late
    # losses.
    late = (pl.col("year") == 2024) & (pl.col("policy_id") % 4 > 0)
    policies = policies.remove((pl.col("year") < 2024) & (pl.col("policy_id") % 3 > 0))
    policies = policies.with_columns(earned=pl.when(late).then(0.5).otherwise(1.0))
    claims = claims.join(policies.select("policy_id", "earned"), on="policy_id").remove(
        (pl.col("earned") < 1) & (date(2024, 7, 1) > LOST)
    )
    world = replace(world, settings={"columns": world.config()["columns"] | {"exposure": "earned"}})
    said = message(projected(world, policies, claims).found, "exposure_jump")
    assert "younger" in said and "too low" in said


STORM = {"name": "February storm", "from": "2022-02-16", "to": "2022-02-18"}


@pytest.fixture(scope="module")
def stormy():
    policies, claims = SMALL.extract(0)
    day = date(2022, 2, 17)
    hit = policies.filter(pl.lit(day).is_between("start", "end")).select("policy_id")
    storm = hit.with_columns(claim=-pl.col("policy_id") - 1, lost=day, booked=date(2022, 3, 1), amount=4000.0)
    return policies, claims, pl.concat([claims, storm])


def test_a_storm_is_found_and_is_replaced_by_its_load(stormy):
    policies, calm, claims = stormy
    rule = prepare_book(policies, ratesmith.load_config(SMALL.projected()), claims).reconciliation["rule"][-1]
    assert "lost from 2022-02-17 to 2022-02-17" in rule and "projection.catastrophes" in rule
    loaded = projected(SMALL, policies, claims, catastrophes={"events": [STORM], "load": 0.25}, **TRUE)
    assert rate(loaded) == pytest.approx(1.25 * rate(projected(SMALL, policies, calm, **TRUE)), rel=0.005)


def test_a_whole_run_with_every_step_reconciles_is_stored_and_is_amended(stormy, tmp_path):
    world = replace(
        UNEVEN["the young drift 6% a year"][0],
        terms=15_000,
        young_delay=3,
        large=(0.02, 0.08),
        settings={"large_losses": {"cap": 25_000}},
    )
    (policies, claims), folder = world.extract(0), tmp_path / "fit"
    trend = {"frequency": "fitted", "severity": {"past": "observed", "future": "4%"}}
    config = world.projected(
        trend=trend, exclude={2020: "Lockdown"}, catastrophes={"events": [STORM], "load": 0.1}
    )
    study = ratesmith.fit(policies, config, claims=claims, out=folder)
    bridge = dict(study.tables["bridge"]["step", "multiplier"].rows())
    lesser = (
        "segment development",
        "Cape Cod development",
        "segment trend",
        "large-loss trend",
        "excluded periods",
    )
    assert all(bridge[step] != 1 for step in lesser) and bridge["catastrophes"] == pytest.approx(1.1)
    steps = (
        study.tables["reconciliation"].select("step", "exposure", "incurred").rows_by_key("step", unique=True)
    )
    assert steps["frequency model"] == pytest.approx(steps["projected"])
    assert "Range and back-test" in (folder / "report.html").read_text()
    assert "of the price, 19 times in 20" in " ".join(summary_text(study.results).split())

    loaded = ratesmith.load_config(config)
    rows = prepare_book(policies, loaded, claims).rows
    restated = TrainingRecord.read(folder / "models").projection.restate(rows)
    assert restated[AMOUNTS].list.sum().sum() == pytest.approx(steps["projected"][1])
    tables = ratesmith.amend(folder, config, out=tmp_path / "again", data=policies, claims=claims)
    assert tables["tariff"]["relativity"].to_list() == pytest.approx(
        study.tables["tariff"]["relativity"].to_list()
    )


@pytest.mark.parametrize(
    ("projection", "fault"),
    [
        ({"exclude": [2020]}, "each period with its reason"),
        ({"exclude": {2020: ""}}, "each period with its reason"),
        ({"exclude": {"2020Q2": "Lockdown"}}, "the book is in years"),
        ({"trend": {"severity": {"past": {2021: 0.1, 2023: 0.1}}}}, "none left out"),
        ({"trend": {"severity": {"future": "observed"}}}, "Give a yearly rate"),
        ({"trend": {"severity": {"passed": 0.1}}}, "Did you mean 'past'"),
        ({"development": {"tail": "long"}}, "or write fitted"),
        ({"catastrophes": {"events": [STORM]}}, "load"),
        ({"catastrophes": {"events": [STORM | {"to": "2022-01-01"}], "load": 0}}, "ends before it starts"),
    ],
)
def test_a_bad_setting_is_refused(projection, fault):
    with pytest.raises(ConfigError, match=fault):
        ratesmith.load_config(SMALL.projected(**projection))
