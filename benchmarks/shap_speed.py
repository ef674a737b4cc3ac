"""SHAP by lookup against CatBoost's own, on freMTPL2: python benchmarks/shap_speed.py"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from harness import fremtpl2, fremtpl2_config, measure, show, show_machine

import ratesmith
from ratesmith.data.book.experience import thinned
from ratesmith.data.book.targets import Peril
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.gbm.booster import Encoding, RiskModel, make_pool
from ratesmith.gbm.shap_values import Explainer
from ratesmith.gbm.training import Parameters, fit_risk_model

REPEATS = 3


def catboosts(model: RiskModel, rows: pl.DataFrame) -> Callable[[], Any]:
    pool = make_pool(model.inputs(rows))  # built beforehand, in CatBoost's favour
    return lambda: model.booster.get_feature_importance(pool, type="ShapValues")[:, :-1]


def path(model: RiskModel, rows: pl.DataFrame) -> Callable[[], Any]:
    return lambda: Explainer.of(model, rows).values(rows)


def interventional(model: RiskModel, rows: pl.DataFrame) -> Callable[[], Any]:
    def explain() -> np.ndarray:
        explainer = Explainer.of(model, rows)
        weights = explainer.leaf_weights(rows, rows["_exposure"].to_numpy())
        return explainer.interventional(weights, rows).values(rows)

    return explain


def interactions(model: RiskModel, rows: pl.DataFrame) -> Callable[[], Any]:
    return lambda: Explainer.of(model, rows).interaction_variances(rows, rows["_exposure"].to_numpy())


def timed(method: Callable[..., Callable[[], Any]], folder: Path) -> tuple[float, Any]:
    """The median time, with the model's reading and the tables' building in it and Numba's compiling not."""
    model, rows = RiskModel.load(folder), pl.read_parquet(folder / "rows.parquet")
    work, times = method(model, rows), []
    for _ in range(REPEATS):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def main() -> None:
    show_machine()
    config = ratesmith.load_config(fremtpl2_config())
    rows = prepare_book(fremtpl2()[0], config).rows
    model = fit_risk_model(
        thinned(Peril.of(rows, config).by_exposure.experience(rows), config.seed, "member 0"),
        Parameters(6, 0.08, 30, 500),
        config,
        Encoding(list(config.factors)),
    )
    methods = {
        "CatBoost ShapValues": catboosts,
        "lookup": path,
        "lookup, interventional, whole book as background": interventional,
        "lookup, all 36 pair interactions": interactions,
    }
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch))
        rows.write_parquet(Path(scratch) / "rows.parquet")
        runs = {name: measure(timed, method, Path(scratch)) for name, method in methods.items()}
    theirs, values = runs["CatBoost ShapValues"].result
    table = [
        {
            "method": name,
            "seconds": f"{run.result[0]:.2f}",
            "times faster": f"{theirs / run.result[0]:.1f}",
            "peak GB": f"{run.peak_gb:.1f}",
        }
        for name, run in runs.items()
    ]
    show(f"SHAP of {rows.height:,} rows, 500 trees of depth 6", table)
    print(f"\nLargest difference from CatBoost: {np.abs(runs['lookup'].result[1] - values).max():.1e}")


if __name__ == "__main__":
    main()
