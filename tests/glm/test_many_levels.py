import json

import books
import numpy as np
import polars as pl
import pytest
from steadiness import LOCATED, moved

import ratesmith

CONFIG = {
    "columns": {"exposure": "exposure", "claim_count": "claims"},
    "factors": {"postcode": {"type": "categorical"}, "age": {"type": "numeric", "bands": [30]}},
    "tuning": {"trials": 0},
    "training": {"max_trees": 60},
}


def book_of(postcodes, spread):
    random = np.random.default_rng(0)
    risk = random.normal(0, spread, postcodes)
    code = random.integers(0, postcodes, 40_000)
    age = random.integers(18, 70, 40_000)
    claims = random.poisson(0.15 * np.exp(risk[code] + 0.5 * (age < 30)))
    return pl.DataFrame(
        {"postcode": [f"P{c}" for c in code], "age": age, "exposure": 1.0, "claims": claims}
    ), risk


@pytest.mark.slow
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
def test_postcodes_that_mean_nothing_get_next_to_no_effect():
    """Zoning on the rows' own claims would make these 20,000 postcodes look like the strongest factor."""
    study = ratesmith.fit(book_of(20_000, 0)[0], CONFIG | {"tariff": {"method": "shap"}})
    assert study.tariff.ratings["frequency"].main["postcode"].relativities.std() < 0.005
    assert study.tables["relativities"].filter(feature="postcode")["relativity"].log().abs().max() < 0.15


@pytest.mark.slow
def test_hundreds_of_levels_can_be_rated_one_by_one_through_catboosts_own_shap():
    rows, risk = book_of(300, 0.5)
    factors = CONFIG["factors"] | {"postcode": {"type": "categorical", "zones": 0}}
    study = ratesmith.fit(rows, CONFIG | {"factors": factors})
    rates = ratesmith.score(study, pl.DataFrame({"postcode": [f"P{i}" for i in range(300)], "age": 40}))
    assert study.tables["zones"].is_empty() and np.corrcoef(rates["frequency"].log(), risk)[0, 1] > 0.7


def test_each_model_has_its_own_credibility():
    book = books.vehicle_models(1)
    rates = book.curves().rates(book.rows)
    assert books.error(rates["severity"].to_numpy(), book.severity) < 0.11
    assert books.error(rates["frequency"].to_numpy(), book.frequency) < 0.08


@pytest.mark.slow
def test_zones_follow_the_whole_price_and_a_live_tariffs_are_kept(tmp_path):
    book = books.vehicle_models(2, 30_000)
    config = book.config | {"factors": book.config["factors"] | {"model": books.CATEGORY | {"zones": 8}}}
    first = ratesmith.fit(book.rows.head(20_000).remove(model=7), config, out=tmp_path)
    rates = ratesmith.score(first, book.rows)["severity"].to_numpy()
    assert first.tariff.levels["model"].missing == 8 and books.error(rates, book.severity) < 0.22
    was, now = (
        dict(s.tables["zones"].select("level", "zone").rows())
        for s in (first, ratesmith.fit(book.rows, config, live=tmp_path))
    )
    assert now.pop("7") in was.values() and now == was


def test_a_factor_that_goes_with_the_postcode_keeps_its_own_smooth_effect():
    """Every policy in a postcode has its density, so postcodes' own effects could pass for a ragged curve."""
    random = np.random.default_rng(0)
    density = random.lognormal(6, 1, 300)
    own = random.normal(0, 0.25, 300)
    code = random.integers(0, 300, 60_000)
    columns = {"postcode": code, "density": density[code]}
    factors = {"postcode": books.CATEGORY, "density": books.NUMBER}
    study = books.simulate(random, columns, factors, (0.25 * np.log(density) + own)[code], rate=0.2).curves()
    curve = study.tariff.ratings["frequency"].main["density"]
    assert (np.diff(curve.relativities[:-1]) >= 0).all()
    dear, cheap = curve.look_up(pl.DataFrame({"density": [1500, 150]}))
    assert dear / cheap == pytest.approx(10**0.25, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(("pattern", "most"), [(0.35, 0.85), (0, 1.02)])
def test_a_map_beats_credibility_alone_where_there_is_a_pattern_and_does_no_harm_elsewhere(pattern, most):
    book, _ = books.postcodes(1, 1200, 50_000, pattern, own=0.1)
    plain, mapped = (
        fitted.rates(book.rows)["frequency"].to_numpy()
        for fitted in (book.curves(), book.curves(factors=LOCATED))
    )
    assert books.error(mapped, book.frequency) < most * books.error(plain, book.frequency)


@pytest.mark.slow
def test_a_lookup_file_prices_places_that_have_no_policy_and_scoring_needs_no_coordinates(tmp_path):
    book, places = books.postcodes(2, 1200, 50_000, pattern=0.4, own=0.05)
    places.drop("effect").write_csv(tmp_path / "places.csv")
    factors = LOCATED | {"postcode": LOCATED["postcode"] | {"lookup": "places.csv"}}
    (tmp_path / "config.yml").write_text(json.dumps(book.config | {"factors": factors}))
    rows = book.rows.filter(pl.col("postcode") % 5 > 0).drop("latitude", "longitude")
    ratesmith.fit(rows, tmp_path / "config.yml", out=tmp_path / "fit")
    empty = places.filter(pl.col("postcode") % 5 == 0)
    rates = ratesmith.score(tmp_path / "fit", empty.select("postcode", age=40))["frequency"]
    assert np.corrcoef(rates.log(), empty["effect"])[0, 1] > 0.65


def test_coordinates_that_are_not_degrees_are_refused():
    book, _ = books.postcodes(0, 200, 2000, 0, 0.1)
    with pytest.raises(ratesmith.DataError, match=r"not in degrees.*convert any grid references"):
        ratesmith.fit(book.rows.with_columns(pl.col("latitude") * 1e5), book.config | {"factors": LOCATED})


@pytest.mark.slow
def test_few_postcodes_move_far_when_the_book_grows_a_little():
    assert moved(1, LOCATED | {"postcode": books.CATEGORY}) < 0.05
