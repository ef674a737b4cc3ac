import numpy as np
import polars as pl
import pytest
from catboost import CatBoostRegressor, Pool

import ratesmith

COLUMNS = {"exposure": "exposure_years", "claim_count": "claim_count", "incurred": "incurred"}
FACTORS = {
    "area_band": {"type": "categorical", "base": "A"},
    "conviction_points": {"type": "categorical"},  # a number to the model
    "driver_age": {"type": "numeric", "bands": [25]},
}
CONFIG = {"columns": COLUMNS, "factors": FACTORS}
QUIET = {"iterations": 60, "depth": 2, "verbose": 0, "allow_writing_files": False}


def own_frequency(rows, names=tuple(FACTORS), **options):
    """A model as a user would write it."""
    categorical = [name for name in names if rows[name].dtype == pl.String]
    pool = Pool(
        rows.select(names).to_pandas(),
        rows["claim_count"].to_numpy(),
        categorical,
        baseline=np.log(rows["exposure_years"].to_numpy()),
    )
    return CatBoostRegressor(**{"loss_function": "Poisson", "learning_rate": 0.3} | QUIET | options).fit(pool)


@pytest.mark.slow
@pytest.mark.parametrize("one_hot_max_size", [2, 255])
def test_a_users_own_model_gives_relativities_from_catboosts_shap_values(synthetic_rows, one_hot_max_size):
    model, frame = (
        own_frequency(synthetic_rows, one_hot_max_size=one_hot_max_size),
        synthetic_rows.to_pandas(),
    )
    found = ratesmith.explain_model(model, frame, CONFIG | {"explain": {"shap": "path"}})
    shap = model.get_feature_importance(
        Pool(frame[list(FACTORS)], cat_features=["area_band"]), type="ShapValues"
    )
    means = [
        np.average(shap[:, 0], weights=frame.exposure_years * (frame.area_band == area)) for area in "AF"
    ]
    assert found.relativities.filter(level="F")["relativity"].item() == pytest.approx(
        np.exp(means[1] - means[0])
    )
    assert found.importance.height == 3 and found.interactions["strength"].is_sorted(descending=True)
    assert found.state.curves().height and found.state.validate()["passed"].all()


@pytest.mark.slow
def test_two_own_models_give_a_pure_premium(synthetic_rows):
    claims = synthetic_rows.filter(pl.col("claim_count") > 0).to_pandas()
    severity = CatBoostRegressor(
        loss_function="Tweedie:variance_power=1.9999", cat_features=["area_band"], **QUIET
    )
    severity.fit(
        claims[list(FACTORS)], claims.incurred / claims.claim_count / 3000, sample_weight=claims.claim_count
    )
    table = ratesmith.explain_model(
        own_frequency(synthetic_rows), synthetic_rows, CONFIG, severity=severity
    ).relativities
    frequency, cost, premium = table.filter(level="<25")["relativity"]
    assert premium == pytest.approx(frequency * cost, rel=0.03) and premium > frequency > 1.5


def test_a_model_with_no_log_link_or_other_features_is_refused(synthetic_rows):
    with pytest.raises(ratesmith.ConfigError, match="RMSE loss, which has no log link"):
        ratesmith.explain_model(own_frequency(synthetic_rows, loss_function="RMSE"), synthetic_rows, CONFIG)
    with pytest.raises(ratesmith.ConfigError, match="They differ in conviction_points"):
        ratesmith.explain_model(
            own_frequency(synthetic_rows, ["area_band", "driver_age"]), synthetic_rows, CONFIG
        )


def test_a_model_that_would_misread_respelled_categories_is_refused(synthetic_rows):
    padded = synthetic_rows.with_columns(pl.col("area_band") + " ")
    with pytest.raises(ratesmith.DataError, match="spells differently"):
        ratesmith.explain_model(own_frequency(padded), padded, CONFIG)


def test_interventional_shap_credits_only_what_the_model_does():
    """The model is additive by construction, so each factor's own effect is known exactly."""
    random = np.random.default_rng(0)
    young = random.random(20_000) < 0.3
    novice = young ^ (random.random(20_000) < 0.1)
    rows = pl.DataFrame(
        {
            "young": young * 1,
            "novice": novice * 1,
            "exposure_years": 1.0,
            "claim_count": random.poisson(0.2, 20_000),
            "incurred": 1.0,
        }
    )
    model = own_frequency(rows, ["young", "novice"], iterations=1, depth=2)
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    values = np.zeros(4)
    values[model.calc_leaf_indexes(corners)[:, 0]] = corners @ [0.6, 0.2]
    model.set_leaf_values(values)
    model = model.copy()  # until it is reloaded, CatBoost goes on predicting from the old leaves
    config = {
        "columns": COLUMNS,
        "factors": {name: {"type": "categorical", "base": 0} for name in ("young", "novice")},
    }
    found = {
        shap: ratesmith.explain_model(model, rows, config | {"explain": {"shap": shap}})
        .relativities.filter(level="1")["relativity"]
        .log()
        for shap in ("path", "interventional")
    }
    assert found["interventional"].to_list() == pytest.approx([0.6, 0.2])
    assert abs(found["path"][0] - 0.6) > 0.05


def test_a_breakdown_runs_from_the_books_mean_to_the_policys_premium(study):
    policy = {
        "area_band": "F",
        "ncd_years": 5,
        "vehicle_group": 25,
        "driver_age": 45,
        "conviction_points": 3,
        "accident_year": 2023,
    }
    parts = ratesmith.breakdown(study, policy, of="gbm")
    row = pl.DataFrame([policy]).with_columns(has_convictions=pl.lit("1"), year=2)
    premium = study.models.risk["frequency"].predict(row) * study.models.risk["severity"].predict(row)
    assert parts["running_total"][-1] == pytest.approx(premium.item())
    amounts = dict(parts.select("feature", "amount").rows())
    assert amounts["area_band"] > 0 and amounts["has_convictions"] > 0 > amounts["ncd_years"]
    del policy["accident_year"]
    assert ratesmith.breakdown(study, policy, of="gbm").filter(feature="year")["value"].item() == "0.0"
