"""The second task: run the study on the prepared snapshot, and store it if its gates pass."""

from __future__ import annotations

import json
import tempfile
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import polars as pl

from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.rows import Book
from ratesmith.errors import ConfigError, DataError, GateError, SetupError
from ratesmith.lakehouse.book import SparkBook, spread
from ratesmith.publish.export.writer import write_export
from ratesmith.publish.writing import writing_to
from ratesmith.results import amended_log, following
from ratesmith.store.approval import all_approvals, in_force, interrupted, unfinished
from ratesmith.store.experiment import forget_attempts, record_in_mlflow
from ratesmith.store.notify import notify_drift
from ratesmith.store.parents import limiting_version, stored_version
from ratesmith.store.results import append_results, earlier_run, fetch_result, quickest_book, rows_of
from ratesmith.store.runs import FORMAT_VERSION, Run, Status, all_runs, find_version, update
from ratesmith.store.upkeep import abandon, clear_dead_runs, point_challenger, record_failed_gate
from ratesmith.store.workspace import Workspace
from ratesmith.study.amending import amend_study, balancing_data_in_book
from ratesmith.study.method import run_study
from ratesmith.study.study import Study
from ratesmith.tasks.job import Job, as_begun, resume_run


def _study(job: Job, run: Run, runs: list[Run], book: Book) -> tuple[Run, Study]:
    """Run or amend the study against the live tariff and the last run, and note which those were."""
    workspace = job.workspace
    approvals = all_approvals(workspace)
    if waiting := interrupted(approvals).get(run.name):
        workspace.progress(f"Warning: {unfinished(waiting)}")
    approval = in_force(approvals).get(run.name)
    # A blocked run is no yardstick, or running twice would be enough to clear the block.
    accepted = [r for r in runs if r.name == run.name and r.is_complete and r.status != Status.BLOCKED]
    previous = max((r.model_version for r in accepted if r.model_version < run.model_version), default=None)
    live = approval.model_version if approval else None
    earlier = {v: earlier_run(workspace, find_version(runs, v)) for v in {previous, live} if v is not None}
    compared = {"live": earlier[live] if live else None, "previous": earlier[previous] if previous else None}
    run = replace(run, previous_version=previous, live_version=live, format_version=FORMAT_VERSION)
    if run.parent_version:
        parent = find_version(runs, run.parent_version)
        workspace.progress(f"Applying the overrides to version {parent.model_version}")
        stored, limits_from = stored_version(workspace, parent), None
        if limiting := limiting_version(runs, parent, live):
            limits_from = earlier.get(limiting) or earlier_run(workspace, find_version(runs, limiting))
        balancing = {
            name: balancing_data_in_book(part, peril_book(book, job.config, name))
            for name, part in stored.items()
        }
        study = amend_study(
            stored,
            balancing,
            book,
            job.config,
            run.reconciled,
            limits_from=limits_from,
            policies=None,
            **compared,
        )
        return replace(run, registered_models=parent.registered_models), study
    study = run_study(
        book,
        job.config,
        reconciliation=run.reconciled,
        **compared,
        progress=workspace.progress,
        spread=partial(spread, workspace.spark),
    )
    return run, study


def _rehearse_export(study: Study, run: Run, book: Book) -> Study:
    """Write the export to a scratch folder and check it, so that it fails before any result is stored.

    A large book is rated whole only once, from the files that are published.
    """
    log, book = study.results.validation_log, book.first_batch() if isinstance(book, SparkBook) else book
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
    with workspace.tracking() as tracker:  # which also finds, before any training, that MLflow is down
        if not any(other.parent_version == run.model_version for other in runs):  # which share its models
            forget_attempts(workspace, tracker, runs, run)
    clear_dead_runs(workspace, [other for other in runs if other.run_id != run.run_id])
    if run.status == Status.STORING:
        run = abandon(workspace, run)
    book = quickest_book(workspace, run)
    try:
        run, study = _study(job, run, runs, book)
        workspace.progress("Checking the export")
        study = _rehearse_export(study, run, book)
        workspace.progress("Logging to MLflow and registering the models")
        with workspace.tracking() as tracker:
            run = record_in_mlflow(workspace, tracker, runs, run, study)
    except GateError as error:
        record_failed_gate(workspace, run, error)
        raise
    except (ConfigError, DataError) as error:
        update(workspace, run, message=str(error))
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
    run, drift = (run, fetch_result(workspace, run, "drift")) if run.is_complete else _train(job, run, runs)
    with workspace.tracking() as tracker:
        point_challenger(workspace, tracker, run.name)
    notify_drift(workspace, run, drift, "The run", blocked=run.status == Status.BLOCKED)
    return run
