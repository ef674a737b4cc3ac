"""The `relativities` table: exp(a level's weighted mean SHAP value - the base's), with its intervals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.loadings import loading_experience
from ratesmith.gbm.explained import Explained, LevelMeans, Means
from ratesmith.glm.intervals import Estimate, widened
from ratesmith.glm.noise import Noises, level_noise


def claims_noise(
    explained: Explained, levels: Mapping[str, Levels], refits: int = 0, seed: int = 0
) -> Noises:
    """The claims' own Estimates in each model. The pure premium's include the noise in its loadings."""
    peril, rows = explained.peril, explained.rows
    noises = {t.name: level_noise(t.experience(rows), levels, refits, seed) for t in peril.targets}
    if peril.product is None:
        return noises
    loadings = loading_experience(rows, peril.cap).values() if peril.loadings.by_name else ()
    parts = [*noises.values(), *(level_noise(d, levels, refits, seed) for d in loadings if d.claims.any())]
    return noises | {peril.product.name: {n: reduce(add, (part[n] for part in parts)) for n in levels}}


def _factor_rows(means: LevelMeans, estimate: Estimate, normalise: str) -> pl.DataFrame:
    reference = means.weight / means.weight.sum()  # the weights under which the log relativities average 0
    if normalise == "base" and means.present[means.levels.base]:
        reference = np.eye(1, len(means.levels), means.levels.base)[0]
    log = means.mean - reference @ np.nan_to_num(means.mean)
    centre, error = estimate.against(reference)
    lower, upper = widened(log, centre - log, error)
    is_claim_free = (means.claims == 0) & (means.weight > 0)
    # The usual SHAP interval: how precisely the mean of the model's own values is known.
    variance = means.spread**2 / np.maximum(means.rows, 1)
    reach = Z * np.sqrt(np.maximum(variance * (1 - 2 * reference) + reference**2 @ variance, 0))
    columns = {
        "level": means.levels.labels,
        "relativity": np.exp(log),
        "lower_ci": np.where(is_claim_free & (reference < 1), 0.0, lower),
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
