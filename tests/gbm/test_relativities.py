from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from intervals import KINDS
from polars.testing import assert_frame_equal
from sklearn.isotonic import IsotonicRegression

import ratesmith
from ratesmith.gbm.shap_curves import isotonic, loess_matrix
from ratesmith.study.api.breaking_down import in_own_units, mshap

KEYS = ["model", "feature", "level"]


def by_row(study, model, factor):
    explained = study.shap_state.explained
    return explained.rows.with_columns(
        shap=explained.explanation(next(t for t in explained.peril.reported if t.name == model)).shap[
            :, explained.factors.index(factor)
        ]
    )


@pytest.mark.parametrize(
    ("model", "weight"), [("frequency", "_exposure"), ("severity", "_claims"), ("pure_premium", "_exposure")]
)
def test_a_relativity_is_exp_of_the_weighted_mean_shap_less_the_bases(study, model, weight):
    mean = (pl.col("shap") * pl.col(weight)).sum() / pl.col(weight).sum()
    means = (
        by_row(study, model, "area_band")
        .group_by("area_band")
        .agg(mean=mean, weight=pl.sum(weight))
        .sort("area_band")
    )
    table = study.tables["relativities"].filter(model=model, feature="area_band")
    assert table["relativity"].to_list() == pytest.approx((means["mean"] - means["mean"][0]).exp().to_list())
    assert table["exposure_weight"].to_list() == pytest.approx(means["weight"].to_list())


def test_intervals_hold_the_estimate_and_dwarf_the_usual_shap_interval(study):
    table = study.tables["relativities"].join(study.tables["glm_relativities"], on=KEYS, suffix="_glm")
    assert table.select(pl.col("relativity").is_between("lower_ci", "upper_ci").all()).item()
    assert table.filter("is_base").select("relativity", "lower_ci", "upper_ci").unique().rows() == [(1, 1, 1)]
    areas = table.filter(feature="area_band", is_base=False)
    width = (areas["upper_ci"] / areas["lower_ci"]).log()
    assert (width > 10 * (areas["shap_upper"] / areas["shap_lower"]).log()).all()
    assert (width / (areas["upper_ci_glm"] / areas["lower_ci_glm"]).log()).is_between(0.8, 1.3).all()


@pytest.mark.slow
def test_overdispersed_claims_widen_the_intervals(synthetic_rows, settings):
    """Claims that come in fours carry no more information than single ones."""
    del settings["columns"]["incurred"]
    books = synthetic_rows, synthetic_rows.with_columns(pl.col("claim_count") * 4)
    single, fours = (ratesmith.fit(rows, settings).tables["relativities"]["std_error"] for rows in books)
    assert fours.to_list() == pytest.approx(single.to_list(), rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::scipy.linalg.LinAlgWarning")
def test_a_fixed_benefit_has_no_scatter_and_so_no_doubt(synthetic_rows, settings):
    study = ratesmith.fit(synthetic_rows.with_columns(incurred=pl.col("claim_count") * 500.0), settings)
    bounds = study.tables["relativities"].filter(model="severity", feature="area_band")[
        "lower_ci", "upper_ci"
    ]
    assert bounds.to_numpy() == pytest.approx(1, abs=0.01)
    assert study.tariff.ratings["severity"].base_rate == pytest.approx(500)


@pytest.mark.slow
def test_bootstrap_refits_find_about_the_same_noise_as_the_formula(synthetic_rows, settings):
    del settings["columns"]["incurred"]
    formula, refits = (
        ratesmith.fit(synthetic_rows, settings | {"explain": {"bootstrap": count}})
        .tables["relativities"]
        .filter(is_base=False)
        for count in (0, 15)
    )
    assert refits["relativity"].equals(formula["relativity"]) and not refits["std_error"].equals(
        formula["std_error"]
    )
    assert (refits["std_error"] / formula["std_error"]).mean() == pytest.approx(1, abs=0.2)


def test_the_saved_state_gives_the_runs_relativities_and_regroups_with_no_model(study, tmp_path):
    study.shap_state.save(tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".parquet"}
    state, stored = ratesmith.ShapState.load(tmp_path), study.tables["relativities"]
    assert "young" not in state.explained.rows.columns
    assert_frame_equal(state.relativities(), stored.drop("position"), check_column_order=False)
    assert state.validate()["passed"].all()

    changed = (
        state.reband("driver_age", [25]).rebase("driver_age", 20).rebase("area_band", "C").relativities()
    )
    areas, before = (
        t.filter(model="frequency", feature="area_band")["relativity"] for t in (changed, stored)
    )
    assert areas.to_list() == pytest.approx((before / before[2]).to_list())
    ages = changed.filter(model="frequency", feature="driver_age")
    assert ages["level"].to_list() == ["<25", "25+"] and ages["relativity"][1] == pytest.approx(
        np.exp(-0.55), rel=0.1
    )

    to_mean = state.relativities("mean").filter(model="frequency", feature="area_band")
    assert to_mean["relativity"].log().dot(to_mean["exposure_weight"]) == pytest.approx(0, abs=1e-6)
    with pytest.raises(ratesmith.ConfigError, match="rise strictly"):
        state.reband("driver_age", [30, 25])


def test_a_tampered_state_fails_validation_and_gives_no_relativities(study):
    explained = study.shap_state.explained
    frequency = replace(
        explained.explanations["frequency"], shap=explained.explanations["frequency"].shap * 1.01
    )
    state = replace(
        study.shap_state,
        explained=replace(explained, explanations={**explained.explanations, "frequency": frequency}),
    )
    assert state.validate().filter(passed=False).select("model", "check").rows() == [
        ("frequency", "reconstruction"),
        ("pure_premium", "reconstruction"),
    ]
    with pytest.raises(ratesmith.GateError):
        state.relativities()


def test_loess_is_exact_on_a_line_and_ignores_a_point_with_no_weight():
    x, weight = np.arange(20.0) ** 1.5, np.r_[np.ones(10), 1e-9, np.ones(9)]
    assert loess_matrix(x, weight) @ (2 - x / 7 + 100 * (weight < 1)) == pytest.approx(2 - x / 7, abs=1e-5)


@pytest.mark.parametrize("direction", [1, -1])
def test_isotonic_is_scikit_learns(direction):
    values, weight = np.random.default_rng(0).random((2, 30))
    theirs = IsotonicRegression(increasing=direction > 0).fit_transform(
        range(30), values, sample_weight=weight
    )
    assert isotonic(values, weight, direction) == pytest.approx(theirs)


def test_curves_follow_the_truth_within_their_intervals(study):
    curves = study.tables["curves"]
    assert curves.select(pl.col("relativity").is_between("lower_ci", "upper_ci").all()).item()
    group = curves.filter(model="severity", feature="vehicle_group", method="loess")
    truth = np.exp(0.018 * (group["x"] - 24.4))
    assert ((group["lower_ci"] <= truth) & (truth <= group["upper_ci"])).mean() > 0.8
    assert (group["upper_ci"] / group["lower_ci"]).median() < 1.15
    steps = curves.filter(model="frequency", method="isotonic")
    assert steps.filter(feature="ncd_years")["relativity"].is_sorted(descending=True)
    assert steps.filter(feature="vehicle_group")["relativity"].is_sorted()


def test_mshap_is_the_shapley_value_of_a_product_of_sums():
    """Two factors, so each value is the mean of its effect when it joins first and when it joins second."""
    counts, costs = np.array([0.02, -0.01]), np.array([300.0, 150.0])

    def worth(*known):
        return (0.1 + counts[list(known)].sum()) * (2000 + costs[list(known)].sum())

    exact = [(worth(i) - worth() + worth(0, 1) - worth(1 - i)) / 2 for i in (0, 1)]
    assert mshap(counts, 0.1, costs, 2000, worth()) == pytest.approx(exact)
    assert 210 + mshap(counts, 0.1, costs, 2000, 210).sum() == pytest.approx(worth(0, 1))
    parts, base = in_own_units(np.array([0.3, -0.1]), np.log(0.1))
    assert base + parts.sum() == pytest.approx(0.1 * np.exp(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("shap", ["path", "interventional"])
def test_intervals_hold_the_truth_for_strongly_correlated_factors(shap):
    """Centred on path-dependent values, with the GBM's residual as the only correction, almost none would."""
    levels = pl.concat(
        KINDS[kind](seed, shap) for kind in ("correlation 0.8", "age and years licensed") for seed in (1, 2)
    )
    assert levels.select(pl.col("truth").is_between("lower_ci", "upper_ci").mean()).item() > 0.85
    assert (levels["upper_ci"] / levels["lower_ci"]).median() < 1.6
