import numpy as np
import polars as pl
import pytest

import ratesmith

CONFIG = {
    "columns": {"exposure": "exposure", "claim_count": "claims"},
    "factors": {"postcode": {"type": "categorical"}, "age": {"type": "numeric", "bands": [30]}},
    "tuning": {"trials": 0},
    "training": {"max_trees": 60},
}


def book_of(postcodes, spread):
    random = np.random.default_rng(0)
    risk, code, age = (
        random.normal(0, spread, postcodes),
        random.integers(0, postcodes, 40_000),
        random.integers(18, 70, 40_000),
    )
    claims = random.poisson(0.15 * np.exp(risk[code] + 0.5 * (age < 30)))
    return pl.DataFrame(
        {"postcode": [f"P{c}" for c in code], "age": age, "exposure": 1.0, "claims": claims}
    ), risk


def test_each_postcode_follows_its_true_risk_and_the_zones_are_still_listed(tmp_path):
    rows, risk = book_of(400, 0.5)
    study = ratesmith.fit(rows, CONFIG, out=tmp_path)
    quotes = pl.DataFrame({"postcode": [*(f"P{i}" for i in range(400)), "new"], "age": 40})
    rates = ratesmith.score(tmp_path, quotes)["frequency"].to_numpy()
    assert np.corrcoef(np.log(rates[:-1]), risk)[0, 1] > 0.8
    assert len(set(rates[:-1].round(12))) > 300 and rates[-1] == pytest.approx(rates[:-1].mean(), rel=0.05)
    lookup = pl.read_csv(tmp_path / "zones.csv")
    assert lookup.height == 400 and set(lookup["zone"]) == set(
        study.tables["relativities"].filter(feature="postcode")["level"]
    )
    assert ratesmith.score(tmp_path, rows)["frequency"].sum() == pytest.approx(rows["claims"].sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["shap", "refit"])
def test_postcodes_that_mean_nothing_get_no_effect(method):
    """Zoning on the rows' own claims would make these 20,000 postcodes look like the strongest factor."""
    study = ratesmith.fit(book_of(20_000, 0)[0], CONFIG | {"tariff": {"method": method}})
    assert (study.tariff.ratings["frequency"].main["postcode"].relativities == 1).all()
    assert study.tables["relativities"].filter(feature="postcode")["relativity"].log().abs().max() < 0.15


@pytest.mark.slow
def test_hundreds_of_levels_can_be_rated_one_by_one_through_catboosts_own_shap():
    rows, risk = book_of(300, 0.5)
    factors = CONFIG["factors"] | {"postcode": {"type": "categorical", "zones": 0}}
    study = ratesmith.fit(rows, CONFIG | {"factors": factors})
    rates = ratesmith.score(study, pl.DataFrame({"postcode": [f"P{i}" for i in range(300)], "age": 40}))
    assert study.tables["zones"].is_empty() and np.corrcoef(rates["frequency"].log(), risk)[0, 1] > 0.7
