from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from ratesmith.config import load_config
from ratesmith.data.simulated import synthetic
from ratesmith.data.simulated.synthetic import Truth, demo_config, synthetic_book

CONF = Path(__file__).parents[3] / "conf"
age = pl.col("driver_age")
TERMS = {
    **{area: pl.col("area_band") == area for area in "BCDEF"},
    "ncd": pl.col("ncd_years"),
    "group": pl.col("vehicle_group"),
    "young": age < 25,
    "old": age > 70,
    "convictions": pl.col("conviction_points") > 0,
    "mileage": (pl.col("annual_mileage") / 8000).log(),
}


def design(rows, **more):
    return sm.add_constant(rows.select(**TERMS, **more).cast(pl.Float64).to_numpy())


def test_a_poisson_glm_recovers_the_stated_frequency_effects():
    rows = synthetic_book(120_000, 1, Truth(interaction=True, short_terms_at_low_ncd=True))
    terms = design(
        rows, immature=pl.col("accident_year") == 2024, pair=(age < 25) * (pl.col("vehicle_group") - 25)
    )
    fit = sm.Poisson(rows["claim_count"].to_numpy(), terms, exposure=rows["exposure_years"].to_numpy()).fit(
        disp=0
    )
    stated = [np.log(0.055), 0.1, 0.2, 0.35, 0.5, 0.65, -0.12, 0.025, 0.55, 0.3, 0.45, 0.2, np.log(0.8), 0.04]
    assert np.abs((fit.params - stated) / fit.bse).max() < 3.5


def test_a_gamma_glm_recovers_the_severity_effects_and_inflation():
    rows = synthetic_book(150_000, 2).filter(pl.col("claim_count") > 0)
    counts = rows["claim_count"].to_numpy()
    family = sm.families.Gamma(sm.families.links.Log())
    terms = design(rows, year=pl.col("accident_year") - 2019)
    fit = sm.GLM(rows["incurred"].to_numpy() / counts, terms, family, var_weights=counts).fit()
    stated = [np.log(1800), 0.02, 0.05, 0.08, 0.12, 0.18, 0, 0.018, 0.25, 0, 0.1, 0, np.log(1.06)]
    assert np.abs((fit.params - stated) / fit.bse).max() < 3.5


def test_the_book_is_seeded_exact_in_size_and_realistic():
    rows = synthetic_book(30_001, 3)
    assert rows.height == 30_001
    assert rows.equals(synthetic_book(30_001, 3))
    assert not rows.equals(synthetic_book(30_001, 4))
    assert 0.08 < rows["claim_count"].sum() / rows["exposure_years"].sum() < 0.125
    assert rows.select(pl.corr("driver_age", "ncd_years")).item() > 0.4
    assert sorted(rows["accident_year"].unique()) == list(range(2019, 2025))


def test_short_terms_cluster_only_when_asked():
    def correlation(clustered):
        rows = synthetic_book(10_000, truth=Truth(short_terms_at_low_ncd=clustered))
        return rows.select(pl.corr("exposure_years", "ncd_years")).item()

    assert abs(correlation(False)) < 0.04
    assert correlation(True) > 0.3


def test_without_inflation_and_immaturity_the_year_does_not_matter():
    rows = synthetic_book(500)
    truth, moved = Truth(inflation=False, immature=False), rows.with_columns(accident_year=2024)
    assert truth.frequency(rows) == pytest.approx(truth.frequency(moved))
    assert truth.severity(rows) == pytest.approx(truth.severity(moved))


def test_chunks_are_different_policies(monkeypatch):
    monkeypatch.setattr(synthetic, "CHUNK_ROWS", 100)
    chunks = list(synthetic.synthetic_chunks(250))
    assert [chunk.height for chunk in chunks] == [100, 100, 50]
    assert not chunks[0].drop("policy_id").equals(chunks[1].drop("policy_id"))
    assert not pl.concat(chunks).select("policy_id", "accident_year").is_duplicated().any()


def test_the_ddl_and_the_bundle_config_describe_the_book():
    types = {pl.Int64: "BIGINT", pl.Int32: "INT", pl.Float64: "DOUBLE", pl.String: "STRING"}
    ddl = (CONF / "claims_exposure.sql").read_text().replace(",", " ").splitlines()
    declared = [tuple(line.split()[:2]) for line in ddl if line.startswith("  ")]
    assert declared == [(name, types[type(dtype)]) for name, dtype in synthetic_book(2).schema.items()]
    rated = {name: demo_config().factors[name] for name in demo_config().rated_factors}
    assert load_config(CONF / "motor.yml").factors == rated
