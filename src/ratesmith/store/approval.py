"""Approval: which version is live and who approved it, with the `production` aliases kept in step.

The table and the registry cannot change in one commit. So an approval is first recorded as pending, then the
aliases move, and then it takes effect. If it is interrupted at any point, the pending row shows it.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from datetime import datetime
from operator import attrgetter

import polars as pl

from ratesmith.errors import ConfigError, DataError, GateError, SetupError
from ratesmith.lakehouse.tables import equals
from ratesmith.model_id import TARIFF
from ratesmith.store.export_folder import export_faults
from ratesmith.store.notify import notify
from ratesmith.store.results import snapshot_table
from ratesmith.store.runs import Run, Status, all_runs, columns_of, find_version, now
from ratesmith.store.workspace import Workspace
from ratesmith.version import code_version

PRODUCTION = "production"


@dataclass(frozen=True)
class Approval:
    """One row of `approvals`. `approved_at` is empty until it takes effect."""

    approval: int
    name: str
    model_version: int
    run_id: str
    approved_by: str
    reason: str
    requested_at: datetime
    approved_at: datetime | None = None
    job_run_id: str | None = None  # of the Databricks job that approved it, if Databricks confirmed that
    started_by: str | None = None  # no longer written: it may have been the job's own identity
    code_version: str | None = None  # release 1.0.0 recorded none


APPROVALS = columns_of(Approval)


def all_approvals(workspace: Workspace) -> list[Approval]:
    rows = workspace.table("approvals").fetch(APPROVALS).sort("approval")
    return [Approval(**row) for row in rows.iter_rows(named=True)]


def in_force(approvals: list[Approval], at: datetime | None = None) -> dict[str, Approval]:
    """For each config name, the approval that made its tariff live: now, or at the moment `at`."""
    return {a.name: a for a in approvals if a.approved_at and (at is None or a.approved_at <= at)}


def live_runs(workspace: Workspace, runs: list[Run]) -> dict[str, Run]:
    """For each config name, the run that is live now."""
    live = in_force(all_approvals(workspace))
    return {name: find_version(runs, approval.model_version) for name, approval in live.items()}


def live_run(workspace: Workspace, name: str | None) -> Run:
    """The live run of the config `name`, or with no name the only live run."""
    live = [run for run in live_runs(workspace, all_runs(workspace)).values() if name in (None, run.name)]
    if not live:
        raise ConfigError(f"No tariff{f' named {name!r}' if name else ''} is live. Approve a version first.")
    if len(live) > 1:
        raise ConfigError(f"Several tariffs are live. Give --name: {', '.join(run.name for run in live)}.")
    return live[0]


def interrupted(approvals: list[Approval]) -> dict[str, Approval]:
    """For each config name whose newest approval never took effect, that approval."""
    newest = {approval.name: approval for approval in approvals}
    return {name: approval for name, approval in newest.items() if approval.approved_at is None}


def unfinished(approval: Approval) -> str:
    """The message that says an approval was interrupted, and how to settle it."""
    return (
        f"The approval of version {approval.model_version} by {approval.approved_by} was interrupted. "
        "Approve that version again to complete it, or approve the live one to undo it."
    )


def model_owners(workspace: Workspace, runs: list[Run]) -> dict[str, str]:
    """For each registered model, the one config name that may add to it and move its aliases.

    That is the first to use it. Release 1.0.0 let configs share a model, which then stays with the one that
    it approved last, so that an upgrade changes the meaning of no alias.
    """
    uses = [(model, run.name) for run in runs for model, _ in run.models.values()]
    owners = dict(reversed(uses))
    if any(owners[model] != name for model, name in uses):
        for approval in all_approvals(workspace):
            if approval.approved_at and approval.code_version is None:
                approved = find_version(runs, approval.model_version)
                owners |= {model: approved.name for model, _ in approved.models.values()}
    return owners


def _targets(workspace: Workspace, runs: list[Run], name: str, run: Run | None) -> dict[str, int | None]:
    """Each registered model of the config `name`, and its version in `run`: None if the run lacks it."""
    held = dict(run.models.values()) if run else {}
    owned = [model for model, owner in model_owners(workspace, runs).items() if owner == name]
    return {model: held.get(model) for model in owned}


def point_aliases(workspace: Workspace, runs: list[Run], alias: str, name: str, run: Run | None) -> None:
    """Move `alias` to each of a run's models.

    It is removed from any model that the run lacks, so that it never marks the models of two runs.
    """
    with workspace.tracking() as tracker:
        for model, version in _targets(workspace, runs, name, run).items():
            tracker.point(model, alias, version)


def registry_faults(workspace: Workspace, live: Run, runs: list[Run]) -> list[str]:
    """A message for each model whose `production` alias is not on the live version."""
    with workspace.tracking() as tracker:
        return [
            f"{model}@{PRODUCTION} is {found or 'unset'}, but live version {live.model_version} "
            f"needs it {version or 'unset'}. Approve version {live.model_version} again to mend it."
            for model, version in _targets(workspace, runs, live.name, live).items()
            if (found := tracker.alias(model, PRODUCTION)) != version
        ]


def _check_fit_to_go_live(workspace: Workspace, run: Run) -> None:
    version = f"Version {run.model_version}"
    if run.status == Status.FAILED:
        raise GateError(f"{version} failed a gate, so it cannot be approved. Start a new run.\n{run.message}")
    if run.status == Status.BLOCKED:
        raise GateError(
            f"{version} is blocked by drift, so it cannot be approved. If the moves are right, first run: "
            f'ratesmith export {run.model_version} --accept-drift "the reason"'
        )
    if run.status != Status.EXPORTED:
        raise DataError(f"{version} is {run.status}, not exported. Rerun run {run.run_id} to finish it.")
    if faults := export_faults(workspace, run):
        raise DataError(f"{version}'s files are not as exported. Restore them first.\n" + "\n".join(faults))
    snapshot_table(workspace, run)  # raises if it is gone: a price that cannot be audited must not go live


def _pending(workspace: Workspace, approvals: list[Approval], asked: Approval) -> Approval:
    """Record an approval as pending and return it. A repeat of an interrupted one takes over its row."""
    waiting, request = interrupted(approvals).get(asked.name), attrgetter("run_id", "approved_by", "reason")
    if waiting and request(waiting) == request(asked):
        return replace(asked, approval=waiting.approval, requested_at=waiting.requested_at)
    row = pl.DataFrame([asdict(asked)], APPROVALS)
    workspace.table("approvals").append_numbered(row, asked.approval, asked.run_id)
    if asked not in all_approvals(workspace):
        raise SetupError(
            "Another approval began at the same moment. See `ratesmith history`, then try again."
        )
    return asked


def approve(
    workspace: Workspace,
    version: int,
    by: str,
    reason: str,
    *,
    job_run_id: str | None = None,
) -> Approval:
    """Make a version the live tariff. Approving an earlier one rolls back."""
    if not by.strip() or not reason.strip():
        raise ConfigError("An approval records who gave it and why. Give both a name and a reason.")
    runs = all_runs(workspace)
    run = find_version(runs, version)
    _check_fit_to_go_live(workspace, run)
    approvals = all_approvals(workspace)
    before = in_force(approvals).get(run.name)
    with workspace.tracking() as tracker:
        for model, number in run.models.values():
            tracker.load(model, number)
    if before and before.model_version == version and run.name not in interrupted(approvals):
        point_aliases(workspace, runs, PRODUCTION, run.name, run)
        workspace.progress(f"Version {version} is live already")
        return before
    next_number = max((approval.approval for approval in approvals), default=0) + 1
    asked = Approval(next_number, run.name, version, run.run_id, by, reason, now())
    asked = replace(asked, job_run_id=job_run_id, code_version=code_version())
    pending = _pending(workspace, approvals, asked)
    point_aliases(workspace, runs, PRODUCTION, run.name, run)
    approval = replace(pending, approved_at=now())
    row = pl.DataFrame([asdict(approval)], APPROVALS)
    workspace.table("approvals").replace(row, equals("approval", approval.approval), run.run_id)
    # If a later approval finished first, it stays live, and the aliases must go back to its models.
    live = in_force(all_approvals(workspace))[run.name]
    if live != approval:
        runs = all_runs(workspace)
        point_aliases(workspace, runs, PRODUCTION, run.name, find_version(runs, live.model_version))
        raise SetupError(f"Version {live.model_version} was approved meanwhile, and is live. Check why.")
    if TARIFF not in run.models:
        workspace.progress(
            f"Version {version} has no registered tariff, so no tariff model is in production. "
            f"Score with its files, in {run.export_path}."
        )
    if before and before.model_version != run.live_version:
        workspace.progress(
            f"Version {version} was not measured from version {before.model_version}, which it replaces. "
            f"For the change in the rates, run: ratesmith diff {before.model_version} {version}"
        )
    text = f"{run.name} version {version} is live, approved by {by}."
    details = {"approval": approval.approval, "approved_by": by, "reason": reason}
    notify(workspace, run, "approval", text, export_path=run.export_path, **details)
    return approval
