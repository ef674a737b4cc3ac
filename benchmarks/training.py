"""A whole `ratesmith fit` against plain CatBoost and Optuna, on freMTPL2: python benchmarks/training.py"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from harness import CATEGORICAL, NUMERIC, fremtpl2, fremtpl2_config, measure, show, show_machine

import ratesmith

TRIALS = 20


def deviance(rows: pl.DataFrame, rates: np.ndarray) -> float:
    from sklearn.metrics import mean_poisson_deviance

    return 100 * mean_poisson_deviance(rows["ClaimNb"], rates * rows["Exposure"].to_numpy())


def plain_catboost(rows: pl.DataFrame, **settings: Any) -> tuple[Any, Any]:
    """CatBoost's defaults, 500 trees, log exposure as baseline. Returns a predictor and the SHAP call."""
    from catboost import CatBoostRegressor, Pool

    mean, factors = rows["ClaimNb"].sum() / rows["Exposure"].sum(), CATEGORICAL + NUMERIC
    offset = np.log(mean * rows["Exposure"].to_numpy())
    pool = Pool(rows.select(factors).to_pandas(), rows["ClaimNb"].to_numpy(), CATEGORICAL, baseline=offset)
    model = CatBoostRegressor(
        iterations=500, loss_function="Poisson", verbose=0, allow_writing_files=False, **settings
    )
    model.fit(pool)
    return (
        lambda new: mean * model.predict(new.select(factors).to_pandas()),
        lambda: model.get_feature_importance(pool, type="ShapValues"),
    )


def one_default_fit(learn: pl.DataFrame, test: pl.DataFrame) -> tuple[float, float]:
    start = time.perf_counter()
    predict, shap = plain_catboost(learn, depth=6)
    fitting = time.perf_counter() - start
    shap()
    return deviance(test, predict(test)), fitting


def plain_optuna(learn: pl.DataFrame, test: pl.DataFrame, trials: int) -> float:
    """Trials on a fifth of the learn rows held out. Returns the best trial's test deviance."""
    import optuna

    held_out, predictors = np.random.default_rng(0).random(learn.height) < 0.2, []

    def objective(trial: optuna.Trial) -> float:
        settings = {
            "depth": trial.suggest_int("depth", 4, 7),
            "learning_rate": trial.suggest_float("learning_rate", 0.02, 0.15, log=True),
            "l2_leaf_reg": trial.suggest_float("l2_leaf_reg", 1, 30, log=True),
        }
        predictors.append(plain_catboost(learn.filter(~held_out), **settings)[0])
        return deviance(learn.filter(held_out), predictors[-1](learn.filter(held_out)))

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, n_trials=trials)
    return deviance(test, predictors[study.best_trial.number](test))


def whole_fit(data: Path, test: pl.DataFrame, trials: int) -> float:
    """All that the command does, file to folder. Returns the final GBM's test deviance."""
    study = ratesmith.fit(
        data, fremtpl2_config(tuning={"trials": trials}), out=data.with_name(f"fit-{trials}")
    )
    return deviance(test, study.models.risk["frequency"].predict(test))


def benchmark_glm(rows: pl.DataFrame) -> int:
    return ratesmith.fit_glm(rows, fremtpl2_config()).parameters


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--timed-trials", type=int, default=2, help="of the baseline's; their time is scaled up"
    )
    timed = parser.parse_args().timed_trials
    show_machine()
    learn, test = fremtpl2()
    with tempfile.TemporaryDirectory() as scratch:
        learn.write_parquet(data := Path(scratch) / "learn.parquet")
        untuned, tuned = (measure(whole_fit, data, test, trials) for trials in (0, TRIALS))
    default, search = measure(one_default_fit, learn, test), measure(plain_optuna, learn, test, timed)
    glm, scaled = measure(benchmark_glm, pl.concat([learn, test])), search.seconds * TRIALS / timed
    lines = [
        (
            f"one default CatBoost fit ({default.result[1]:.0f} s) and its SHAP",
            default.seconds,
            default,
            default.result[0],
        ),
        ("whole fit, untuned", untuned.seconds, untuned, untuned.result),
        (
            f"plain Optuna: {timed} trials timed, scaled to {TRIALS}, no final fit",
            scaled,
            search,
            search.result,
        ),
        (f"whole fit, {TRIALS} trials", tuned.seconds, tuned, tuned.result),
        (f"GLM of {glm.result} parameters on {learn.height + test.height:,} rows", glm.seconds, glm, None),
    ]
    rows = [
        {
            "work": work,
            "seconds": f"{seconds:.0f}",
            "peak GB": f"{run.peak_gb:.1f}",
            "GBM's test deviance x 100": f"{score:.3f}" if score else "",
        }
        for work, seconds, run, score in lines
    ]
    show("Training on freMTPL2", rows)
    print(f"\nUntuned: {untuned.seconds / default.seconds:.2f} of the time.")
    print(f"Tuned: {scaled / tuned.seconds:.1f} times faster.")


if __name__ == "__main__":
    main()
