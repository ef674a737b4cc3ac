"""Books of other lines: any unit of exposure, no counts, unknown amounts, excesses and limits."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.config.data import Data, Derived
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.study.api.sources import prepared

QUICK = {"tuning": {"trials": 0}, "training": {"max_trees": 60}, "review": {"stability_periods": 0}}
ZONE = {"zone": {"type": "categorical"}}
slow = pytest.mark.slow


def price(study, model="pure_premium", **quotes):
    return ratesmith.score(study, pl.DataFrame(quotes))[model].to_numpy()


def said(study, check):
    return study.results.validation_log.filter(check=check)["message"][-1]


@pytest.fixture(scope="module")
def unvalued():
    """Claims in B cost three times those in A, and four in ten of B's have no amount yet."""
    random = np.random.default_rng(0)
    policies = pl.DataFrame({"policy": np.arange(4000), "zone": ["A", "B"] * 2000})
    policy = random.integers(0, 4000, 2000)
    cost = random.gamma(8, np.where(policy % 2, 375, 125)).round(2)
    unknown = (policy % 2 == 1) & (random.random(2000) < 0.4)
    claims = pl.DataFrame({"policy": policy, "amount": np.where(unknown, "n/a", cost.astype(str))})
    columns = {"policy_id": "policy", "exposure": 1, "incurred": "amount"}
    return policies, claims, QUICK | {"columns": columns, "factors": ZONE}


def test_an_unknown_amount_is_the_average_by_default_even_beside_a_nil_reserve(unvalued):
    policies, claims, config = unvalued
    config = config | {"derived": {"amount": {"from": "amount", "plus": ["reserve"]}}}
    study = ratesmith.fit(policies, config, claims=claims.with_columns(reserve=0.0))
    assert ratesmith.score(study, policies.head(2))["severity"].to_list() == pytest.approx(
        [1000, 3000], rel=0.05
    )
    assert (
        "data.unknown_amounts: nil" in study.results.notes.filter(topic="unknown_amounts")["message"].item()
    )


@pytest.mark.parametrize(
    ("paid", "reserve", "cost"),
    [("n/a", 0, None), (None, None, None), (None, 70, 70), ("30", None, 30), ("0", None, 0), ("-", 0, 0)],
)
def test_a_sum_is_known_if_its_first_part_is_or_the_rest_has_an_amount(paid, reserve, cost):
    rows = pl.DataFrame([(paid, reserve)], {"paid": pl.String, "reserve": pl.Float64}, orient="row")
    derived = {"cost": Derived.model_validate({"from": "paid", "plus": ["reserve"]})}
    assert TypedColumns(rows, derived, Data(), ["cost"]).amount("cost").to_list() == [cost]


@slow
@pytest.mark.parametrize(("setting", "due"), [("average", [500, 1500]), ("nil", [500, 900])])
def test_unknown_amounts_cost_what_the_config_says(unvalued, setting, due):
    policies, claims, config = unvalued
    study = ratesmith.fit(policies, config | {"data": {"unknown_amounts": setting}}, claims=claims)
    assert price(study, zone=["A", "B"]) == pytest.approx(due, rel=0.07)


def terms(months):
    """Terms that end as the next starts, and the years that each has run by the end of 2024."""
    days = np.random.default_rng(0).integers(0, 1461, 3000)
    book = pl.DataFrame(
        {"policy": np.arange(3000), "zone": ["A", "B"] * 1500, "days": days, "n": days % 3 == 0}
    )
    book = book.with_columns(start=pl.lit(date(2021, 1, 1)) + pl.duration(days="days"))
    book = book.with_columns(end=pl.col("start").dt.offset_by(f"{months}mo"))
    run = (pl.col("end").clip(upper_bound=date(2025, 1, 1)) - pl.col("start")).dt.total_days() / 365.25
    columns = {
        "policy_id": "policy",
        "start_date": "start",
        "end_date": "end",
        "period": "start",
        "claim_count": "n",
    }
    data = {"earned_to": "2024-12-31", "end_date_is": "next_start"}
    return book.with_columns(years=run), QUICK | {"columns": columns, "data": data, "factors": ZONE}


def exposure_of(book, config):
    return prepared(book, ratesmith.load_config(config), None).rows["_exposure"].sum()


@pytest.mark.parametrize("months", [1, 6, 12])
def test_a_term_of_any_length_may_end_as_the_next_starts(months):
    book, config = terms(months)
    assert exposure_of(book, config) == pytest.approx(book["years"].sum(), rel=0.002)


def test_a_day_that_is_counted_twice_stops_the_run():
    book, config = terms(1)
    with pytest.raises(GateError, match=r"term_ends gate.*end_date_is"):
        ratesmith.fit(book, config | {"data": {"earned_to": "2024-12-31"}})


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("kind", ["written", "earned"])
def test_payroll_is_earned_once(kind, stated):
    book, config = terms(12)
    payroll = np.random.default_rng(1).lognormal(12, 1, book.height)
    book = book.with_columns(written=payroll, earned=payroll * book["years"])
    config["columns"]["exposure"] = kind
    config["data"] |= {"exposure_is": kind} if stated else {}
    assert exposure_of(book, config) == pytest.approx(book["earned"].sum(), rel=0.002)


@pytest.fixture(scope="module")
def uncounted():
    """Two perils' losses by payroll, which inflate at 5% a year. B costs twice A for injury."""
    random, size = np.random.default_rng(0), 6000
    year, is_b, payroll = (
        random.integers(2019, 2025, size),
        random.random(size) < 0.4,
        random.lognormal(8, 0.7, size),
    )
    level = 1.05 ** (year + 0.5 - 2026) * payroll
    return pl.DataFrame(
        {
            "year": year,
            "zone": np.where(is_b, "B", "A"),
            "payroll": payroll,
            "injury": random.gamma(random.poisson(payroll / 2000), 2000 * level / payroll * (1 + is_b)),
            "damage": random.gamma(random.poisson(payroll / 1000), 500 * level / payroll),
        }
    )


UNCOUNTED = QUICK | {
    "columns": {"period": "year", "exposure": "payroll"},
    "data": {"exposure_unit": "100 of payroll"},
    "factors": ZONE,
    "perils": {"injury": {"incurred": "injury"}, "damage": {"incurred": "damage"}},
    "projection": {"valued_at": "2024-12-31", "to": "2026-01-01", "trend": "fitted"},
    "validation": {"ibnr_buffer": 0},
}


@slow
def test_losses_with_no_count_are_projected_exported_and_amended(uncounted, tmp_path):
    study = ratesmith.fit(uncounted, UNCOUNTED, out=tmp_path / "fit")
    assert price(study, zone=["A", "B"]) == pytest.approx([1.5, 2.5], rel=0.06)
    assert not study.tables["tariff"]["model"].str.contains("frequency|severity").any()
    assert "100 of payroll" in (tmp_path / "fit/report.html").read_text()
    assert json.loads(next(tmp_path.rglob("manifest.json")).read_text())["exposure_unit"] == "100 of payroll"

    cap = {
        "factor": "zone",
        "level": "B",
        "model": "injury_pure_premium",
        "cap": 1.5,
        "reason": "r",
        "author": "a",
    }
    ratesmith.amend(tmp_path / "fit", UNCOUNTED | {"tariff": {"overrides": [cap]}}, out=tmp_path / "capped")
    a, b = price(tmp_path / "capped", "injury_pure_premium", zone=["A", "B"])
    assert b / a == pytest.approx(1.5)


@slow
def test_classes_of_very_different_sizes_each_pay_their_cost():
    random = np.random.default_rng(0)
    rates, payrolls = random.lognormal(0, 0.9, 120), random.lognormal(12, 1.5, 120)
    rates[payrolls.argmax()] = 0.05
    book = pl.DataFrame({"zone": np.tile(np.arange(120), 3), "year": np.repeat([1, 2, 3], 120)})
    expected = np.tile(rates * payrolls, 3)
    book = book.with_columns(
        payroll=np.tile(payrolls, 3), loss=random.gamma(random.poisson(expected / 2e3), 2e3)
    )
    config = QUICK | {
        "columns": {"period": "year", "exposure": "payroll", "incurred": "loss"},
        "factors": ZONE,
    }
    largest = np.argsort(-payrolls)[:10]
    config["validation"] = {"ibnr_buffer": 0}
    study = ratesmith.fit(book, config)
    assert price(study, zone=largest) == pytest.approx(rates[largest], rel=0.2)
    config["columns"]["policy_id"] = "zone"
    with pytest.raises(DataError, match=r"columns\.policy_id names a class"):
        ratesmith.fit(book, config | {"data": {"repeated_rows": "separate"}})


def ground_up(random, size):
    return random.lognormal(7.5, 0.9, size)


@pytest.fixture(scope="module")
def layered():
    """One loss a year, inflating at 7%, under fixed excesses and limits."""
    random, size = np.random.default_rng(0), 24_000
    policies = pl.DataFrame(
        {
            "policy": np.arange(size),
            "year": random.integers(2019, 2025, size),
            "zone": random.choice(["A", "B"], size),
            "excess": random.choice([100.0, 500, 1500], size),
            "limit": random.choice([2000, 5000, np.nan], size),
        }
    ).fill_nan(None)
    claims = policies[np.repeat(np.arange(size), random.poisson(1, size))]
    loss = pl.lit(pl.Series(ground_up(random, claims.height))) * 1.07 ** (pl.col("year") + 0.5 - 2026)
    claims = claims.select(
        "policy", amount=(loss - pl.col("excess")).clip(0, pl.col("limit").fill_null(np.inf))
    )
    columns = {"policy_id": "policy", "period": "year", "exposure": 1, "incurred": "amount"}
    config = QUICK | {"columns": columns | {"excess": "excess", "limit": "limit"}, "factors": ZONE}
    return policies, claims.filter(pl.col("amount") > 0), config


@slow
@pytest.mark.parametrize("trend", ["fitted", {"frequency": 0, "severity": 0.07}], ids=["fitted", "given"])
def test_each_excess_and_limit_pays_next_years_cost_whether_or_not_it_was_sold(layered, trend, tmp_path):
    policies, claims, config = layered
    projection = {"valued_at": "2024-12-31", "to": "2026-01-01", "trend": trend}
    config = config | {"projection": projection, "validation": {"ibnr_buffer": 0}}
    study = ratesmith.fit(policies, config, claims=claims, out=tmp_path / "fit")
    excesses, limits = [100, 1500, 100, 250, 1000, 2500, 500], [5000, 5000, 2000, 5000, 5000, 5000, 10_000]
    losses = ground_up(np.random.default_rng(1), 1_000_000)
    due = [(losses - excess).clip(0, limit).mean() for excess, limit in zip(excesses, limits, strict=True)]
    assert price(study, zone=["A"] * 7, excess=excesses, limit=limits) == pytest.approx(due, rel=0.07)

    unsold = study.tables["layers"].filter(feature="excess", amount=3000).row(0, named=True)
    assert unsold["exposure"] == 0 and unsold["extrapolation"] == 2
    assert "extrapolate" in study.results.notes.filter(topic="layer_extrapolation")["message"].item()
    again = ratesmith.amend(tmp_path / "fit", config, out=tmp_path / "again", data=policies, claims=claims)
    assert again["tariff"]["relativity"].to_list() == pytest.approx(
        study.tables["tariff"]["relativity"].to_list()
    )


@slow
@pytest.mark.parametrize("is_net", [True, False])
def test_claims_from_which_the_excess_was_not_taken_are_flagged(layered, is_net):
    policies, claims, config = layered
    if not is_net:
        claims = claims.join(policies, on="policy").select(
            "policy", amount=pl.col("amount") + pl.col("excess")
        )
    try:
        log = ratesmith.fit(policies, config, claims=claims).results.validation_log
    except GateError as stop:
        log = stop.log
    assert log.filter(check="net_of_excess")["passed", "is_gate"].rows() == [(is_net, True)]
    assert ("too high" in log.filter(check="net_of_excess")["message"].item()) != is_net
    assert log.filter(check="claims_over_limit")["passed"].to_list() == [is_net]


def test_bad_layers_are_refused(layered):
    policies, claims, config = layered
    with pytest.raises(DataError, match=r"factors\.limit\.unknown"):
        ratesmith.fit(policies.with_columns(pl.col("limit").fill_null(0)), config, claims=claims)
    with pytest.raises(ConfigError, match="make excess numeric"):
        ratesmith.load_config(config | {"factors": {"excess": {"type": "categorical"}}})
