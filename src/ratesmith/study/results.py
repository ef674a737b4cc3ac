"""Every result of one run, as plain data: the Study, and the columns of its tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import polars as pl

from ratesmith.config import Config
from ratesmith.config.peril_settings import UNNAMED
from ratesmith.tariff.frame import TARIFF_SCHEMA
from ratesmith.tariff.table import Tariff

if TYPE_CHECKING:
    from ratesmith.explain.state import ShapState
    from ratesmith.models.fitted import FittedModels


def _columns(text: str, numbers: str = "", counts: str = "", flags: str = "") -> dict[str, Any]:
    kinds = ((text, pl.String), (numbers, pl.Float64), (counts, pl.Int64), (flags, pl.Boolean))
    return {name: dtype for names, dtype in kinds for name in names.split()}


_BY_PERIL = ("zones", "folds", "reconciliation", "places")  # they have no model to name their peril

# `position` is a row's place in its table, because Delta keeps no order.
SCHEMAS: dict[str, dict[str, Any]] = {
    name: columns | {"position": pl.Int64} | ({"peril": pl.String} if name in _BY_PERIL else {})
    for name, columns in {
        "relativities": _columns(
            "model feature level",
            "relativity lower_ci upper_ci shap_lower shap_upper mean_shap shap_std exposure_weight "
            "claim_count std_error",
            "n_obs",
            "is_base is_control",
        ),
        "glm_relativities": _columns(
            "model feature level flag",
            "relativity lower_ci upper_ci shap_relativity",
            "",
            "is_base disagrees",
        ),
        "tariff": TARIFF_SCHEMA,
        "ebm_tariff": TARIFF_SCHEMA,
        "extracted_tariff": TARIFF_SCHEMA,
        "loadings": TARIFF_SCHEMA,
        "adequacy": _columns(
            "model feature level",
            "exposure claim_count premium cost cost_to_premium lower_ci upper_ci",
            "",
            "is_training is_flagged",
        ),
        "triangles": _columns("model origin source", "cumulative link ultimate std_error", "age"),
        "development": _columns(
            "model period source loss_date valued_at",
            "exposure reported factor ultimate std_error",
            "age",
            "is_training",
        ),
        "trend": _columns(
            "model period source loss_date",
            "level lower_ci upper_ci line index rate rate_lower rate_upper",
            "",
            "is_used",
        ),
        "bridge": _columns("model step message", "multiplier value", "", "is_total"),
        "factor_gains": _columns("model feature shape", "gain lower_ci upper_ci"),
        "fixed": _columns("model feature level", "exposure fixed indicated"),
        "places": _columns("factor level", "latitude longitude exposure"),
        "validation_log": _columns("model check message", "value threshold", "", "passed is_gate"),
        "scorecard": _columns("model candidate fold note", "deviance gini auc actual_to_expected gain_kept"),
        "comparisons": _columns("model candidate against metric", "difference lower_ci upper_ci"),
        "lift": _columns("model candidate", "weight actual expected", "bin"),
        "double_lift": _columns("model candidate against", "weight actual expected expected_against", "bin"),
        "lorenz": _columns("model candidate", "weight_share actual_share"),
        "one_ways": _columns(
            "model sample candidate feature level",
            "exposure claim_count actual expected actual_to_expected lower_ci upper_ci credibility",
            "n_obs",
            "is_thin",
        ),
        "curves": _columns("model feature method", "x relativity lower_ci upper_ci"),
        "importance": _columns("model feature", "catboost_importance mean_abs_shap"),
        "interactions": _columns(
            "model feature feature_2", "strength share held_out_gain", "", "is_material is_admitted"
        ),
        "stability": _columns("model feature level window", "relativity std_error", "", "is_unstable"),
        "proxies": _columns("model protected feature measure", "strength", "", "is_flagged"),
        "overrides": _columns("model factor level rule reason author", "extracted agreed deviance_cost"),
        "zones": _columns("factor level zone"),
        "perils": _columns("peril", "exposure claim_count premium cost share base_rate"),
        "combined_error": _columns("", "percentile error"),
        "added_levels": _columns("factor level rated_like"),
        "adjustments": _columns("model adjustment message", "value"),
        "folds": _columns("fold role train_periods test_periods", "", "train_rows test_rows"),
        "trials": _columns(
            "model fold state", "learning_rate l2_leaf_reg deviance", "trial depth trees", "is_best"
        ),
        "reconciliation": _columns("step rule", "exposure claim_count incurred", "n_rows"),
        "drift": _columns(
            "model against feature level kind",
            "before after change threshold",
            "",
            "is_flagged exceeds_noise",
        ),
        "dislocation": _columns("model band", "lower upper exposure exposure_share", "n_obs"),
        "dislocation_segments": _columns("model feature level", "exposure before after change", "n_obs"),
    }.items()
}


def result_table(name: str, parts: Iterable[pl.DataFrame] = ()) -> pl.DataFrame:
    """Stack `parts` under the columns of the table `name`, and number the rows."""
    schema = {column: dtype for column, dtype in SCHEMAS[name].items() if column != "position"}
    if name in _BY_PERIL:
        parts = (p if "peril" in p.columns else p.with_columns(peril=None) for p in parts if p.height)
    typed = [part.select(pl.col(c).cast(t) for c, t in schema.items()) for part in parts if part.height]
    table = pl.concat([pl.DataFrame(schema=schema), *typed])
    return table.with_columns(position=pl.int_range(table.height, dtype=pl.Int64)).select(list(SCHEMAS[name]))


@dataclass(frozen=True)
class EarlierRun:
    """What a new run is compared with: the last run, or the one that is live."""

    version: str
    tariff: Tariff
    relativities: pl.DataFrame
    adequacy: pl.DataFrame = field(default_factory=lambda: result_table("adequacy"))


@dataclass(frozen=True)
class Facts:
    """What a reader needs to know about a run that is not a table."""

    out_of_time: bool
    training_periods: list[int]
    test_fold: str
    test_is_immature: bool  # whether the IBNR buffer keeps the test period out of the price
    training_rows: int
    sample_rate: float  # the share of claim-free rows that the models saw
    parameters: dict[str, dict[str, float]]  # by model: depth, learning_rate, l2_leaf_reg, trees
    large_loss_cap: float | None
    tweedie_power: float | None


@dataclass(frozen=True, eq=False)
class Study:
    """One run's results. `tables` holds every table in SCHEMAS, empty where it does not apply.

    With perils, the tariff and the tables are of them all. `perils` then holds the ordinary Study of each,
    which has its `models` and `shap_state`.
    """

    config: Config
    facts: Facts
    tariff: Tariff
    glm: Tariff
    tables: Mapping[str, pl.DataFrame]
    models: FittedModels
    shap_state: ShapState
    live: EarlierRun | None = None
    perils: Mapping[str, Study] = field(default_factory=dict)

    @property
    def parts(self) -> Mapping[str, Study]:
        """The Study of each peril. A book that names none is its own one peril."""
        return self.perils or {UNNAMED: self}

    @property
    def drifted(self) -> bool:
        return bool(self.tables["drift"]["is_flagged"].any())

    @property
    def export_blocked(self) -> bool:
        """Whether drift was flagged, and the config says that drift blocks the export."""
        return self.drifted and self.config.drift.action == "block"
