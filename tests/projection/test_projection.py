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
from ratesmith.projection.points import Line, Points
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
    return projected(world, extract, to=None, trend=None, **changes)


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


def test_what_has_no_history_is_said_to_be_undeveloped():
    by_claim = checks(only_developed(replace(SMALL, rows="claims")), "development")
    assert by_claim["frequency"][0] and not by_claim["pure_premium"][0]
    assert "The reserves are undeveloped" in by_claim["pure_premium"][1]
    world = replace(SMALL, rows="valuations")
    policies, claims = world.extract(0)
    for result in (
        only_developed(world, (policies, claims.filter(booked=world.valued_at))),
        projected(SMALL, development=None, trend=TRUE_TRENDS),
    ):
        assert {(m.counts, m.costs) for m in result.projection.periods.values()} == {(1, 1)}
        assert [(ok, "are undeveloped" in said) for ok, said in checks(result, "development").values()] == [
            (False, True)
        ] * 2


def test_a_segment_that_reports_late_is_flagged_and_no_other():
    assert all(ok for ok, _ in checks(only_developed(SMALL), "segment_development").values())
    passed, message = checks(only_developed(replace(SMALL, young_delay=2)), "segment_development")[
        "frequency"
    ]
    assert not passed and "young=1 (+" in message and "power" not in message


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


def test_seasons_do_not_pass_for_a_trend():
    quarters = np.arange(10)
    levels = 0.1 * 1.04 ** (quarters / 4) * np.array([1.4, 0.9, 0.7, 1.0])[quarters % 4]
    points = Points(quarters / 4, quarters % 4, levels, np.full(10, 1e4), np.zeros(10), True)
    assert Line.of(points).rate == pytest.approx(0.04)


@pytest.mark.parametrize("shocks", [0, 0.05])
def test_a_trends_interval_holds_the_truth(shocks):
    random, years, held = np.random.default_rng(0), np.arange(6.0), []
    for _ in range(200):
        claims = random.poisson(2000 * 1.03**years * random.lognormal(0, shocks, 6))
        fit = Line.of(Points(years, np.zeros(6), claims / 2000, np.full(6, 2000), np.zeros(6), True))
        held.append(fit.lower <= 0.03 <= fit.upper)
    assert 0.92 <= np.mean(held) < 1


@pytest.mark.parametrize(
    ("changes", "fault", "key"),
    [
        ({"valued_at": date(2021, 12, 31)}, "needs 4 whole years .* there are 3", "frequency"),
        ({"valued_at": date(2022, 6, 30)}, "needs 4 whole years .* there are 3", "frequency"),
        (
            {"valued_at": date(2020, 6, 30), "settings": {"data": {"period_length": "quarter"}}},
            "needs 8 whole quarters",
            "severity",
        ),
        ({"severity_trend": 0.35}, "beyond 20% a year", "severity"),
    ],
)
def test_a_short_or_wild_trend_needs_a_decision(changes, fault, key):
    world = replace(SMALL, **changes)
    with pytest.raises(GateError, match=rf"(?s){fault}.*projection.trend.{key}"):
        projected(world)
    assert projected(world, trend={"frequency": 0, "severity": 0.35}).projection.severity.rate == 0.35


def test_the_test_fold_is_not_told_its_own_level():
    """The newest year's costs jump by a half. A trend through that year would seem to have foreseen some."""
    policies, claims = SMALL.extract(0)
    jump = pl.when(pl.col("lost").dt.year() == 2024).then(1.5).otherwise(1)

    def actual_to_expected(claims):
        result = projected(SMALL, (policies, claims))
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


@pytest.mark.parametrize(("last", "is_settled"), [(165, False), (150.2, True)])
def test_links_that_have_not_died_away_are_flagged_unless_there_is_a_tail(last, is_settled):
    costs = {2001: [100, 150, last], 2002: [200, 300], 2003: [80]}
    for tail, passes in ((1, is_settled), (1.05, True)):
        result = only_developed(SMALL, development={"costs": costs, "counts": [1.2], "tail": tail})
        assert checks(result, "development_tail")["pure_premium"][0] == passes
