import numpy as np
import polars as pl
import pytest
from modelling import experience
from scipy.stats import chi2
from sklearn.metrics import roc_auc_score

import ratesmith
from ratesmith.review.actual_expected import Sum, by_position, by_row, dispersion, interval
from ratesmith.review.proxies import correlation_ratio
from ratesmith.review.scorecard import Ranking, against_benchmark, score


def simulated(seed, count=3000):
    random = np.random.default_rng(seed)
    true, exposure = 0.3 * np.exp(random.integers(-3, 4, count) / 4), random.uniform(0.1, 1, count)
    rows = pl.DataFrame(
        {"_key": range(count), "_exposure": exposure, "_claims": random.poisson(true * exposure) * 1.0}
    )
    return experience("frequency", rows), true, true * random.lognormal(0, 0.5, count)


def test_gini_is_twice_the_auc_of_claims_against_exposure_less_one():
    data, rates, _ = simulated(0)
    auc = roc_auc_score(
        [1] * 3000 + [0] * 3000, np.tile(rates, 2), sample_weight=np.r_[data.actual, data.weight]
    )
    assert Ranking.by(data, rates).gini()[0] == pytest.approx(2 * auc - 1)
    assert Ranking.by(data, np.ones(3000)).gini()[0] == pytest.approx(0)


def test_lift_bins_hold_equal_exposure_and_all_the_claims_despite_ties():
    data, rates, _ = simulated(0)
    lift = Ranking.by(data, rates).lift({"expected": rates})
    assert lift["weight"].n_unique() == 1 and lift["expected"].round(12).is_sorted()
    assert lift["weight"].dot(lift["actual"]) == pytest.approx(data.actual.sum())


def test_the_interval_on_a_difference_is_as_wide_as_its_spread_over_books():
    tables = []
    for seed in range(60):
        data, good, poor = simulated(seed)
        rates = {"tariff": good, "glm": poor, "gbm": good, "constant": np.full(3000, 0.3)}
        tables.append(score(data, rates, "", "").comparisons.filter(candidate="tariff", against="glm"))
    for _, rows in pl.concat(tables).group_by("metric"):
        assert ((rows["upper_ci"] - rows["lower_ci"]) / 3.92).mean() == pytest.approx(
            rows["difference"].std(), rel=0.2
        )


def test_the_poisson_interval_is_exact_and_starts_at_zero():
    sums = np.ones((len(Sum), 2))
    sums[Sum.ACTUAL] = 0, 10
    lower, upper = interval(sums, 1.0)
    assert lower.tolist() == pytest.approx([0, chi2.ppf(0.025, 20) / 2])
    assert upper.tolist() == pytest.approx([3.6889, 18.390], abs=1e-3)


@pytest.mark.parametrize("spread", [0.5, 1.5], ids=["light tail", "heavy tail"])
def test_an_interval_of_cost_holds_the_truth_and_never_passes_below_zero(spread):
    random, levels = np.random.default_rng(0), 500
    has_claim = random.random(400 * levels) < 0.1
    cost = has_claim * random.lognormal(-(spread**2) / 2, spread, len(has_claim))
    rows = pl.DataFrame({"_exposure": 1.0, "_claims": has_claim * 1.0})
    parts = by_row(rows, cost, np.full(len(cost), 0.1))
    sums = by_position(parts, np.arange(len(cost)) % levels, levels)
    lower, upper = interval(sums, dispersion(sums, sums.sum(axis=1, keepdims=True)))
    assert np.mean((lower <= 1) & (upper >= 1)) > 0.94 and lower.min() >= 0
    assert np.median(upper - lower) < 1.5 * 2 * 1.96 * cost.std() / 0.1 / np.sqrt(400)


def test_the_correlation_ratio_of_two_groups_is_their_correlation_and_of_noise_is_nil():
    random = np.random.default_rng(0)
    groups, noise = random.integers(0, 2, 5000), random.normal(size=5000)
    assert correlation_ratio(groups, noise - groups, np.ones(5000)) == pytest.approx(
        -np.corrcoef(groups, noise - groups)[0, 1], abs=1e-3
    )
    assert correlation_ratio(np.arange(5000) % 1000, noise, np.ones(5000)) < 0.2


RAW = pl.DataFrame({"age": [18, 19, 30, 50, 90] * 20 + [30, 50] * 20, "exposure": 0.5}).with_columns(
    claims=pl.col("age").is_between(19, 50).cast(pl.Int64), region=pl.format("r{}", "age")
)
RAW_CONFIG = {
    "columns": {"exposure": "exposure", "claim_count": "claims"},
    "factors": {"age": {"type": "numeric", "bands": [19, 25, 40, 80]}, "region": {"type": "categorical"}},
}


def test_one_ways_run_on_a_raw_book():
    ages = ratesmith.one_ways(RAW, RAW_CONFIG).filter(feature="age")
    assert ages["exposure"].to_list() == [10, 10, 20, 20, 10] and ages["actual"].to_list() == [
        0,
        20,
        40,
        40,
        0,
    ]
    assert ages["actual_to_expected"].to_list() == pytest.approx([0, 1.4, 1.4, 1.4, 0])
    assert ages["credibility"][2] == 40 / 540 and ages["lower_ci"][0] == 0
    assert ages["is_thin"].to_list() == [True, True, False, False, True]


def test_one_ways_pool_thin_levels_and_sort_by_exposure():
    pooled = ratesmith.one_ways(
        RAW, RAW_CONFIG | {"review": {"one_ways": {"pool": True, "order": "exposure"}}}
    )
    assert pooled.filter(feature="age").select("level", "exposure").rows() == [
        ("40+", 30),
        ("<25", 20),
        ("[25, 40)", 20),
    ]
    assert pooled.filter(feature="region")["level"].to_list() == ["r18, r19, r90", "r30", "r50"]


@pytest.mark.parametrize("is_flat", [True, False])
def test_a_tariff_that_loses_to_the_glm_beyond_noise_is_flagged(is_flat):
    random = np.random.default_rng(0)
    truth = random.choice([0.1, 0.4], 5000)
    rows = pl.DataFrame({"_key": range(5000), "_exposure": 1.0, "_claims": random.poisson(truth) * 1.0})
    flat = np.full(5000, 0.25)
    rates = {"tariff": flat if is_flat else truth, "glm": truth, "gbm": truth, "constant": flat}
    check = against_benchmark(score(experience("frequency", rows), rates, "2024", ""), "glm", "refit")
    assert check.check == "tariff_against_benchmark" and check.passed != is_flat
