"""A row that the tariff cannot know gets no price and a reason, and a fleet pays one fee, by any route."""

import numpy as np
import polars as pl
import pytest
from databases import in_duckdb, in_spark

import ratesmith
from ratesmith.errors import ConfigError, DataError
from ratesmith.store.saved_model import SavedModel
from ratesmith.study.api.rating_files import score_file

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

CATEGORY = {"type": "categorical"}
FEES = {"fixed_expense": 300, "minimum": 900, "reinsurance": 10}
CONFIG = {
    "columns": {"exposure": "vehicles", "claim_count": "claims", "incurred": "cost"},
    "factors": {
        "flood": CATEGORY,
        "postcode": CATEGORY,
        "insured": {"type": "numeric"},
        "frequency": CATEGORY,
    },
    "data": {"keep": {"product": ["Home Plus"]}, "drop": {"status": ["void"]}},
    "premium": FEES | {"per": "policy"},
    "tuning": {"trials": 0},
    "training": {"max_trees": 10},
    "review": {"stability_periods": 0},
}
USUAL = {
    "flood": "Very High",
    "postcode": "P 1",
    "insured": 300.0,
    "frequency": "monthly",
    "product": "Home Plus",
    "vehicles": 5.0,
    "premium": 1.0,
}
QUOTES = [
    ({}, None),
    ({"flood": "VERY  HIGH", "postcode": "p1", "product": "homeplus"}, None),
    ({"postcode": "new"}, None),
    ({"frequency": None, "product": None}, None),
    ({"vehicles": 1.0, "flood": "Low"}, None),
    ({"vehicles": 50.0, "flood": "Low"}, None),
    ({"flood": "Tidal"}, "new value: flood"),
    ({"flood": None}, "empty: flood"),
    ({"insured": 5000.0}, "out of range: insured"),
    ({"insured": None, "product": "shop"}, "empty: insured; left out of training: product"),
]
ROWS, REASONS = pl.DataFrame([USUAL | change for change, _ in QUOTES]), [reason for _, reason in QUOTES]


@pytest.fixture(scope="module")
def rows():
    random, count = np.random.default_rng(0), 4000
    flood, vehicles = (
        random.choice(["Low", "Very High"], count),
        random.choice([1.0, 5, 50], count, p=[0.6, 0.3, 0.1]),
    )
    claims = random.poisson(0.2 * vehicles * 3.0 ** (flood != "Low"))
    return pl.DataFrame(
        {
            "flood": flood,
            "postcode": [f"P {n}" for n in random.integers(0, 150, count)],
            "insured": random.integers(100, 501, count),
            "frequency": random.choice(["monthly", "yearly", ""], count),
            "product": random.choice(["Home Plus", "shop"], count, p=[0.9, 0.1]),
            "status": "live",
            "vehicles": vehicles,
            "claims": claims,
            "cost": random.gamma(4 * claims, 500),
        }
    )


@pytest.fixture(scope="module")
def fitted(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("referrals") / "fit"
    return ratesmith.fit(rows, CONFIG, out=folder), folder


def test_score_prices_what_the_tariff_knows_and_refers_the_rest(fitted):
    rates = ratesmith.score(fitted[0], ROWS)
    assert rates["refer"].to_list() == REASONS
    assert all(column.is_null().equals(rates["refer"].is_not_null()) for column in rates.drop("refer"))
    assert rates.row(1) == rates.row(0) and rates["pure_premium"][2] == pytest.approx(1200, rel=0.1)
    blind = ratesmith.score(fitted[1], ROWS, refer=False)
    assert not blind["refer"].count() and not blind["premium"].has_nulls()
    assert ratesmith.score(fitted[0], ROWS.head(1).with_columns(status=pl.lit("VOID")))["refer"].count()


def test_a_fee_and_a_minimum_are_for_each_policy_whatever_its_size(rows, fitted):
    rates = ratesmith.score(fitted[0], ROWS)
    assert rates["premium"][4] == 900
    assert rates["premium"][5] == pytest.approx(
        fitted[0].rating_plan.formula.multiplier * rates["pure_premium"][5] + 10 + 300 / 50
    )
    kept, totals = rows.filter(product="Home Plus"), fitted[0].tables["premium"].row(0, named=True)
    assert totals["fixed_expense"] == pytest.approx(300 * kept.height)
    paid = ratesmith.score(fitted[0], kept)["premium"].dot(kept["vehicles"])
    assert paid == pytest.approx(
        kept["cost"].sum() + 300 * kept.height + 10 * kept["vehicles"].sum(), rel=1e-4
    )
    with pytest.raises(DataError, match="no column 'vehicles'"):
        ratesmith.score(fitted[0], ROWS.drop("vehicles"))


def test_a_fee_must_say_what_it_is_for_where_exposure_is_not_policy_years(rows):
    with pytest.raises(ConfigError, match=r"set premium\.per"):
        ratesmith.load_config(CONFIG | {"premium": FEES, "data": {"exposure_unit": "a vehicle year"}})
    fleets = CONFIG | {"premium": FEES, "columns": CONFIG["columns"] | {"policy_id": "index"}}
    with pytest.raises(ConfigError, match=r"as fleets do.*set premium\.per"):
        ratesmith.fit(rows.with_row_index(), fleets)


def by_file(fitted, tmp_path, request):
    ROWS.write_csv(tmp_path / "quotes.csv")
    score_file(fitted[1], tmp_path / "quotes.csv", tmp_path / "rated.csv")
    return pl.read_csv(tmp_path / "rated.csv")


def by_saved_model(fitted, tmp_path, request):
    SavedModel.of(fitted[0], "tariff").save(tmp_path)
    return pl.from_pandas(SavedModel.load(tmp_path).predict(ROWS.to_pandas()))


def by_duckdb(fitted, tmp_path, request):
    rated = in_duckdb((fitted[1] / "sql/duckdb.sql").read_text(), ROWS)
    assert rated["premium_input"].equals(ROWS["premium"])
    return rated


def by_spark(fitted, tmp_path, request):
    rated = in_spark(request.getfixturevalue("spark"), (fitted[1] / "sql/spark.sql").read_text(), ROWS)
    assert rated["frequency_input"].equals(ROWS["frequency"])
    return rated


@pytest.mark.parametrize(
    "rate", [by_file, by_saved_model, by_duckdb, pytest.param(by_spark, marks=pytest.mark.spark)]
)
def test_every_route_gives_the_same_prices_and_reasons(fitted, rate, tmp_path, request):
    found, wanted = rate(fitted, tmp_path, request), ratesmith.score(fitted[0], ROWS).drop("refer")
    assert found["refer"].to_list() == REASONS
    np.testing.assert_allclose(found.select(wanted.columns), wanted, rtol=1e-12)
