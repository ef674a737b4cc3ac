"""The true relativities of the synthetic book, on whatever levels a study used."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

import ratesmith
from ratesmith.config import dump_config, parse_config
from ratesmith.data.simulated.synthetic import AREAS, FREQUENCY, SEVERITY, Effects


def synthetic_config(**sections: dict[str, Any]) -> ratesmith.config.Config:
    """The demo's config, untuned, with fixed bands so that every book is judged on the same levels."""
    settings = parse_config(dump_config(ratesmith.demo_config())).model_dump(
        by_alias=True, exclude_unset=True
    )
    settings["factors"]["vehicle_group"]["bands"] = [10, 20, 30, 40]
    settings["factors"]["annual_mileage"]["bands"] = [5000, 8000, 12000]
    return ratesmith.load_config(settings | {"tuning": {"trials": 0}} | sections)


def _true_logs(effects: Effects) -> dict[str, pl.Expr]:
    age = pl.col("driver_age")
    return {
        "area_band": pl.col("area_band").replace_strict(AREAS, effects.area, return_dtype=pl.Float64),
        "ncd_years": effects.per_ncd_year * pl.col("ncd_years"),
        "vehicle_group": effects.per_vehicle_group * pl.col("vehicle_group"),
        "driver_age": effects.under_25 * (age < 25) + effects.over_70 * (age > 70),
        "annual_mileage": effects.per_log_mileage * (pl.col("annual_mileage") / 8000).log(),
        "has_convictions": effects.convictions * (pl.col("has_convictions") == "1"),
    }


def true_relativities(rows: pl.DataFrame, levels: dict[str, Any]) -> pl.DataFrame:
    """Every level but the bases: exp of its weighted mean true log effect in `rows`, less the base's."""
    found = []
    for model, effects, weight in (("frequency", FREQUENCY, "_exposure"), ("severity", SEVERITY, "_claims")):
        for name, log in _true_logs(effects).items():
            axis, weights = levels[name], rows[weight].to_numpy()
            at, values = axis.locate(rows[name]), rows.select(log).to_series().to_numpy()
            means = np.bincount(at, weights * values) / np.bincount(at, weights)
            found += [
                (model, name, axis.labels[i], np.exp(mean - means[axis.base]))
                for i, mean in enumerate(means)
                if i != axis.base
            ]
    return pl.DataFrame(found, schema=["model", "feature", "level", "truth"], orient="row")


def beside_truth(study: ratesmith.Study) -> pl.DataFrame:
    """SHAP and GLM relativities of the rated factors, beside the truth."""
    keys = ["model", "feature", "level"]
    truth = true_relativities(study.shap_state.explained.rows, study.tariff.levels)
    glm = study.tables["glm_relativities"].select(
        *keys, glm="relativity", glm_lower="lower_ci", glm_upper="upper_ci"
    )
    return truth.join(study.tables["relativities"], on=keys, maintain_order="left").join(
        glm, on=keys, maintain_order="left"
    )
