"""Whole studies of books whose truth is known."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.gbm.shap_values import Explainer
from ratesmith.price.frame import ratings_from_frame
from ratesmith.study.explain_again import explain_again

pytestmark = pytest.mark.slow


@pytest.fixture
def frequency_only(settings):
    del settings["columns"]["incurred"]
    return settings | {"review": {"stability_periods": 0}}


def relativity(study, feature, level, model="frequency"):
    return study.tables["relativities"].filter(model=model, feature=feature, level=level)["relativity"].item()


def check(study, name, model="frequency"):
    return study.tables["validation_log"].filter(check=name, model=model).row(0, named=True)


def test_the_truth_is_recovered_where_short_terms_cluster_at_low_ncd(frequency_only):
    """Weighting counts by exposure, the usual recipe, would put five years' discount near 0.71."""
    rows = ratesmith.synthetic_book(200_000, 5, ratesmith.Truth(short_terms_at_low_ncd=True))
    study = ratesmith.fit(rows, frequency_only | {"training": {}})
    truth = {
        ("ncd_years", "5+"): -0.6,
        ("area_band", "F"): 0.65,
        ("area_band", "C"): 0.2,
        ("driver_age", "<22"): 0.55,
    }
    for level, log in (truth | {("driver_age", "71+"): 0.3, ("has_convictions", "1"): 0.45}).items():
        named = {"model": "frequency", "feature": level[0], "level": level[1]}
        ours, glm = (study.tables[name].filter(**named) for name in ("relativities", "glm_relativities"))
        assert abs(np.log(ours["relativity"].item()) - log) < 3.5 * ours["std_error"].item() < 0.2
        assert ours["relativity"].item() == pytest.approx(glm["relativity"].item(), rel=0.05)
        priced = study.tables["tariff"].filter(model="frequency", factor=level[0], level=level[1])
        assert abs(np.log(priced["relativity"].item()) - log) < 3 * ours["std_error"].item()
    training = rows.filter(pl.col("accident_year") < 2024)
    expected = ratesmith.score(study, training)["frequency"].dot(training["exposure_years"])
    assert expected == pytest.approx(training["claim_count"].sum(), rel=1e-9)
    assert not study.tables["interactions"]["is_material"].any()


def test_the_pure_premium_is_frequency_times_severity_times_the_stated_loadings(study, book):
    training = book.rows.filter(pl.col("_period") < 2024)
    rates, notes = study.tariff.rate(training), study.tables["adjustments"]
    loadings = ratings_from_frame(study.tables["loadings"])
    assert (
        loadings["large_losses"].tables and not loadings["nil_claims"].tables
    )  # dearer cars reach the cap more
    loaded = np.prod([rating.rate(training) for rating in loadings.values()], axis=0)
    off_balance = notes.filter(adjustment="off_balance")["value"].item()
    assert 1 < notes.filter(model="pure_premium")["value"].product() < 1.03
    assert rates["pure_premium"].to_numpy() == pytest.approx(
        (rates["frequency"] * rates["severity"]).to_numpy() * loaded * off_balance
    )
    assert rates["pure_premium"].dot(training["_exposure"]) == pytest.approx(training["_incurred"].sum())
    assert relativity(study, "driver_age", "<22", "severity") == pytest.approx(np.exp(0.25), rel=0.1)


def test_a_year_control_is_never_exported_and_changes_no_price(synthetic_rows, settings):
    settings["review"] = {"stability_periods": 0}
    controlled = ratesmith.fit(synthetic_rows, settings)
    del settings["factors"]["year"]
    tables, without = controlled.tables, ratesmith.fit(synthetic_rows, settings)
    assert "year" in tables["relativities"]["feature"] and "year" not in tables["tariff"]["factor"]
    assert check(controlled, "control_adequacy", "pure_premium")["passed"]
    assert_frame_equal(*(ratesmith.score(s, synthetic_rows) for s in (controlled, without)), rel_tol=0.01)


def test_the_planted_pair_comes_first_and_its_table_beats_the_glm(study):
    pairs = study.tables["interactions"]
    assert pairs.row(0)[:3] == ("frequency", "vehicle_group", "driver_age")
    assert (
        pairs["is_material"].to_list()
        == pairs["is_admitted"].to_list()
        == [True] + [False] * (pairs.height - 1)
    )
    gap = study.tables["comparisons"].filter(
        model="frequency", candidate="tariff", against="glm", metric="deviance"
    )
    assert (
        gap["upper_ci"].item() < 0
        and study.tables["validation_log"].filter(check="tariff_against_benchmark")["passed"].to_list()
        == [True] * 6
    )
    candidates = study.tables["scorecard"].filter(model="frequency")["candidate"]
    assert set(candidates) == {
        "tariff",
        "tariff_shap",
        "tariff_refit",
        "glm",
        "gam",
        "gbm",
        "curves",
        "constant",
        "live",
    }


def test_every_table_fills_its_columns_and_has_no_nan(study):
    """A step that left a column unfilled would still have it, as nulls, so each must hold some value."""
    only_sometimes = {("glm_relativities", "flag"), ("folds", "peril"), ("reconciliation", "peril")}
    only_sometimes |= {("ranges", "peril")}
    only_sometimes |= {("loadings", f"{column}_2") for column in ("factor", "level", "lower", "upper")}
    tariffs = ("tariff", "extracted_tariff", "loadings")
    only_sometimes |= {(name, f"level_group{side}") for name in tariffs for side in ("", "_2")}
    unfilled = {(name, c.name) for name, t in study.tables.items() for c in t if t.height and not c.count()}
    assert unfilled == only_sometimes
    for name, table in study.tables.items():
        assert all(table[column].is_finite().all() for column in table.select(pl.col(pl.Float64)).columns), (
            name
        )
    assert [name for name, table in study.tables.items() if table.is_empty()] == [
        *(
            "ebm_tariff",
            "triangles",
            "development",
            "trend",
            "cost_range",
            "back_test",
            "fixed",
            "layers",
            "places",
        ),
        *("zones", "perils", "combined_error", "added_levels"),
        *("premium", "indication", "premium_changes", "rate_history", "limited_moves"),
    ]
    importance = study.tables["importance"].filter(model="frequency")
    assert (
        importance["catboost_importance"].sum() == pytest.approx(100) and importance["feature"][-1] == "year"
    )


@pytest.mark.parametrize(("buffer", "immature"), [(0, False), (1, True)])
def test_the_test_period_is_immature_only_if_the_buffer_holds_it_back(
    synthetic_rows, frequency_only, buffer, immature
):
    study = ratesmith.fit(synthetic_rows, frequency_only | {"validation": {"ibnr_buffer": buffer}})
    assert study.facts.out_of_time and study.facts.test_is_immature == immature
    assert (2024 not in study.facts.training_periods) == immature
    assert ("claims are immature" in study.tables["scorecard"]["note"][0]) == immature


def test_the_override_is_exported_and_the_extracted_value_kept(study):
    agreed = study.tables["overrides"].row(0, named=True)
    assert agreed["extracted"] > 1.8 and agreed["agreed"] == 1.7 and agreed["deviance_cost"] > 0
    assert study.tables["tariff"].filter(model="pure_premium", level="F")["relativity"].item() == 1.7


def test_a_proxy_is_flagged_and_the_protected_column_goes_nowhere(study):
    flagged = study.tables["tariff_proxies"].filter("is_flagged", model="frequency")["feature"]
    assert (
        "driver_age" in flagged
        and "area_band" not in flagged
        and not check(study, "tariff_proxies")["passed"]
    )
    assert "young" not in study.models.risk["frequency"].factors


def test_the_reconciliation_adds_up_from_the_source_to_each_model(study):
    steps = study.tables["reconciliation"].filter(~pl.col("step").str.starts_with("of which"))
    for column in ("n_rows", "exposure", "claim_count", "incurred"):
        running = 0
        for step, value in steps.select("step", column).rows():
            if step in ("prepared", "frequency model", "severity model"):
                assert value == pytest.approx(running)
            else:
                running += value


def test_stored_models_explain_the_book_again_to_the_same_relativities(study, book):
    again = explain_again(book, study.config, study.models, current=False).by_name()
    assert_frame_equal(again["relativities"], study.tables["relativities"])


def test_the_test_period_and_the_row_order_reach_no_price(synthetic_rows, frequency_only):
    frequency_only["factors"]["vehicle_group"].pop("bands")
    config = frequency_only | {"tuning": {"trials": 2}, "tariff": {"method": "refit", "max_interactions": 1}}
    newest = pl.col("accident_year") == 2024
    bent = synthetic_rows.with_columns(pl.col("claim_count") + (newest & (pl.col("vehicle_group") > 33)))
    first, second = (ratesmith.fit(rows, config) for rows in (synthetic_rows, bent.reverse()))
    for name in ("tariff", "relativities", "trials", "interactions"):
        assert_frame_equal(first.tables[name], second.tables[name], rel_tol=1e-10, abs_tol=1e-10)
    assert not first.tables["scorecard"].equals(second.tables["scorecard"])


def test_results_do_not_depend_on_the_batches(synthetic_rows, settings, monkeypatch):
    """In period order and small batches, some hold no training rows and some no claims."""
    claims = synthetic_rows.filter(pl.col("claim_count") > 0).select("policy_id", "accident_year", "incurred")
    rows = synthetic_rows.drop("incurred").sort("accident_year", "claim_count")
    config = settings | {"explain": {"shap": "interventional"}, "review": {"stability_periods": 0}}
    whole = ratesmith.fit(rows, config, claims=claims)
    monkeypatch.setattr("ratesmith.data.book.rows.BATCH_ROWS", 1500)
    for name, table in ratesmith.fit(rows, config, claims=claims).tables.items():
        if name != "validation_log":
            assert_frame_equal(table, whole.tables[name], rel_tol=1e-6, abs_tol=1e-6)


def shifted(values):
    values[-1, 0] += 2e-4
    return values


def with_nan(values):
    values[0, 0] = np.nan
    return values


@pytest.mark.parametrize(
    ("corrupt", "model", "gate"),
    [
        (shifted, "frequency", "reconstruction"),
        (with_nan, "severity", "reconstruction"),
        (np.fliplr, "frequency", "shap_cross_check"),
    ],
)
def test_corrupt_shap_values_fail_a_gate_and_publish_nothing(
    synthetic_rows, settings, monkeypatch, tmp_path, corrupt, model, gate
):
    honest = Explainer.values

    def values(self, rows):
        is_severity = self.expected > 0
        return corrupt(honest(self, rows)) if is_severity == (model == "severity") else honest(self, rows)

    monkeypatch.setattr(Explainer, "values", values)
    with pytest.raises(ratesmith.GateError, match=f"The {gate} gate failed for {model}"):
        ratesmith.fit(synthetic_rows, settings, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["validation_log.csv"]
    assert not pl.read_csv(tmp_path / "validation_log.csv").filter(model=model, check=gate)["passed"].item()


def test_an_override_that_breaks_a_monotone_constraint_fails_the_gate(synthetic_rows, frequency_only):
    override = {"factor": "ncd_years", "level": 4, "fix": 1.5, "reason": "A slip", "author": "pricing"}
    with pytest.raises(ratesmith.GateError, match="not decreasing in ncd_years"):
        ratesmith.fit(synthetic_rows, frequency_only | {"tariff": {"overrides": [override]}})


def test_a_later_run_keeps_the_approved_bands_and_bases_unless_told_not_to(
    synthetic_rows, frequency_only, tmp_path
):
    frequency_only["factors"] = {"vehicle_group": {"type": "numeric"}, "area_band": {"type": "categorical"}}
    approved = ratesmith.fit(synthetic_rows, frequency_only, out=tmp_path).tariff.levels
    later = ratesmith.synthetic_book(30_000, 9).remove(pl.col("policy_id") % 3 > 0, pl.col("area_band") < "D")
    kept = ratesmith.fit(later, frequency_only, live=tmp_path)
    assert kept.tariff.levels == approved and kept.tables["dislocation"][
        "exposure_share"
    ].sum() == pytest.approx(1)
    assert kept.tables["drift"].filter("is_flagged", kind="mix_shift")["feature"].to_list() == ["area_band"]
    fresh = ratesmith.fit(
        later, frequency_only | {"tariff": {"keep_bands": False}}, live=tmp_path
    ).tariff.levels
    assert fresh["area_band"].base != approved["area_band"].base
    with pytest.raises(ratesmith.GateError, match="Drift was flagged"):
        ratesmith.fit(
            later, frequency_only | {"drift": {"action": "block"}}, live=tmp_path, out=tmp_path / "next"
        )


def test_a_level_whose_risk_changes_over_time_is_unstable(frequency_only):
    rows = ratesmith.synthetic_book(60_000, 4)
    worse = (pl.col("area_band") == "C") & (pl.col("accident_year") > 2021) & (pl.col("policy_id") % 5 == 0)
    study = ratesmith.fit(rows.with_columns(pl.col("claim_count") + worse), frequency_only | {"review": {}})
    stability = study.tables["tariff_stability"]
    assert set(stability["window"]) == {"2019-2021", "2020-2022", "2021-2023"}
    assert (
        set(stability.filter("is_unstable")["level"]) == {"C"}
        and "area_band=C" in check(study, "tariff_stability")["message"]
    )


def test_past_the_memory_budget_the_run_says_so_and_still_balances(synthetic_rows, frequency_only):
    frequency_only["training"]["memory_gb"] = 0.012
    study = ratesmith.fit(synthetic_rows, frequency_only)
    assert (
        study.facts.sample_rate < 0.6
        and "reweighted" in study.tables["notes"].filter(topic="sampling")["message"].item()
    )
    training = synthetic_rows.filter(pl.col("accident_year") < 2024)
    assert study.tables["relativities"].filter(feature="area_band")["n_obs"].sum() == training.height
    assert check(study, "balance")["value"] < 1e-9


def test_the_ebm_and_an_incumbent_column_join_the_scorecard(synthetic_rows, settings):
    rows = synthetic_rows.with_columns(today=ratesmith.Truth().frequency(synthetic_rows))
    review = {"ebm": True, "incumbent": {"frequency": "today"}, "stability_periods": 0}
    study = ratesmith.fit(rows, settings | {"review": review, "tariff": {"max_interactions": 1}})
    scores = {row["candidate"]: row for row in study.tables["scorecard"].filter(model="frequency").to_dicts()}
    assert scores["incumbent"]["actual_to_expected"] == pytest.approx(1, abs=0.12)
    assert scores["incumbent"]["deviance"] < scores["ebm"]["deviance"] < scores["constant"]["deviance"]
    areas = study.tables["ebm_tariff"].filter(
        pl.col("factor_2").is_null(), model="frequency", factor="area_band"
    )
    assert areas["relativity"][0] == 1 and areas["relativity"][5] == pytest.approx(np.exp(0.65), rel=0.3)


def test_an_incumbent_factor_table_is_rated_as_written(synthetic_rows, frequency_only, tmp_path):
    path = tmp_path / "today.csv"
    path.write_text("FactorName,Level,Relativity\ndriver_age,17-24,2\ndriver_age,25+,1\narea_band,F,1.5\n")
    config = frequency_only | {"review": {"incumbent": {"table": str(path)}}}
    with pytest.raises(ratesmith.ConfigError, match="no relativity above 0 for area_band"):
        ratesmith.fit(synthetic_rows, config)
    path.write_text(path.read_text() + "area_band,(other),1\n")
    one_ways = ratesmith.fit(synthetic_rows, config).tables["one_ways"]
    ages = one_ways.filter(sample="training", candidate="incumbent", feature="driver_age")
    rates = ages["expected"] / ages["exposure"]
    assert (rates / rates[3]).to_list() == pytest.approx([2, 2, 1, 1, 1, 1, 1], rel=0.02)
    assert ages["expected"].sum() == pytest.approx(ages["actual"].sum())


@pytest.mark.slow
def test_shap_values_that_add_up_but_go_to_the_wrong_factors_stop_the_run(settings, monkeypatch):
    values = Explainer.values
    monkeypatch.setattr(Explainer, "values", lambda self, rows: np.roll(values(self, rows), 1, axis=1))
    with pytest.raises(ratesmith.GateError, match="shap_cross_check gate") as stop:
        ratesmith.fit(ratesmith.synthetic_book(4000), settings)
    assert "reconstruction" not in stop.value.log.filter(passed=False)["check"]
