"""`finish` on tables whose product is known: `monotone` and overrides bind the price."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from ratesmith import ConfigError, load_config
from ratesmith.config.load import dump_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import UNNAMED
from ratesmith.price.finish import Extracted, Totals, finish
from ratesmith.price.gates import loading_checks
from ratesmith.price.phasing import Phasing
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
    result = finish(tables, PriceRules.of(config, Phasing(live=live)), totals)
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
    floor = {"factor": "excess", "floor": 0.7, "model": "frequency"}
    result = one(rating([1, 0.7, 0.5]), rating([1, 1.3, 1.6]), monotone="decreasing", overrides=[floor])
    assert (np.diff(by("excess", result)) < 1e-9).all() and "monotone" not in failed(result)


FALLING = rating([1, 0.7, 0.5]), rating()


def fixes(*values):
    return [{"factor": "excess", "level": at + 1, "fix": value} for at, value in enumerate(values) if value]


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        (fixes(0.6, 0.8), "pure_premium at 1 (fix 0.6); pure_premium at 2 (fix 0.8)."),
        (fixes(None, 1.5), "pure_premium at 2 (fix 1.5); the base level, which is 1."),
    ],
)
def test_overrides_against_the_order_fail_the_gate_which_names_them(overrides, named):
    result = one(*FALLING, monotone="decreasing", overrides=overrides)
    assert f"meets all of: {named} Ease or remove one" in failed(result)["monotone"]


def test_a_neighbour_gives_way_and_the_record_says_to_what():
    result = one(*FALLING, monotone="decreasing", overrides=fixes(0.4))
    assert relativities("excess", result) == pytest.approx([1, 0.4, 0.4]) and not failed(result)
    record = result.workings[UNNAMED].overrides
    assert [(change.level, change.rule, change.agreed) for change in record] == [
        ("[1, 2)", "fix 0.4", 0.4),
        ("2+", "fix 0.4, at another level", 0.4),
    ]


def test_a_frequency_may_go_against_the_order_but_the_price_keeps_it():
    result = one(*FALLING, monotone="decreasing", overrides=[fixes(None, 0.9)[0] | {"model": "frequency"}])
    pooled = np.exp(np.average(np.log([0.7, 0.9]), weights=POLICIES[1:]))
    assert relativities("excess", result, "frequency") == pytest.approx([1, 0.7, 0.9])
    assert relativities("excess", result) == pytest.approx([1, pooled, pooled]) and not failed(result)


DEAR = rating(area=[1, 1, 1.6]), rating(area=[1, 0.8, 1.5])


def test_a_cap_on_frequency_binds_that_table_alone():
    result = one(*DEAR, overrides=[{"level": "C", "cap": 1.3, "model": "frequency"}])
    assert relativities("area", result) == pytest.approx([1, 0.8, 1.95])


def test_a_cap_with_no_model_is_what_is_charged():
    result = one(*DEAR, overrides=[{"cap": 1.3, "floor": 0.9}])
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


FIX, CAP, MOVE = {"level": "C", "fix": 2}, {"cap": 1.5}, {"max_move": 0.1}


@pytest.mark.parametrize(
    ("overrides", "charged", "is_flagged"),
    [
        ([FIX, CAP], 1.5, False),
        ([CAP, FIX], 2, False),
        ([FIX, FIX | {"fix": 1.2}], 1.2, False),
        ([MOVE, FIX], 2, False),
        ([MOVE, CAP], 1.5, True),
        ([CAP | MOVE], 1.5, True),
        ([FIX, MOVE], None, True),
        ([CAP | {"level": "C"}, MOVE], None, True),
    ],
)
def test_the_later_of_two_overrides_of_a_level_holds(overrides, charged, is_flagged):
    live = one(rating(area=[1, 2, 2.6]), rating())
    result = one(*DEAR, overrides=overrides, live=live.price)
    if charged:
        assert relativities("area", result)[2] == pytest.approx(charged, rel=1e-12)
    else:
        assert by("area", result)[2] / by("area", result).mean() == pytest.approx(0.9 * 2.6 / (5.6 / 3))
    assert ("area=C" in failed(result).get("price_past_override", "")) == is_flagged


def test_a_cap_on_most_of_the_book_is_phased_in_no_faster_than_the_rest_may_rise():
    live = one(rating(area=[1, 2, 2.6]), rating())
    result = one(rating(area=[1, 2, 2.6]), rating(), overrides=[CAP, MOVE], live=live.price)
    moved = by("area", result) / by("area", live)
    assert np.abs(moved - 1).max() == pytest.approx(0.1) and moved[[0, 2]] == pytest.approx([1.1, 0.9])


def test_a_move_that_the_balance_forces_is_flagged():
    live = one(rating(), rating()).price
    result = one(*DEAR, overrides=[{"max_move": 0}, FIX], live=live)
    assert relativities("area", result) == pytest.approx([1, 1, 2])
    assert "area=A (by 25.0%), area=B (by 25.0%)" in failed(result)["price_past_override"]


def test_a_two_way_table_that_carries_a_price_past_a_cap_is_flagged():
    cells = np.ones((4, 5))
    cells[0, 2] = 1.2
    paired = replace(DEAR[0], tables=(*DEAR[0].tables, FactorTable((EXCESS, AREA), cells)))
    assert "area=C (by 20.0%):" in failed(one(paired, DEAR[1], overrides=[CAP]))["price_past_override"]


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


def test_the_other_perils_make_up_for_one_that_is_fixed_and_the_sum_is_exact_at_every_level():
    own = {"level": "C", "fix": 2, "model": "glass_pure_premium"}
    result = finished(PERILS, overrides=[{"level": "B", "fix": 1.5}, {"level": "C", "fix": 1.5}, own])
    assert relativities("area", result) == pytest.approx([1, 1.5, 1.5], rel=1e-9)
    glass, theft = (relativities("area", result, f"{peril}_pure_premium") for peril in ("glass", "theft"))
    assert glass[2] == pytest.approx(2, rel=1e-9) and glass[1] == pytest.approx(theft[1])


def test_a_sum_moves_no_further_from_a_live_price_of_one_peril():
    live = one(rating(area=[1, 1.2, 1]), rating())
    result = finished(PERILS, overrides=[{"max_move": 0.05, "model": "pure_premium"}], live=live.price)
    before, after = (by("area", each) / by("area", each).mean() for each in (live, result))
    assert np.abs(after / before - 1).max() == pytest.approx(0.05)


@pytest.mark.parametrize(
    "overrides",
    [
        [{"level": "C", "fix": 0.1}],
        [{"level": "C", "fix": 40}],
        [FIX, FIX | {"model": "glass_pure_premium"}, FIX | {"model": "theft_pure_premium"}],
    ],
)
def test_a_sum_that_the_perils_cannot_reach_is_refused(overrides):
    with pytest.raises(ConfigError, match=r"of area cannot be met together: .*pure_premium at C \(fix"):
        finished(PERILS, overrides=overrides)


@pytest.mark.parametrize(
    ("columns", "model"),
    [({"claim_count": "n", "incurred": "x"}, "pure_premium"), ({"claim_count": "n"}, "frequency")],
)
def test_a_stored_config_spells_out_the_model_that_is_the_price(columns, model):
    override = {"factor": "area", "cap": 2, "reason": "Agreed", "author": "pricing"}
    document = {"columns": {"exposure": 1} | columns, "factors": {"area": {"type": "categorical"}}}
    assert f"model: {model}\n" in dump_config(load_config(document | {"tariff": {"overrides": [override]}}))


@pytest.mark.parametrize(("fix", "is_gate"), [(30, False), (3000, True)])
def test_a_surprising_relativity_is_flagged_and_an_absurd_one_fails_the_gate(fix, is_gate):
    checks = one(*DEAR, overrides=[{"level": "C", "fix": fix}]).workings[UNNAMED].checks
    found = [(check.check, check.model, check.is_gate) for check in checks if not check.passed]
    assert found == [("usable_relativities", "pure_premium", is_gate)]


def test_overrides_that_part_frequency_from_severity_fail_the_gate_on_loadings_unless_it_is_accepted():
    overrides = [
        {"level": "C", "fix": 10, "model": "frequency"},
        {"level": "C", "fix": 10, "model": "severity"},
    ]
    (check,) = (
        c for c in one(*DEAR, overrides=overrides).workings[UNNAMED].checks if c.is_gate and not c.passed
    )
    assert check.check == "loadings" and "off_balance" in check.message
    (accepted,) = loading_checks("pure_premium", {"off_balance": check.value}, {"off_balance": "Minute 4"})
    assert not accepted.passed and not accepted.is_gate and "Minute 4" in accepted.message
