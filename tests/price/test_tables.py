"""Bands, two-way tables, monotone constraints, overrides and the stored form, each on its own."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.isotonic import IsotonicRegression

from ratesmith import ConfigError, DataError, load_config
from ratesmith.data.book.levels import Bands, Categories
from ratesmith.data.book.targets import Peril
from ratesmith.model_id import UNNAMED
from ratesmith.price.assemble import centred
from ratesmith.price.finish import Extracted, Totals, finish
from ratesmith.price.frame import price_from_frame, read_tariff_csv, tariff_to_frame
from ratesmith.price.monotone import made_monotone, worst_reversal
from ratesmith.price.overrides import check_overrides
from ratesmith.price.phasing import Phasing
from ratesmith.price.price import Price
from ratesmith.price.rules import PriceRules, Rules
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.price.two_way import coarse_axes, listed_cells

AGE, POWER = Bands("age", (20, 30, 40, 50), base=2), Bands("power", (1, 2, 3))
AREA = Categories.of("area", ["01", "1", "NA"]).with_base(1)
TERMS = [
    (AGE,),
    (POWER,),
    (AREA,),
    (Bands("age", (30, 50)), AREA),
    (Bands("age", (20, 30)), Bands("power", (2, 3))),
]
GRID = pl.DataFrame(
    list(product([10.0, 20, 30, 40, 50, None], [0.0, 1, 2, 3, None], ["01", "1", "NA", None, "new"])),
    schema=["age", "power", "area"],
    orient="row",
)


def random_logs(seed):
    random = np.random.default_rng(seed)
    return [random.normal(0, 0.3, [len(axis) for axis in term]) for term in TERMS]


def rating_of(logs):
    return Rating(0.1, tuple(FactorTable(term, np.exp(log)) for term, log in zip(TERMS, logs, strict=True)))


def test_the_stored_table_rates_the_same_in_any_row_order_and_through_csv(tmp_path):
    tariff = Tariff({"frequency": rating_of(random_logs(0))})
    tariff_to_frame(tariff).sample(fraction=1, shuffle=True, seed=0).write_csv(tmp_path / "tariff.csv")
    again = read_tariff_csv(tmp_path / "tariff.csv")
    assert again.rate(GRID).equals(tariff.rate(GRID)) and again.levels == tariff.levels


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t.remove(factor="area", level="(other)"), r"has no row for \(other\)"),
        (lambda t: t.remove(factor="age", level="[30, 40)"), r"has no row for \[30, 40\)"),
        (lambda t: t.remove(factor="(base)"), "needs exactly one"),
        (lambda t: pl.concat([t, t[1].with_columns(relativity=9.0)]), "two relativities"),
        (lambda t: t.with_columns(pl.col("relativity") - 1), "must be a number above 0"),
    ],
)
def test_a_damaged_table_is_refused(damage, message):
    with pytest.raises(DataError, match=message):
        price_from_frame(damage(tariff_to_frame(Tariff({"frequency": rating_of(random_logs(0))}))))


def test_centring_changes_no_price_and_leaves_each_row_and_column_averaging_one():
    rows = (
        GRID.drop_nulls()
        .filter(pl.col("area") != "new")
        .with_columns(_exposure=pl.col("age") + 9 * pl.col("power") ** 2)
    )
    before = random_logs(1)
    after = centred(TERMS, before, rows)
    assert rating_of(after).rate(rows) == pytest.approx(rating_of(before).rate(rows))
    for table in rating_of(after).two_way:
        weighted = rows["_exposure"].to_numpy() * np.log(table.look_up(rows))
        for axis in table.axes:
            assert np.bincount(axis.locate(rows[axis.factor]), weighted) == pytest.approx(0, abs=1e-8)


def test_two_way_bands_keep_only_the_edges_that_matter_and_fit_the_limit():
    weight = np.pad(np.full((5, 4), 100.0), (0, 1))
    total = weight * np.outer(np.arange(6) < 2, np.arange(5) >= 3)
    assert [axis.edges for axis in coarse_axes((AGE, POWER), weight, total, 400, 0.1)] == [(30,), (3,)]
    noisy = weight * np.random.default_rng(0).normal(size=weight.shape)
    small = coarse_axes((AGE, POWER), weight, noisy, 9, 0.1)
    assert 4 <= listed_cells(small, np.zeros((6, 5))) <= 9
    assert coarse_axes((AREA, POWER), weight[1:], noisy[1:], 5, 0.1) is None


def reversal_by_rating_every_policy(rating, factor, direction):
    rated = GRID.with_columns(log=np.log(rating.rate(GRID))).drop_nulls(factor).sort(factor)
    return rated.select((-direction * pl.col("log").diff().over(set(GRID.columns) - {factor})).max()).item()


@given(st.integers(0, 10_000), st.sampled_from([1, -1]))
@settings(max_examples=25)
def test_every_policys_price_is_made_monotone_and_the_proof_is_exact(seed, direction):
    logs, directions = random_logs(seed), {"age": direction, "power": 1}
    logs[3][:, -1] = 0
    fitted = made_monotone(TERMS, logs, [np.exp(3 * log) for log in random_logs(seed + 1)], directions)
    assert not fitted[3][:, -1].any() and np.array_equal(fitted[2], logs[2])
    for factor, way in directions.items():
        assert reversal_by_rating_every_policy(rating_of(fitted), factor, way) <= 1e-12
        before = rating_of(logs)
        assert worst_reversal(before, factor, way) == pytest.approx(
            reversal_by_rating_every_policy(before, factor, way)
        )


def test_with_one_table_it_is_isotonic_regression_and_leaves_missing_alone():
    log, weight = np.array([0.3, 0.1, 0.5, 0.2, 0.4, -1]), np.array([1.0, 5, 2, 2, 1, 1])
    (fitted,) = made_monotone([(AGE,)], [log], [weight], {"age": 1})
    assert fitted == pytest.approx(
        [*IsotonicRegression().fit_transform(range(5), log[:5], sample_weight=weight[:5]), -1], abs=1e-5
    )


def overriding(**settings):
    override = {"factor": "age", "reason": "Agreed", "author": "pricing", **settings}
    columns, factors = {"exposure": "years", "claim_count": "claims"}, {"age": {"type": "numeric"}}
    return load_config({"columns": columns, "factors": factors, "tariff": {"overrides": [override]}})


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"level": "25", "fix": 1.1}, [2, 1.1, 1, 0.8, 0.5]),
        ({"level": "<20", "cap": 1.8}, [1.8, 1.5, 1, 0.8, 0.5]),
        ({"floor": 0.7, "cap": 1.6}, [1.6, 1.5, 1, 0.8, 0.7]),
        ({"max_move": 0.1}, [1.65, 1.5, 1, 0.9, 0.9]),
    ],
)
def test_an_override_changes_its_levels_rebalances_and_is_costed(settings, expected):
    extracted = Rating(0.1, (FactorTable((AGE,), np.array([2, 1.5, 1, 0.8, 0.5, 1])),))
    live = Rating(0.2, (FactorTable((Bands("age", (30,)),), np.array([1, 1 / 1.5, 1 / 1.5])),))
    totals = Totals(
        Peril.modelled_by(["frequency"]), GRID.with_columns(_exposure=1.0, _claims=extracted.rate(GRID))
    )
    rules = PriceRules.of(overriding(**settings), Phasing(live=Price.of(Tariff({"frequency": live}))))
    result = finish({UNNAMED: Extracted({"frequency": extracted}, {}, (), {})}, rules, {UNNAMED: totals})
    agreed, record = result.price.ratings["frequency"], result.workings[UNNAMED].overrides
    data = totals.experience["frequency"]
    assert agreed.main["age"].relativities == pytest.approx([*expected, 1])
    assert agreed.rate(GRID).sum() == pytest.approx(data.actual.sum())
    assert all(change.extracted != change.agreed for change in record)
    assert sum(change.deviance_cost for change in record) == pytest.approx(data.deviance(agreed.rate(GRID)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": "35", "fix": 2}, "the base level"),
        ({"cap": 0.9}, "the base level"),
        ({"level": "young", "cap": 2}, "no training row has"),
    ],
)
def test_an_override_that_cannot_take_effect_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        check_overrides(Rules.of(overriding(**settings), UNNAMED, Phasing()), {"age": AGE}, {}, ["frequency"])
