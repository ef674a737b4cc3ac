"""The live tariff against claims that it has not seen, on books whose truth is known."""

import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.config import dump_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.simulated.systems import PERILS, simulated_book, simulated_config
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.price.assemble import product
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.projection.development import maturities_of
from ratesmith.projection.restatement import Projection
from ratesmith.publish.monitoring import monitoring_text
from ratesmith.results import Results, result_table
from ratesmith.review.monitoring.alerts import mark_news
from ratesmith.review.monitoring.newer_extract import carried_forward, dating_columns, latest_dates
from ratesmith.review.monitoring.stages import current_stages
from ratesmith.review.monitoring.sums import Stage
from ratesmith.review.monitoring.tables import SCHEMAS
from ratesmith.review.monitoring.unseen_claims import Monitor
from ratesmith.review.scorecard import Ranking
from ratesmith.study.explain_again import explain_again
from ratesmith.study.study import EarlierRun

pytestmark = pytest.mark.slow

CONFIG = ratesmith.load_config(
    {
        "columns": {"period": "year", "exposure": "years", "claim_count": "claims", "incurred": "cost"},
        "factors": {"area": {"type": "categorical"}, "age": {"type": "numeric"}},
    }
)
AREA, AGE = Categories.of("area", list("ABCDEFGHIJ")), Bands("age", tuple(range(22, 80, 2)))
F, YOUNG, EVERYONE = pl.col("area") == "F", pl.col("age") < 26, pl.col("age") > 0
NOTHING = Results()


def tariff(f=1.0):
    """The true tariff, but that area F's frequency is multiplied by `f`."""
    area = np.r_[np.linspace(0.7, 1.6, 10), 1, 1] * np.where(np.arange(12) == 5, f, 1)
    tables = FactorTable((AREA,), area), FactorTable((AGE,), np.linspace(1.4, 0.7, len(AGE)))
    frequency, severity = Rating(0.2, tables), Rating(1000.0, ())
    return Tariff(
        {"frequency": frequency, "severity": severity, "pure_premium": product([frequency, severity])}
    )


def year(number, seed=0, *, years=1.0, frequency=1.0, severity=1.0, policies=40_000):
    """One year's rows. The multipliers of the truth may be expressions."""
    random = np.random.default_rng([seed, number])
    rows = pl.DataFrame(
        {"area": random.choice(AREA.groups, policies), "age": random.integers(20, 80, policies)}
    ).with_columns(year=number, years=years, often=frequency, dear=severity)
    claims = random.poisson(tariff().rate(rows)["frequency"] * rows["years"] * rows["often"])
    return rows.with_columns(claims=claims, cost=random.gamma(1.5 * claims, 1000 * rows["dear"] / 1.5))


def times(where, multiplier):
    return pl.when(where).then(multiplier).otherwise(1.0)


def book(*parts, config=CONFIG):
    return LocalBook(prepare_book(pl.concat(parts), config).rows)


def review(*later, price=None, trained=None, stages=None, config=CONFIG):
    """The tables for a book that has grown by `later` since the rows `trained`."""
    trained, stages = trained or [year(2020), year(2021)], {"": stages or {}}
    then, now = book(*trained, config=config), book(*trained, *later, config=config)
    periods = tuple(then.rows["_period"].unique())
    models = TrainingRecord({}, Peril.modelled_by(["frequency", "severity"]), periods, Projection(), {}, None)
    monitor = Monitor.of(config, Price.of(price or tariff()), {"": models}, NOTHING.premium)
    return monitor.tables(monitor.tally(now, stages), monitor.tally(then, {}), stages)


def alerts(tables):
    return tables["alerts"].select("measure", "feature", "level", "direction").rows()


def test_the_table_holds_the_counts_and_money_of_unseen_periods_alone():
    later = [year(2022), year(2023)]
    tables, rows = review(*later), later[0].filter(F)
    found = tables["experience"].filter(period="2022", level="F")
    rates = tariff().rate(rows)
    assert found["actual"].to_list() == pytest.approx([rows["claims"].sum(), *[rows["cost"].sum()] * 2])
    assert found["expected"].to_list() == pytest.approx(
        [rates["frequency"].sum(), 1000 * rows["claims"].sum(), rates["pure_premium"].sum()]
    )
    assert found["exposure"].to_list() == [rows.height] * 3
    periods = tables["experience"].filter(feature="(all)", measure="frequency")["period", "maturity"].rows()
    assert periods == [("2022", "mature"), ("2023", "immature"), ("(all)", "immature")]
    levels = tables["experience"].filter(pl.col("feature") != "(all)")
    assert 0.92 < ((levels["lower_ci"] < 1) & (levels["upper_ci"] > 1)).mean() < 0.99
    assert alerts(tables) == []


def test_ranking_power_is_the_scorecards_gini():
    rows = book(year(2022)).rows
    data = Peril.modelled_by(["frequency"]).by_exposure.experience(rows)
    gini, influence = Ranking.by(data, tariff().rate(rows)["frequency"].to_numpy()).gini()
    found = review(year(2022))["ranking"].filter(measure="frequency", period="2022").row(0, named=True)
    assert found["gini"] == pytest.approx(gini, abs=0.001)
    assert found["upper_ci"] - found["gini"] == pytest.approx(1.96 * np.linalg.norm(influence), rel=0.05)
    assert found["lower_ci"] < found["training_gini"] < found["upper_ci"]


@pytest.mark.parametrize(("reported", "reserved"), [(0.5, 0.6), (0.9, 1.35)])
def test_immaturity_raises_no_alarm_and_hides_no_segment(reported, reserved):
    assert alerts(review(year(2022, frequency=reported, severity=reserved))) == []
    worse = year(2022, frequency=reported * times(F, 1.4), severity=reserved * times(YOUNG, 1.4))
    found = alerts(review(worse))
    assert {("frequency", "area", "F", "worse"), ("severity", "age", "<22 to [24, 26)", "worse")} <= set(
        found
    )
    assert all(feature != "(all)" and direction == "worse" for _, feature, _, direction in found)


def test_a_segment_is_better_only_once_its_claims_are_in():
    slow = year(2022, frequency=times(F, 0.7))
    assert ("frequency", "area", "F", "better") in alerts(review(slow, year(2023)))
    assert "better" not in review(slow)["alerts"]["direction"]
    # A year that has only just ended is not mature because the next has begun.
    assert "better" not in review(slow, year(2023, years=0.05))["alerts"]["direction"]


def test_the_whole_book_is_judged_when_mature_and_on_too_many_claims_at_once():
    assert ("severity", "(all)", "(all)", "worse") in alerts(review(year(2022, severity=1.12), year(2023)))
    assert ("frequency", "(all)", "(all)", "better") in alerts(review(year(2022, frequency=0.88), year(2023)))
    assert alerts(review(year(2022, frequency=1.12))) == [("frequency", "(all)", "(all)", "worse")]
    assert alerts(review(year(2022, years=0.25, frequency=1.2))) == []  # a winter


def test_development_and_trend_are_allowed_for():
    stages = {
        2022: Stage(
            frequency=1.0, severity=0.8, counts=1.25, costs=1.6, develops_counts=True, develops_costs=True
        )
    }
    reported = {"frequency": 1 / 1.25, "severity": 0.8 * 1.25 / 1.6}
    tables = review(year(2022, **reported), stages=stages)
    totals = tables["experience"].filter(period="2022", feature="(all)")
    assert totals["actual_to_expected"].to_list() == pytest.approx([1, 1, 1], abs=0.035)
    assert totals["development"].to_list() == pytest.approx([1.25, 1.6 / 1.25, 1.6])
    assert set(totals["maturity"]) == {"developed"} and alerts(tables) == []
    halved = review(year(2022, **reported | {"severity": reported["severity"] / 2}), stages=stages)
    assert alerts(halved) == [("pure_premium", "(all)", "(all)", "better")]


def test_a_gap_that_was_known_at_approval_is_shown_and_is_no_alarm():
    capped = tariff(f=0.75)
    tables = review(year(2022), price=capped)
    found = tables["experience"].filter(measure="frequency", period="2022", level="F").row(0, named=True)
    assert found["lower_ci"] > 1.2 and found["against_rest_in_training"] == pytest.approx(1 / 0.75, rel=0.07)
    assert alerts(tables) == []
    assert ("frequency", "area", "F", "worse") in alerts(
        review(year(2022, frequency=times(F, 1.3)), price=capped)
    )


def test_an_error_that_thin_training_leaves_in_the_price_is_not_news():
    """The tariff is fitted to 2,000 policies, and so is wrong by a sixth in most areas."""
    trained = year(2021, 1, policies=2000)
    expected = trained.with_columns(expected=tariff().rate(trained)["frequency"])
    errors = expected.group_by("area").agg(pl.sum("claims") / pl.sum("expected")).sort("area")["claims"]
    fitted = tariff()
    for model in ("frequency", "pure_premium"):
        fitted.ratings[model].main["area"].relativities[:10] = (
            tariff().ratings[model].main["area"].relativities[:10] * errors
        )
    assert errors.min() < 0.8
    tables = review(year(2022), price=fitted, trained=[trained])
    assert (
        tables["experience"].filter(measure="frequency", period="2022", feature="area")["lower_ci"] > 1
    ).any()
    assert alerts(tables) == []


def test_one_very_large_claim_is_no_alarm():
    rows = year(2022)
    struck = F & (pl.col("claims") > 0)
    rows = rows.with_columns(cost=pl.when(struck & (struck.cum_sum() == 1)).then(5e6).otherwise("cost"))
    tables = review(rows, year(2023))
    assert (
        tables["experience"].filter(measure="pure_premium", period="2022", level="F")["actual_to_expected"][0]
        > 5
    )
    assert alerts(tables) == []


def test_the_later_part_of_a_training_period_is_unseen():
    trained, later = [year(2020), year(2021, years=0.4)], year(2021, 1, years=0.6, frequency=times(F, 1.5))
    tables = review(later, trained=trained)
    found = tables["experience"].filter(measure="frequency", period="2021", level="F").row(0, named=True)
    assert found["actual"] == later.filter(F)["claims"].sum()
    assert found["exposure"] == pytest.approx(0.6 * later.filter(F).height)
    assert found["is_later_part"] and found["maturity"] == "immature"
    assert ("frequency", "area", "F", "worse") in alerts(tables)
    assert "2021, later part" in monitoring_text(tables | {"alerts": tables["alerts"].fill_null(True)}, True)


def test_late_reports_on_a_segment_that_is_no_longer_written_are_no_alarm():
    trained = [year(2020), year(2021, years=0.8, frequency=0.85)]
    late = year(2021, 1, years=1e-9, frequency=0.8 * 0.15e9)
    assert alerts(review(late, year(2021, 2, years=0.2).filter(~F), trained=trained)) == []


def test_with_nothing_unseen_it_says_so():
    tables = review()
    assert all(table.is_empty() for table in tables.values())
    assert "none yet" in monitoring_text(tables, True) and "columns.period" in monitoring_text(tables, False)


def test_a_region_is_found_among_very_many_postcodes():
    codes = [f"{town}{number}" for town in "ABCDEFGHIJ" for number in range(100)]
    config = ratesmith.load_config(
        {"columns": CONFIG.columns.model_dump(), "factors": {"code": {"type": "categorical"}}}
    )
    zones = Categories("code", ("low", "high"), {code: number % 2 for number, code in enumerate(codes)})
    flat = Rating(0.2, (FactorTable((Categories.of("code", codes),), np.ones(1002)),))

    def coded(number, worse=1.0):
        random = np.random.default_rng(number)
        rows = pl.DataFrame({"code": random.choice(codes, 40_000), "year": number, "years": 1.0, "cost": 0.0})
        often = rows.select(times(pl.col("code").str.starts_with("F"), worse)).to_series()
        return rows.with_columns(claims=random.poisson(0.2 * often))

    models = TrainingRecord(
        {"code": zones}, Peril.modelled_by(["frequency"]), (2021,), Projection(), {}, None
    )
    monitor = Monitor.of(config, Price.of(Tariff({"frequency": flat})), {"": models}, NOTHING.premium)
    tables = monitor.review(
        book(coded(2022, 1.4), config=config), book(coded(2021), config=config), NOTHING.trend, None
    )
    assert alerts(tables) == [("frequency", "code (by name)", "F0..F53 to F54..F99", "worse")]
    assert set(tables["experience"]["feature"]) == {"(all)", "code (zones)", "code (by name)"}
    assert "Gini" in monitoring_text(tables | {"alerts": tables["alerts"].fill_null(True)}, True)


def test_an_alert_is_new_once_unless_it_widens_or_comes_back():
    day = date(2025, 1, 6)
    raised = {"peril": "glass", "measure": "frequency", "feature": "age", "direction": "worse"}
    raised |= {"first_level": 0, "last_level": 2, "ratio": 1.2}
    earlier = pl.DataFrame([raised | {"is_new": True, "run_date": day}])

    def is_new(weeks=1, **changes):
        return mark_news(pl.DataFrame([raised | changes]), earlier, day + timedelta(weeks=weeks))["is_new"][0]

    assert not any(
        [is_new(), is_new(first_level=2, last_level=5), is_new(peril="(all)", measure="pure_premium")]
    )
    assert all([is_new(first_level=3, last_level=5), is_new(peril="injury"), is_new(measure="severity")])
    assert all([is_new(ratio=1.35), is_new(weeks=30), is_new(direction="better"), is_new(feature="area")])


@pytest.fixture(scope="module")
def two_perils():
    """A study of two perils in 2019-22. Only half the policies have glass cover."""

    def split(number, **changes):
        glass = year(number, 1, policies=8000, **changes)
        covered = pl.col("age") % 2 == 0
        rows = glass.with_columns(
            covered=covered, glass=pl.col("claims") * covered, glass_cost=pl.col("cost") * covered / 5
        )
        random = np.random.default_rng(number)
        claims = random.poisson(tariff().rate(rows)["frequency"])
        return rows.with_columns(claims=claims, cost=random.gamma(1.5 * claims, 1000 / 1.5))

    settings = {
        "columns": {"period": "year", "exposure": "years"},
        "factors": {"area": {"type": "categorical"}, "age": {"type": "numeric", "bands": [30, 50]}},
        "perils": {
            "damage": {"claim_count": "claims", "incurred": "cost"},
            "glass": {"claim_count": "glass", "incurred": "glass_cost", "covered": "covered"},
        },
        "projection": "none",
        "tuning": {"trials": 0},
        "training": {"max_trees": 20},
        "review": {"stability_periods": 0},
    }
    trained = [split(number) for number in range(2019, 2023)]
    return ratesmith.fit(pl.concat(trained), settings), trained, split


def test_each_peril_is_watched_and_so_is_their_sum(two_perils):
    study, trained, split = two_perils
    later = split(2023, frequency=times(F, 2.5))
    models = {peril: part.models for peril, part in study.parts.items()}
    then, now = book(*trained, config=study.config), book(*trained, later, config=study.config)
    tables = Monitor.of(study.config, study.tariff, models, NOTHING.premium).review(
        now, then, NOTHING.trend, None
    )
    totals = tables["experience"].filter(period="2023", feature="(all)", measure="pure_premium")
    rates = ratesmith.score(study, later)
    assert totals["peril"].to_list() == ["(all)", "damage", "glass"]
    assert totals["expected"].to_list() == pytest.approx(
        [rates[f"{peril}pure_premium"].sum() for peril in ("", "damage_", "glass_")]
    )
    assert totals["actual"][0] == pytest.approx(later["cost"].sum() + later["glass_cost"].sum())
    assert totals["exposure"].to_list() == [8000, 8000, later["covered"].sum()]
    assert (
        "glass" in tables["alerts"].filter(level="F")["peril"] and "damage" not in tables["alerts"]["peril"]
    )
    assert set(tables["ranking"].drop_nulls("gini")["peril"]) == {"(all)", "damage", "glass"}


def test_perils_are_explained_again_and_one_with_no_claims_is_only_flagged(two_perils):
    study, trained, _ = two_perils
    models = {peril: part.models for peril, part in study.parts.items()}
    again = explain_again(book(*trained, config=study.config), study.config, models, current=False).by_name()
    assert_frame_equal(again["relativities"], study.tables["relativities"])
    quiet = book(*(rows.with_columns(glass=0, glass_cost=0.0) for rows in trained), config=study.config)
    live = EarlierRun("1", study.tariff, Results(relativities=study.results.relativities), study.config)
    again = explain_again(quiet, study.config, models, current=True, live=live).by_name()
    assert again["notes"].filter(topic="explained")["model"].to_list() == ["glass_frequency"]
    assert "damage_frequency" in again["drift"]["model"]


def test_a_projected_price_is_moved_to_each_period_of_a_newer_extract():
    """Costs rise by 5% a year, and the price is for 2028. Half of 2024 was earned when it was fitted."""
    settings = yaml.safe_load(dump_config(simulated_config())) | {
        "perils": {},
        "review": {"stability_periods": 0},
    }
    settings["factors"] = {"driver_age": settings["factors"]["driver_age"]}
    settings["columns"]["incurred"], settings["training"] = "amount", {"max_trees": 10}
    settings["data"]["claims"]["keep"] = {"peril": ["damage"]}
    settings["data"]["earned_to"] = settings["projection"]["valued_at"] = date(2024, 6, 30)
    settings["projection"]["to"] = date(2028, 1, 1)
    terms, moves = simulated_book(12_000, valued_at=date(2024, 6, 30))
    study = ratesmith.fit(terms, settings, claims=moves)
    config, then = study.config, LocalBook(prepare_book(terms, study.config, moves).rows)
    again = explain_again(then, config, study.models, current=False).by_name()
    assert_frame_equal(again["relativities"], study.tables["relativities"])

    (terms, moves), today = simulated_book(12_000, valued_at=date(2025, 9, 30)), date(2025, 12, 1)
    slip = moves.head(1).with_columns(loss_date=date(2052, 1, 1), booked_on=date(2052, 1, 1))
    names, _ = dating_columns(config, has_claims_table=True)
    newer = carried_forward(
        config, names, latest_dates(pl.concat([moves, slip]), names, config, today), today
    )
    assert (newer.data.earned_to, newer.projection.valued_at) == (moves["loss_date"].max(), date(2025, 9, 30))
    now = LocalBook(prepare_book(terms, newer, moves).rows)
    monitor = Monitor.of(config, study.tariff, {"": study.models}, NOTHING.premium)
    tables = monitor.review(now, then, study.tables["trend"], newer.projection.valued_at)
    found = tables["experience"].filter(feature="(all)", measure="pure_premium").head(2)
    assert found["period", "is_later_part", "maturity"].rows() == [
        ("2024", True, "developed"),
        ("2025", False, "developed"),
    ]
    covered = terms.filter(pl.col("start_date") <= date(2025, 5, 15), pl.col("end_date") >= date(2025, 5, 15))
    true_cost = PERILS["damage"].cost(covered, on=date(2025, 5, 15)).mean()
    assert found["expected"][1] / found["exposure"][1] == pytest.approx(true_cost, rel=0.06)
    assert (found["lower_ci"] < 1).all() and (found["upper_ci"] > 1).all() and alerts(tables) == []
    assert explain_again(now, newer, study.models, current=True).by_name()["relativities"].height


def test_claims_with_no_dates_are_developed_only_when_their_age_is_known():
    projected = {"valued_at": "2022-06-30", "development": {"counts": [1.2, 1.1]}}
    settings = yaml.safe_load(dump_config(CONFIG))
    config = ratesmith.load_config(settings | {"projection": projected, "data": {"periods": {"last": 2021}}})
    trained = [year(2020, policies=500), year(2021, policies=500)]
    stored = Projection(maturities_of(book(*trained, config=config), config))
    newer = carried_forward(config, [], {}, date(2030, 1, 1))

    def stages(years):
        now = book(*trained, year(2022, policies=500, years=years), config=newer)
        return current_stages(now, config, stored, result_table("trend"), (2020, 2021), None)

    assert stages(1.0)[2022].counts == pytest.approx(stored.periods[2021].counts, abs=0.002)
    assert stages(1.0)[2022].develops_counts and not stages(1.0)[2022].develops_costs
    assert not stages(0.5)[2022].develops_counts


def test_every_column_is_documented():
    page = (Path(__file__).parents[2] / "docs/monitoring.md").read_text(encoding="utf-8")
    for name, columns in SCHEMAS.items():
        (row,) = re.findall(rf"(?m)^\| `refresh_{name}` \|.*", page)
        assert set(re.findall(r"`(\w+)`", row.split("|")[3])) == set(columns) - {"position"}
