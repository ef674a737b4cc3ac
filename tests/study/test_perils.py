"""A price that is a sum of perils, from the fit to every file, against a book whose true costs are known."""

import json

import numpy as np
import polars as pl
import pytest
from databases import in_duckdb, in_spark
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.store.folder import read_table
from ratesmith.tasks.diff import diff_folders

pytestmark = pytest.mark.slow

SETTINGS = {
    "columns": {"period": "year", "exposure": "years", "policy_id": "id"},
    "factors": {"age": {"type": "numeric"}, "area": {"type": "categorical", "base": "north"}},
    "perils": {
        "injury": {"claim_count": "n_injury", "incurred": "injury", "large_losses": {"cap": 15_000}},
        "glass": {
            "claim_count": "n_glass",
            "incurred": "glass",
            "exposure": "glass_years",
            "factors": ["area"],
        },
        "flood": {"claim_count": "n_flood", "incurred": "flood"},
    },
    "validation": {"ibnr_buffer": 0},
    "projection": "none",
    "tuning": {"trials": 0},
    "training": {"max_trees": 30},
    "review": {"stability_periods": 0},
}
YOUNG, CITY, HAS_GLASS = pl.col("age") < 30, pl.col("area") == "city", pl.col("glass_years") > 0
TRUTH = {  # frequency, and mean cost
    "injury": (0.06 * (1 + 1.5 * YOUNG), 4000),
    "glass": (0.2 * (1 + CITY) * HAS_GLASS, 400),
    "flood": (pl.col("years") * 0 + 0.0003, 5000),
}


def simulated(policies=40_000, seed=0):
    random = np.random.default_rng(seed)
    rows = pl.DataFrame(
        {
            "id": np.arange(policies),
            "year": random.integers(2020, 2024, policies),
            "years": 1.0,
            "age": random.integers(18, 70, policies),
            "area": random.choice(["north", "south", "city", "isles"], policies),
            "drawn": random.random(policies),
        }
    )
    rows = rows.with_columns(glass_years=1.0 * ((pl.col("drawn") < 0.6) & (pl.col("area") != "isles")))
    for name, (frequency, size) in TRUTH.items():
        count = random.poisson(rows.select(frequency).to_series().to_numpy())
        rows = rows.with_columns(
            pl.Series(f"n_{name}", count), pl.Series(name, random.gamma(2 * count, size / 2))
        )
    return rows


@pytest.fixture(scope="module")
def rows():
    return simulated()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("perils") / "fit"


@pytest.fixture(scope="module")
def summed(rows, folder):
    return ratesmith.fit(rows, SETTINGS, out=folder)


def test_each_segment_pays_its_true_cost(rows, summed):
    true = sum(frequency * size for frequency, size in TRUTH.values())
    priced = rows.with_columns(true=true, price=ratesmith.score(summed, rows)["pure_premium"])
    for segment in (YOUNG, ~YOUNG, CITY, ~CITY, HAS_GLASS, ~HAS_GLASS, CITY & HAS_GLASS & ~YOUNG):
        assert priced.filter(segment).select(pl.sum("price") / pl.sum("true")).item() == pytest.approx(
            1, abs=0.07
        )


def test_the_price_is_the_sum_and_no_policy_pays_for_a_cover_that_it_lacks(rows, summed):
    rates = ratesmith.score(summed, rows)
    assert np.allclose(
        rates["pure_premium"], sum(rates[f"{name}_pure_premium"] for name in TRUTH), rtol=1e-14
    )
    assert ((rates["glass_pure_premium"] > 0) == (rows["glass_years"] > 0)).all()
    for name in TRUTH:
        assert rates[f"{name}_pure_premium"].sum() == pytest.approx(rows[name].sum())
    split = summed.tables["perils"]
    assert split["exposure"].to_list() == [40_000, rows["glass_years"].sum(), 40_000]
    with pytest.warns(UserWarning, match="no column 'glass_years', so all pay"):
        assert (ratesmith.score(summed, rows["age", "area"])["glass_pure_premium"] > 0).all()


def test_each_peril_has_its_own_factors_and_cap_on_shared_bands(summed):
    tariff = summed.tables["tariff"]
    assert set(tariff.filter(model="glass_pure_premium")["factor"]) == {"(base)", "area", "glass_cover"}
    assert [part.facts.large_loss_cap for part in summed.perils.values()] == [15_000, None, None]
    levels = tariff.filter(pl.col("factor").is_in(["age", "area"])).group_by("model", "factor").agg("level")
    assert levels.select("factor", "level").n_unique() == 2  # even the isles, where no one has glass cover
    with pytest.raises(ratesmith.ConfigError, match=r"study.perils\[NAME\].shap_state"):
        summed.shap_state.relativities()


def test_a_peril_with_few_claims_is_nearly_flat_and_flagged(rows, summed):
    assert rows["n_flood"].sum() < 20
    assert (ratesmith.score(summed, rows)["flood_pure_premium"] / rows["flood"].mean() - 1).abs().mean() < 0.1
    assert not summed.tables["validation_log"].filter(model="flood_frequency", check="enough_claims")[
        "passed"
    ][0]


def test_the_single_table_is_the_poisson_glm_of_the_sum_and_its_error_is_stated(rows, summed):
    import statsmodels.api as sm

    rates = ratesmith.score(summed, rows)
    bands = summed.tariff.levels["age"].locate(rows["age"])
    design = rows.select("area", "glass_years", band=bands).to_dummies(drop_first=True).with_columns(one=1)
    glm = sm.GLM(rates["pure_premium"].to_numpy(), design.to_numpy(), sm.families.Poisson()).fit()
    assert np.allclose(rates["combined"], glm.fittedvalues, rtol=0.005)
    errors = (rates["combined"] / rates["pure_premium"] - 1).to_numpy()
    stated = dict(summed.tables["combined_error"]["percentile", "error"].rows())
    assert [stated[0], stated[100]] == pytest.approx([errors.min(), errors.max()]) and stated[100] > 0.02


def test_the_radar_files_alone_give_the_price(folder, summed):
    manifest = json.loads((folder / "manifest.json").read_text())
    quotes = pl.read_csv(folder / "sample_quotes.csv", schema_overrides={"Level of age": pl.String})
    price = np.zeros(quotes.height)
    for model in manifest["pure_premium_is_the_sum_of"]:
        rate = np.full(quotes.height, manifest["base_rates"][model])
        for (factor,), table in pl.read_csv(folder / f"radar/{model}.csv").group_by("FactorName"):
            rate *= (
                quotes[f"Level of {factor}"].replace_strict(table["Level"], table["Relativity"]).to_numpy()
            )
        price += rate
    assert np.allclose(price, quotes["expected_pure_premium"], rtol=2e-4) and set(quotes["glass_years"]) == {
        0,
        1,
    }
    with pytest.warns(UserWarning):
        assert np.allclose(
            ratesmith.score(folder, quotes, refer=False)["pure_premium"], quotes["expected_pure_premium"]
        )
    assert manifest["format_version"] > 1  # which a release that knows no sums refuses


def rated_alike(found, rows, summed):
    expected = ratesmith.score(summed, rows).drop("refer")
    return np.allclose(found.select(expected.columns).to_numpy(), expected.to_numpy(), rtol=1e-12)


def spelled(rows):
    answers = ["1", "0", None, "Yes", " n ", "0.5", "true", "-1"]
    return rows.head(len(answers) * 10).with_columns(glass_years=pl.Series(answers * 10))


def test_duckdb_gives_the_price(rows, folder, summed):
    for quotes in (rows, spelled(rows)):
        assert rated_alike(in_duckdb((folder / "sql/duckdb.sql").read_text(), quotes), quotes, summed)


def test_spark_gives_the_price(spark, rows, folder, summed):
    quotes = spelled(rows)
    assert rated_alike(in_spark(spark, (folder / "sql/spark.sql").read_text(), quotes), quotes, summed)


def test_a_breakdown_adds_up_the_covers_that_a_policy_has(folder, summed):
    policy = {"age": 22, "area": "city"}
    with_glass, without = (
        ratesmith.breakdown(folder, policy | {"glass_years": has}, of="gbm") for has in (1, 0)
    )
    models = summed.perils["glass"].models.risk.values()
    glass = np.prod([model.predict(pl.DataFrame({"area": ["city"]})) for model in models])
    assert with_glass["glass_amount"].sum() == pytest.approx(glass) and without["glass_amount"].sum() == 0
    assert with_glass["running_total"][-1] - without["running_total"][-1] == pytest.approx(glass)


def test_one_ways_and_the_glm_go_by_peril(rows):
    ways = ratesmith.one_ways(rows, SETTINGS).filter(model="glass_frequency", level="city")
    assert ways["exposure"][0] == rows.filter(CITY)["glass_years"].sum()
    glm = ratesmith.fit_glm(rows, SETTINGS, model="glass_frequency").relativities
    assert glm.filter(model="glass_frequency", level="city")["relativity"][0] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("with_data", [False, True])
def test_an_amendment_moves_one_peril_and_the_sum_is_compared_with_the_live_one(
    rows, folder, summed, tmp_path, with_data
):
    override = {
        "factor": "area",
        "level": "city",
        "model": "glass_frequency",
        "fix": 1,
        "reason": "r",
        "author": "a",
    }
    settings = SETTINGS | {"tariff": {"overrides": [override]}}
    tables = ratesmith.amend(
        folder, settings, out=tmp_path / "new", live=folder, data=rows if with_data else None
    )
    before, after = (ratesmith.score(each, rows) for each in (folder, tmp_path / "new"))
    assert np.allclose(before["injury_pure_premium"], after["injury_pure_premium"])
    assert after["glass_pure_premium"].sum() == pytest.approx(rows["glass"].sum())
    assert tables["tariff"].filter(model="glass_frequency", level="city")["relativity"].item() == 1

    newest = rows.select(CITY & (pl.col("year") == 2023)).to_series()
    change = after["pure_premium"].filter(newest).sum() / before["pure_premium"].filter(newest).sum() - 1
    segments = tables["dislocation_segments"].filter(model="pure_premium", level="city")
    assert segments["change"].item() == pytest.approx(change)
    moved = set(tables["drift"].filter("is_flagged", level="city")["model"])
    assert moved == {"glass_frequency", "glass_pure_premium"}
    assert -0.2 < tables["drift"].filter(model="pure_premium", level="city")["change"].item() < -0.1
    assert tables["adequacy"].filter(model="glass_pure_premium", level="city")["is_flagged"].item()
    assert read_table(tmp_path / "new", "reconciliation").equals(read_table(folder, "reconciliation"))
    assert "glass_frequency" in diff_folders(folder, tmp_path / "new")


def test_an_amendment_that_changes_nothing_gives_its_parents_tables(rows, folder, summed, tmp_path):
    tables = ratesmith.amend(folder, SETTINGS, out=tmp_path / "same", data=rows)
    for name in tables.keys() - {"validation_log", "scorecard", "notes"}:  # which say that it was amended
        assert_frame_equal(tables[name], summed.tables[name], rel_tol=1e-6, abs_tol=1e-6)


def test_a_large_books_single_table_is_the_same_from_a_folders_renumbered_rows(
    rows, folder, summed, tmp_path, monkeypatch
):
    monkeypatch.setattr("ratesmith.study.pricing.COMBINED_ROWS", 20_000)
    kept, given = (
        ratesmith.amend(folder, SETTINGS, out=tmp_path / name, data=data)["tariff"]
        for name, data in (("kept", None), ("given", rows))
    )
    assert_frame_equal(kept, given, rel_tol=1e-9)
    assert_frame_equal(kept, summed.tables["tariff"], rel_tol=0.01)
    assert (
        kept["relativity"] / summed.tables["tariff"]["relativity"] - 1
    ).abs().max() > 1e-7  # it is a sample


def test_a_book_can_go_from_one_peril_to_several_and_back(rows, folder, summed, tmp_path):
    whole = rows.with_columns(n=pl.sum_horizontal("^n_.*$"), cost=pl.sum_horizontal(list(TRUTH)))
    columns = SETTINGS["columns"] | {"claim_count": "n", "incurred": "cost"}
    single = ratesmith.fit(
        whole, SETTINGS | {"perils": {}, "columns": columns}, live=folder, out=tmp_path / "one"
    )
    assert set(single.tables["drift"].filter(feature="(peril)", kind="vanished_level")["level"]) == set(TRUTH)
    unrated = single.tables["validation_log"].filter(check="dislocation", passed=False)["message"].item()
    assert unrated.startswith("glass_cover: only in the live tariff")
    tables = ratesmith.amend(folder, SETTINGS, out=tmp_path / "many", live=tmp_path / "one")
    segments = tables["dislocation_segments"].filter(model="pure_premium", feature="glass_cover")
    change = dict(segments["level", "change"].rows())
    assert change["no"] < -0.05 < 0.03 < change["yes"]


def test_every_peril_that_is_refused_is_in_one_error(rows):
    with pytest.raises(ratesmith.DataError, match=r"(?s)peril glass: Only 0 rows.*peril flood: Only 0 rows"):
        ratesmith.fit(rows.with_columns(glass=0.0, flood=0.0), SETTINGS)


def test_a_failed_gate_names_its_peril(rows):
    recovered = rows.with_columns(
        glass=pl.when(pl.col("id") % 20 < 9).then(-pl.col("glass")).otherwise("glass")
    )
    with pytest.raises(ratesmith.GateError, match="In the peril glass: The loadings gate") as raised:
        ratesmith.fit(recovered, SETTINGS)
    assert raised.value.log.filter(~pl.col("passed"), "is_gate")["model"].to_list() == ["glass_pure_premium"]


def test_fixed_values_are_exact_in_the_sum_and_in_the_single_table(rows, folder, summed, tmp_path):
    signed = {"reason": "Agreed", "author": "pricing"}
    fixes = [signed | {"factor": "area", "level": area, "fix": 1.5} for area in ("south", "city", "isles")]
    overrides = [*fixes, signed | {"factor": "age", "cap": 1.3}]
    tables = ratesmith.amend(folder, SETTINGS | {"tariff": {"overrides": overrides}}, out=tmp_path / "fixed")
    paid = [
        ratesmith.score(tmp_path / "fixed", rows.with_columns(area=pl.lit(area)))["pure_premium"].sum()
        for area in ("north", "south", "city", "isles")
    ]
    assert np.divide(paid, paid[0]) == pytest.approx([1, 1.5, 1.5, 1.5], rel=1e-9)
    single = tables["tariff"].filter(model="combined")
    fixed = single.filter(pl.col("level").is_in(["south", "city", "isles"]), factor="area")
    assert fixed["relativity"].to_list() == pytest.approx([1.5] * 3, rel=1e-9)
    assert single.filter(factor="age")["relativity"].max() == pytest.approx(1.3, rel=1e-9)


@pytest.mark.parametrize("unlike", ["trends", "periods", "neither, with no periods"])
def test_a_fixed_value_holds_on_the_book_when_perils_are_restated_or_trained_unalike(unlike):
    rows = simulated(12_000)
    injury, glass = (SETTINGS["perils"][name] | {"factors": ["area"]} for name in ("injury", "glass"))
    settings = SETTINGS | {"factors": {"area": SETTINGS["factors"]["area"]}}
    if unlike == "trends":
        settings["projection"] = {"to": "2025-01-01", "trend": {"frequency": 0, "severity": 0}}
        glass["projection"] = {"trend": {"frequency": 0.2}}
    elif unlike == "periods":
        injury["validation"] = {"ibnr_buffer": 1, "min_train_periods": 1}
    else:
        settings["columns"] = {"exposure": "years", "policy_id": "id"}
    fix = {"factor": "area", "level": "city", "fix": 1.5, "reason": "Agreed", "author": "pricing"}
    settings |= {"perils": {"injury": injury, "glass": glass}, "tariff": {"overrides": [fix]}}
    study = ratesmith.fit(rows, settings)
    city, north = (ratesmith.score(study, rows.with_columns(area=pl.lit(a))) for a in ("city", "north"))
    assert city["pure_premium"].sum() / north["pure_premium"].sum() == pytest.approx(1.5, rel=1e-3)
    paid = ratesmith.score(study, rows).sum()
    share = study.tables["perils"].filter(peril="glass")["share"].item()
    assert share == pytest.approx((paid["glass_pure_premium"] / paid["pure_premium"]).item(), rel=0.02)
