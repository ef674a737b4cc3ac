"""The premium of a whole run: it pays what was selected, every file gives it, and it can be amended."""

import json
import shutil
from datetime import date

import duckdb
import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import ratesmith
from ratesmith.cli import app
from ratesmith.data.book.rows import LocalBook
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.publish.export.gate import export_checks
from ratesmith.store.folder import POLICIES, read_rating_plan

LOADS = {
    "claims_handling": 0.05,
    "fixed_expense": 30,
    "reinsurance": 10,
    "variable_expense": 0.18,
    "profit": 0.04,
}
LIMITED = LOADS | {
    "minimum": 260,
    "charged": "pays",
    "selected_change": 0.04,
    "renewal": {"cap": 0.15, "collar": 0.1},
}
BASE = {
    "columns": {"period": "year", "exposure": "years", "claim_count": "n", "incurred": "cost"},
    "factors": {"zone": {"type": "categorical"}, "age": {"type": "numeric"}},
    "projection": "none",
    "tuning": {"trials": 0},
    "training": {"max_trees": 30},
    "review": {"stability_periods": 0},
}


@pytest.fixture(scope="module")
def book():
    random, size = np.random.default_rng(0), 12_000
    year, zone, age = (
        random.integers(2020, 2025, size),
        random.integers(0, 3, size),
        random.integers(18, 80, size),
    )
    years = random.choice([0.5, 1], size)
    count = random.poisson(years * 0.3 * 1.4**zone * np.exp(-0.015 * (age - 18)))
    pays = (330 * 1.3**zone * random.lognormal(0, 0.1, size)).round(2)
    columns = {"year": year, "zone": np.array(list("ABC"))[zone], "age": age, "years": years, "n": count}
    return pl.DataFrame(
        columns | {"cost": random.gamma(4 * count, 250), "pays": pays, "earned": pays * years}
    )


@pytest.fixture(scope="module")
def fitted(book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("premium") / "fit"
    return ratesmith.fit(book, BASE | {"premium": LIMITED}, out=folder), folder


@pytest.fixture
def amended(fitted, tmp_path):
    def amend(premium, **more):
        settings = BASE | {"premium": premium, "derived": more.pop("derived", {})}
        return ratesmith.amend(fitted[1], settings, out=tmp_path / "again", **more), tmp_path / "again"

    return amend


def today(book, result):
    rows = book.filter(year=2024)
    return rows.hstack(ratesmith.score(result, rows))


def total(rows, column):
    return (rows["years"] * rows[column]).sum()


def test_new_business_pays_the_selected_total_and_renewals_keep_within_every_limit(book, fitted):
    rows, figures = today(book, fitted[0]), fitted[0].tables["premium"].row(0, named=True)
    change = rows["renewal_premium"] / rows["pays"] - 1
    assert total(rows, "premium") == pytest.approx(1.04 * total(rows, "pays"), rel=1e-7)
    assert (change.min(), change.max(), rows["premium"].min()) == pytest.approx((-0.1, 0.15, 260))
    assert (figures["largest_fall"], figures["largest_rise"]) == pytest.approx((-0.1, 0.15))
    assert figures["n_policies"] == rows.height and figures["n_at_cap"] == (change > 0.15 - 1e-12).sum()
    assert figures["n_above_new_business"] == (rows["renewal_premium"] > rows["premium"]).sum() > 0
    held_back = total(rows, "renewal_premium") - total(rows, "premium")
    assert figures["cap_amount"] + figures["collar_amount"] == pytest.approx(held_back)
    paid, cost = total(rows, "renewal_premium"), total(rows, "pure_premium")
    assert figures["profit"] == pytest.approx(0.82 * paid - 1.05 * cost - 40 * rows["years"].sum())
    held = fitted[0].tables["premium_changes"].filter(pl.col("n_obs") > 0, kind="change")["band"]
    assert (held[0], held[-1]) == ("-10% to -5%", "+10% to +15%")
    later = fitted[0].tables["premium_changes"].filter(kind="renewals", band="1")["n_obs"].item()
    assert later == (rows["premium"] == rows["renewal_premium"]).sum()


def test_the_indication_agrees_with_sums_of_the_source(book, fitted):
    def change(rows, cost):
        return (1.05 * cost + 40 * rows["years"].sum()) / 0.78 / total(rows, "pays") - 1

    table, rows, past = (
        fitted[0].tables["indication"],
        today(book, fitted[0]),
        book.filter(pl.col("year") < 2024),
    )
    for level, wanted in (("(all)", pl.lit(True)), ("C", pl.col("zone") == "C")):
        found, now, then = (
            table.filter(level=level).row(0, named=True),
            rows.filter(wanted),
            past.filter(wanted),
        )
        assert found["indicated_change"] == pytest.approx(change(now, total(now, "pure_premium")))
        assert found["by_loss_ratio"] == pytest.approx(change(then, then["cost"].sum()), abs=0.01)
        assert found["lower"] < found["indicated_change"] < found["upper"]
        assert found["credibility"] == pytest.approx(min(1, (then["n"].sum() / 1082.2) ** 0.5), abs=1e-4)


def test_every_file_gives_the_same_premium(book, fitted, tmp_path):
    study, folder = fitted
    policies = book.head(500).with_columns(pays=pl.when(pl.int_range(pl.len()) % 50 != 7).then("pays"))
    with pytest.warns(UserWarning, match="are new business"):
        wanted = ratesmith.score(folder, policies).select("premium", "renewal_premium")
    assert wanted["renewal_premium"].null_count() == policies["pays"].null_count() > 0
    query, quotes = (folder / "sql/duckdb.sql").read_text(), pl.read_csv(folder / "sample_quotes.csv")
    policies = policies.with_row_index()
    np.testing.assert_allclose(
        duckdb.sql(query).pl().sort("index").select(wanted.columns), wanted, rtol=1e-12
    )
    with pytest.warns(UserWarning):
        rated = ratesmith.score(study, quotes.select("zone", "age", "pays"), refer=False)
    for name in wanted.columns:
        np.testing.assert_allclose(rated[name], quotes[f"expected_{name}"], rtol=1e-12)

    steps = ratesmith.breakdown(folder, policies.row(0, named=True), of="premium")
    assert steps["running_total"][-1] == pytest.approx(wanted["renewal_premium"][0])
    stated = [step["step"] for step in json.loads((folder / "manifest.json").read_text())["premium"]["steps"]]
    assert steps["feature"].to_list()[-5:] == stated == ["multiplier", "fee", "minimum", "cap", "collar"]

    sheet = openpyxl.load_workbook(folder / "tariff.xlsx")["Premium"]
    cells = {f"B{n}": sheet[f"B{n}"].value for n in range(6, 11)} | {"MIN": min, "MAX": max}
    cells |= {"C4": policies["pays"][0], "C5": steps.filter(model="pure_premium")["running_total"][-1]}
    for n in range(6, 11):
        cells[f"C{n}"] = eval(sheet[f"C{n}"].value[1:], cells)
    assert (cells["C8"], cells["C10"]) == pytest.approx(wanted.row(0))

    book.head(3).write_csv(tmp_path / "in.csv")
    files = ["--tariff", folder, "--data", tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--trace", 1]
    assert (
        f"{wanted['renewal_premium'][0]:.2f}" in CliRunner().invoke(app, ["score", *map(str, files)]).output
    )
    assert pl.read_csv(tmp_path / "out.csv")["renewal_premium"][0] == pytest.approx(
        wanted["renewal_premium"][0]
    )


def test_with_nothing_selected_the_premium_is_the_cost_with_its_loads(book, fitted, amended):
    tables, folder = amended(LOADS)
    rows = today(book, folder)
    np.testing.assert_allclose(rows["premium"], (rows["pure_premium"] * 1.05 + 40) / 0.78, rtol=1e-12)
    assert "renewal_premium" not in rows.columns
    assert_frame_equal(tables["tariff"], fitted[0].tables["tariff"], rel_tol=1e-12, abs_tol=0)
    assert "The average premium is" in (folder / "report.html").read_text()


def test_the_ceiling_overrules_the_collar_and_its_gate_reads_the_files(book, amended, tmp_path):
    _, folder = amended(LIMITED | {"renewal": LIMITED["renewal"] | {"ceiling": "new_business"}})
    rows = today(book, folder)
    assert (rows["renewal_premium"] <= rows["premium"]).all()
    assert total(rows, "premium") == pytest.approx(1.04 * total(rows, "pays"), rel=1e-7)

    plan, config = read_rating_plan(folder)
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "radar/premium.csv").write_text(
        (folder / "radar/premium.csv").read_text().replace("ceiling,1.0", "ceiling,1.1")
    )
    checks = export_checks(
        copy, plan.price, config, LocalBook(pl.read_parquet(folder / POLICIES)), plan.formula
    )
    assert {check.check for check in checks if not check.passed} == {"renewal_ceiling", "export"}


def test_a_total_that_the_minimum_puts_out_of_reach_stops_and_says_how_near(amended):
    with pytest.raises(
        GateError, match=r"(?s)selected_total gate.*unreachable: the nearest is .*the minimum"
    ):
        amended(LIMITED | {"minimum": 5000})


def test_the_selection_is_on_top_of_rate_changes_that_are_not_yet_earned(book, amended):
    tables, folder = amended(LIMITED | {"rate_changes": {"2024-01-01": 0.1}, "renewal": None})
    rows = today(book, folder)
    assert total(rows, "premium") == pytest.approx(1.04 * 1.1 / 1.05 * total(rows, "pays"), rel=1e-7)
    assert tables["indication"]["selected_change"][0] == pytest.approx(0.04)


def test_a_whole_premium_is_not_taken_for_a_rate(book):
    with pytest.raises(DataError, match=r"earned is 2\.0 times as much .* \{from: earned, per: years\}"):
        ratesmith.fit(book, BASE | {"premium": LOADS | {"charged": "earned"}})


def test_nor_is_that_of_a_term_which_is_cut_at_the_year_end(book):
    start = pl.date("year", 10, 1)
    terms = book.with_columns(start=start, end=start + pl.duration(days=365 * pl.col("years") - 1))
    columns = {"start_date": "start", "end_date": "end", "claim_count": "n", "incurred": "cost"}
    config = BASE | {"columns": columns, "data": {"earned_to": "2025-12-31"}}
    with pytest.raises(DataError, match=r"years as \{years_between: \[start, end\]\}"):
        ratesmith.fit(terms, config | {"premium": LOADS | {"charged": "earned"}})


def test_another_column_of_premiums_needs_the_book(book, amended):
    settings = LIMITED | {"charged": "yearly"}
    derived = {"yearly": {"from": "earned", "per": "years"}}
    with pytest.raises(ConfigError, match="--data"):
        amended(settings, derived=derived)
    rows = today(book.drop("pays"), amended(settings, derived=derived, data=book)[1])
    assert total(rows, "premium") == pytest.approx(1.04 * rows["earned"].sum(), rel=1e-7)


@pytest.mark.slow
def test_a_live_premium_rerates_each_policy_and_an_amendment_does_not_compound(book, fitted, tmp_path):
    config = BASE | {"premium": LOADS | {"charged": "pays", "selected_change": 0.03}}
    ratesmith.fit(book, config, live=fitted[1], out=tmp_path / "next")
    ratesmith.amend(tmp_path / "next", config, live=fitted[1], out=tmp_path / "again")
    live, *later = (
        total(today(book, each), "premium") for each in (fitted[1], tmp_path / "next", tmp_path / "again")
    )
    assert later == pytest.approx([1.03 * live] * 2)


@pytest.mark.slow
def test_with_terms_todays_book_is_in_force_and_each_term_has_its_own_rate_level():
    from ratesmith.data.simulated.systems import simulated_book, simulated_config

    policies, claims = simulated_book(3000)
    config = simulated_config().model_dump(mode="json", by_alias=True) | {"training": {"max_trees": 30}}
    config |= {"tariff": {}, "review": {"stability_periods": 0}}
    config["factors"] = {name: config["factors"][name] for name in ("driver_age", "vehicle_group")}
    config["perils"]["glass"]["factors"] = ["vehicle_group"]
    config["premium"] |= {"renewal": {"cap": 0.5}, "rate_changes": {"2024-07-01": 0.1}}
    study = ratesmith.fit(policies, config, claims=claims)
    in_force = policies.filter(pl.lit(date(2024, 12, 31)).is_between("start_date", "end_date"))
    current = in_force["current_premium"] * np.where(in_force["start_date"] < date(2024, 7, 1), 1.1, 1)
    assert ratesmith.score(study, in_force)["premium"].sum() == pytest.approx(1.05 * current.sum(), rel=1e-6)
    perils = study.tables["indication"].filter(feature="(all)")
    assert perils.height == 4 and perils["cost"][1:].sum() == pytest.approx(perils["cost"][0])


@pytest.mark.parametrize(
    ("premium", "fault"),
    [
        ({"variable_expense": 0.9, "profit": 0.1}, "100% of the premium, which leaves nothing"),
        ({"claims_handling": 1.05}, "claims_handling"),
        ({"variable_expense": 18}, "Give a share, such as 0.05"),
        ({"charged": "pays", "rate_changes": [0.05]}, "a change with no date"),
        ({"charged": "pays", "rate_changes": {"July": 0.05}}, "'July' in place of a date"),
        ({"charged": "pays", "rate_changes": {None: 0.05}}, "in place of a date"),
        ({"renewal": {"cap": 0.1}}, "renewal needs what each policy pays now"),
        ({"charged": "pays", "charged_by_peril": {"glass": "g"}}, "which is no peril"),
        ({"fixed_expense": -1}, "fixed_expense"),
    ],
)
def test_a_bad_setting_is_refused(premium, fault):
    with pytest.raises(ConfigError, match=fault):
        ratesmith.load_config(BASE | {"premium": premium})


@pytest.mark.parametrize(("value", "fault"), [(None, "empty"), (-5, "not above 0")])
def test_a_bad_charged_premium_is_refused(book, value, fault):
    spoiled = book.with_columns(pays=pl.when(pl.int_range(pl.len()) == 6).then(value).otherwise("pays"))
    with pytest.raises(DataError, match=rf"pays: 1 of 12,000 rows are {fault} \(first: row 7"):
        ratesmith.fit(spoiled, BASE | {"premium": LIMITED})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "change"),
    [
        ("premium_profit", {"selected_change": -0.3}),
        ("cost_of_limits", {"minimum": 430}),
        ("current_rates", {"rate_changes": {"2023-01-01": 0.2}}),
    ],
)
def test_a_premium_that_a_committee_would_question_is_flagged(amended, check, change):
    plain = LOADS | {"charged": "pays", "selected_change": 0.04}
    for premium, passes in ((plain, True), (plain | change, False)):
        assert amended(premium)[0]["validation_log"].filter(check=check)["passed"].item() == passes
