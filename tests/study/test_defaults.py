"""Under default settings, an ordinary book gets its true price, or the run stops and says why."""

from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.config.projection import months_after
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.publish.price import priced_for

pytestmark = pytest.mark.slow

ROLES = {name: name for name in ("period", "exposure", "claim_count", "incurred")}
CONFIG = {
    "columns": ROLES,
    "factors": {"zone": {"type": "categorical"}},
    "tuning": {"trials": 0},
    "training": {"max_trees": 10},
    "review": {"stability_periods": 0},
}
UNCOUNTED = CONFIG | {"columns": ROLES | {"claim_count": None}, "validation": {"ibnr_buffer": 0}}
CHARGED = {"variable_expense": 0.2, "charged": "pays"}
ZONES = pl.DataFrame({"zone": ["A", "B"]})
YEAR = pl.col("period")


def book(rows=6000, frequency=1.0, severity=2000.0, exposure=1.0):
    """Six years to 2024. By default a policy year costs 2,000, and pays just enough."""
    random = np.random.default_rng(0)
    policies = pl.DataFrame({"id": np.arange(rows), "period": np.arange(rows) % 6 + 2019})
    policies = policies.with_columns(
        zone=pl.Series(random.choice(["A", "B"], rows)), exposure=exposure, pays=2500.0
    )
    means = policies.with_columns(counts=frequency * pl.col("exposure"), cost=severity)
    counts = random.poisson(means["counts"])
    return policies.with_columns(claim_count=counts, incurred=random.gamma(8 * counts, means["cost"] / 8))


def price(study, quotes=ZONES, column="pure_premium"):
    return ratesmith.score(study, quotes)[column].to_numpy()


def test_a_book_is_trended_to_a_year_after_its_end_unless_it_asks_for_none():
    rows = book(24_000, severity=2000 * 1.05 ** (YEAR + 0.5 - 2026))
    study = ratesmith.fit(rows, CONFIG)
    assert price(study) == pytest.approx([2000, 2000], rel=0.03)
    assert priced_for(study.results) == date(2025, 12, 31)
    as_reported = rows.filter(YEAR < 2024)["incurred"].mean()
    assert price(ratesmith.fit(rows, CONFIG | {"projection": "none"})).mean() == pytest.approx(
        as_reported, rel=0.002
    )


def test_a_book_that_is_still_running_is_valued_today_and_one_of_counted_years_is_trended_too():
    today = datetime.now(UTC).date()
    running = book(600).with_columns(YEAR + today.year - 2024)
    running = running.with_columns(
        exposure=pl.when(today.year == YEAR).then(today.timetuple().tm_yday / 366).otherwise(1)
    )
    assert priced_for(ratesmith.fit(running, CONFIG).results) == months_after(today, 12)
    rows = book(severity=2000 * 1.08 ** (YEAR - 2024))
    counted = ratesmith.fit(rows.with_columns(YEAR - 2019), CONFIG)
    assert price(counted) == pytest.approx(price(ratesmith.fit(rows, CONFIG)), rel=0.002)


def test_a_period_that_has_barely_begun_does_not_use_up_the_buffer():
    rows = book().remove((YEAR == 2024) & (pl.col("id") % 10 > 1))
    assert max(ratesmith.fit(rows, CONFIG).facts.training_periods) == 2022


def test_reserves_that_plainly_grow_and_have_no_history_stop_the_run():
    rows = book(24_000, severity=2000 * YEAR.replace_strict({2024: 0.6, 2023: 0.88}, default=1.0))
    with pytest.raises(GateError, match=r"development gate.*2023 may be open reserves"):
        ratesmith.fit(rows, CONFIG)


def test_one_very_bad_year_needs_a_load():
    rows = book(frequency=1 + 2 * (YEAR == 2021))
    with pytest.raises(GateError, match=r"(?s)catastrophes gate.*2021 was (19|20)\d% above.*load of 0.[34]"):
        ratesmith.fit(rows, CONFIG)
    loaded = ratesmith.fit(rows, CONFIG | {"projection": {"catastrophes": {"load": 0.1}}})
    assert price(loaded) == pytest.approx([2200, 2200], rel=0.08)


@pytest.mark.parametrize(
    ("slip", "error", "says"),
    [
        (YEAR + (pl.col("id") == 5), GateError, r"stray_periods gate.*in 2025.*last: 2024"),
        (YEAR - 20 * (pl.col("id") < 3), GateError, r"stray_periods gate.*in 1999, 2000, 2001"),
        (
            pl.when(id=0).then(1900).otherwise(YEAR).alias("period"),
            DataError,
            "from 1900 to 2024, and the limit",
        ),
        (
            pl.col("exposure") * (1 + pl.col("id") % 12),
            GateError,
            r"exposure_units gate.*in months.*divide: 12",
        ),
        (pl.col("exposure") * (1 + pl.col("id") % 365), GateError, r"exposure_units gate.*in days"),
    ],
)
def test_a_slip_stops_the_run(slip, error, says):
    with pytest.raises(error, match=says):
        ratesmith.fit(book().with_columns(slip), CONFIG)


def test_claims_that_are_loaded_twice_stop_the_run_and_a_common_amount_does_not():
    policies, random = book(3000).drop("claim_count", "incurred"), np.random.default_rng(0)
    claims = pl.DataFrame(
        {"id": random.integers(0, 3000, 6000), "incurred": random.gamma(2, 900, 6000).round(2)}
    )
    config = CONFIG | {"columns": ROLES | {"claim_count": None, "policy_id": "id"}}
    fixed = claims.with_columns(incurred=500.0)
    for twice in (pl.concat([claims, claims.head(900)]), pl.concat([fixed, fixed])):
        with pytest.raises(GateError, match="copied_claims gate"):
            ratesmith.fit(policies, config, claims=twice)
    limited = ratesmith.fit(policies, config, claims=claims.with_columns(pl.col("incurred").clip(0, 1500)))
    assert "copied_claims" not in limited.results.validation_log["check"]


def test_equal_claims_are_no_copies_while_the_policies_own_counts_vouch_for_them():
    rows = book(3000).with_columns(pl.col("incurred").round(2))
    each = (pl.col("incurred") / pl.col("claim_count")).repeat_by("claim_count")
    claims = rows.filter(pl.col("claim_count") > 0).select("id", each).explode("incurred")
    policies, config = rows.drop("incurred"), CONFIG | {"columns": ROLES | {"policy_id": "id"}}
    assert claims.is_duplicated().mean() > 0.2
    assert (
        "copied_claims" not in ratesmith.fit(policies, config, claims=claims).results.validation_log["check"]
    )
    with pytest.raises(GateError, match="copied_claims gate"):
        ratesmith.fit(policies, config, claims=pl.concat([claims, claims.head(claims.height // 4)]))


def test_a_level_that_is_only_in_the_buffer_is_rated_against_the_rest_of_it():
    is_new, is_immature = (YEAR == 2024) & (pl.col("id") % 5 == 0), YEAR == 2024
    rows = book(24_000, frequency=(1 + is_new) * (1 - 0.4 * is_immature))
    study = ratesmith.fit(
        rows.with_columns(zone=pl.when(is_new).then(pl.lit("new")).otherwise("zone")), CONFIG
    )
    usual, new = price(study, pl.DataFrame({"zone": ["A", "new"]}))
    assert new / usual == pytest.approx(2, rel=0.1)


def test_a_level_spelt_in_several_ways_gives_the_clean_books_tariff():
    rows = book(frequency=1 + (pl.col("zone") == "B")).with_columns(
        pl.col("zone").replace({"B": "North West"})
    )
    config = CONFIG | {"columns": ROLES | {"policy_id": "id"}}
    spelt = (
        pl.when(pl.col("id") % 9 == 0)
        .then(pl.col("zone").str.to_uppercase().str.replace(" ", ""))
        .otherwise("zone")
    )
    clean, typed = (
        ratesmith.fit(each, config).tables["tariff"] for each in (rows, rows.with_columns(zone=spelt))
    )
    assert typed["level"].equals(clean["level"])
    assert typed["relativity"].to_list() == pytest.approx(clean["relativity"].to_list())


@pytest.fixture(scope="module")
def charged(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("charged") / "fit", book()
    rows = rows.with_columns(zone=pl.when(pl.col("id") < 6).then(pl.lit("thin")).otherwise("zone"))
    return ratesmith.fit(rows, CONFIG | {"premium": CHARGED}, out=folder), folder


@pytest.mark.parametrize(
    ("premium", "says"),
    [
        ({"rate_changes": {"2025-01-01": 1.05}}, "but today's book is charged 2,500"),
        ({"rate_changes": {"2022-01-01": 1.05}}, "times as much in the past"),
        ({"current_rates": "(base),,1250\n", "charged": None}, "a loss ratio of 1[56]"),
        ({"current_rates": "(base),,250000\n", "charged": None}, "a loss ratio of 1%"),
        ({"current_rates": "(base),new,2500\n(base),renewal,2400\n"}, r"several rows for \(base\)"),
    ],
)
def test_todays_rates_must_be_believable(charged, tmp_path, premium, says):
    if "current_rates" in premium:
        (tmp_path / "rates.csv").write_text("factor,level,relativity\n" + premium["current_rates"])
        premium = premium | {"current_rates": str(tmp_path / "rates.csv")}
    with pytest.raises((GateError, ConfigError), match=says) as stop:
        ratesmith.amend(charged[1], CONFIG | {"premium": CHARGED | premium}, out=tmp_path / "out")
    if stop.type is GateError:
        accepted = CHARGED | premium | {"accept_rates": "Checked"}
        assert ratesmith.amend(charged[1], CONFIG | {"premium": accepted}, out=tmp_path / "out")[
            "premium"
        ].height


def test_every_range_holds_its_estimate_and_a_thin_levels_is_the_widest(charged):
    rows = charged[0].tables["indication"]
    assert (
        rows.select((pl.col("lower") > -1) & pl.col("indicated_change").is_between("lower", "upper"))
        .to_series()
        .all()
    )
    widths = dict(rows.select("level", pl.col("upper") - pl.col("lower")).rows())
    assert widths["(all)"] < widths["A"] < widths["thin"] < 3


def test_one_large_claim_does_not_set_its_levels_indication():
    rows = book().with_columns(zone=pl.when(pl.col("id") % 25 == 0).then(pl.lit("C")).otherwise("zone"))
    large = pl.int_range(pl.len()) == ((pl.col("zone") == "C") & (pl.col("claim_count") == 1)).arg_max()
    study = ratesmith.fit(
        rows.with_columns(pl.col("incurred") + 400_000 * large), CONFIG | {"premium": CHARGED}
    )
    assert study.tables["adequacy"].filter(level="C")["cost"].item() > 1.8 * 200 * 2000
    assert abs(study.tables["indication"].filter(level="C")["by_loss_ratio"].item()) < 0.25


@pytest.mark.parametrize("projection", [{}, "none"])
def test_years_that_move_together_are_few_observations(projection):
    weather = np.random.default_rng(0).lognormal(0, 0.5, 12)
    rows = book(1200).with_columns(period=2010 + pl.col("id") % 12, incurred=np.tile(2000 * weather, 100))
    study = ratesmith.fit(rows, UNCOUNTED | {"premium": CHARGED, "projection": projection})
    change, upper = study.tables["indication"]["indicated_change", "upper"].row(0)
    assert 1.9 < np.log((1 + upper) / (1 + change)) / (weather.std(ddof=1) / weather.mean() / 12**0.5) < 5


def test_a_row_of_totals_is_not_one_claim():
    costs = 2400 * 50_000 * np.random.default_rng(0).normal(1, 0.005, 10)
    rows = pl.DataFrame(
        {"period": np.repeat(np.arange(2020, 2025), 2), "zone": ["A", "B"] * 5, "incurred": costs}
    )
    study = ratesmith.fit(rows.with_columns(exposure=50_000, pays=2500.0), UNCOUNTED | {"premium": CHARGED})
    total = study.tables["indication"].row(0, named=True)
    assert (total["claim_count"], total["credibility"]) == (None, 1)
    assert [total[end] for end in ("lower", "credible_change", "upper")] == pytest.approx([0.2] * 3, abs=0.03)


def test_the_live_folder_is_never_the_one_that_is_written(charged, tmp_path):
    folder, config = charged[1], CONFIG | {"premium": CHARGED}
    (tmp_path / "link").symlink_to(folder)
    with pytest.raises(ConfigError, match="holds the live tariff"):
        ratesmith.fit(book(), config, out=tmp_path / "link", live=folder)
    ratesmith.amend(folder, config, out=tmp_path / "live")
    with pytest.raises(ConfigError, match="holds the live tariff"):
        ratesmith.amend(folder, config, out=tmp_path / "live", live=tmp_path / "live")


def test_a_folder_whose_swap_was_killed_is_amended_and_edited(charged, tmp_path):
    from ratesmith.cli.editing import _of_a_folder

    config = CONFIG | {"premium": CHARGED}
    for name in ("amended", "edited"):
        ratesmith.amend(charged[1], config, out=tmp_path / "whole")
        (tmp_path / name).mkdir()
        (tmp_path / "whole").rename(tmp_path / name / ".ratesmith-ready")
    assert ratesmith.amend(tmp_path / "amended", config, out=tmp_path / "out")["premium"].height
    assert _of_a_folder(tmp_path / "edited", None, None).pricer.opened.paid.mean() > 2000


def test_a_breakdown_ends_at_what_is_charged(charged):
    steps = ratesmith.breakdown(charged[1], {"zone": "A"})
    assert steps["running_total"][-1] == pytest.approx(price(charged[0], column="premium")[0])
    with pytest.raises(DataError, match=r"referred \(new value: zone\)"):
        ratesmith.breakdown(charged[1], {"zone": "Z"})
