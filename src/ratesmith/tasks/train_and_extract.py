"""The second task: run the study on the prepared snapshot, and store it if its gates pass."""

from __future__ import annotations

import json
import tempfile
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path

import polars as pl

from ratesmith.data.book.rows import Book, LocalBook
from ratesmith.errors import ConfigError, DataError, GateError, SetupError
from ratesmith.lakehouse.book import spread
from ratesmith.publish.export.writer import write_export
from ratesmith.publish.writing import writing_to
from ratesmith.results import amended_log, following
from ratesmith.store.approval import all_approvals, interrupted, live_runs, unfinished
from ratesmith.store.experiment import forget_attempts, record_in_mlflow
from ratesmith.store.notify import notify_drift
from ratesmith.store.results import WorkspaceVersion, append_results, quickest_book, rows_of, snapshot
from ratesmith.store.row_files import save_shap_state
from ratesmith.store.runs import Run, Status, all_runs, find_version, limiting_run, update
from ratesmith.store.workspace import Workspace
from ratesmith.stored import FORMAT_VERSION
from ratesmith.study.api.amending import Parent
from ratesmith.study.method import run_study
from ratesmith.study.study import EarlierRun, Study
from ratesmith.tasks.job import Job, as_begun, resume_run
from ratesmith.tasks.upkeep import abandon, clear_dead_runs, point_challenger, record_failed_gate


def _study(job: Job, run: Run, runs: list[Run], book: Book) -> tuple[Run, Study]:
    """Run or amend the study against the live tariff and the last run, and note which those were."""
    workspace = job.workspace
    if waiting := interrupted(all_approvals(workspace)).get(run.name):
        workspace.progress(f"Warning: {unfinished(waiting)}")
    live = live_runs(workspace, runs).get(run.name)
    # A blocked run is no yardstick, or running twice would be enough to clear the block.
    accepted = [r for r in runs if r.name == run.name and r.is_complete and r.status != Status.BLOCKED]
    previous = next((r for r in reversed(accepted) if r.model_version < run.model_version), None)
    run = replace(
        run,
        previous_version=previous.model_version if previous else None,
        live_version=live.model_version if live else None,
        format_version=FORMAT_VERSION,
    )

    @cache
    def earlier(other: Run | None) -> EarlierRun | None:
        return WorkspaceVersion(workspace, other).earlier_run(is_live=other == live) if other else None

    if run.parent_version:
        amended = find_version(runs, run.parent_version)
        workspace.progress(f"Applying the overrides to version {amended.model_version}")
        parent = Parent.of(
            WorkspaceVersion(workspace, amended), book, earlier(limiting_run(runs, amended, live))
        )
        study = parent.study(job.config, earlier(live), earlier(previous))
        return replace(run, registered_models=amended.registered_models), study
    study = run_study(
        book,
        job.config,
        reconciliation=run.reconciled,
        live=earlier(live),
        previous=earlier(previous),
        progress=workspace.progress,
        spread=partial(spread, workspace.spark),
    )
    return run, study


def _rehearse_export(workspace: Workspace, study: Study, run: Run, book: Book) -> Study:
    """Write the export to a scratch folder and check it, so that it fails before any result is stored.

    A large book is rated whole only once, from the files that are published.
    """
    log = study.results.validation_log
    book = book if isinstance(book, LocalBook) else snapshot(workspace, run).first_batch()
    with tempfile.TemporaryDirectory() as folder, writing_to(Path(folder)), following(log):
        gate = write_export(folder, study.tariff, study.config, book, study.results, lineage=run.lineage)
    return study.with_log(amended_log(log, gate))


def _store(workspace: Workspace, run: Run, study: Study) -> Run:
    """Store a study's tables, then mark the run as complete. If that fails, its rows are removed."""
    # An earlier attempt that failed a gate has left a log, even if it was killed before its status changed.
    log = workspace.table("validation_log")
    if log.fetch({"check": pl.String}, rows_of(run)).height:
        log.delete(rows_of(run))
    flags = int(study.results.drift["is_flagged"].sum())
    facts = json.dumps(asdict(study.facts), default=lambda number: number.item())
    run = update(workspace, run, status=Status.STORING, message=None, facts=facts, drift_flags=flags)
    try:
        append_results(workspace, run, study.tables)
    except Exception:
        with suppress(Exception):  # if this fails too, the next run clears up
            abandon(workspace, run)
        raise
    if not workspace.folder and find_version(all_runs(workspace), run.model_version).status != run.status:
        abandon(workspace, run)
        raise SetupError(f"Run {run.run_id} stalled while storing, and another cleared it away. Rerun it.")
    return update(workspace, run, status=Status.BLOCKED if study.export_blocked else Status.TRAINED)


def _train(job: Job, run: Run, runs: list[Run]) -> tuple[Run, pl.DataFrame]:
    """Clear up after earlier attempts, then run, log and store the study. Returns the run and its drift."""
    workspace = job.workspace
    forget_attempts(workspace, runs, run)  # which also finds, before any training, that MLflow is down
    clear_dead_runs(workspace, [other for other in runs if other.run_id != run.run_id])
    if run.status == Status.STORING:
        run = abandon(workspace, run)
    book = quickest_book(workspace, run)
    try:
        run, study = _study(job, run, runs, book)
        workspace.progress("Checking the export")
        study = _rehearse_export(workspace, study, run, book)
        save_shap_state(workspace, run, study)
        workspace.progress("Logging to MLflow and registering the models")
        run = record_in_mlflow(workspace, runs, run, study)
    except GateError as error:
        record_failed_gate(workspace, run, error)
        raise
    except (ConfigError, DataError) as error:
        update(workspace, run, message=error.redacted)
        raise
    workspace.progress("Storing the results in Delta")
    return _store(workspace, run, study), study.results.drift


def train_and_extract(job: Job) -> Run:
    """Train, explain, gate and store one version. A rerun does only what is left to do."""
    workspace = job.workspace
    runs = all_runs(workspace)
    run = resume_run(job, runs)
    job = as_begun(job, run)
    if run.status == Status.EXPORTED:
        return run
    if run.is_complete:
        drift = WorkspaceVersion(workspace, run).table("drift")
    else:
        run, drift = _train(job, run, runs)
    point_challenger(workspace, run.name)
    notify_drift(workspace, run, drift, "The run", blocked=run.status == Status.BLOCKED)
    return run
