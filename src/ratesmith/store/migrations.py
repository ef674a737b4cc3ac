"""Bring what an earlier release stored up to today's format, as it is read. Nothing stored is rewritten."""

from __future__ import annotations

import polars as pl

from ratesmith.checks import Severity, Stage

# Up to format 3, a check's name alone gave its stage and severity.
_OF_THE_PRICE = """
    loading_nil_claims loading_large_losses loading_recoveries loading_off_balance usable_relativities
    extreme_relativities monotone price_past_override balance adequacy overpriced_levels drift_previous
    drift_live drift_accepted dislocation selected_total cost_of_limits premium_profit indication_methods
    renewal_ceiling amendment amendment_rows amendment_balance export_radar export_tariff export_workbook
    registered_model drift_notification experience_notification export_notification approval_notification
"""
_MATERIAL = """
    calendar_effect exposure_jump bunched_claims shock_period trend_bend large_loss_trend
    development_tail development_factors development trend segment_drift segment_development
    overall_level lost_money unknown_amounts copied_claims net_of_excess cover_without_losses
    control_adequacy adequacy_within_bands
"""


def migrated_table(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """A stored result table, with values in the columns that its format lacked and that were read as null."""
    if name != "validation_log":
        return rows
    check = pl.col("check")
    stage = pl.when(check.is_in(_OF_THE_PRICE.split())).then(pl.lit(Stage.PRICE.value))
    severity = (
        pl.when("is_gate")
        .then(pl.lit(Severity.GATE.value))
        .when(check.is_in(_MATERIAL.split()))
        .then(pl.lit(Severity.MATERIAL.value))
    )
    return rows.with_columns(
        stage=pl.coalesce("stage", stage, pl.lit(Stage.TRAINING.value)),
        severity=pl.coalesce("severity", severity, pl.lit(Severity.FLAG.value)),
    )
