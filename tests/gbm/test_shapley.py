"""The lookup tables against the definition of a Shapley value, and against CatBoost."""

from itertools import combinations
from math import factorial

import numpy as np
import polars as pl
import pytest
from catboost import CatBoost
from hypothesis import given, settings
from hypothesis import strategies as st

from ratesmith.gbm.booster import Encoding, RiskModel, as_json, make_pool, with_settled_leaves
from ratesmith.gbm.shap_values import Explainer, catboost_shap
from ratesmith.gbm.shapley import leaf_interactions

FACTORS = ["a", "kind", "b", "c"]


def random_rows(random, count):
    a = random.integers(0, 6, count)
    rows = pl.DataFrame(
        {
            "a": a * 1.0,
            "kind": random.choice(list("wxyz"), count),
            "b": a + random.integers(0, 3, count) / 2,
            "c": random.normal(size=count),
        }
    )
    return rows.with_columns(
        pl.when(pl.Series(random.random(count) > 0.1)).then(name) for name in ("kind", "c")
    )


def model_of(rows, random, **options):
    signal = rows.select(
        0.2 * pl.col("a") * (1 + (pl.col("kind") == "x").fill_null(True)) - pl.col("c").fill_null(2) / 3
    )
    pool = make_pool(
        Encoding(FACTORS).inputs(rows),
        label=random.poisson(np.exp(signal.to_series())),
        weight=random.uniform(0.1, 2, rows.height),
    )
    base = {
        "loss_function": "Poisson",
        "iterations": 6,
        "depth": 4,
        "learning_rate": 0.03,
        "one_hot_max_size": 255,
    }
    booster = CatBoost(base | {"verbose": 0, "allow_writing_files": False, "thread_count": 1} | options).fit(
        pool
    )
    booster.set_scale_and_bias(1 if "grow_policy" in options else 0.9, -2.0)
    return RiskModel(with_settled_leaves(booster), Encoding(FACTORS))


def awkward_rows(model, random):
    """Rows with nulls, an unseen category, and values exactly on the model's borders."""
    borders = model.booster.get_borders()
    rows = random_rows(random, 4).with_columns(kind=pl.Series(["x", None, "unseen", "w"]))
    on_borders = {FACTORS[i]: pl.Series(random.choice(found, 4)) for i, found in borders.items() if found}
    return pl.concat(
        [rows, rows.with_columns(**on_borders), rows.with_columns(c=None)], how="vertical_relaxed"
    )


def subsets(players):
    return [frozenset(chosen) for size in range(len(players) + 1) for chosen in combinations(players, size)]


def shapley(worth, *joining):
    """The Shapley value of one player, or the interaction index of two, from the definition."""
    others = [name for name in FACTORS if name not in joining]
    total = 0.0
    for coalition in subsets(others):
        weight = (
            factorial(len(coalition)) * factorial(len(others) - len(coalition)) / factorial(len(others) + 1)
        )
        total += weight * sum(
            (-1) ** (len(joining) - len(part)) * worth[coalition | part] for part in subsets(joining)
        )
    return total


def interventional_worths(model, rows, background, weight):
    mixed = rows.join(background, how="cross", suffix="_background", maintain_order="left_right")
    return {
        known: model.log_predict(
            mixed.select(pl.col(n if n in known else f"{n}_background").alias(n) for n in FACTORS)
        ).reshape(rows.height, -1)
        @ weight
        / weight.sum()
        for known in subsets(FACTORS)
    }


def path_worths(model, rows):
    """Walk each tree from its root, following known factors and averaging the rest by training weight."""
    leaves, exported = model.booster.calc_leaf_indexes(make_pool(model.inputs(rows))), as_json(model.booster)

    def walk(tree, leaf, known, level, node):
        if level < 0:
            return tree["leaf_values"][node]
        split = tree["splits"][level]
        name = "kind" if split["split_type"] == "OneHotFeature" else "abc"[split["float_feature_index"]]
        if name in known:
            return walk(tree, leaf, known, level - 1, 2 * node + (leaf >> level & 1))
        sizes = [
            sum(tree["leaf_weights"][child << level : child + 1 << level])
            for child in (2 * node, 2 * node + 1)
        ]
        return sum(
            size * walk(tree, leaf, known, level - 1, 2 * node + i) for i, size in enumerate(sizes)
        ) / (sum(sizes) or 1)

    def worth(row, known):
        trees = zip(exported["oblivious_trees"], row, strict=True)
        return sum(walk(tree, int(leaf), known, len(tree["splits"] or ()) - 1, 0) for tree, leaf in trees)

    return {known: np.array([worth(row, known) for row in leaves]) for known in subsets(FACTORS)}


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(1, 6), st.sampled_from(["Min", "Max"]), st.booleans())
def test_the_tables_give_brute_force_shapley_values(seed, depth, nan_mode, monotone):
    random = np.random.default_rng(seed)
    training = random_rows(random, 300)
    constraints = {"monotone_constraints": [1, 0, 0, -1], "model_shrink_rate": 0} if monotone else {}
    model = model_of(training, random, depth=depth, nan_mode=nan_mode, **constraints)
    rows, background, weight = awkward_rows(model, random), training.head(7), random.uniform(0.1, 1, 7)

    path = Explainer.of(model, training)
    worths = path_worths(model, rows)
    assert path.trees is not None
    assert path.values(rows) == pytest.approx(np.transpose([shapley(worths, n) for n in FACTORS]), abs=1e-9)
    assert np.c_[path.values(rows), [path.expected] * rows.height] == pytest.approx(
        catboost_shap(model, rows), abs=1e-9
    )

    weights = path.leaf_weights(background, weight)
    mixed, worths = (
        path.interventional(weights, background),
        interventional_worths(model, rows, background, weight),
    )
    assert mixed.values(rows) == pytest.approx(np.transpose([shapley(worths, n) for n in FACTORS]), abs=1e-9)
    assert mixed.expected == pytest.approx(worths[frozenset()][0], abs=1e-9)

    found, bins = leaf_interactions(path.trees, weights), path.trees.bins(model.inputs(rows))
    for i, j in combinations(range(4), 2):
        vectors = np.zeros((*path.trees.values.shape, 1))
        at, leaves = found.get((i, j), ([], 0))
        vectors[at, :, 0] = leaves
        shares = vectors.transpose(0, 2, 1)
        assert path.trees.add_up(bins, shares, np.zeros((len(shares), 1)), 1)[:, 0] == pytest.approx(
            shapley(worths, FACTORS[i], FACTORS[j]), abs=1e-9
        )


@pytest.mark.slow
def test_many_blocks_of_rows_and_trees_agree_with_catboost():
    random = np.random.default_rng(0)
    rows = random_rows(random, 70_001)
    model = model_of(rows.head(2000), random, iterations=75)
    assert np.abs(Explainer.of(model, rows).values(rows) - catboost_shap(model, rows)[:, :-1]).max() < 1e-9


def test_settled_leaves_keep_predictions_and_free_catboosts_shap_from_the_batch():
    random = np.random.default_rng(0)
    rows = random_rows(random, 400)
    pool = make_pool(Encoding(FACTORS).inputs(rows), label=random.poisson(np.exp(0.3 * rows["a"].to_numpy())))
    options = {
        "loss_function": "Poisson",
        "iterations": 30,
        "depth": 4,
        "monotone_constraints": [1, 0, 0, 0],
        "one_hot_max_size": 9,
    }
    raw = RiskModel(
        CatBoost(options | {"verbose": 0, "allow_writing_files": False}).fit(pool), Encoding(FACTORS)
    )
    settled = RiskModel(with_settled_leaves(raw.booster), Encoding(FACTORS))
    assert settled.log_predict(rows) == pytest.approx(raw.log_predict(rows), abs=1e-12)
    gaps = [np.abs(catboost_shap(m, rows)[:3] - catboost_shap(m, rows[:3])).max() for m in (raw, settled)]
    assert gaps[0] > 1e-5 and gaps[1] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"one_hot_max_size": 2, "iterations": 30},
        {"grow_policy": "Depthwise", "one_hot_max_size": 2},
        {"depth": 9},
    ],
)
def test_a_model_that_cannot_be_read_falls_back_to_catboost(options):
    random = np.random.default_rng(1)
    rows = random_rows(random, 1500)
    model = model_of(rows, random, **options)
    explainers = [Explainer.of(model, rows)]
    assert explainers[0].trees is None
    assert explainers[0].interaction_variances(rows.head(30), np.ones(30))["a", "kind"] > 0
    if "grow_policy" in options:  # CatBoost's values for these trees need not add up, which the gate catches
        assert np.array_equal(explainers[0].values(rows), catboost_shap(model, rows)[:, :-1])
        return
    if "iterations" in options:
        explainers.append(explainers[0].interventional(np.zeros(0), rows.head(5)))
    for explainer in explainers:
        total = explainer.values(rows[:50]).sum(axis=1) + explainer.expected
        assert total == pytest.approx(model.log_predict(rows[:50]), abs=1e-6)
