"""Fit CatBoost to one model's experience.

The label is the row's rate relative to the book's, and the weight is the claims that the book's rate
expects of it. That is the likelihood of counts with log exposure as an offset. Unlike an offset it also lets
identical rows merge exactly, weighs leaves by exposure for SHAP, and puts `l2_leaf_reg` in units of claims.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from catboost import CatBoost, Pool, sum_models

from ratesmith.config import Config
from ratesmith.data.book.experience import GAMMA, POISSON, TWEEDIE, Experience, Family, thinned
from ratesmith.data.book.rows import quoted
from ratesmith.errors import DataError
from ratesmith.gbm.booster import Encoding, RiskModel, make_pool, with_settled_leaves
from ratesmith.glm.cells import identical_rows
from ratesmith.model_id import Measure

# CatBoost has no Gamma loss and refuses a Tweedie power of exactly 2.
LOSSES = {
    POISSON: "Poisson",
    GAMMA: "Tweedie:variance_power=1.9999",
    TWEEDIE: f"Tweedie:variance_power={TWEEDIE.power}",
}
PATIENCE = 50  # trees without improvement before a trial stops

# Starting settings, chosen on synthetic books and on splits of freMTPL2's learn rows.
LARGE_BOOK_CLAIMS = 10_000
SMALL_BOOK_DEPTH, LARGE_BOOK_DEPTHS = 2, {Measure.FREQUENCY: 4, Measure.SEVERITY: 3, Measure.PURE_PREMIUM: 3}
SMALL_BOOK_RATE, LARGE_BOOK_RATE = 0.15, 0.25
L2_PER_CLAIM, L2_RANGE = 0.015, (10, 500)


@dataclass(frozen=True)
class Parameters:
    depth: int
    learning_rate: float
    l2_leaf_reg: float
    trees: int


def default_parameters(data: Experience, config: Config) -> Parameters:
    """Settings that suit the number of claims, unless the config fixes them. `trees` is the upper limit."""
    claims, given = float(data.claims.sum()), config.training
    large = claims >= LARGE_BOOK_CLAIMS
    l2 = float(np.clip(L2_PER_CLAIM * claims, *L2_RANGE))
    return Parameters(
        depth=given.depth or (LARGE_BOOK_DEPTHS[data.measure] if large else SMALL_BOOK_DEPTH),
        learning_rate=given.learning_rate or (LARGE_BOOK_RATE if large else SMALL_BOOK_RATE),
        l2_leaf_reg=l2 if given.l2_leaf_reg is None else given.l2_leaf_reg,
        trees=given.max_trees,
    )


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Distinct combinations of the factors, with their label and weight."""

    inputs: pl.DataFrame
    label: np.ndarray
    weight: np.ndarray
    family: Family

    @classmethod
    def of(cls, data: Experience, encoding: Encoding) -> TrainingSet:
        inputs = encoding.inputs(data.rows)
        leads, merged = identical_rows(inputs)
        actual, weight = np.bincount(merged, data.actual), np.bincount(merged, data.weight)
        in_claims = weight * data.claims.sum() / weight.sum()
        return cls(inputs[leads], actual / weight / data.rate, in_claims, data.family)

    @property
    def learnable(self) -> bool:
        return len(self.label) > 1

    def pool(self) -> Pool:
        return make_pool(self.inputs, label=self.label, weight=self.weight)


def boost(
    train: TrainingSet,
    pool: Pool,
    parameters: Parameters,
    config: Config,
    *,
    stop_on: Pool | None = None,
    member: int = 0,
) -> CatBoost:
    """Fit CatBoost to `pool`, stopping early on `stop_on` if given. It predicts a log relative rate."""
    settings = {
        "loss_function": LOSSES[train.family],
        "iterations": parameters.trees,
        "depth": parameters.depth,
        "learning_rate": parameters.learning_rate,
        "l2_leaf_reg": parameters.l2_leaf_reg / train.weight.mean(),  # CatBoost multiplies by the mean weight
        "score_function": "L2",
        "random_strength": 0,
        "bootstrap_type": "No",
        "boosting_type": "Plain",
        "leaf_estimation_method": "Newton",
        "leaf_estimation_iterations": 1,
        "one_hot_max_size": 255,
        "max_ctr_complexity": 1,
        "model_shrink_rate": 0,  # monotone constraints would otherwise switch shrinkage on
        "allow_const_label": True,
        "random_seed": config.seed + member,
        "allow_writing_files": False,
        "logging_level": "Silent",
    }
    if any(directions := [config.model_directions.get(name, 0) for name in config.factors]):
        settings["monotone_constraints"] = directions + [0] * (train.inputs.width - len(directions))
    if stop_on is None:
        settings["metric_period"] = parameters.trees
    else:
        settings |= {"early_stopping_rounds": PATIENCE, "use_best_model": False}
    return CatBoost(settings).fit(pool, eval_set=stop_on)


def balanced_model(booster: CatBoost, data: Experience, encoding: Encoding) -> RiskModel:
    """The booster as a RiskModel, with the intercept that makes it reproduce the total of `data`."""
    model = RiskModel(booster, encoding)
    scale, bias = booster.get_scale_and_bias()
    shortfall = data.actual.sum() / (data.weight * model.predict(data.rows)).sum()
    booster.set_scale_and_bias(scale, bias + float(np.log(shortfall)))
    return model


def fit_risk_model(data: Experience, parameters: Parameters, config: Config, encoding: Encoding) -> RiskModel:
    """One model of all of `data`, or the average of `training.average` that differ in rows and depth."""
    count = config.training.average
    members, own_values = [], [quoted(n) for n in config.factors if quoted(n) in data.rows.columns]
    for member in range(count):
        rows = thinned(data, config.seed, f"member {member}") if count > 1 else data
        train = TrainingSet.of(rows, encoding)
        if not train.learnable and any(rows.rows[name].n_unique() > 1 for name in own_values):
            raise DataError(
                "Each level of the factors belongs to one policy, so other policies say nothing of it. If "
                "columns.policy_id names a class of risks, remove it: each row is then a policy of its own."
            )
        if not train.learnable:
            raise DataError(
                f"Every {data.model} training row has the same factor values, so there is nothing to learn. "
                "Name factors that vary"
                + (", or remove columns.incurred." if data.measure is Measure.SEVERITY else ".")
            )
        step = 0 if config.training.depth else (0, 1, -1)[member % 3]
        varied = replace(parameters, depth=max(parameters.depth + step, 1))
        members.append(boost(train, train.pool(), varied, config, member=member))
    booster = members[0]
    if count > 1:
        booster = sum_models(members, [1 / count] * count)
        booster.get_metadata()["params"] = members[0].get_metadata()["params"]
    return balanced_model(with_settled_leaves(booster), data, encoding)
