import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from catboost import CatBoost, Pool
from modelling import experience

from ratesmith import ConfigError, load_config
from ratesmith.data.book.experience import thinned
from ratesmith.data.book.folds import make_folds
from ratesmith.gbm.booster import Encoding, RiskModel, loss_function
from ratesmith.gbm.training import Parameters, fit_risk_model
from ratesmith.gbm.tuning import HeldOut, tune

CONVERGED = Parameters(depth=1, learning_rate=0.5, l2_leaf_reg=0, trees=300)


def fitted_to(data, parameters, config):
    return fit_risk_model(data, parameters, config, Encoding(list(config.factors)))


def tuned_on(model, folds, config, effects=0, spread=None):
    held_out = [HeldOut(f.name, experience(model, f.train), experience(model, f.test)) for f in folds]
    return tune(held_out[-1].train, held_out, config, Encoding(list(config.factors)), effects, spread)


def only(settings, *factors):
    return load_config(settings | {"factors": {name: settings["factors"][name] for name in factors}})


@pytest.mark.parametrize("model", ["frequency", "severity"])
def test_stumps_converge_to_the_statsmodels_glm(prepared_rows, settings, model):
    """Poisson with log exposure as the offset, and the true Gamma, which CatBoost itself refuses."""
    data = experience(model, prepared_rows)
    fitted = fitted_to(data, CONVERGED, only(settings, "area_band", "has_convictions"))
    design = sm.add_constant(
        data.rows.select("area_band", "has_convictions").to_dummies(drop_first=True).to_numpy()
    )
    if model == "frequency":
        glm = sm.GLM(data.actual, design, sm.families.Poisson(), offset=np.log(data.weight))
    else:
        glm = sm.GLM(
            data.actual / data.weight,
            design,
            sm.families.Gamma(sm.families.links.Log()),
            var_weights=data.weight,
        )
    assert fitted.predict(data.rows) == pytest.approx(np.exp(design @ glm.fit().params), rel=2e-3)


def test_merged_rates_give_catboosts_own_fit_with_an_exposure_baseline(prepared_rows, settings):
    data = experience("frequency", prepared_rows)
    inputs = data.rows.select((pl.col("vehicle_group") // 10) * 10)
    coarse = experience("frequency", data.rows.with_columns(inputs))
    ours = fitted_to(coarse, CONVERGED, only(settings, "vehicle_group"))
    pool = Pool(inputs.to_numpy(), data.actual, baseline=np.log(data.weight * data.rate))
    settings = {
        "loss_function": "Poisson",
        "depth": 1,
        "iterations": 400,
        "learning_rate": 0.5,
        "l2_leaf_reg": 0,
    }
    theirs = CatBoost(settings | {"bootstrap_type": "No", "verbose": 0, "allow_writing_files": False}).fit(
        pool
    )
    common = inputs["vehicle_group"].to_numpy() < 50
    expected = data.rate * np.exp(theirs.predict(inputs.to_numpy()))
    assert ours.predict(coarse.rows)[common] == pytest.approx(expected[common], rel=0.01)


@pytest.mark.parametrize("average", [1, 3])
def test_a_saved_monotone_model_predicts_alone_and_reproduces_the_total(
    prepared_rows, settings, tmp_path, average
):
    del settings["columns"]["incurred"]  # with costs, `monotone` binds the price and not the GBMs
    config, data = (
        load_config(settings | {"training": {"average": average}}),
        experience("frequency", prepared_rows),
    )
    fitted_to(data, Parameters(4, 0.2, 10, 40), config).save(tmp_path)
    model = RiskModel.load(tmp_path)
    assert model.booster.tree_count_ == 40 * average and loss_function(model.booster) == "Poisson"
    bare = (
        CatBoost()
        .load_model(str(tmp_path / "model.cbm"))
        .predict(data.rows.select(model.factors).to_pandas(), "Exponent")
    )
    assert data.weight @ bare == pytest.approx(data.actual.sum(), rel=1e-6)
    by_ncd = [model.predict(data.rows.with_columns(ncd_years=float(years))) for years in range(6)]
    assert (np.diff(by_ncd, axis=0) <= 1e-12).all() and (by_ncd[5] < by_ncd[0]).all()


def test_thinning_keeps_every_claim_and_the_rate_of_each_level(book):
    data = experience("frequency", book.rows)
    thin = thinned(data, 1, "test")
    assert thin.rows.height < 0.7 * data.rows.height and thin.actual.sum() == data.actual.sum()
    exposures = (
        d.rows.group_by("area_band").agg(pl.sum("_exposure")).sort("area_band")["_exposure"]
        for d in (thin, data)
    )
    assert next(exposures).to_list() == pytest.approx(next(exposures).to_list(), rel=0.03)


def test_min_data_in_leaf_is_refused_with_the_reason(settings):
    with pytest.raises(ConfigError, match="no effect on CatBoost's symmetric trees"):
        load_config(settings | {"training": {"min_data_in_leaf": 50}})


@pytest.mark.parametrize("model", ["frequency", "severity"])
def test_a_trials_deviance_is_what_its_trees_score_on_the_fold(prepared_rows, settings, model):
    config = only(settings, "area_band", "vehicle_group", "driver_age")
    fold = make_folds(prepared_rows, config).tuning[-1]
    tuned = tuned_on(model, [fold], config)
    train, test = experience(model, fold.train), experience(model, fold.test)
    again = fitted_to(train, tuned.parameters, config)
    again.booster.set_scale_and_bias(1, np.log(test.rate))
    assert tuned.trials["deviance"][0] == pytest.approx(test.deviance(again.predict(test.rows)), rel=1e-4)


def test_tuning_is_seeded_prunes_and_keeps_the_best(prepared_rows, settings, monkeypatch):
    config = load_config(settings | {"tuning": {"trials": 8, "parallel": 2}, "training": {"max_trees": 40}})
    folds = make_folds(prepared_rows, config)
    batches = []

    def spread(work, items):
        batches.append(len(items))
        return [work(item) for item in items]

    tuned, again = (
        tuned_on("severity", folds.tuning, config),
        tuned_on("severity", folds.tuning, config, spread=spread),
    )
    assert tuned.trials.equals(again.trials) and set(batches) == {2} and len(batches) >= 4
    batches.clear()
    monkeypatch.setattr("ratesmith.gbm.tuning.MOST_WORKER_CELLS", 100)
    assert (
        tuned.trials.equals(tuned_on("severity", folds.tuning, config, spread=spread).trials) and not batches
    )
    assert set(tuned.trials["state"]) == {"complete", "pruned"} and tuned.trials["depth"].n_unique() > 1
    means = (
        tuned.trials.filter(state="complete").group_by("trial").agg(pl.mean("deviance"), pl.first("is_best"))
    )
    assert means.sort("deviance")["is_best"][0]
