from dataclasses import replace
from functools import partialmethod

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from modelling import experience
from sklearn.metrics import mean_poisson_deviance

import ratesmith
from ratesmith.data.book.data_levels import categories_in
from ratesmith.data.book.experience import POISSON, Experience
from ratesmith.data.book.levels import Bands
from ratesmith.errors import ConvergenceWarning
from ratesmith.glm import plain as glm
from ratesmith.glm.cells import Cells
from ratesmith.glm.plain import choose_power
from ratesmith.model_id import Measure


def config_of(exposure, count, categorical, **numeric):
    factors = {name: {"type": "categorical"} for name in categorical}
    factors |= {name: {"type": "numeric", **settings} for name, settings in numeric.items()}
    return {"columns": {"exposure": exposure, "claim_count": count}, "factors": factors}


def test_mass_insurance_matches_r(public_data):
    config = config_of("Holders", "Claims", ["District", "Group", "Age"])
    config["factors"]["District"]["base"] = 1
    fitted = ratesmith.fit_glm(public_data / "MASS_Insurance.parquet", config)
    assert (fitted.deviance, 64 - fitted.parameters) == (pytest.approx(51.42003, abs=1e-5), 54)
    districts = fitted.relativities.filter(feature="District")["relativity"].log()
    assert districts.to_list() == pytest.approx([0, 0.025868, 0.038524, 0.234205], abs=1e-6)


@pytest.mark.slow
def test_fremtpl2_matches_the_published_glm1(public_data):
    rows = pl.read_parquet(public_data / "freMTPL2freq.parquet").with_columns(
        pl.read_parquet(public_data / "freMTPL2_published_splits.parquet")["noll_set"],
        pl.col("Area").cast(pl.String).replace_strict(list("ABCDEF"), range(1, 7)),
        pl.col("Density").log(),
        *(
            pl.col(n).clip(upper_bound=cap)
            for n, cap in {"ClaimNb": 4, "Exposure": 1, "VehPower": 9, "BonusMalus": 150}.items()
        ),
    )
    linear = {name: {} for name in ("Area", "BonusMalus", "Density")}
    banded = {"VehAge": {"bands": [1, 11]}, "DrivAge": {"bands": [21, 26, 31, 41, 51, 71]}}
    config = config_of(
        "Exposure", "ClaimNb", ["VehPower", "VehBrand", "VehGas", "Region"], **banded, **linear
    )
    fitted = ratesmith.fit_glm(rows.filter(noll_set="learn"), config, linear=linear)
    for part, published in (("learn", 31.26738), ("test", 32.17123)):
        held = rows.filter(noll_set=part)
        deviance = mean_poisson_deviance(held["ClaimNb"], fitted.predict(held) * held["Exposure"].to_numpy())
        assert 100 * deviance == pytest.approx(published, abs=1e-5)


@pytest.mark.parametrize("benchmark", [False, True])
@pytest.mark.parametrize("model", ["frequency", "severity", "pure_premium"])
def test_a_fit_on_cells_is_statsmodels_fit_on_rows(prepared_rows, model, benchmark):
    data = experience(model, prepared_rows, power=1.4)
    levels = {name: categories_in(data.rows, name) for name in ("area_band", "has_convictions")}
    ours = glm.fit_glm(data, levels, benchmark=benchmark)
    dummies = [np.eye(a.missing)[a.locate(data.rows[name])][:, 1:] for name, a in levels.items()]
    family = sm.families.Poisson() if model == "frequency" else sm.families.Tweedie(var_power=data.power)
    model = sm.GLM(
        data.actual / data.weight,
        sm.add_constant(np.hstack(dummies)),
        family,
        var_weights=data.weight,
    )
    theirs, area = model.fit(scale=ours.dispersion, tol=1e-10), ours.effects["area_band"].estimate
    assert [ours.intercept, *area.log[1:6]] == pytest.approx(theirs.params[:6], abs=1e-6)
    assert np.sqrt(np.diag(area.covariance)[1:6]) == pytest.approx(theirs.bse[1:6], rel=1e-5)
    assert ours.converged and ours.fitted_by == ("statsmodels" if benchmark else "ratesmith")


@pytest.mark.filterwarnings("error")
def test_statsmodels_fits_one_factor_exactly_and_with_no_warning(prepared_rows):
    data = experience("severity", prepared_rows)
    fitted = glm.fit_glm(data, {"area_band": categories_in(data.rows, "area_band")}, benchmark=True)
    in_a = (data.rows["area_band"] == "A").to_numpy()
    assert fitted.fitted_by == "statsmodels"
    assert fitted.predict(data.rows)[in_a] == pytest.approx(data.where(in_a).rate)


def test_statsmodels_finds_the_answer_though_one_claim_is_most_of_the_cost(prepared_rows):
    data = experience("severity", prepared_rows)
    data = replace(data, actual=data.actual * np.where(data.actual == data.actual.max(), 1e4, 1))
    levels = {name: categories_in(data.rows, name) for name in ("area_band", "has_convictions")}
    ours, theirs = (glm.fit_glm(data, levels, benchmark=benchmark) for benchmark in (False, True))
    assert theirs.fitted_by == "statsmodels"
    assert theirs.predict(data.rows) == pytest.approx(ours.predict(data.rows), rel=1e-5)


def test_statsmodels_has_no_head_start_and_is_not_credited_when_it_fails(
    synthetic_rows, settings, monkeypatch
):
    """From the answer, one step would be enough."""
    monkeypatch.setattr(sm.GLM, "fit", partialmethod(sm.GLM.fit, maxiter=1, max_start_irls=1))
    with pytest.warns(ConvergenceWarning, match="statsmodels did not converge on frequency"):
        assert ratesmith.fit_glm(synthetic_rows, settings).fitted_by == "ratesmith"


@pytest.mark.slow
def test_severity_intervals_hold_the_truth_with_about_as_many_levels_as_claims():
    random, held = np.random.default_rng(0), []
    config = config_of("years", "claims", list("abc"))
    config["columns"]["incurred"] = "cost"
    for _ in range(30):
        rows = pl.DataFrame({name: random.integers(0, 6, 16).astype(str) for name in "abc"})
        rows = rows.with_columns(years=1.0, claims=1, cost=random.gamma(2, 500, 16))
        table = ratesmith.fit_glm(rows, config, model="severity").relativities
        table = table.filter(pl.col("lower_ci") < pl.col("upper_ci"))
        held += ((table["lower_ci"] < 1) & (table["upper_ci"] > 1)).to_list()
    assert np.mean(held) > 0.8  # about the residuals alone, it is a half


def test_splitting_policies_in_two_and_shuffling_changes_no_relativity(synthetic_rows, settings):
    half = synthetic_rows.with_columns(pl.col("exposure_years") / 2)
    split = pl.concat([half, half.with_columns(pl.col("claim_count", "incurred") * 0)]).sample(
        fraction=1, shuffle=True, seed=0
    )
    before, after = (ratesmith.fit_glm(rows, settings).relativities for rows in (synthetic_rows, split))
    for column in ("relativity", "upper_ci"):
        assert after[column].to_list() == pytest.approx(before[column].to_list(), rel=1e-6)


def test_claim_free_and_aliased_levels_are_finite_and_flagged(synthetic_rows):
    quiet = (pl.col("claim_count") == 0) & (pl.col("policy_id") % 50 == 0)
    rows = synthetic_rows.with_columns(
        scheme=pl.when(quiet).then(pl.lit("quiet")).otherwise(pl.lit("main")), twin="area_band"
    )
    table = ratesmith.fit_glm(
        rows, config_of("exposure_years", "claim_count", ["area_band", "twin", "scheme"])
    ).relativities
    assert table.select(
        pl.all_horizontal(pl.col("relativity", "lower_ci", "upper_ci").is_finite()).all()
    ).item()
    level = table.filter(level="quiet").row(0, named=True)
    assert (level["flag"], level["lower_ci"]) == ("no claims", 0) and 0.005 < level["relativity"] < level[
        "upper_ci"
    ] < 0.5
    assert set(table.filter(feature="twin", is_base=False)["flag"]) == {"aliased"}


@pytest.mark.parametrize(("shape", "power"), [(4, 1.2), (1, 1.5), (0.25, 1.8)])
def test_the_tweedie_power_is_the_one_that_made_the_data(shape, power):
    random = np.random.default_rng(0)
    claims = random.poisson(0.2, 20_000) * 1.0
    cost = random.gamma(shape * claims, 1000 / shape)
    rows = pl.DataFrame(
        {
            "_key": range(20_000),
            "_exposure": 1.0,
            "_claims": claims,
            "_incurred": cost,
            "g": ["a", "b"] * 10_000,
        }
    )
    train, held_out = (experience("pure_premium", part) for part in rows.iter_slices(10_000))
    assert choose_power(train, held_out, {"g": categories_in(rows, "g")}) == power


def test_rows_share_a_cell_only_if_they_share_every_level_however_many_terms_there_are():
    random = np.random.default_rng(0)
    values = np.tile(random.integers(0, 10, 40), (300, 1))  # 11 ** 40 cells are too many for one number
    values[np.arange(300), random.integers(0, 40, 300)] = random.integers(0, 10, 300)
    rows = pl.DataFrame(values.astype(float))
    data = Experience("frequency", Measure.FREQUENCY, POISSON, rows, *np.ones((3, 300)))
    cells = Cells.of([(Bands(name, tuple(range(1, 10))),) for name in rows.columns], data)
    assert len(cells.weight) == len(np.unique(values, axis=0))
    assert np.array_equal(cells.codes[1:, cells.of_row].T, values)
    design = np.c_[np.ones(300), np.eye(11)[values].reshape(300, -1)]
    assert np.array_equal(cells.gram(cells.weight), design.T @ design)


def test_factors_that_only_a_claim_free_cell_tells_apart_are_aliased():
    rows = pl.DataFrame({"area": ["town", "city", "city"], "density": ["low", "high", "low"]})
    claims, exposure = np.array([100.0, 150, 0]), np.array([1000.0, 1000, 1])
    rows = rows.with_columns(_key=pl.int_range(3))
    data = Experience("frequency", Measure.FREQUENCY, POISSON, rows, claims, exposure, claims)
    fitted = glm.fit_glm(data, {name: categories_in(rows, name) for name in ("area", "density")})
    assert fitted.predict(rows) == pytest.approx([0.1, 150 / 1001, 150 / 1001])
    assert glm.ALIASED in fitted.effects["density"].flags
