"""The `relativities` table: exp(a level's weighted mean SHAP value - the base's), with its intervals."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import polars as pl

from ratesmith.explain.explained import LevelMeans, Means
from ratesmith.explain.intervals import Noise, Noises, Z, reference_weights, widened


def log_relativities(means: LevelMeans, normalise: str = "base") -> np.ndarray:
    return means.mean - reference_weights(means, normalise) @ np.nan_to_num(means.mean)


def _factor_rows(means: LevelMeans, noise: Noise, normalise: str) -> pl.DataFrame:
    reference, log = reference_weights(means, normalise), log_relativities(means, normalise)
    centre, error = noise.against(reference)
    lower, upper = widened(log, centre - log, error)
    # The usual SHAP interval: how precisely the mean of the model's own values is known.
    variance = means.spread**2 / np.maximum(means.rows, 1)
    reach = Z * np.sqrt(np.maximum(variance * (1 - 2 * reference) + reference**2 @ variance, 0))
    columns = {
        "level": means.levels.labels,
        "relativity": np.exp(log),
        "lower_ci": np.where(noise.claim_free & (reference < 1), 0.0, lower),
        "upper_ci": upper,
        "shap_lower": np.exp(log - reach),
        "shap_upper": np.exp(log + reach),
        "mean_shap": means.mean,
        "shap_std": means.spread,
        "exposure_weight": means.weight,
        "claim_count": means.claims,
        "std_error": error,
        "n_obs": means.rows.round().astype(np.int64),
        "is_base": np.arange(len(log)) == means.levels.base,
    }
    return pl.DataFrame(columns).filter(means.present)


def relativities_table(
    means: Means, noises: Noises, normalise: str, controls: Collection[str] = ()
) -> pl.DataFrame:
    """One row for each level that has exposure."""
    return pl.concat(
        _factor_rows(by_level, noises[model][name], normalise).select(
            pl.lit(model).alias("model"), pl.lit(name).alias("feature"), pl.all(), is_control=name in controls
        )
        for model, factors in means.items()
        for name, by_level in factors.items()
    )
