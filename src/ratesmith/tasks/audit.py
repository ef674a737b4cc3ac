"""What was live on a date, what lay behind it, and whether that can still be shown to be so."""

from __future__ import annotations

import json
from datetime import UTC, date, datetime, time

import polars as pl

from ratesmith.errors import ConfigError, GateError, RatesmithError
from ratesmith.ledger.approval import (
    Approval,
    all_approvals,
    in_force,
    interrupted,
    registry_faults,
    unfinished,
)
from ratesmith.ledger.export_folder import export_faults
from ratesmith.ledger.results import fetch_result, fetch_results, snapshot
from ratesmith.ledger.runs import Run, all_runs, find_version
from ratesmith.ledger.workspace import Workspace
from ratesmith.publish.folder import read_earlier_run
from ratesmith.publish.text import section, text_table
from ratesmith.tariff.frame import tariff_to_frame

TOLERANCE = 1e-6  # sums over executors differ in their last digits

_HISTORY = {
    "model_version": pl.Int64,
    "name": pl.String,
    "run_date": pl.Date,
    "status": pl.String,
    "is_live": pl.Boolean,
    "drift_flags": pl.Int64,
    "run_id": pl.String,
    "approvals": pl.String,
    "note": pl.String,
}


def _said(approval: Approval) -> str:
    return f"{approval.approved_at:%Y-%m-%d %H:%M:%S} UTC by {approval.approved_by}: {approval.reason}"


def _discord(workspace: Workspace, runs: list[Run], approvals: list[Approval]) -> dict[int, str]:
    """By version, where an approval is unfinished or the registry is at odds with the tables."""
    waiting = interrupted(approvals)
    notes = {approval.model_version: unfinished(approval) for approval in waiting.values()}
    for name, approval in in_force(approvals).items():
        try:
            with workspace.tracking() as tracker:
                faults = registry_faults(workspace, tracker, find_version(runs, approval.model_version))
        except RatesmithError as error:
            faults = [f"The production alias could not be checked. {str(error).splitlines()[0]}"]
        if faults and name not in waiting:
            notes[approval.model_version] = " ".join(faults)
    return notes


def history(workspace: Workspace) -> pl.DataFrame:
    """One row for each version, oldest first, with its approvals and anything that needs attention."""
    runs, approvals = all_runs(workspace), all_approvals(workspace)
    live = {approval.model_version for approval in in_force(approvals).values()}
    notes = _discord(workspace, runs, approvals)
    rows = []
    for run in runs:
        given = [_said(a) for a in approvals if a.model_version == run.model_version and a.approved_at]
        note = notes.get(run.model_version) or run.message or run.drift_accepted
        added = {"is_live": run.model_version in live, "approvals": "; ".join(given) or None, "note": note}
        rows.append({name: added[name] if name in added else getattr(run, name) for name in _HISTORY})
    return pl.DataFrame(rows, _HISTORY)


def history_text(workspace: Workspace) -> str:
    rows = history(workspace)
    if rows.is_empty():
        return "The job has not run here yet."
    live = pl.when("is_live").then(pl.lit("LIVE")).alias("live")
    listed = rows.select(
        pl.col("model_version").alias("version"), "name", "run_date", "status", live, "drift_flags", "run_id"
    )
    parts = [text_table(listed)]
    for title, column in (("Approvals", "approvals"), ("Notes", "note")):
        said = rows.select(version="model_version", what=column).drop_nulls()
        if said.height:
            parts.append(section(title, text_table(said).partition("\n")[2]))
    return "\n\n".join(parts)


def moment_of(on: date | str) -> datetime:
    """The moment meant: a day stands for its end, and a time with no zone is UTC."""
    try:
        if isinstance(on, str):
            on = (
                date.fromisoformat(on.strip())
                if len(on.strip()) <= 10
                else datetime.fromisoformat(on.strip())
            )
    except ValueError:
        raise ConfigError(f"{on!r} is not a date. Write it as 2026-03-31, or as 2026-03-31T09:00.") from None
    moment = on if isinstance(on, datetime) else datetime.combine(on, time.max)
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _dossier(workspace: Workspace, run: Run, approval: Approval) -> str:
    facts = json.loads(run.facts or "{}")
    lines = {"approved": _said(approval), **{k.replace("_", " "): v for k, v in run.lineage.items()}} | {
        "snapshot rows": f"{run.snapshot_rows:,}",
        "training rows": f"{facts['training_rows']:,}",
        "training periods": ", ".join(map(str, facts["training_periods"]))
        if facts["out_of_time"]
        else "none",
        "export": str(workspace.export_folder(run.model_version)),
    }
    tables = fetch_results(workspace, run, ["folds", "scorecard"])
    scores = tables["scorecard"].select(
        "model", "candidate", "fold", "deviance", "gini", "actual_to_expected"
    )
    sections = {
        f"{run.name} version {run.model_version} was live": "\n".join(
            f"{k:<17} {v}" for k, v in lines.items()
        ),
        "Folds": text_table(tables["folds"].drop("position")),
        "Cross-validation": text_table(scores),
        "Config": run.config.rstrip(),
    }
    return "\n\n".join(section(title, body) for title, body in sections.items())


def _differences(stored: pl.DataFrame, found: pl.DataFrame, keys: list[str], source: str) -> list[str]:
    values = [name for name in ("relativity", "exposure_weight", "claim_count") if name in stored.columns]
    both = stored.join(found, on=keys, how="full", coalesce=True, nulls_equal=True, suffix="_found")
    agrees = (pl.col(name).is_close(pl.col(f"{name}_found"), rel_tol=TOLERANCE) for name in values)
    wrong = both.filter(~pl.all_horizontal(agrees).fill_null(False))
    if wrong.is_empty() and stored.height == found.height:
        return []
    first = f" First: {' '.join(filter(None, wrong.select(keys).row(0)))}." if wrong.height else ""
    return [f"{wrong.height} of {stored.height} stored rows differ from the {found.height} {source}.{first}"]


def _recomputed(workspace: Workspace, run: Run) -> list[str]:
    # Imported here, so that `history` starts without CatBoost.
    from ratesmith.ledger.registry import fitted_models
    from ratesmith.study.refreshing import explain_again

    book = snapshot(workspace, run)
    if (rows := book.rows.count()) != run.snapshot_rows:
        return [f"{run.snapshot_table} holds {rows:,} rows, and the run wrote {run.snapshot_rows:,}."]
    with workspace.tracking() as tracker:
        models = fitted_models(tracker, run)
    found = explain_again(book, run.settings, models, current=False)["relativities"]
    stored = fetch_result(workspace, run, "relativities")
    return _differences(stored, found, ["model", "feature", "level"], "relativities recomputed")


def _filed(workspace: Workspace, run: Run) -> list[str]:
    if faults := export_faults(workspace, run):
        return faults
    filed = tariff_to_frame(read_earlier_run(workspace.export_folder(run.model_version)).tariff)
    keys = ["model", "factor", "level", "factor_2", "level_2"]
    return _differences(fetch_result(workspace, run, "tariff"), filed, keys, "rows of tariff.csv")


def verification_faults(workspace: Workspace, run: Run) -> list[str]:
    """What no longer agrees with a version's record. It needs nothing from the source table."""
    faults = []
    for check in (_recomputed, _filed):
        try:
            faults += check(workspace, run)
        except RatesmithError as error:
            faults.append(str(error))
    return faults


def audit(workspace: Workspace, on: date | str, verify: bool = False) -> str:
    """The tariff that was live at the end of a day (UTC), in words. A failed `verify` raises GateError."""
    moment = moment_of(on)
    runs, approvals = all_runs(workspace), all_approvals(workspace)
    live = in_force(approvals, moment)
    parts = [f"As at {moment:%Y-%m-%d %H:%M:%S} UTC" + ("" if live else ", no tariff was live.")]
    if that_day := [a for a in approvals if a.approved_at and a.approved_at.date() == moment.date()]:
        parts.append(
            section(
                "Approved that day", "\n".join(f"version {a.model_version}, {_said(a)}" for a in that_day)
            )
        )
    faults = []
    for approval in live.values():
        run = find_version(runs, approval.model_version)
        parts.append(_dossier(workspace, run, approval))
        if verify:
            workspace.progress(f"Recomputing the relativities of version {run.model_version}")
            faults += [
                f"Version {run.model_version}: {fault}" for fault in verification_faults(workspace, run)
            ]
    parts += [f"Warning: {note}" for note in _discord(workspace, runs, approvals).values()]
    if faults:
        remedy = "Restore what has changed: DESCRIBE HISTORY shows who changed a table."
        raise GateError("\n\n".join([*parts, section("Verification FAILED", "\n".join(faults)), remedy]))
    if verify and live:
        parts.append(
            "Verified: the stored models and snapshot give the stored relativities, the files match their "
            "checksums, and the tariff table matches the files."
        )
    return "\n\n".join(parts)
