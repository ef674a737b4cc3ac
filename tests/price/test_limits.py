"""`finish` on tables whose product is known: `monotone` and overrides bind the price."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from ratesmith import ConfigError, load_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Extracted, Totals, finish
from ratesmith.price.rules import PriceRules
from ratesmith.price.table import FactorTable, Rating

EXCESS, AREA = Bands("excess", (1, 2)), Categories.of("area", list("ABC"))
POLICIES = [5, 3, 2]  # at each excess, in every area
ROWS = pl.DataFrame(
    [(excess, area) for excess, count in enumerate(POLICIES) for area in "ABC" * count],
    schema={"excess": pl.Float64, "area": pl.String},
    orient="row",
)
FLAT = [1, 1, 1]


def rating(excess=FLAT, area=FLAT):
    tables = [FactorTable((EXCESS,), np.r_[excess, 1.0])]
    return Rating(1.0, (*tables, FactorTable((AREA,), np.r_[area, 1.0, 1.0])) if area else tuple(tables))


def finished(perils, overrides=(), monotone=None, live=None):
    """`perils` gives each one's frequency, its severity, and the cost of a claim at the base levels."""
    factors = {"excess": {"type": "numeric", "monotone": monotone}, "area": {"type": "categorical"}}
    signed = [
        {"factor": "area", "reason": "Agreed", "author": "pricing"} | override for override in overrides
    ]
    document = {"columns": {"exposure": 1}, "factors": factors, "tariff": {"overrides": signed}}
    if UNNAMED in perils:
        document["columns"] |= {"claim_count": "claims", "incurred": "cost"}
    else:
        document["perils"] = {
            name: {"claim_count": f"{name}_claims", "incurred": name, "factors": list(frequency.main)}
            for name, (frequency, _, _) in perils.items()
        }
    config, tables, totals = load_config(document), {}, {}
    for name, (frequency, severity, cost) in perils.items():
        claims = frequency.rate(ROWS)
        rows = ROWS.with_columns(_exposure=1.0, _claims=claims, _incurred=claims * severity.rate(ROWS) * cost)
        peril = Peril.of(rows, config.for_peril(name)).loaded(rows)
        loadings = {loading: Rating(1.0, ()) for loading in peril.loadings.by_name}
        tables[name] = Extracted({"frequency": frequency, "severity": severity}, loadings, (), {})
        totals[name] = Totals(peril, rows)
    result = finish(tables, PriceRules.of(config, live), totals)
    cost = sum(total.rows["_incurred"].sum() for total in totals.values())
    assert result.price.rate(ROWS)["pure_premium"].sum() == pytest.approx(cost)
    return result


def one(frequency, severity, **rules):
    return finished({UNNAMED: (frequency, severity, 100)}, **rules)


def by(factor, result, model="pure_premium"):
    """The book's mean price at each level, which is a relativity because the factors are independent."""
    means = ROWS.hstack(result.price.rate(ROWS)).group_by(factor).agg(pl.mean(model)).sort(factor)[model]
    return means.to_numpy()


def relativities(factor, result, model="pure_premium"):
    return by(factor, result, model) / by(factor, result, model)[0]


def failed(result):
    return {c.check: c.message for w in result.workings.values() for c in w.checks if not c.passed}


def test_a_price_that_is_monotone_already_is_left_alone_though_its_parts_oppose():
    result = one(rating([1, 0.7, 0.5]), rating([1, 1.3, 1.6]), monotone="decreasing")
    assert relativities("excess", result) == pytest.approx([1, 0.91, 0.8])
    assert not failed(result) and "limits" not in result.workings[UNNAMED].loadings


@given(st.integers(0, 10_000))
@settings(max_examples=15)
def test_a_constrained_price_is_the_isotonic_regression_of_the_product_and_its_parts_stay(seed):
    counts, costs = np.exp(np.random.default_rng(seed).normal(0, 0.2, (2, 3)) * [0, 1, 1])
    result = one(rating(counts), rating(costs), monotone="increasing")
    logs = isotonic_regression(np.log(counts * costs), weights=POLICIES).x
    assert relativities("excess", result) == pytest.approx(np.exp(logs - logs[0]), rel=1e-5)
    assert relativities("excess", result, "severity") == pytest.approx(costs) and not failed(result)

    rates, workings = result.price.rate(ROWS), result.workings[UNNAMED]
    loadings = np.prod([loading.rate(ROWS) for loading in workings.loadings.values()], axis=0)
    product = rates["frequency"] * rates["severity"] * loadings * workings.off_balance
    assert product.to_numpy() == pytest.approx(rates["pure_premium"].to_numpy())


def test_a_floor_on_frequency_cannot_let_severity_turn_the_price():
    floor = {"factor": "excess", "floor": 0.7}
    result = one(rating([1, 0.7, 0.5]), rating([1, 1.3, 1.6]), monotone="decreasing", overrides=[floor])
    assert (np.diff(by("excess", result)) < 1e-9).all() and "monotone" not in failed(result)


@pytest.mark.parametrize("model", ["frequency", "pure_premium"])
def test_an_override_against_the_constraint_fails_the_gate(model):
    fix = {"factor": "excess", "level": "2", "fix": 1.5, "model": model}
    assert "monotone" in failed(one(rating([1, 0.7, 0.5]), rating(), monotone="decreasing", overrides=[fix]))


DEAR = rating(area=[1, 1, 1.6]), rating(area=[1, 0.8, 1.5])


def test_a_cap_on_frequency_keeps_its_meaning_and_is_flagged_where_the_price_passes_it():
    result = one(*DEAR, overrides=[{"level": "C", "cap": 1.3}, {"floor": 0.9}])
    assert relativities("area", result) == pytest.approx([1, 0.8, 1.95])
    flag = failed(result)["price_past_override"]
    assert "area=C (1.95, past cap 1.3)" in flag and "area=B (0.80, past floor 0.9)" in flag


def test_a_cap_on_the_pure_premium_is_what_is_charged():
    result = one(*DEAR, overrides=[{"cap": 1.3, "floor": 0.9, "model": "pure_premium"}])
    assert relativities("area", result) == pytest.approx([1, 0.9, 1.3]) and not failed(result)
    assert relativities("area", result, "frequency") == pytest.approx([1, 1, 1.6])
    record = result.workings[UNNAMED].overrides
    assert [(change.model, change.level) for change in record] == [
        ("pure_premium", "B"),
        ("pure_premium", "C"),
    ]
    assert (record[1].extracted, record[1].agreed) == pytest.approx((2.4, 1.3)) and record[
        1
    ].deviance_cost > 0


@given(st.integers(0, 10_000), st.sampled_from([0, 0.03, 0.1]))
@settings(max_examples=15)
def test_no_level_moves_further_against_the_average_price_than_is_allowed(seed, most):
    was, now = np.exp(np.random.default_rng(seed).normal(0, 0.2, (2, 3)) * [0, 1, 1])
    live = one(rating(area=list(was)), rating())
    limit = {"max_move": most, "model": "pure_premium"}
    free, held = (one(rating(), rating(area=list(now)), overrides=o, live=live.price) for o in ([], [limit]))
    before, wanted, after = (by("area", each) / by("area", each).mean() for each in (live, free, held))
    assert np.abs(after / before - 1).max() == pytest.approx(
        min(most, np.abs(wanted / before - 1).max()), abs=1e-9
    )


def test_a_move_of_the_price_past_a_limit_on_frequency_is_flagged():
    live = one(rating(), rating()).price
    flag = failed(one(*DEAR, overrides=[{"max_move": 0.1}], live=live))["price_past_override"]
    assert "area=C (1.65, past max_move 0.1)" in flag


PERILS = {
    "glass": (rating(area=[1, 1, 3]), rating(), 20),
    "theft": (rating(area=[1, 1, 1.2]), rating(), 60),
    "fire": (rating(area=None), rating(area=None), 20),
}


@pytest.mark.parametrize(("cap", "charged"), [(1.3, 1.3), (1.6, 1.52)])
def test_a_cap_on_the_whole_price_binds_the_sum_and_no_single_peril(cap, charged):
    result = finished(PERILS, overrides=[{"level": "C", "cap": cap, "model": "pure_premium"}])
    assert relativities("area", result) == pytest.approx([1, 1, charged])
    assert relativities("area", result, "glass_pure_premium")[2] > 2 and not failed(result)


def test_one_perils_price_can_be_fixed_alone():
    result = finished(PERILS, overrides=[{"level": "C", "fix": 2, "model": "glass_pure_premium"}])
    assert relativities("area", result, "glass_pure_premium") == pytest.approx([1, 1, 2])
    assert relativities("area", result, "theft_pure_premium") == pytest.approx([1, 1, 1.2])


def test_a_sum_moves_no_further_from_a_live_price_of_one_peril():
    live = one(rating(area=[1, 1.2, 1]), rating())
    result = finished(PERILS, overrides=[{"max_move": 0.05, "model": "pure_premium"}], live=live.price)
    before, after = (by("area", each) / by("area", each).mean() for each in (live, result))
    assert np.abs(after / before - 1).max() == pytest.approx(0.05)


def test_an_override_that_the_other_perils_alone_would_break_is_refused():
    with pytest.raises(ConfigError, match="less than the perils that do not use that factor"):
        finished(PERILS, overrides=[{"level": "C", "fix": 0.1, "model": "pure_premium"}])


def test_a_book_with_no_costs_has_no_pure_premium_to_override():
    override = {"factor": "area", "cap": 2, "model": "pure_premium", "reason": "Agreed", "author": "pricing"}
    with pytest.raises(ConfigError, match=r"pure_premium, which is not modelled\. Set columns\.incurred"):
        load_config(
            {
                "columns": {"exposure": 1, "claim_count": "claims"},
                "factors": {"area": {"type": "categorical"}},
                "tariff": {"overrides": [override]},
            }
        )


@pytest.mark.parametrize(("agreed", "passes"), [(0.7999, True), (0.79, False)])
def test_rounding_an_agreed_relativity_does_not_break_monotone_but_a_real_reversal_does(agreed, passes):
    override = {"factor": "excess", "level": 1, "model": "pure_premium", "fix": agreed}
    result = one(rating([1, 0.8, 0.8]), rating(), overrides=[override], monotone="decreasing")
    assert (not failed(result)) == passes
    assert relativities("excess", result) == pytest.approx([1, agreed, 0.8], abs=1e-4)
