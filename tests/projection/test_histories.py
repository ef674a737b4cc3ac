"""Uneven histories: the price is near the true cost, or the run stops and a setting settles it."""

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


def said(found, topic):
    return " ".join(found.results.notes.filter(topic=topic)["message"])


@pytest.mark.parametrize(
    ("history", "says"),
    [
        ("a lockdown", "had a shock in 2020"),
        ("inflation surged, and is over", "a surge"),
        ("inflation has risen", "changed its pace"),
        ("a reform cut claims by a fifth", "stepped in about January 2022"),
    ],
)
def test_an_uneven_past_is_corrected_and_named(history, says):
    found = priced(UNEVEN[history][0], 50)
    # One book has about 2% of noise. benchmarks/histories.py gives the mean of several.
    assert (
        found.whole == pytest.approx(1, abs=0.06) and found.is_in_range and says in said(found, "corrections")
    )


@pytest.mark.parametrize(
    ("history", "gate"),
    [
        ("weaker reserves", "calendar_effect"),
        ("a one-off in the last year", "newest_change"),
        ("a reform in the last year", "newest_change"),
    ],
)
def test_a_change_in_the_newest_year_stops_the_run_until_the_user_says_how_to_read_it(history, gate):
    world, remedy = UNEVEN[history]
    with pytest.raises(
        GateError, match=rf"(?s){gate} gate.*exclude: .*2024.*\(-\d+%\): set projection.lasting"
    ):
        priced(world, 50)
    # With its newest years left out, one book has about 3% of noise.
    prices = [priced(world, seed, **remedy).whole for seed in (50, 51, 52)]
    assert sum(prices) / 3 == pytest.approx(1, abs=0.05)


def test_a_doubt_is_weighed_by_its_perils_share_of_the_whole_price():
    world = replace(UNEVEN["a reform in the last year"][0], terms=15_000)
    config, (policies, claims) = ratesmith.load_config(world.projected()), world.extract(0)
    log = project(LocalBook(prepare_book(policies, config, claims).rows), config, 0.17).found.validation_log
    assert log.filter(passed=False)["check", "severity"].rows() == [("newest_change", "material")]


@pytest.mark.parametrize(
    ("history", "topic", "says"),
    [
        ("the young drift 6% a year", "segment_drift", "young=1 (+"),
        ("the young report late", "segment_development", "young=1 (+"),
        ("large losses inflate faster", "large_loss_trend", "It is trended at +1"),
    ],
)
def test_what_the_claims_can_show_is_priced_by_default(history, topic, says):
    found = priced(replace(UNEVEN[history][0], terms=150_000), 50)
    assert found.young == pytest.approx(1, abs=0.07) and says in said(found, topic)


def test_drift_can_be_left_unpriced_and_is_flagged_without_a_projection():
    world = UNEVEN["the young drift 6% a year"][0]
    found = priced(world, 50, segment_drift=False)
    assert found.young < 0.92 and "too low" in message(found.results, "segment_drift")
    policies, claims = replace(world, terms=20_000).extract(50)
    study = ratesmith.fit(policies, world.config(), claims=claims)
    said = study.results.validation_log.filter(check="segment_drift", model="frequency", passed=False)[
        "message"
    ]
    assert "young=1 (+" in said.item() and "covers the" not in summary_text(study.results).split("\n\n")[0]


def test_a_steady_book_raises_no_flag_and_its_back_test_holds():
    found = priced(replace(STEADY, terms=100_000), 50)
    tests = found.results.back_test
    assert found.results.validation_log["passed"].all() and found.whole == pytest.approx(1, abs=0.04)
    assert tests["period"].to_list() == ["2022", "2023", "2024"]
    assert (tests["actual"] / tests["forecast"]).to_list() == pytest.approx([1, 1, 1], abs=0.07)


def test_the_back_test_does_not_know_what_came_later():
    policies, claims = SMALL.extract(0)
    later = pl.when(pl.col("booked").dt.year() == 2024).then(2).otherwise(1)
    plain, doubled = (
        projected(SMALL, policies, each, lasting={2024: "Doubled"}, **TRUE).found.back_test.row(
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
        projected(
            SMALL,
            policies,
            each,
            exclude={2020: "Lockdown"},
            development={"counts": [1.4, 1.01], "costs": [1.75, 1.12, 1.03]},
        )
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
    assert "2002: named under projection, but not" in message(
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
    book = pl.DataFrame({"year": np.repeat(np.arange(2022, 2025), 30), "n": 1, "zone": ["A", "B"] * 45})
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
    assert rate(project(LocalBook(prepare_book(book, config).rows), config)) == pytest.approx(2200 / 2.1)


def test_a_cheap_segment_that_is_too_new_to_develop_stops_the_run():
    world = replace(STEADY, period="accident", settings={"factors": {"new": {"type": "categorical"}}})
    policies, claims = world.extract(0)
    policies = policies.with_columns(new=(pl.col("year") == 2024) & (pl.col("policy_id") % 4 == 0))
    assert projected(world, policies, claims).found.validation_log["passed"].all()
    is_new = pl.col("policy_id").is_in(policies.filter("new")["policy_id"].implode())
    claims = claims.with_columns(pl.col("amount") * (1 - 0.35 * is_new))
    with pytest.raises(GateError, match=r"segment_development gate.*new=true is too new"):
        projected(world, policies, claims)
    assert projected(world, policies, claims, lasting={2024: "A cheaper scheme"}).projection.to


def test_a_jump_in_exposure_stops_the_run_where_no_terms_say_when_it_came():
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
    with pytest.raises(GateError, match=r"In 2024, frequency is .* below"):
        projected(world, policies, claims)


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
