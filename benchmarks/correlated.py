"""What interventional SHAP changes for two correlated factors: python benchmarks/correlated.py"""

from __future__ import annotations

import numpy as np
import polars as pl
from catboost import CatBoostRegressor
from harness import show

import ratesmith

EFFECTS = {"young": 0.6, "novice": 0.2}


def main() -> None:
    random = np.random.default_rng(0)
    young = random.random(50_000) < 0.3
    factors = pl.DataFrame({"young": young * 1, "novice": (young ^ (random.random(50_000) < 0.1)) * 1})
    logs = factors.to_numpy() @ list(EFFECTS.values())
    # Fitted to the true rates, with no noise, the model is additive in the true effects.
    model = CatBoostRegressor(300, 0.3, 2, 0, loss_function="Poisson", verbose=0, allow_writing_files=False)
    model.fit(factors.to_pandas(), np.exp(logs))
    rows = factors.with_columns(exposure=1.0, claims=random.poisson(0.1 * np.exp(logs)))
    config = {
        "columns": {"exposure": "exposure", "claim_count": "claims"},
        "factors": {name: {"type": "categorical", "base": 0} for name in EFFECTS},
    }
    table = [{"log relativity": "truth", **EFFECTS}]
    for shap in ("path", "interventional"):
        found = ratesmith.explain_model(model, rows, config | {"explain": {"shap": shap}}).relativities
        logs_found = found.filter(level="1").select("feature", pl.col("relativity").log().round(3))
        table.append({"log relativity": shap, **dict(logs_found.rows())})
    show("Two factors that agree in 90% of rows", table)


if __name__ == "__main__":
    main()
