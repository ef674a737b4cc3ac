"""Development and trend, on simulated books whose true future cost is known."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from projection import FIRST_DAY, MID_YEAR, PRICED_FOR, World

import ratesmith
from ratesmith.data.book.folds import make_folds
from ratesmith.data.book.rows import AMOUNTS, EXPOSURE, INCURRED, PERIOD, LocalBook
from ratesmith.data.book.sample import training_sample
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import GateError
from ratesmith.model_id import Measure
from ratesmith.projection.diagonals import changed_practice
from ratesmith.projection.projecting import project
from ratesmith.projection.restatement import Projection
from ratesmith.study.method import run_study

pytestmark = pytest.mark.slow

SMALL = World(terms=12_000)
TRUE_TRENDS = {"frequency": SMALL.frequency_trend, "severity": SMALL.severity_trend}


def projected(world, extract=None, **changes):
    config = ratesmith.load_config(world.projected(**changes))
    policies, claims = extract or world.extract(0)
    return project(LocalBook(prepare_book(policies, config, claims).rows), config)


def checks(result, name):
    log = result.described(result.timeline.runoff.periods).validation_log.filter(check=name)
    return {model: (passed, message) for model, passed, message in log["model", "passed", "message"].rows()}


def only_developed(world, extract=None, **changes):
    return projected(world, extract, to=None, trend="none", **changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"valued_at": MID_YEAR},
        {"valued_at": date(2024, 9, 17), "settings": {"data": {"period_length": "quarter"}}},
        {"written": (FIRST_DAY, date(2023, 12, 31))},
        {"period": "underwriting"},
        {"period": "accident", "rows": "valuations"},
    ],
    ids=["mid-year", "quarters", "run-off", "underwriting years", "valuations"],
)
def test_the_newest_years_claims_are_developed_to_what_they_came_to(changes):
    world = replace(World(terms=30_000, frequency=2, spread=0.3), **changes)
    result, (policies, _) = only_developed(world), world.extract(0)
    random = np.random.default_rng(0)
    settled = world.transactions(world.policies(random), random).filter(pl.col("lost") <= world.valued_at)
    origin = pl.col("year") if world.period == "underwriting" else pl.col("lost").dt.year()
    settled = settled.join(policies, on="policy_id").filter(origin == 2024)
    table = result.described(result.timeline.runoff.periods).development
    newest = (
        table.filter(pl.col("period").str.starts_with("2024"))
        .group_by("model", maintain_order=True)
        .agg(pl.col("reported", "ultimate").sum())
    )
    assert (newest["ultimate"] > 1.15 * newest["reported"]).all()
    assert newest["ultimate"].to_list() == pytest.approx(
        [settled["claim"].n_unique(), settled["amount"].sum()], rel=0.04
    )


def test_a_part_year_is_developed_even_with_no_dates_of_loss():
    world = World(terms=60_000, spread=0.3, period="accident", valued_at=MID_YEAR)
    policies, claims = world.extract(0)

    undated = {"claims": {"rows": "transactions", "claim_id": "claim", "as_at": "booked"}}
    policies = policies.with_columns(earned=pl.when(year=2024).then(0.5).otherwise(1))
    columns = {"columns": world.config()["columns"] | {"exposure": "earned"}}
    found = [
        only_developed(
            replace(world, settings=columns | {"data": data}), (policies, claims)
        ).projection.periods[2024]
        for data in ({}, undated)
    ]
    # Losses fall evenly over half a year, and are reported after 0.3 years on average.
    truth = 1 / (1 - 0.3 / 0.5 * (1 - np.exp(-0.5 / 0.3)))
    assert [each.counts for each in found] == pytest.approx([truth, truth], rel=0.04)
    assert found[0].loss_date == date(2024, 4, 1)
    with pytest.raises(GateError, match=r"part_period_exposure gate.*seems not to have been earned"):
        only_developed(world)


def test_given_factors_and_a_given_triangle_are_the_same_thing():
    triangle = {"costs": {2001: [100, 150, 165], 2002: [200, 300], 2003: [80]}, "tail": 1.02}
    for development in ({"costs": [1.5, 1.1], "tail": 1.02}, triangle):
        result = only_developed(SMALL, development=development | {"counts": [1.2]})
        periods = result.projection.periods.values()
        assert [m.costs for m in periods] == pytest.approx([1.02] * 4 + [1.122, 1.683])
        assert [m.counts for m in periods] == pytest.approx([1] * 5 + [1.2])
    notes = result.described(result.timeline.runoff.periods).notes
    note = notes.filter(topic="development_error", model="pure_premium")["message"]
    assert "The triangle's reserve is 95." in note.item()


def test_costs_with_no_history_stop_the_run_unless_they_are_final():
    loss_run, world = replace(SMALL, rows="claims"), replace(SMALL, rows="valuations")
    policies, claims = world.extract(0)
    for book in ((loss_run,), (world, (policies, claims.filter(booked=world.valued_at)))):
        with pytest.raises(GateError, match=r"(?s)development gate.*costs: final.*older periods alone.*\(\+"):
            projected(*book)
    final = only_developed(loss_run, development={"costs": "final"}).projection.periods[2024]
    assert final.costs == final.counts > 1.2
    result = projected(SMALL, development="none", trend="none")
    assert {(m.counts, m.costs) for m in result.projection.periods.values()} == {(1, 1)}


def test_a_segment_that_reports_late_has_its_own_pattern_and_no_other():
    assert not only_developed(SMALL).projection.shifts
    notes = only_developed(replace(SMALL, young_delay=2)).found.notes.filter(topic="segment_development")
    assert "young=1 (+" in notes["message"][0] and "power" not in notes["message"][0]


def test_claims_that_are_older_than_the_valuation_stop_the_run():
    world = replace(SMALL, period="accident")
    policies, claims = world.extract(0)
    with pytest.raises(GateError, match=r"history_dates gate.*their last booked is 2024-09-30"):
        only_developed(world, (policies, claims.filter(pl.col("booked") <= date(2024, 9, 30))))


def test_trends_are_net_of_the_mix_and_move_the_cap():
    world = World(terms=100_000, spread=0.5, settings={"large_losses": {"cap": 4000}})
    result = projected(world)
    # The drift in the mix alone adds about 2.5% a year to frequency, and 3% to severity.
    assert (result.projection.frequency.rate, result.projection.severity.rate) == pytest.approx(
        (-0.02, 0.07), abs=0.008
    )
    assert result.config.large_losses.cap == pytest.approx(
        4000 * (1 + result.projection.severity.rate) ** 1.5, 1e-3
    )


def test_a_control_for_the_year_takes_none_of_the_trend():
    factors = SMALL.config()["factors"] | {"year": {"type": "numeric", "control": True}}
    plain, controlled = (replace(SMALL, period="accident", settings=s) for s in ({}, {"factors": factors}))
    assert projected(controlled).projection == projected(plain).projection


def test_a_wild_trend_needs_a_decision():
    world = replace(SMALL, severity_trend=0.35)
    with pytest.raises(GateError, match=r"(?s)Beyond 20%.*projection.trend.severity"):
        projected(world)
    assert projected(world, trend={"frequency": 0, "severity": 0.35}).projection.severity.rate == 0.35


def test_with_few_periods_the_prior_speaks_and_the_range_says_so():
    short, long = (projected(replace(SMALL, valued_at=date(year, 12, 31)), to=None) for year in (2020, 2024))
    assert 0.03 < short.projection.severity.rate < 0.07 and short.projection.to == date(2021, 12, 31)
    assert short.found.cost_range["upper"].item() > long.found.cost_range["upper"].item() + 0.02


def test_the_test_fold_is_not_told_its_own_level():
    """The newest year's costs jump by a half. A trend through that year would seem to have foreseen some."""
    policies, claims = SMALL.extract(0)
    jump = pl.when(pl.col("lost").dt.year() == 2024).then(1.5).otherwise(1)

    def actual_to_expected(claims):
        result = projected(SMALL, (policies, claims), lasting={2024: "A jump"})
        folds = result.with_a_fair_test(
            make_folds(training_sample(result.book, result.config).rows, result.config)
        )
        test, train = (
            rows[INCURRED].sum() / rows[EXPOSURE].sum() for rows in (folds.test.test, folds.test.train)
        )
        return test / train

    jumped = actual_to_expected(claims.with_columns(pl.col("amount") * jump))
    assert jumped / actual_to_expected(claims) == pytest.approx(1.5, rel=0.02)


def test_a_period_that_has_barely_begun_is_tested_with_the_one_before():
    result = only_developed(replace(SMALL, valued_at=date(2024, 1, 31)))
    folds = make_folds(training_sample(result.book, result.config).rows, result.config)
    assert (folds.test.name, folds.final[PERIOD].max()) == ("2023-2024", 2024)


WORLD = World(terms=40_000, spread=0.4, valued_at=MID_YEAR, settings={"large_losses": {"cap": 6000}})
MONTHLY = WORLD.projected(to=None, valued_at=None, months_ahead=24, trend=TRUE_TRENDS)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, (policies, claims) = tmp_path_factory.mktemp("projected") / "fit", WORLD.extract(0)
    return folder, ratesmith.fit(policies, MONTHLY, claims=claims, out=folder)


def test_the_price_is_the_true_future_cost_and_reconciles_to_the_source(fitted):
    (folder, study), (policies, claims) = fitted, WORLD.extract(0)
    price = ratesmith.score(folder, policies)["pure_premium"].sum()
    assert price == pytest.approx(WORLD.true_cost(policies).sum(), rel=0.03)
    assert (
        abs(
            date.fromisoformat(json.loads((folder / "manifest.json").read_text())["priced_for"]) - PRICED_FOR
        ).days
        <= 1
    )
    assert study.facts.training_periods[-1] == 2024 and study.config.large_losses.cap == 6000
    assert study.facts.large_loss_cap == pytest.approx(6000 * 1.07**2, rel=1e-3)

    steps = (
        study.tables["reconciliation"].select("step", "exposure", "incurred").rows_by_key("step", unique=True)
    )
    assert steps["prepared"][1] == pytest.approx(claims["amount"].sum())
    restated = np.sum([steps[step] for step in ("prepared", "development", "trend")], axis=0)
    assert steps["projected"] == pytest.approx(restated) and steps["frequency model"] == pytest.approx(
        restated
    )
    bridge = study.tables["bridge"]
    assert bridge["value"][0] == pytest.approx(claims["amount"].sum() / steps["prepared"][0])
    assert bridge["value"][0] * bridge["multiplier"].product() == pytest.approx(
        study.tariff.ratings["pure_premium"].base_rate
    )


@pytest.mark.parametrize("with_data", [False, True])
def test_an_amendment_keeps_the_projected_level(fitted, tmp_path, with_data):
    (folder, study), (policies, claims) = fitted, WORLD.extract(0)
    override = {"factor": "young", "level": 1, "fix": 1.5, "reason": "Minute 4", "author": "pricing"}
    data = {"data": policies, "claims": claims} if with_data else {}
    tables = ratesmith.amend(
        folder, MONTHLY | {"tariff": {"overrides": [override]}}, out=tmp_path / "new", **data
    )
    before, after = (
        each["adequacy"].filter(feature="(all)")["premium"].item() for each in (study.tables, tables)
    )
    base_rate = tables["tariff"].filter(model="pure_premium", factor="(base)")["relativity"].item()
    assert after == pytest.approx(before) and tables["bridge"]["value"][-1] == base_rate
    assert base_rate > 1.03 * study.tables["bridge"]["value"][-1]


@pytest.mark.parametrize(
    ("columns", "gate"), [([INCURRED, AMOUNTS], "balance"), ([EXPOSURE], "projected_balance")]
)
def test_rows_that_are_restated_wrongly_fail_a_gate(monkeypatch, columns, gate):
    world = replace(SMALL, terms=2000)
    config, (policies, claims) = ratesmith.load_config(world.projected(trend=TRUE_TRENDS)), world.extract(0)
    book, restate = prepare_book(policies, config, claims), Projection.restate
    monkeypatch.setattr(
        Projection, "restate", lambda *given: restate(*given).with_columns(pl.col(columns) * 1.02)
    )
    with pytest.raises(GateError, match=f"The {gate} gate failed"):
        run_study(LocalBook(book.rows), config, reconciliation=book.reconciliation)


def test_losses_outside_the_dates_of_their_period_stop_the_run():
    world = replace(SMALL, period="accident")
    policies, claims = world.extract(0)
    claims = claims.join(policies.select("policy_id", "year"), on="policy_id")
    earlier = claims.with_columns(pl.col("lost").dt.offset_by("-6mo"))  # as if its years ran from July
    keyed = world.config()["data"]["claims"] | {"keys": ["policy_id", "year"]}
    with pytest.raises(GateError, match=r"loss_dates gate.*projection.period_offset"):
        only_developed(replace(world, settings={"data": {"claims": keyed}}), (policies, earlier))


def test_a_date_to_price_for_that_is_far_ahead_is_flagged():
    usual, far = (projected(SMALL, to=day, trend=TRUE_TRENDS) for day in (PRICED_FOR, date(2032, 7, 1)))
    assert checks(usual, "priced_for")["frequency"][0]
    passed, message = checks(far, "priced_for")["frequency"]
    assert not passed and "8.0 years after those of 2024" in message


@pytest.mark.parametrize(("last", "tail"), [(165, 1.043), (150, 1)])
def test_a_triangle_has_a_tail_unless_it_has_settled_or_one_is_given(last, tail):
    development = {"costs": {2001: [100, 150, last], 2002: [200, 300], 2003: [80]}, "counts": [1.2]}
    for given, wanted in (({}, tail), ({"tail": 1}, 1), ({"costs": [1.5, 1.1]}, 1)):
        result = only_developed(SMALL, development=development | given)
        assert result.projection.periods[2019].costs == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("rows", [[500, 300, 150], [1.15, 1.05, 1.02]], ids=["payments", "link ratios"])
def test_a_triangle_that_is_not_cumulative_stops_the_run(rows):
    with pytest.raises(GateError, match="not cumulative"):
        only_developed(SMALL, development={"costs": {2001: rows, 2002: rows[:2], 2003: rows[:1]}})


def test_a_triangle_that_moves_only_by_rounding_shows_no_change_of_practice():
    rows = {2020: [7e6, 8.5e6, 9.5e6, 9.9e6, 1e7], 2021: [7e6, 8_500_001, 9_500_001, 9.9e6]}
    rows |= {2022: [7e6, 8_500_009, 9_500_020], 2023: [7e6, 8_499_990], 2024: [7e6]}
    timeline = only_developed(SMALL, development={"costs": rows}).timeline
    assert changed_practice(timeline, Measure.PURE_PREMIUM) is None
