"""The history of a workspace, and the audit of the tariff that was live on a date."""

from __future__ import annotations

import json
from datetime import UTC, date, datetime, time

import polars as pl

from ratesmith.data.book.periods import Period, grain_of
from ratesmith.errors import ConfigError, GateError, RatesmithError
from ratesmith.model_id import TARIFF
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.publish.recommendation import Recommendation
from ratesmith.publish.wording import section, text_table
from ratesmith.results import PREMIUM_TABLES
from ratesmith.store.approval import (
    Approval,
    all_approvals,
    in_force,
    interrupted,
    registry_faults,
    unfinished,
)
from ratesmith.store.export_folder import export_faults
from ratesmith.store.folder import read_rating_plan
from ratesmith.store.results import WorkspaceVersion, quickest_book, snapshot
from ratesmith.store.runs import Run, all_runs, find_version
from ratesmith.store.workspace import Workspace

TOLERANCE = 1e-6  # relative; a judgement, well above the rounding that the order of Spark's sums causes
_CELL = ["model", "factor", "level", "factor_2", "level_2"]  # what names a row of a tariff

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
    "parent_version": pl.Int64,
}


def _approval_text(approval: Approval) -> str:
    text = f"{approval.approved_at:%Y-%m-%d %H:%M:%S} UTC by {approval.approved_by}: {approval.reason}"
    if approval.job_run_id:
        # Before 2.0.0 any id was recorded, and only one that was confirmed had a `started_by`.
        is_confirmed = approval.started_by or not (approval.code_version or "1.").startswith("1.")
        text += f" (job run {approval.job_run_id}{'' if is_confirmed else ', as given, and not confirmed'})"
    return text


def _warnings(workspace: Workspace, runs: list[Run], approvals: list[Approval]) -> dict[int, str]:
    """A warning for each version whose approval was interrupted, or whose aliases have been moved."""
    waiting = interrupted(approvals)
    notes = {approval.model_version: unfinished(approval) for approval in waiting.values()}
    for name, approval in in_force(approvals).items():
        try:
            faults = registry_faults(workspace, find_version(runs, approval.model_version), runs)
        except RatesmithError as error:
            faults = [f"The production alias could not be checked. {str(error).splitlines()[0]}"]
        if faults and name not in waiting:
            notes[approval.model_version] = " ".join(faults)
    return notes


def history(workspace: Workspace) -> pl.DataFrame:
    """List every version, oldest first.

    Args:
        workspace: Where the job keeps its tables and models.

    Returns:
        A row for each version: its status, whether it is live, its approvals, any warning, as `note`,
        and any version that it amends, as `parent_version`.
    """
    runs, approvals = all_runs(workspace), all_approvals(workspace)
    live = {approval.model_version for approval in in_force(approvals).values()}
    notes = _warnings(workspace, runs, approvals)
    rows = []
    for run in runs:
        given = [
            _approval_text(a) for a in approvals if a.model_version == run.model_version and a.approved_at
        ]
        note = notes.get(run.model_version) or run.message or run.drift_accepted
        added = {"is_live": run.model_version in live, "approvals": "; ".join(given) or None, "note": note}
        rows.append({name: added[name] if name in added else getattr(run, name) for name in _HISTORY})
    return pl.DataFrame(rows, _HISTORY)


def history_text(workspace: Workspace) -> str:
    """The history as text, for a terminal or a notebook."""
    rows = history(workspace)
    if rows.is_empty():
        return "The job has not run here yet."
    live = pl.when("is_live").then(pl.lit("LIVE")).alias("live")
    listed = rows.select(
        pl.col("model_version").alias("version"), "name", "run_date", "status", live, "drift_flags", "run_id"
    )
    if rows["parent_version"].count():
        listed = listed.with_columns(amends=rows["parent_version"])
    parts = [text_table(listed)]
    for title, column in (("Approvals", "approvals"), ("Notes", "note")):
        said = rows.select(version="model_version", what=column).drop_nulls()
        if said.height:
            parts.append(section(title, text_table(said).partition("\n")[2]))
    return "\n\n".join(parts)


def moment_of(on: date | str) -> datetime:
    """A date or a time as a moment in UTC. A date means the end of that day, and no zone means UTC."""
    try:
        if isinstance(on, str):
            has_time = len(on.strip()) > len("2026-03-31")
            on = (datetime if has_time else date).fromisoformat(on.strip())
    except ValueError:
        raise ConfigError(f"{on!r} is not a date. Write it as 2026-03-31, or as 2026-03-31T09:00.") from None
    moment = on if isinstance(on, datetime) else datetime.combine(on, time.max)
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _record_of(workspace: Workspace, run: Run, approval: Approval) -> str:
    """A live version's approval, lineage, folds, scores and config, as text."""
    facts, grain = json.loads(run.facts or "{}"), grain_of(run.settings)
    periods = facts["training_periods"] if facts["out_of_time"] else []
    lines = {
        "approved": _approval_text(approval),
        **{name.replace("_", " "): value for name, value in run.lineage.items()},
        "snapshot rows": f"{run.snapshot_rows:,}",
        "training rows": f"{facts['training_rows']:,}",
        "training periods": ", ".join(Period(grain, n).label for n in periods) or "none",
        "export": str(workspace.export_folder(run.model_version)),
    }
    if approval.job_run_id:
        lines["approval's caller"] = "not recorded here: see runNow in system.access.audit"
    results = WorkspaceVersion(workspace, run).results(["folds", "scorecard", *PREMIUM_TABLES])
    if recommended := Recommendation.of(results):
        lines["premium"] = recommended.sentence()
    scores = results.scorecard.select("model", "candidate", "fold", "deviance", "gini", "actual_to_expected")
    width = max(map(len, lines))
    sections = {
        f"{run.name} version {run.model_version} was live": "\n".join(
            f"{k:<{width}}  {v}" for k, v in lines.items()
        ),
        "Folds": text_table(results.folds.drop("position")),
        "Cross-validation": text_table(scores),
        "Config": run.config.rstrip(),
    }
    return "\n\n".join(section(title, body) for title, body in sections.items())


def _differences(stored: pl.DataFrame, found: pl.DataFrame, keys: list[str], source: str) -> list[str]:
    """A message if the rows `found` in `source` differ from those `stored`, or else an empty list."""
    values = [name for name in ("relativity", "exposure_weight", "claim_count") if name in stored.columns]
    both = stored.join(found, on=keys, how="full", coalesce=True, nulls_equal=True, suffix="_found")
    agrees = (pl.col(name).is_close(pl.col(f"{name}_found"), rel_tol=TOLERANCE) for name in values)
    wrong = both.filter(~pl.all_horizontal(agrees).fill_null(False))
    if wrong.is_empty() and stored.height == found.height:
        return []
    first = f" First: {' '.join(filter(None, wrong.select(keys).row(0)))}." if wrong.height else ""
    return [f"{wrong.height} of {stored.height} stored rows differ from the {found.height} {source}.{first}"]


def _relativity_faults(version: WorkspaceVersion) -> list[str]:
    """Recompute a version's relativities from its models and snapshot, and say if they differ."""
    # Imported here, so that `history` starts without CatBoost.
    from ratesmith.study.explain_again import explain_again

    run = version.run
    if (rows := snapshot(version.workspace, run).count()) != run.snapshot_rows:
        return [f"{run.snapshot_table} holds {rows:,} rows, and the run wrote {run.snapshot_rows:,}."]
    book = quickest_book(version.workspace, run)
    found = explain_again(book, run.settings, version.models(), current=False).relativities
    keys = ["model", "feature", "level"]
    return _differences(version.table("relativities"), found, keys, "relativities recomputed")


def _plan_faults(version: WorkspaceVersion, plan: RatingPlan, source: str) -> list[str]:
    """Check a version's tables `premium` and `tariff` against the `plan` that was found in `source`."""
    stored = version.results(["premium", "tariff"])
    faults = _differences(stored.tariff, tariff_to_frame(plan.price), _CELL, f"rows of {source}")
    if (formula := Formula.in_table(stored.premium)) != plan.formula:
        faults.append(f"The premium table's formula is {formula}, and that with {source} is {plan.formula}.")
    return faults


def _file_faults(version: WorkspaceVersion) -> list[str]:
    """Check a version's files against their checksums, and its tables against the files."""
    if faults := export_faults(version.workspace, version.run):
        return faults
    plan, _ = read_rating_plan(version.workspace.export_folder(version.run.model_version))
    return _plan_faults(version, plan, "tariff.csv")


def _registered_tariff_faults(version: WorkspaceVersion) -> list[str]:
    """Check a version's tables against its registered tariff, if it has one."""
    from ratesmith.store.saved_model import SavedModel

    if TARIFF not in version.run.models:
        return []
    with version.saved_model(TARIFF) as folder:
        plan = SavedModel.load(folder).plan
    assert plan
    return _plan_faults(version, plan, "the registered tariff")


def verification_faults(workspace: Workspace, run: Run) -> list[str]:
    """A message for each thing that no longer agrees with a version's record. It reads no source table."""
    version, faults = WorkspaceVersion(workspace, run), []
    for check in (_relativity_faults, _file_faults, _registered_tariff_faults):
        try:
            faults += check(version)
        except RatesmithError as error:
            faults.append(str(error))
    return faults


def audit(workspace: Workspace, on: date | str, verify: bool = False) -> str:
    """Say which tariff was live on a date, who approved it, and how it was made.

    Args:
        workspace: Where the job keeps its tables, files and models.
        on: A date, meaning the end of that day in UTC, or a time. Text is read as ISO 8601.
        verify: Also recompute the relativities, and check the exported files against their checksums.

    Returns:
        The findings, as text.

    Raises:
        ConfigError: `on` is not a date.
        GateError: `verify` found a difference. The message holds the findings too.
    """
    moment = moment_of(on)
    runs, approvals = all_runs(workspace), all_approvals(workspace)
    live = in_force(approvals, moment)
    parts = [f"As at {moment:%Y-%m-%d %H:%M:%S} UTC" + ("" if live else ", no tariff was live.")]
    if that_day := [a for a in approvals if a.approved_at and a.approved_at.date() == moment.date()]:
        lines = (f"version {a.model_version}, {_approval_text(a)}" for a in that_day)
        parts.append(section("Approved that day", "\n".join(lines)))
    faults = []
    for approval in live.values():
        run = find_version(runs, approval.model_version)
        parts.append(_record_of(workspace, run, approval))
        if verify:
            workspace.progress(f"Recomputing the relativities of version {run.model_version}")
            faults += [
                f"Version {run.model_version}: {fault}" for fault in verification_faults(workspace, run)
            ]
    parts += [f"Warning: {note}" for note in _warnings(workspace, runs, approvals).values()]
    if faults:
        remedy = "Restore what has changed: DESCRIBE HISTORY shows who changed a table."
        raise GateError("\n\n".join([*parts, section("Verification FAILED", "\n".join(faults)), remedy]))
    if verify and live:
        parts.append(
            "Verified: the stored models and snapshot give the stored relativities, the files match their "
            "checksums, and the tariff table matches the files and any registered tariff."
        )
    return "\n\n".join(parts)
