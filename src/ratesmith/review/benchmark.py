"""The GLM's relativities, and where they disagree with SHAP's."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import Check, Z
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.experience import Experience
from ratesmith.glm.plain import ALIASED, CLAIM_FREE, NO_DATA, Effect, Glm
from ratesmith.results import Results

MATERIAL_GAP = 0.10  # a judgement: a committee would ask about a gap of this size

GLM_AGREEMENT = Check("glm_agreement", "Do SHAP and the GLM agree?")
ALIASED_LEVELS = Check("aliased_levels", "Is a level fixed by other factors?")


def _effect_rows(effect: Effect, data: Experience, normalise: str) -> pl.DataFrame:
    axis, weight = effect.levels, level_sums(effect.levels, data.rows, data.weight)
    reference = weight / weight.sum()
    if normalise == "base":
        reference = np.eye(1, len(axis), axis.base if weight[axis.base] else int(weight.argmax()))[0]
    log, error = effect.estimate.against(reference)
    columns = {
        "model": data.model,
        "feature": axis.factor,
        "level": axis.labels,
        "relativity": np.exp(log),
        "lower_ci": np.where((effect.flags == CLAIM_FREE) & (reference < 1), 0.0, np.exp(log - Z * error)),
        "upper_ci": np.exp(log + Z * error),
        "flag": effect.flags,
        "is_base": np.arange(len(axis)) == axis.base,
    }
    return (
        pl.DataFrame(columns).filter(pl.col("flag") != NO_DATA).with_columns(pl.col("flag").replace("", None))
    )


def glm_table(glm: Glm, data: Experience, normalise: str = "base") -> pl.DataFrame:
    """Relativities with Wald intervals that allow for the dispersion. `flag` marks unreliable ones."""
    return pl.concat(_effect_rows(effect, data, normalise) for effect in glm.effects.values())


def compare_with_shap(glm: pl.DataFrame, relativities: pl.DataFrame, frequency: str, method: str) -> Results:
    """The GLMs' relativities beside SHAP's, with a flag for the levels aliased in the model `frequency`.

    They disagree where SHAP is outside the GLM's interval and over 10% away. That is flagged only if SHAP's
    are exported.
    """
    shap = relativities.select("model", "feature", "level", shap_relativity="relativity")
    theirs, label = pl.col("shap_relativity"), pl.format("{}={}", "feature", "level")
    is_far = (theirs / pl.col("relativity") - 1).abs() > MATERIAL_GAP
    disagrees = is_far & ~theirs.is_between("lower_ci", "upper_ci") & pl.col("flag").is_null()
    table = glm.join(shap, on=["model", "feature", "level"], how="left", maintain_order="left")
    table, checks = table.with_columns(disagrees=disagrees.fill_null(False)), []
    if method == "shap":
        advice = "SHAP and the GLM disagree materially. Look at the one-ways, and for correlated factors."
        checks += GLM_AGREEMENT.by_model(table, "disagrees", label, "SHAP and the GLM agree.", advice)
    aliased = table.filter(model=frequency, flag=ALIASED).select(label).to_series().to_list()
    advice = "fixed by other factors, so how the effect is shared between them is arbitrary. Drop one factor."
    checks.append(ALIASED_LEVELS.none_of(frequency, aliased, "No level is fixed by other factors.", advice))
    return Results(checks, glm_relativities=table)
