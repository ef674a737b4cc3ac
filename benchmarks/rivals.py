"""Other tools, each fitted to the same rows. A rival returns its test rates and the size of its tables."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass

import numpy as np
import polars as pl

QUANTILE_BANDS = 20


@dataclass(frozen=True)
class Task:
    """Rates to learn, with their weights, and rows to predict. Categorical factors are text."""

    factors: pl.DataFrame
    actual: np.ndarray
    weight: np.ndarray
    test: pl.DataFrame
    family: str  # poisson or gamma

    @property
    def categorical(self) -> list[str]:
        return [name for name, dtype in self.factors.schema.items() if dtype == pl.String]

    def banded(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The learn and test factors with each number replaced by its quantile band."""
        shares = np.arange(1, QUANTILE_BANDS) / QUANTILE_BANDS
        numeric = self.factors.drop(self.categorical)
        edges = {column.name: np.unique(np.quantile(column, shares)) for column in numeric}
        learn, test = (
            rows.with_columns(pl.Series(n, np.searchsorted(e, rows[n])) for n, e in edges.items())
            for rows in (self.factors, self.test)
        )
        return learn, test


@dataclass(frozen=True)
class Fitted:
    rates: np.ndarray
    cells: int | None
    pairs: int | None = 0


class Teacher:
    """CatBoost with early stopping, for the tools that start from a GBM."""

    def __init__(self, task: Task, factors: pl.DataFrame) -> None:
        from catboost import CatBoostRegressor, Pool

        self.mean = task.actual.sum() / task.weight.sum()
        fitting = np.random.default_rng(0).random(factors.height) < 0.85
        frame, label = factors.to_pandas(), task.actual / task.weight / self.mean
        train, stop = (
            Pool(frame[k], label[k], task.categorical, weight=task.weight[k]) for k in (fitting, ~fitting)
        )
        self.model = CatBoostRegressor(
            loss_function="Poisson" if task.family == "poisson" else "Tweedie:variance_power=1.9999",
            **{"iterations": 500, "depth": 4, "learning_rate": 0.15, "l2_leaf_reg": 30, "random_strength": 0},
            **{"score_function": "L2", "one_hot_max_size": 255, "leaf_estimation_iterations": 1},
            **{"early_stopping_rounds": 50, "verbose": 0, "allow_writing_files": False},
        ).fit(train, eval_set=stop)

    def predict(self, rows: pl.DataFrame) -> np.ndarray:
        return self.mean * self.model.predict(rows.to_pandas(), prediction_type="Exponent")


def _levels(rows: pl.DataFrame) -> int:
    return sum(column.n_unique() for column in rows)


def constant(task: Task) -> Fitted:
    return Fitted(np.full(task.test.height, task.actual.sum() / task.weight.sum()), 1)


def glm(task: Task) -> Fitted:
    """glum, on quantile bands, with just enough ridge to keep a claim-free level finite."""
    from glum import GeneralizedLinearRegressor

    learn, test = task.banded()
    both = pl.concat([learn, test]).cast(pl.String).to_pandas().astype("category")
    model = GeneralizedLinearRegressor(
        family=task.family, link="log", alpha=0.5 / task.weight.sum(), l1_ratio=0
    )
    model.fit(both[: learn.height], task.actual / task.weight, sample_weight=task.weight)
    return Fitted(model.predict(both[learn.height :]), _levels(learn))


def catboost(task: Task) -> Fitted:
    return Fitted(Teacher(task, task.factors).predict(task.test), None, None)


def shap_relativities(task: Task) -> Fitted:
    """It reports by distinct value, so its model is given the quantile bands."""
    from shap_relativities import SHAPRelativities

    learn, test = task.banded()
    extractor = SHAPRelativities(
        Teacher(task, learn).model, learn, pl.Series(task.weight), learn.columns, verbose=False
    )
    table = extractor.fit().extract_relativities(normalise_to="mean")

    def rate(rows: pl.DataFrame) -> np.ndarray:
        lookups = {
            n: dict(table.filter(feature=n).select("level", "relativity").rows()) for n in rows.columns
        }
        parts = rows.select(
            pl.col(n).cast(pl.String).replace_strict(by, default=1.0) for n, by in lookups.items()
        )
        return parts.to_numpy().prod(axis=1)

    return Fitted(rate(test) * task.actual.sum() / (task.weight @ rate(learn)), table.height)


def insurance_distill(task: Task) -> Fitted:
    """It has no predict for new rows, so the test rows go through its own binning and design."""
    from insurance_distill import OptimalBinner, SurrogateGLM

    surrogate = SurrogateGLM(
        Teacher(task, task.factors), task.factors, task.actual, task.weight, task.family, alpha=1e-10
    )
    surrogate.fit(categorical_features=task.categorical, max_bins=QUANTILE_BANDS)
    binned = OptimalBinner().transform(task.test, surrogate._bin_specs)
    logs = np.full(task.test.height, surrogate._intercept)
    for name, effect in zip(surrogate._design_col_names, surrogate._glm.coef_, strict=True):
        column, level = name.split("=", 1)
        logs += effect * (binned[column].cast(pl.String) == level).to_numpy()
    return Fitted(np.exp(logs), len(surrogate._design_col_names) + task.factors.width)


def ebm(task: Task) -> Fitted:
    from interpret.glassbox import ExplainableBoostingRegressor

    model = ExplainableBoostingRegressor(objective=f"{task.family}_deviance", interactions=5, outer_bags=2)
    model.fit(
        task.factors.to_pandas().astype(dict.fromkeys(task.categorical, object)),
        task.actual / task.weight,
        task.weight,
    )
    cells = sum(int(np.prod([size - 2 for size in scores.shape])) for scores in model.term_scores_)
    rates = model.predict(task.test.to_pandas().astype(dict.fromkeys(task.categorical, object)))
    return Fitted(rates, cells, sum(len(term) > 1 for term in model.term_features_))


def t_boost(task: Task) -> Fitted:
    """Its defaults."""
    from t_boost import TBoostRegressor

    warnings.simplefilter("ignore")
    model = TBoostRegressor(objective=task.family)
    if task.family == "poisson":
        model.fit(task.factors, task.actual, exposure=task.weight)
    else:
        model.fit(task.factors, task.actual / task.weight, sample_weight=task.weight)
    tables = json.loads(model.tables(task.factors.head(1000)))["tables"]
    return Fitted(
        model.predict(task.test),
        sum(len(t["values"]) for t in tables),
        sum(len(t["shape"]) > 1 for t in tables),
    )


RIVALS = {
    "constant": constant,
    "GLM (glum)": glm,
    "CatBoost, not a table": catboost,
    "shap-relativities": shap_relativities,
    "insurance-distill": insurance_distill,
    "EBM": ebm,
    "t-boost": t_boost,
}
