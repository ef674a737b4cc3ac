"""Tidy a workspace: after a failed gate or a killed run, and as snapshots age."""

from __future__ import annotations

from datetime import timedelta

from ratesmith.errors import GateError
from ratesmith.lakehouse.tables import equals
from ratesmith.results import result_table
from ratesmith.store.approval import Approval, point_aliases
from ratesmith.store.results import remove_results, replace_result
from ratesmith.store.row_files import remove_row_files
from ratesmith.store.runs import Run, Status, all_runs, now, update
from ratesmith.store.workspace import Workspace
from ratesmith.tasks.spark_preparation import source_copies

CHALLENGER = "challenger"
DEAD_AFTER = timedelta(hours=1)  # a judgement: storing takes a minute or two, for a book of any size


def point_challenger(workspace: Workspace, name: str) -> None:
    """Put the `challenger` alias on the newest complete run, even if an older run finishes after it."""
    runs = all_runs(workspace)
    complete = [run for run in runs if run.is_complete and run.name == name]
    point_aliases(workspace, runs, CHALLENGER, name, complete[-1] if complete else None)


def record_failed_gate(workspace: Workspace, run: Run, error: GateError) -> None:
    """Mark a run as failed and store its validation log. Any results that it had stored are removed."""
    log = result_table("validation_log", [] if error.log is None else [error.log])
    if run.is_complete:  # the export's own gate: what the run stored is withdrawn
        run = update(workspace, run, status=Status.STORING)
        point_challenger(workspace, run.name)
        remove_results(workspace, run)
        workspace.table("radar_exports").delete(equals("ModelVersion", run.model_version))
    replace_result(workspace, run, "validation_log", log)
    update(workspace, run, status=Status.FAILED, message=str(error), registered_models=None)
    workspace.progress(f"Version {run.model_version} failed a gate: see {workspace.schema}.validation_log")


def abandon(workspace: Workspace, run: Run) -> Run:
    """Remove the rows of a run that stopped while storing them, and mark it as abandoned."""
    remove_results(workspace, run)
    message = "It stopped while storing its results. Rerun it with the same run id."
    return update(workspace, run, status=Status.ABANDONED, message=message, registered_models=None)


def clear_dead_runs(workspace: Workspace, runs: list[Run]) -> None:
    """Abandon runs that died while storing. A local workspace is locked, so there they are surely dead."""
    for run in runs:
        if run.status == Status.STORING and (workspace.folder or now() - run.updated_at > DEAD_AFTER):
            workspace.progress(f"Removing what the interrupted version {run.model_version} left")
            abandon(workspace, run)


def expire_snapshots(workspace: Workspace, runs: list[Run], approvals: list[Approval], newest: Run) -> None:
    """Drop versions' rows, but not those of approved ones or of the newest `job.keep_snapshots` others."""
    approved = {approval.model_version for approval in approvals}
    own = [run for run in runs if run.name == newest.name]
    others = [run for run in own if run.model_version not in approved and run.snapshot_table]
    expired = [run for run in others[: -newest.settings.job.keep_snapshots] if run.run_id != newest.run_id]
    for run in expired:
        name = str(run.snapshot_table)
        for table in (workspace.source(name), *source_copies(workspace, name)):  # as a killed run leaves
            table.drop()
        workspace.row_table(f"quarantine_v{run.model_version}").drop()
        update(workspace, run, snapshot_table=None)
    kept = [run for run in own if run.snapshot_table and run not in expired]
    for run in own:
        if run not in kept:
            # An amendment has the SHAP state of the run that trained its models.
            is_amended = any(run.trained and run.trained == other.trained for other in kept)
            remove_row_files(workspace, run, keeps_shap_state=is_amended)
