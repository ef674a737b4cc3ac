"""Tables of books whose truth is known: smooth where it is, flat where it is, and fixed where it is told."""

import books
import numpy as np
import polars as pl
import pytest
from books import CATEGORY, NUMBER, simulate
from smoothness import DIRECTIONS, false_reversals, p_splines, rates

import ratesmith

pytestmark = pytest.mark.slow


def table(study, factor, model="frequency"):
    rows = study.tables["tariff"].filter(pl.col("factor_2").is_null(), model=model, factor=factor)
    return dict(rows.select("level", "relativity").rows())


@pytest.mark.parametrize(("truth", "most"), [("smooth", 1.2), ("jumps", 0.8)])
def test_the_tariff_is_about_as_good_as_a_gam_on_a_smooth_truth_and_better_on_jumps(truth, most):
    book = books.curves(1, truth)
    study = book.fit()
    assert books.error(rates(study, book), book.frequency) < most * books.error(
        p_splines(book.rows), book.frequency
    )
    assert not false_reversals(study, DIRECTIONS[truth]) and set(table(study, "noise").values()) == {1}
    assert all(edge % 500 == 0 for edge in study.tariff.levels["miles"].edges)
    gains = {row["feature"]: row for row in study.tables["factor_gains"].to_dicts()}
    assert (gains["noise"]["shape"], gains["noise"]["gain"]) == ("flat", 0) and gains["area"]["lower_ci"] > 0
    if truth == "jumps":
        assert 25 in study.tariff.levels["age"].edges and "jumps" in gains["age"]["shape"]


def test_a_factor_is_flat_in_the_model_that_it_does_not_move():
    random = np.random.default_rng(0)
    age, value = random.integers(18, 80, 30_000), random.lognormal(9, 0.6, 30_000)
    columns, factors = {"age": age, "value": value}, {"age": NUMBER, "value": NUMBER}
    study = simulate(random, columns, factors, -0.02 * age, 20 * value**0.5).fit()
    assert set(table(study, "value").values()) == set(table(study, "age", "severity").values()) == {1}
    assert (
        max(table(study, "value", "severity").values())
        > 1.5
        < max(table(study, "age").values()) / min(table(study, "age").values())
    )


def test_a_small_level_that_is_fifty_times_dearer_is_priced_so_and_hides_no_other_effect():
    random = np.random.default_rng(0)
    lorry, age = random.random(40_000) < 0.01, random.integers(18, 80, 40_000)
    columns, factors = {"lorry": lorry, "age": age}, {"lorry": CATEGORY, "age": NUMBER}
    book = simulate(random, columns, factors, 2.0 * lorry, 2000 * 50.0**lorry * np.exp(-0.005 * age))
    severity = ratesmith.score(book.fit(), book.rows)["severity"].to_numpy()
    assert severity == pytest.approx(book.severity, rel=0.12)


def test_given_bands_are_smoothed_and_wide_ones_leave_every_level_paying_its_cost():
    random = np.random.default_rng(0)
    age = random.integers(18, 80, 60_000)
    years = np.maximum(age - 17 - random.exponential(4, 60_000), 0).round()
    book = simulate(random, {"age": age, "years": years}, {}, -0.02 * age - 0.01 * years)
    narrow = book.fit(factors={"age": NUMBER | {"bands": list(range(19, 80))}})
    assert (np.diff(list(table(narrow, "age").values())[:-1]) < 0).all()
    wide = book.fit(factors={"age": NUMBER | {"bands": [50]}, "years": NUMBER | {"bands": [5, 15, 30, 45]}})
    charged = book.rows.with_columns(price=rates(wide, book), truth=book.frequency)
    for _, rows in charged.group_by(pl.col("years").cut([5, 15, 30, 45], left_closed=True)):
        assert rows["price"].sum() == pytest.approx(rows["truth"].sum(), rel=0.07)


def test_text_bands_in_order_are_smooth_and_may_be_monotone():
    random = np.random.default_rng(0)
    order = ["tiny", "small", "modest", "medium", "roomy", "large", "huge", "vast"]
    rank = random.choice([0, 1, 2, 3, 5, 6, 7], 30_000)
    book = simulate(
        random, {"size": np.array(order)[rank]}, {"size": CATEGORY | {"order": order}}, 0.12 * rank
    )
    found = table(book.fit(), "size")
    assert list(found)[:8] == order and np.diff(np.log(list(found.values())[:4])) == pytest.approx(
        [0.12] * 3, abs=0.04
    )
    assert found["medium"] < found["roomy"] < found["large"]  # which no policy has
    falling = book.fit(factors={"size": CATEGORY | {"order": order, "monotone": "decreasing"}})
    assert (np.diff(list(table(falling, "size").values())[:8]) <= 0).all()
    with pytest.raises(ratesmith.ConfigError, match=r"order lacks 1 of the data's levels \(first: 'vast'\)"):
        book.fit(factors={"size": CATEGORY | {"order": order[:-1]}})


@pytest.mark.parametrize("method", ["refit", "shap"])
@pytest.mark.parametrize("kind", [CATEGORY, NUMBER], ids=["categorical", "numeric"])
def test_a_fixed_scale_is_the_whole_effect_and_the_other_factors_are_refitted_round_it(kind, method):
    """The scale gives far more discount than the claims earn, and the old have most of it."""
    random = np.random.default_rng(0)
    old = random.random(60_000) < 0.5
    ncd, scale = random.binomial(2, np.where(old, 0.8, 0.2)), {0: 1, 1: 0.7, 2: 0.4}
    factors = {"old": CATEGORY, "ncd": kind | {"fixed": scale}}
    book = simulate(
        random, {"old": old, "ncd": ncd}, factors, -0.1 * ncd - 0.2 * old, 2000 * 0.9**ncd, rate=0.2
    )
    study = book.fit(tariff={"method": method})
    assert list(table(study, "ncd", "pure_premium").values())[:3] == pytest.approx(list(scale.values()))
    price, cost = ratesmith.score(study, book.rows)["pure_premium"].to_numpy(), book.frequency * book.severity
    assert price[old].sum() / price.sum() == pytest.approx(cost[old].sum() / cost.sum(), rel=0.05)
    shown = study.tables["fixed"]
    assert shown["fixed"].to_list() == pytest.approx(list(scale.values()))
    assert shown["indicated"].to_list() == pytest.approx((0.9 * np.exp(-0.1)) ** np.arange(3), rel=0.1)
    assert study.tables["adequacy"].filter("is_flagged")["feature"].unique().to_list() == ["ncd"]


def test_a_fixed_scale_must_cover_every_level_that_the_data_has():
    book = books.curves(0, "smooth", 3000)
    with pytest.raises(ratesmith.ConfigError, match="has no relativity for 2, 3, 4, 5"):
        book.fit(factors={"area": CATEGORY | {"fixed": {0: 1, 1: 1.1}}, "age": NUMBER})


def test_a_run_with_no_room_for_two_way_tables_says_when_one_would_help():
    random = np.random.default_rng(0)
    young, sporty = random.random((2, 40_000)) < 0.3
    factors = {"young": CATEGORY, "sporty": CATEGORY}
    book = simulate(random, {"young": young, "sporty": sporty}, factors, 0.2 * young + 0.8 * young * sporty)
    without, allowed = (book.fit(tariff={"max_interactions": room}) for room in (0, 1))
    said, quiet = (
        s.tables["validation_log"].filter(check="two_way_tables").row(0, named=True)
        for s in (without, allowed)
    )
    assert not said["passed"] and "young x sporty" in said["message"] and quiet["passed"]
    assert (
        books.error(rates(allowed, book), book.frequency)
        < 0.04
        < books.error(rates(without, book), book.frequency)
    )
