"""The curves of books whose truth is known, with no GBM: what the prior keeps, and where the bands end."""

import books
import numpy as np
import polars as pl
import pytest
from books import CATEGORY, NUMBER, simulate
from smoothness import DIRECTIONS, false_reversals, p_splines

import ratesmith


def frequency(book, **sections):
    return book.curves(**sections).rates(book.rows)["frequency"].to_numpy()


def reach(table):
    return max(table.values()) / min(table.values())


def many(random, count, each):
    numbers = {f"n{i}": random.integers(0, 30, count) for i in range(each)}
    columns = numbers | {f"c{i}": random.integers(0, 6, count) for i in range(each)}
    return columns, {name: NUMBER if name in numbers else CATEGORY for name in columns}


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "most"), [("smooth", 1.2), ("jumps", 0.8)])
def test_the_tariff_is_about_as_good_as_a_gam_on_a_smooth_truth_and_better_on_jumps(truth, most):
    book = books.curves(1, truth)
    fitted = book.curves()
    error = books.error(fitted.rates(book.rows)["frequency"].to_numpy(), book.frequency)
    assert error < most * books.error(p_splines(book.rows), book.frequency)
    assert not false_reversals(fitted, DIRECTIONS[truth]) and reach(fitted.table("noise")) < 1.04
    assert all(edge % 500 == 0 for edge in fitted.tariff.levels["miles"].edges)
    assert truth != "jumps" or 25 in fitted.tariff.levels["age"].edges


@pytest.mark.parametrize("seed", range(3))
def test_a_cost_in_proportion_to_the_sum_insured_is_a_straight_line_with_no_bend(seed):
    """The fit starts from the average cost, which is a hundred times that of the smallest risks."""
    random = np.random.default_rng(seed)
    insured = random.lognormal(13.5, 1.6, 20_000).round(-3).clip(10_000)
    book = simulate(random, {"insured": insured}, {"insured": NUMBER}, np.zeros(20_000), 0.02 * insured)
    assert "curve" not in book.curves().fit.curves["severity"].factors["insured"].prior.shapes


@pytest.mark.slow
def test_many_weak_effects_add_up_though_none_is_significant():
    errors = []
    for random in map(np.random.default_rng, range(4)):
        columns, factors = many(random, 8000, 6)
        logs = sum(0.008 * columns[f"n{i}"] + random.normal(0, 0.07, 6)[columns[f"c{i}"]] for i in range(6))
        book = simulate(random, columns, factors, logs)
        errors.append([books.error(rates, book.frequency) for rates in (frequency(book), np.ones(8000))])
    ours, constant = np.mean(errors, axis=0)
    assert ours < 0.8 * constant


def test_idle_factors_among_strong_ones_come_out_nearly_flat():
    random = np.random.default_rng(0)
    columns, factors = many(random, 30_000, 8)
    fitted = simulate(random, columns, factors, 0.02 * columns["n0"] + 0.1 * columns["c0"]).curves()
    idle = [reach(fitted.table(name)) for name in factors if name not in ("n0", "c0")]
    assert np.median(idle) < 1.02 and min(idle) == 1 and reach(fitted.table("n0")) > 1.6


def test_one_more_level_does_not_take_a_risky_one_back_to_the_average():
    model = np.arange(20_000) % 100
    claims = np.random.default_rng(1).poisson(np.where(model == 0, 0.25, 0.1))
    rows = pl.DataFrame({"model": [*model, 100], "claims": [*claims, 0]})
    config = {"columns": {"exposure": 1, "claim_count": "claims"}, "factors": {"model": CATEGORY}}
    tables = [books.curves_alone(part, config).table("model") for part in (rows.head(-1), rows)]
    hundred, one_more = (table["0"] / np.median(list(table.values())) for table in tables)
    assert hundred > 2 and one_more == pytest.approx(hundred, rel=0.02)


def test_a_factor_is_nearly_flat_in_the_model_that_it_does_not_move():
    random = np.random.default_rng(0)
    age, value = random.integers(18, 80, 30_000), random.lognormal(9, 0.6, 30_000)
    columns, factors = {"age": age, "value": value}, {"age": NUMBER, "value": NUMBER}
    fitted = simulate(random, columns, factors, -0.02 * age, 20 * value**0.5).curves()
    assert max(reach(fitted.table("value")), reach(fitted.table("age", "severity"))) < 1.12
    assert min(reach(fitted.table("age")), reach(fitted.table("value", "severity"))) > 3


@pytest.mark.slow
def test_a_small_level_that_is_fifty_times_dearer_is_priced_so_and_hides_no_other_effect():
    random = np.random.default_rng(0)
    lorry, age = random.random(40_000) < 0.01, random.integers(18, 80, 40_000)
    columns, factors = {"lorry": lorry, "age": age}, {"lorry": CATEGORY, "age": NUMBER}
    book = simulate(random, columns, factors, 2.0 * lorry, 2000 * 50.0**lorry * np.exp(-0.005 * age))
    assert book.curves().rates(book.rows)["severity"].to_numpy() == pytest.approx(book.severity, rel=0.12)


def test_given_bands_are_smoothed_and_wide_ones_leave_every_level_paying_its_cost():
    random = np.random.default_rng(0)
    age = random.integers(18, 80, 60_000)
    years = np.maximum(age - 17 - random.exponential(4, 60_000), 0).round()
    book = simulate(random, {"age": age, "years": years}, {}, -0.02 * age - 0.01 * years)
    narrow = book.curves(factors={"age": NUMBER | {"bands": list(range(19, 80))}})
    assert (np.diff(list(narrow.table("age").values())[:-1]) < 0).all()
    wide = {"age": NUMBER | {"bands": [50]}, "years": NUMBER | {"bands": [5, 15, 30, 45]}}
    charged = book.rows.with_columns(price=frequency(book, factors=wide), truth=book.frequency)
    for _, rows in charged.group_by(sum(pl.col("years") >= edge for edge in (5, 15, 30, 45))):
        assert rows["price"].sum() == pytest.approx(rows["truth"].sum(), rel=0.07)


def test_text_bands_in_order_are_smooth_and_may_be_monotone():
    random = np.random.default_rng(0)
    order = ["tiny", "small", "modest", "medium", "roomy", "large", "huge", "vast"]
    rank = random.choice([0, 1, 2, 3, 5, 6, 7], 30_000)
    book = simulate(
        random, {"size": np.array(order)[rank]}, {"size": CATEGORY | {"order": order}}, 0.12 * rank
    )
    found = book.curves().table("size")
    assert list(found)[:8] == order
    assert np.diff(np.log(list(found.values())[:4])) == pytest.approx([0.12] * 3, abs=0.04)
    assert found["medium"] < found["roomy"] < found["large"]  # which no policy has
    falling = book.curves(factors={"size": CATEGORY | {"order": order, "monotone": "decreasing"}})
    assert (np.diff(list(falling.table("size").values())[:8]) <= 0).all()
    with pytest.raises(ratesmith.ConfigError, match=r"order lacks 1 of the data's levels \(first: 'vast'\)"):
        book.curves(factors={"size": CATEGORY | {"order": order[:-1]}})


def insured(seed=0):
    """The cost of a claim is in proportion to a skewed sum insured."""
    random = np.random.default_rng(seed)
    size = random.lognormal(12, 1.3, 20_000).round(-3).clip(10_000)
    return simulate(random, {"size": size}, {"size": NUMBER}, 0 * size, 0.01 * size)


def test_bands_go_on_for_as_long_as_the_curve_moves():
    book = insured()
    paid = book.curves().rates(book.rows)["pure_premium"].to_numpy() / (book.frequency * book.severity)
    paid /= np.median(paid)  # the level follows the few largest claims
    largest = np.argsort(book.severity)[-200:]
    assert np.mean(np.abs(paid - 1) < 0.2) > 0.99 and np.abs(paid[largest] - 1).max() < 0.4


@pytest.mark.parametrize("slope", [-0.04, 0.04])
def test_a_few_policies_far_past_the_rest_get_a_load_but_no_discount(slope):
    random = np.random.default_rng(0)
    age = np.r_[random.integers(0, 25, 20_000), np.arange(30, 70, 4)]
    book = simulate(random, {"age": age}, {"age": NUMBER}, slope * np.minimum(age - 12, 25))
    rates = frequency(book)
    oldest, last_of_the_rest = rates[-1], rates[age == 24][0]
    assert (
        oldest > 1.5 * last_of_the_rest if slope > 0 else oldest == pytest.approx(last_of_the_rest, rel=0.1)
    )


def test_limits_on_the_bands_are_kept_where_they_are_given():
    book = insured()
    axis = book.curves(tariff={"min_exposure_share": 0.05, "max_bands": 12}).tariff.levels["size"]
    assert 9 <= axis.missing <= 12 and np.bincount(axis.locate(book.rows["size"])).min() >= 1000


def test_the_currency_changes_no_relativity():
    book = books.vehicle_models(2, 2000)
    pounds, pence = (
        books.curves_alone(book.rows.with_columns(pl.col("incurred") * unit), book.config)
        for unit in (1, 100)
    )
    assert pence.table("model", "severity") == pytest.approx(pounds.table("model", "severity"), rel=1e-6)
