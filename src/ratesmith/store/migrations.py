"""Bring what an earlier release stored up to today's format, as it is read. Nothing stored is rewritten.

| format | release | the next format |
|---|---|---|
| 1 | 1.0.0 | stores `extracted_tariff` and `added_levels`, and loadings that vary; registers the tariff |
| 2 | 1.1.0 | records the GBMs' parameters, and more of a projection; keeps the policies for a premium |
| 3 | 1.2.0 | has `notes`, `rate_history`, each check's severity and stage, and `projection: none` |

A workspace's tables hold rows of several formats, so each migration goes by what its rows lack. The keys
that the models' JSON files have gained are filled in by `stored.read_versioned`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ratesmith.checks import Note, Severity, Stage
from ratesmith.config import Config, load_config
from ratesmith.config.projection import FINAL, NONE
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.loadings import LOADINGS, Loading, Loadings
from ratesmith.data.book.rows import as_quoted, quoted
from ratesmith.data.prepare.valuation import valuation_in
from ratesmith.model_id import Measure
from ratesmith.price.engine import added_table, with_engine_levels, without_levels
from ratesmith.price.frame import price_from_frame, tariff_to_frame
from ratesmith.price.premium.selection import INDICATED, SELECTED
from ratesmith.price.table import Rating, Tariff
from ratesmith.results import SCHEMAS, Results, columns, result_table

if TYPE_CHECKING:
    from ratesmith.gbm.fitted import TrainingRecord

Read = Callable[[str], pl.DataFrame]
"""Gives one of a version's tables as it was stored, with nulls in any column that was added since."""

STORED_SCHEMAS = SCHEMAS | {
    "stability": columns("model feature level window", "relativity std_error", "", "is_unstable")
    | columns("", counts="position"),
    "proxies": columns("model protected feature measure", "strength", "", "is_flagged")
    | columns("", counts="position"),
}
"""The columns of every result table that any release has stored."""

LOG_HEADERS = (
    ",".join(SCHEMAS["validation_log"]),
    "model,check,message,value,threshold,passed,is_gate,position",
)
"""The first line of a validation_log.csv: today's, and that of formats 1 to 3."""

TOPIC_COLUMNS = {"notes": "topic", "validation_log": "check"}
"""Each table that may hold a note, and the column of its topic. Up to format 3, notes were in the log."""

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
# These were checks up to format 3. The first are noted whatever they found, and the rest only if they failed.
_ALWAYS_NOTED = """
    gbm_contribution rare_events layer_extrapolation development_error trend_interval amendment drift_accepted
"""
_NOTED_IF_FAILED = """
    out_of_time sampling part_year pooled_levels explained amendment_rows amendment_balance
    drift_notification experience_notification export_notification approval_notification
"""
_MERGED = {  # today's check, and those of format 3 that are now part of it
    "lost_money": "lost_money_limit",
    "overlapping_terms": "overlapping_terms_limit",
    "cover_without_losses": "cover_without_losses_limit",
    "enough_claims": "sparse_folds",
    "thin_levels": "claim_free_levels",
    "convergence": "glm_convergence",
    "tariff_against_benchmark": "tariff_against_glm tariff_against_gam",
    "loadings": "loading_nil_claims loading_large_losses loading_recoveries loading_off_balance",
    "usable_relativities": "extreme_relativities",
    "adequacy": "overpriced_levels",
    "drift": "drift_previous drift_live",
    "current_rates": "indication_methods",
    "export": "export_radar export_tariff export_workbook",
}
_CHECK = pl.col("check")
_IS_OLD = pl.col("severity").is_null()
_IS_NOW_A_NOTE = _IS_OLD & _CHECK.is_in((_ALWAYS_NOTED + _NOTED_IF_FAILED).split())


def migrated_config(settings: Mapping[str, Any]) -> Config:
    """A stored config, from `runs`, a manifest or a registered model.

    It spells out every default of its day, so a default may change freely. A key or a value that is removed
    or renamed must be rewritten here, as an unknown one is refused. Up to format 3, an empty part of a
    projection was not applied, an empty cost was nil, and a fee was for a unit of exposure.
    """
    projection = _with_patterns(settings.get("projection") or {})
    trend = {key: rate for key, rate in (projection.get("trend") or {}).items() if rate is not None}
    projection["trend"] = {"frequency": NONE, "severity": NONE} | trend
    projection["development"] = projection.get("development") or NONE
    perils = {
        name: peril | {"projection": _with_patterns(peril.get("projection") or {})}
        for name, peril in (settings.get("perils") or {}).items()
    }
    data = dict(settings.get("data") or {})
    data["unknown_amounts"] = data.get("unknown_amounts") or "nil"
    premium = (stated := settings.get("premium")) and {"per": "exposure", **stated}
    return load_config(
        {**settings, "projection": projection, "perils": perils, "data": data, "premium": premium}
    )


def _with_patterns(projection: Mapping[str, Any]) -> dict[str, Any]:
    """A stored projection, in which a measure that had no pattern of development is `final`."""
    if not (development := projection.get("development")):
        return dict(projection)
    patterns = {key: FINAL for key in ("counts", "costs") if development.get(key) is None}
    return {**projection, "development": {"tail": 1.0, **development, **patterns}}


def completed_table(name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Every row of a stored table, with values in the columns that its format lacked."""
    if name != "validation_log":
        return rows
    stage = pl.when(_CHECK.is_in(_OF_THE_PRICE.split())).then(pl.lit(Stage.PRICE.value))
    severity = (
        pl.when("is_gate")
        .then(pl.lit(Severity.GATE.value))
        .when(_CHECK.is_in(_MATERIAL.split()))
        .then(pl.lit(Severity.MATERIAL.value))
    )
    return rows.with_columns(
        stage=pl.coalesce("stage", stage, pl.lit(Stage.TRAINING.value)),
        severity=pl.coalesce("severity", severity, pl.lit(Severity.FLAG.value)),
    )


def _checks(read: Read, config: Config) -> pl.DataFrame:
    renamed = {old: new for new, merged in _MERGED.items() for old in merged.split()}
    log = read("validation_log").remove(_IS_NOW_A_NOTE)
    today = log.select(check=pl.when(_IS_OLD).then(_CHECK.replace(renamed)).otherwise(_CHECK))
    return result_table("validation_log", [completed_table("validation_log", log).with_columns(today)])


def _notes(read: Read, config: Config) -> pl.DataFrame:
    log = read("validation_log")
    if log.filter(_IS_OLD).is_empty():
        return read("notes")
    said = log.filter(_IS_NOW_A_NOTE, _CHECK.is_in(_ALWAYS_NOTED.split()) | ~pl.col("passed"))
    notes = [completed_table("validation_log", said).rename({"check": "topic"}), read("notes")]
    if config.has_costs and read("extracted_tariff").is_empty():
        message = (
            "Release 1.0.0 did not balance the pure premium to the net cost. An amendment on the whole book "
            "does, so its off_balance moves every price alike."
        )
        notes.append(Results([Note(Measure.PURE_PREMIUM.value, "amendment_balance", message)]).notes)
    return result_table("notes", notes)


def _adjustments(read: Read, config: Config) -> pl.DataFrame:
    """Format 1 also listed the weights of a blend, which are no part of a base rate."""
    return read("adjustments").remove(pl.col("adjustment").str.starts_with("blend:"))


def _lacks_engine_levels(read: Read, config: Config) -> bool:
    """Whether it may be a workspace in format 1, which put the engine's own levels in its files alone."""
    return any(factor.absent for factor in config.export.factors.values()) and read("added_levels").is_empty()


def _tariff(read: Read, config: Config) -> pl.DataFrame:
    if not _lacks_engine_levels(read, config):
        return read("tariff")
    return tariff_to_frame(with_engine_levels(price_from_frame(read("tariff"), config.covers), config))


def _added_levels(read: Read, config: Config) -> pl.DataFrame:
    if not _lacks_engine_levels(read, config):
        return read("added_levels")
    return added_table(price_from_frame(read("tariff"), config.covers), config)


def _flat_loadings(adjustments: pl.DataFrame) -> dict[str, float]:
    """The loadings of format 1, which were the same for every policy. A book with no costs has none."""
    stated = dict(adjustments["adjustment", "value"].rows())
    return {name: stated[name] for name in LOADINGS if name in stated}


def _extracted_tariff(read: Read, config: Config) -> pl.DataFrame:
    """Format 1 stored none, but it kept what each override replaced. An amendment balances it anew."""
    if (stored := read("extracted_tariff")).height:
        return stored
    fitted = without_levels(price_from_frame(read("tariff")), read("added_levels"))
    ratings = {name: rating for name, rating in fitted.ratings.items() if name != Measure.PURE_PREMIUM}
    for change in read("overrides").reverse().iter_rows(named=True):
        table = ratings[change["model"]].main[change["factor"]]
        table.relativities[table.axes[0].labels.index(change["level"])] = change["extracted"]
    loadings = {name: Rating(value, ()) for name, value in _flat_loadings(read("adjustments")).items()}
    return tariff_to_frame(Tariff(ratings | loadings))


def _indication(read: Read, config: Config) -> pl.DataFrame:
    """Up to format 3, only the total had a new-business premium. Each level's is taken in proportion."""
    rows, totals = read("indication"), read("premium")
    if rows.is_empty() or rows["new_business"].count():
        return rows
    rate = pl.col("premium") * totals["new_business"][0] / totals["premium"][0]
    return rows.with_columns(new_business=rate, selected_change=rate / pl.col("current") - 1)


def _rate_history(read: Read, config: Config) -> pl.DataFrame:
    """Up to format 3 there was none. It starts with what the version did to the new-business rates."""
    totals = read("premium").filter(pl.col("is_held").is_null(), pl.col("current").is_not_null())
    if not (
        totals.height and config.premium and (day := valuation_in(Results(adequacy=read("adequacy")), config))
    ):
        return read("rate_history")
    row = totals.select(
        day=pl.lit((day + timedelta(1)).isoformat()),
        basis=pl.lit(INDICATED if config.premium.selected_change is None else SELECTED),
        change=pl.col("new_business") / pl.col("current") - 1,
        indicated_change=pl.col("indicated") / pl.col("current") - 1,
        is_dated=False,
    )
    return result_table("rate_history", [row])


_REBUILT = {
    "indication": _indication,
    "rate_history": _rate_history,
    "validation_log": _checks,
    "notes": _notes,
    "adjustments": _adjustments,
    "tariff": _tariff,
    "added_levels": _added_levels,
    "extracted_tariff": _extracted_tariff,
}


def migrated_table(name: str, read: Read, config: Config) -> pl.DataFrame:
    """One of a version's tables, as today's release would have stored it."""
    return _REBUILT[name](read, config) if name in _REBUILT else read(name)


def listed_in_manifest(name: str, manifest: Mapping[str, Any]) -> pl.DataFrame:
    """A table that a folder has no file of. Format 1 listed the engine's own levels in the manifest alone."""
    if name == "added_levels":
        added = [(level["factor"], level["level"], level["like"]) for level in manifest["added_levels"]]
        return pl.DataFrame(added, ["factor", "level", "rated_like"], orient="row")
    return pl.DataFrame(manifest["loadings"] if name == "adjustments" else None)


def migrated_record(record: TrainingRecord, folder: Path, results: Results, config: Config) -> TrainingRecord:
    """The record of the GBMs in `folder`. Format 1 lacked its loadings, and format 2 its parameters too."""
    if record.peril.pure_premium and not record.peril.loadings.by_name:
        flat = {name: Loading(value, value) for name, value in _flat_loadings(results.adjustments).items()}
        record = replace(record, peril=replace(record.peril, loadings=Loadings(flat)))
    if record.parameters:
        return record
    from ratesmith.gbm.booster import RiskModel  # only here does an amendment need CatBoost

    parameters = {}
    for name in (target.name for target in record.peril.targets):
        booster = RiskModel.load(folder / name).booster
        stated = booster.get_all_params()
        parameters[name] = {k: stated[k] for k in ("depth", "learning_rate", "l2_leaf_reg") if k in stated}
        parameters[name]["trees"] = booster.tree_count_ // config.training.average
    return replace(record, parameters=parameters)


def _shared_out(column: pl.Series, zones: Levels) -> pl.Series:
    """A factor's encoded values, with each zone's rows dealt evenly among its members."""
    values, zone = column.to_numpy().copy(), zones.locate(column)
    members = zones.members if isinstance(zones, Categories) else {}
    for position in set(members.values()):
        held = np.array([value for value, at in members.items() if at == position], object)
        values[zone == position] = np.resize(held, (zone == position).sum())
    return pl.Series(column.name, values.tolist(), pl.String)


def migrated_rows(rows: pl.DataFrame, zones: Mapping[str, Levels]) -> tuple[pl.DataFrame, list[str]]:
    """A folder's training rows with each factor's own values, and the factors for which those are made up.

    Format 1 kept only the encoded values of a factor in `zones`.
    """
    lost = [name for name in zones if quoted(name) not in rows.columns]
    return as_quoted(rows).with_columns(_shared_out(rows[name], zones[name]) for name in lost), lost
