"""Run the job's tasks in order on one machine, and word the summary that each command prints."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date
from importlib import import_module
from pathlib import Path

from ratesmith.config import Config
from ratesmith.errors import ConfigError
from ratesmith.publish.summary import SUMMARY_TABLES, summary_text
from ratesmith.store.approval import live_run
from ratesmith.store.results import WorkspaceVersion
from ratesmith.store.runs import Run, all_runs, find_run, find_version
from ratesmith.store.workspace import SOURCE_TABLE, Workspace, check_run_id
from ratesmith.tasks.amend import amend
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import new_run_id, opened
from ratesmith.tasks.local.loading import Files, Progress, load, stage_files
from ratesmith.tasks.refresh import refresh, refresh_text
from ratesmith.tasks.train_and_extract import train_and_extract
from ratesmith.tasks.upgrade import upgraded_runs


def run_tasks(job: Job, accept_drift: str | None = None) -> Run:
    data_prep(job)
    train_and_extract(job)
    return export(job, accept_drift)


def _summary(workspace: Workspace, run: Run) -> str:
    results = replace(WorkspaceVersion(workspace, run).results(SUMMARY_TABLES), reconciliation=run.reconciled)
    folder = workspace.export_folder(run.model_version)
    places = {
        "Report": folder / "report.html",
        "Radar files": folder / "radar",
        "Workbook": folder / "tariff.xlsx",
        "Delta tables": (workspace.table("runs").path or folder).parent,
        "MLflow": workspace.tracking_uri,
    }
    lines = [f"  {what:<14}{where}" for what, where in places.items()]
    title = f"Version {run.model_version} is exported (run {run.run_id})"
    summary = summary_text(results, name=run.name, unit=run.settings.exposure_in_words).rstrip()
    return "\n".join([summary, "", title, *lines])


def _warm_up(workspace: Workspace) -> None:
    """Do the slowest parts of starting, while Spark loads. A fault is left for the task that meets it."""
    import_module("shap")
    with workspace.tracking():
        pass


def run_locally(
    folder: Path,
    config: Config,
    files: Files,
    progress: Progress,
    run_id: str | None = None,
    accept_drift: str | None = None,
    as_at: date | None = None,
) -> str:
    """Load `files` into the workspace in `folder`, run the job, and return its summary."""
    chosen = check_run_id(run_id or new_run_id("run"))
    with opened(folder, progress, to_load=[staged.path for staged in files.values()]) as workspace:
        earlier = find_run(all_runs(workspace), chosen) if run_id else None
        if earlier and earlier.is_prepared:
            claims = earlier.claims_table
            if files:
                progress(f"Run {chosen} keeps the book that it began with, so the files are not loaded")
        else:
            with ThreadPoolExecutor(1) as meanwhile:
                meanwhile.submit(_warm_up, workspace)
                claims = load(workspace, files)
        progress(f"Starting run {chosen}")
        run = run_tasks(Job(workspace, config, chosen, SOURCE_TABLE, claims, as_at=as_at), accept_drift)
        return _summary(workspace, run)


def export_version(
    workspace: Workspace, version: int, config: Config | None, accept_drift: str | None
) -> str:
    """Export a stored version, under `config` if its export names were mended. Returns its summary."""
    run = find_version(all_runs(workspace), version)
    return _summary(workspace, export(Job(workspace, config or run.settings, run.run_id), accept_drift))


def amend_version(
    workspace: Workspace, version: int, config: Config, run_id: str | None, accept_drift: str | None
) -> str:
    """Amend a stored version under `config`. Returns the new version's summary."""
    job = Job(workspace, config, run_id or new_run_id("amend"))
    workspace.progress(f"Starting run {job.run_id}")
    return _summary(workspace, amend(job, version, accept_drift))


def refresh_locally(workspace: Workspace, data: Path | None, claims: Path | None, name: str | None) -> str:
    """Load any newer book, refresh the live tariff, and return a summary."""
    upgraded_runs(workspace)
    run = live_run(workspace, name)
    with stage_files(run.settings, data, claims, workspace.progress) as files:
        claims_table = load(workspace, files)
    if run.claims_table and not claims_table:
        raise ConfigError(f"Version {run.model_version} was trained with claims. Give --data and --claims.")
    [done] = refresh(workspace, new_run_id("refresh"), SOURCE_TABLE, claims_table, run.name)
    return refresh_text(workspace, done)
