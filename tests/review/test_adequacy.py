"""Each segment pays its true cost, or the run says that it does not."""

import numpy as np
import polars as pl
import pytest
import segments
from books import CATEGORY, NUMBER, simulate

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.study.method import run_study

pytestmark = pytest.mark.slow


def failed(study):
    return dict(study.tables["validation_log"].filter(passed=False).select("check", "message").rows())


def young_drivers(seed=0, count=40_000):
    """The young claim half as much again, and are far likelier to drive far, which is dearer still."""
    random = np.random.default_rng(seed)
    young = random.random(count) < 0.25
    far = random.random(count) < np.where(young, 0.8, 0.2)
    factors, logs = {"young": CATEGORY, "far": CATEGORY}, np.log(1.5**young * 1.8**far)
    return simulate(random, {"young": young, "far": far}, factors, logs, np.full(count, 2000.0), rate=0.15)


@pytest.mark.parametrize(  # benchmarks/segments.py tries every fault by both methods
    ("fault", "method"),
    [*((fault, "refit") for fault in segments.FAULTS), *((fault, "shap") for fault in segments.FAULTS[::3])],
)
def test_a_segment_pays_its_true_cost(fault, method):
    """A flat loading, or a model that missed the effect, would be out by a fifth or more on most of these."""
    ratio, study = segments.price_over_cost(fault, 1, method, count=120_000)
    assert ratio == pytest.approx(1, abs=0.1 if fault is segments.large_losses else 0.06)
    assert "adequacy" not in failed(study)


def test_one_large_claim_does_not_load_a_thin_postcode():
    random = np.random.default_rng(0)
    postcode, owner = random.integers(0, 8000, 40_000), random.integers(0, 40_000, 6000)
    book = simulate(random, {"postcode": postcode}, {"postcode": CATEGORY}, np.zeros(40_000), np.ones(40_000))
    claims = pl.DataFrame({"policy_id": owner, "incurred": random.lognormal(7, 1.4, 6000)})
    config = book.config | {"large_losses": {"quantile": 0.99}, "data": {"claims": {"keys": "policy_id"}}}
    study = ratesmith.fit(book.rows.drop("claim_count", "incurred"), config, claims=claims)
    assert set(study.tables["loadings"]["factor"]) == {"(base)"}


def test_a_segment_that_recovers_more_than_it_costs_still_gets_a_usable_price():
    book = young_drivers(count=20_000)
    rows = book.rows.with_columns(scheme=pl.col("policy_id") % 20 == 0)
    recovered = pl.col("scheme") & (pl.col("policy_id") % 100 > 20)
    rows = rows.with_columns(pl.when(recovered).then(-pl.col("incurred")).otherwise("incurred"))
    study = ratesmith.fit(rows, book.config | {"factors": book.config["factors"] | {"scheme": CATEGORY}})
    price = study.tables["tariff"].filter(model="pure_premium", factor="scheme", level="true")["relativity"]
    assert 1 / 1000 < price.item() < 0.3 and "convergence" not in failed(study)
    assert study.tables["adequacy"].filter(feature="scheme", level="true")["cost"].item() < 0


def test_the_pure_premiums_relativity_and_interval_include_the_loadings(tmp_path):
    study = segments.price_over_cost(segments.large_losses, 3, "refit")[1]
    study.shap_state.save(tmp_path)
    truth = (2000 + 88_000 * 0.05) / (2000 + 88_000 * 0.015)
    for table in (study.tables["relativities"], ratesmith.ShapState.load(tmp_path).relativities()):
        rows = {row["model"]: row for row in table.filter(feature="segment", level="true").to_dicts()}
        whole = rows["pure_premium"]
        assert (
            whole["lower_ci"] < truth < whole["upper_ci"]
            and rows["severity"]["upper_ci"] < whole["relativity"]
        )
        assert whole["std_error"] > 1.2 * np.hypot(
            rows["frequency"]["std_error"], rows["severity"]["std_error"]
        )


def test_a_control_that_goes_with_a_rated_level_is_flagged_and_leaving_it_out_mends_the_price():
    book = young_drivers()
    study = book.fit(factors={"young": CATEGORY, "far": CATEGORY | {"control": True}})
    assert "young=true" in failed(study)["adequacy"] and "young=true" in failed(study)["control_adequacy"]
    row = study.tables["adequacy"].filter(feature="young", level="true").row(0, named=True)
    young = book.rows.filter("young")
    assert row["cost"] == pytest.approx(young["incurred"].sum())
    assert row["premium"] == pytest.approx(ratesmith.score(study, young)["pure_premium"].sum())

    study, young = book.fit(factors={"young": CATEGORY}), book.rows["young"].to_numpy()
    rates = ratesmith.score(study, book.rows)["frequency"].to_numpy()
    assert rates[young].sum() == pytest.approx(book.frequency[young].sum(), rel=0.05)
    assert "adequacy" not in failed(study)


def test_one_huge_claim_is_neither_priced_as_an_effect_nor_flagged_as_a_shortfall():
    book = young_drivers()
    rows = book.rows.with_columns(scheme=pl.col("policy_id") % 40)
    rows[int(rows["incurred"].arg_max()), "incurred"] = 2e6
    study = ratesmith.fit(rows, book.config | {"factors": book.config["factors"] | {"scheme": CATEGORY}})
    assert np.ptp(study.tariff.ratings["severity"].main["scheme"].relativities) < 0.03
    assert study.tables["adequacy"]["cost_to_premium"].max() > 4 and "adequacy" not in failed(study)


def test_money_that_is_lost_after_preparation_fails_the_balance_gate():
    book = young_drivers(count=8000)
    config = ratesmith.load_config(book.config)
    prepared = prepare_book(book.rows, config)
    damaged = LocalBook(prepared.rows.with_columns(pl.col("_incurred") * 0.99))
    with pytest.raises(ratesmith.GateError, match="balance gate failed for pure_premium"):
        run_study(damaged, config, reconciliation=prepared.reconciliation)


def test_a_loading_that_makes_no_sense_stops_the_run_unless_a_reason_is_given():
    """The count is of one cover in three, and the cost is of them all."""
    book = young_drivers(count=8000)
    rows = book.rows.with_columns(pl.col("claim_count") * (pl.col("policy_id") % 3 == 0))
    config = book.config | {"data": {"max_lost_share": 1}}
    with pytest.raises(ratesmith.GateError, match=r"(?s)recoveries loading is [23]\.\d+.*accept_loadings"):
        ratesmith.fit(rows, config)
    study = ratesmith.fit(rows, config | {"tariff": {"accept_loadings": {"recoveries": "As agreed"}}})
    assert failed(study)["loadings"].endswith("Accepted: As agreed")
    assert ratesmith.score(study, rows)["pure_premium"].sum() == pytest.approx(rows["incurred"].sum())


def test_a_null_is_free_of_the_monotone_constraint_in_the_gbm_too():
    study = segments.price_over_cost(segments.nulls, 4, "shap")[1]
    score = study.tables["relativities"].filter(model="frequency", feature="score")["relativity"]
    assert score[:-1].is_sorted() and score[-1] / score[2] == pytest.approx(1.7, rel=0.08)


def test_the_overall_level_does_not_decide_between_candidates():
    random = np.random.default_rng(0)
    age, year = random.integers(18, 80, 20_000), random.integers(2019, 2024, 20_000)
    book = simulate(random, {"age": age, "year": year}, {"age": NUMBER}, -0.02 * age, np.full(20_000, 2000.0))
    config = book.config | {"columns": book.config["columns"] | {"period": "year"}, "projection": "none"}
    dearer = book.rows.with_columns(pl.col("incurred") * (1 + 0.3 * (pl.col("year") == 2023)))
    before, after = (ratesmith.fit(rows, config) for rows in (book.rows, dearer))
    scores = [study.tables["scorecard"].filter(model="severity") for study in (before, after)]
    assert scores[1]["deviance"].to_list() == pytest.approx(scores[0]["deviance"].to_list())
    assert "overall_level" in failed(after) and "overall_level" not in failed(before)


@pytest.mark.parametrize("fault", [segments.nil_claims, segments.recoveries, segments.large_losses])
def test_a_loading_varies_by_the_factor_that_moves_it_and_is_otherwise_nearly_flat(fault):
    def reach(strength, factor):
        rows = segments.price_over_cost(fault, 2, "refit", strength)[1].tables["loadings"]
        return np.ptp(np.log([1, *rows.filter(model=fault.__name__, factor=factor)["relativity"]]))

    assert reach(1, "segment") > 0.2 and reach(0, "segment") < 0.05
