"""The review of what is exported: intervals, stability, proxies, bands, placeholders and one price."""

import json
import re
import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from books import CATEGORY, NUMBER, simulate
from catboost import CatBoostRegressor

import ratesmith

pytestmark = pytest.mark.slow
COUNT = 30_000
CAP = {
    "factor": "area",
    "level": "2",
    "cap": 1.1,
    "model": "pure_premium",
    "reason": "Agreed",
    "author": "pricing",
}


def flags(study):
    return dict(study.tables["validation_log"].filter(passed=False).select("check", "message").rows())


@pytest.fixture(scope="module")
def drawn():
    """Age has a placeholder, `van` goes with sex, `garage` changes over time, and `size` has a wide band."""
    random = np.random.default_rng(0)
    age, unknown = random.integers(18, 86, COUNT), random.random(COUNT) < 0.02
    year, area = random.integers(2019, 2025, COUNT), random.integers(0, 3, COUNT)
    male, garage = random.random((2, COUNT)) < 0.5
    columns = {"age": np.where(unknown, 118, age), "year": year, "area": area, "male": male, "garage": garage}
    columns |= {"van": random.random(COUNT) < 0.1 + 0.7 * male, "size": random.uniform(1, 10, COUNT).round(1)}
    logs = np.where(unknown, 0, 0.02 * (age - 40)) + 0.2 * area + 0.3 * columns["van"]
    logs += 0.4 * garage * np.where(year < 2021, 1, -1)
    factors = dict.fromkeys(["van", "garage"], CATEGORY) | {"area": CATEGORY | {"base": 0}}
    factors |= {"age": NUMBER | {"unknown": [118]}, "size": NUMBER | {"bands": [2]}}
    book = simulate(random, columns, factors, logs, 300 * columns["size"], rate=0.25)
    book.config["columns"]["period"] = "year"
    book.config.update(protected=["male"], review={}, tariff={"overrides": [CAP]})
    return book


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("review") / "fit"


@pytest.fixture(scope="module")
def fitted(drawn, folder):
    return ratesmith.fit(drawn.rows, drawn.config, out=folder)


def test_an_interval_is_the_claims_and_stands_beside_the_exported_relativity(fitted):
    rows = fitted.tables["tariff_intervals"].filter(feature="area", level="2")
    counts, _, price = rows.to_dicts()
    assert counts["lower_ci"] < np.exp(0.4) < counts["upper_ci"] < 1.2 * counts["lower_ci"]
    assert price["relativity"] == pytest.approx(1.1) and price["lower_ci"] < np.exp(0.4) < price["upper_ci"]
    assert price["lower_ci"] > 1.1


def test_the_tariffs_own_tables_are_checked_for_proxies_and_stability(fitted, folder):
    assert "van with male" in flags(fitted)["tariff_proxies"] and "age" not in flags(fitted)["tariff_proxies"]
    unstable = fitted.tables["tariff_stability"].filter("is_unstable", model="frequency")
    assert set(unstable["feature"]) == {"garage"} and "garage=" in flags(fitted)["tariff_stability"]
    page = (folder / "report.html").read_text()
    assert "Unstable levels in the tariff" in page and "Strongest first" in page


def test_a_band_that_hides_a_curve_is_flagged_though_it_pays_its_cost_as_a_whole(fitted):
    found = re.match(r"size=2\+ \(pays (\d+)% to (\d+)% ", flags(fitted)["adequacy_within_bands"])
    assert list(map(int, found.groups())) == pytest.approx(
        [60, 300], rel=0.12
    )  # a size of 6 over 10, and over 2
    assert not fitted.tables["adequacy"].filter(feature="size")["is_flagged"].any()


def test_a_placeholder_is_rated_as_missing_everywhere(drawn, fitted, folder):
    quotes = (
        drawn.rows.head(1)
        .select(pl.exclude("age"))
        .join(pl.DataFrame({"age": [118, None, 85, 40]}), how="cross")
    )
    unknown, missing, oldest, usual = ratesmith.score(folder, quotes)["frequency"]
    assert unknown == missing == pytest.approx(usual, rel=0.2) and oldest / usual == pytest.approx(
        2.46, rel=0.12
    )
    policies = pl.read_csv(folder / "sample_quotes.csv")
    rated = duckdb.sql((folder / "sql/duckdb.sql").read_text()).pl()
    assert rated["refer"].equals(rated["expected_refer"])
    rated = rated.filter(pl.col("refer").is_null())
    assert rated["pure_premium"].to_numpy() == pytest.approx(rated["expected_pure_premium"].to_numpy())
    assert policies.filter(age=118)["Level of age"].to_list() == ["(missing)"]
    assert json.loads((folder / "manifest.json").read_text())["unknown"] == {"age": [118]}
    assert "placeholder_values" not in flags(fitted)


def test_a_placeholder_that_is_not_declared_is_flagged(drawn):
    study = ratesmith.fit(drawn.rows.head(5000), drawn.config | {"factors": {"age": NUMBER}, "tariff": {}})
    assert flags(study)["placeholder_values"].startswith("age=118: ")
    with pytest.raises(ratesmith.ConfigError, match="'n/a', which is not a number"):
        ratesmith.load_config(drawn.config | {"factors": {"age": NUMBER | {"unknown": ["n/a"]}}})


def test_score_refers_a_number_far_beyond_those_in_training(drawn, fitted, folder):
    for source in (fitted, folder):
        with pytest.warns(UserWarning, match="1 of 1 rows are referred.*out of range: size"):
            ratesmith.score(source, drawn.rows.head(1).with_columns(size=30))
    with warnings.catch_warnings(action="error"):
        ratesmith.score(folder, drawn.rows.head(1).with_columns(size=11))


def test_a_breakdown_of_the_tariff_ends_at_the_price_that_is_charged(drawn, fitted, folder):
    rows = drawn.rows.filter(area=2).head(1)
    lines = ratesmith.breakdown(folder, rows.row(0, named=True), of="tariff")
    price = ratesmith.score(fitted, rows)["pure_premium"][0]
    assert lines["running_total"][-1] == pytest.approx(price, rel=1e-12)
    assert lines["amount"][0] * lines["relativity"].product() == pytest.approx(price, rel=1e-12)
    assert lines.filter(feature="area")["level", "relativity"].row(0) == ("2", pytest.approx(1.1))


def test_explain_model_warns_of_a_model_that_was_fitted_with_no_exposure():
    """Short terms have twice the frequency and a quarter of the exposure."""
    random = np.random.default_rng(0)
    short = random.integers(0, 2, 20_000)
    years = np.where(short, 0.25, 1)
    rows = pl.DataFrame({"short": short, "years": years, "claims": random.poisson(0.1 * 2**short * years)})
    config = {"columns": {"exposure": "years", "claim_count": "claims"}, "factors": {"short": NUMBER}}

    def model(label, weight):
        booster = CatBoostRegressor(
            loss_function="Poisson", iterations=60, learning_rate=0.5, verbose=0, allow_writing_files=False
        )
        return booster.fit(rows.select("short").to_pandas(), label.to_numpy(), sample_weight=weight)

    with pytest.warns(UserWarning, match=r"far from what the frequency model predicts for short=1\+"):
        ratesmith.explain_model(model(rows["claims"], None), rows, config)
    with warnings.catch_warnings(action="error", category=UserWarning):
        ratesmith.explain_model(model(rows["claims"] / rows["years"], years), rows, config)
