"""The third task: write a stored version's files for the rating engine, and announce them."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

import polars as pl

from ratesmith.errors import ConfigError, GateError
from ratesmith.lakehouse.tables import equals
from ratesmith.model_id import TARIFF
from ratesmith.price.engine import added_levels, added_table, with_engine_levels, without_levels
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.publish.export.manifest import MANIFEST, checksum
from ratesmith.publish.export.radar import radar_rows
from ratesmith.publish.export.writer import BESIDE_TARIFF, write_export
from ratesmith.publish.writing import writing_to
from ratesmith.results import PREMIUM_TABLES, amended_log, following, result_table
from ratesmith.store.approval import all_approvals
from ratesmith.store.experiment import REPORT, register_mended_tariff
from ratesmith.store.export_folder import put_in_place
from ratesmith.store.folder import write_tables
from ratesmith.store.notify import notify
from ratesmith.store.results import WorkspaceVersion, quickest_book, replace_result
from ratesmith.store.runs import Run, Status, all_runs, now, update
from ratesmith.study.study import COMPARED, WALKED
from ratesmith.tasks.job import Job, as_begun, resume_run
from ratesmith.tasks.upkeep import expire_snapshots, point_challenger, record_failed_gate


def _cleared(run: Run, accept_drift: str) -> Run:
    """The run, if it may be exported, with any reason for accepting its drift. Otherwise raise."""
    if run.status == Status.FAILED:
        raise GateError(f"Version {run.model_version} failed a gate, so it has no export.\n{run.message}")
    if not run.is_complete:
        raise ConfigError(f"Run {run.run_id} has no results. Run train_and_extract first, with this run id.")
    if run.status != Status.BLOCKED:
        return run
    if not accept_drift:
        raise GateError(
            f"Version {run.model_version} raised {run.drift_flags} drift flags, and drift.action is block, "
            f"so it is stored but not exported. Review the drift table, or {REPORT} in MLflow run "
            f"{run.mlflow_run_id}.\nIf the moves are right, run: ratesmith export {run.model_version} "
            '--accept-drift "the reason". On Databricks, repair the run with the parameter accept_drift.'
        )
    return replace(run, drift_accepted=accept_drift)


def _store_tariff(version: WorkspaceVersion, tariff: Price, added: pl.DataFrame) -> None:
    """Bring the tables `tariff` and `added_levels` into line with the files, where they differ."""
    cells, listed = tariff_to_frame(tariff), version.as_stored("added_levels")
    if cells.equals(version.as_stored("tariff")) and added.equals(listed):
        return
    # Old and new levels are both listed meanwhile, so that after a kill neither can pass for a fitted one.
    both = result_table("added_levels", [listed, added])
    for name, rows in (("added_levels", both), ("tariff", cells), ("added_levels", added)):
        replace_result(version.workspace, version.run, name, rows)


def _write(job: Job, run: Run) -> Run:
    """Write and check a run's files, list them in `radar_exports`, and mark the run as exported."""
    workspace, config = job.workspace, job.config
    version = WorkspaceVersion(workspace, run)
    filed = {*COMPARED, *WALKED, *PREMIUM_TABLES, "change_analysis"}  # so that the folder can serve as --live
    stored = version.results({*filed, *BESIDE_TARIFF})
    formula = Formula.in_table(stored.premium)
    # The rules for the engine's own levels may have been mended since the tariff was stored.
    fitted = without_levels(version.price, stored.added_levels)
    tariff, log = with_engine_levels(fitted, config), version.as_stored("validation_log")
    added = result_table("added_levels", [added_table(fitted, config)])
    is_mended = TARIFF in run.models and added_levels(fitted, config) != added_levels(fitted, run.settings)
    target = workspace.export_folder(run.model_version)
    with writing_to(target), tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with workspace.tracking() as tracker:
            tracker.client.download_artifacts(str(run.mlflow_run_id), REPORT, scratch)
        write_tables(folder, {name: rows for name, rows in stored.filled().items() if name in filed})
        book = quickest_book(workspace, run)
        with following(log):
            if is_mended:
                scope = Scope.of(stored.ranges, tariff, config)
                run = register_mended_tariff(workspace, run, RatingPlan(tariff, formula), scope, config)
            checks = write_export(
                folder, tariff, config, book, replace(stored, added_levels=added), lineage=run.lineage
            )
        put_in_place(folder, target, run)
    if added.height or stored.added_levels.height:
        _store_tariff(version, tariff, added)
    if config.export != run.settings.export or not set(checks["message"]) <= set(log["message"]):
        replace_result(workspace, run, "validation_log", amended_log(log, checks))
    rows = radar_rows(tariff, config, formula).with_columns(
        ModelVersion=pl.lit(run.model_version, pl.Int64),
        ExportDate=pl.lit(now().date()),
        JobRunId=pl.lit(run.run_id),
    )
    workspace.table("radar_exports").replace(rows, equals("ModelVersion", run.model_version), run.run_id)
    run = update(
        workspace,
        run.configured(config),
        status=Status.EXPORTED,
        export_path=str(target),
        manifest_sha256=checksum(target / MANIFEST),
    )
    if is_mended:
        point_challenger(workspace, run.name)
    return run


def export(job: Job, accept_drift: str | None = None) -> Run:
    """Export a run once. `accept_drift` is the reason for exporting one that drift has blocked."""
    workspace = job.workspace
    runs = all_runs(workspace)
    run = _cleared(resume_run(job, runs), (accept_drift or "").strip())
    job = as_begun(job, run)
    if run.status != Status.EXPORTED:
        workspace.progress(f"Exporting version {run.model_version}")
        try:
            run = _write(job, run)
        except GateError as error:
            record_failed_gate(workspace, run, error)
            raise
        except ConfigError as error:
            raise ConfigError(
                f"{error}\nThe results are stored. Once the config is mended, run: "
                f"ratesmith export {run.model_version} --config FILE. On Databricks, deploy, then repair."
            ) from None
    elif job.config.export != run.settings.export:
        raise ConfigError(
            f"Version {run.model_version} is exported, so its files are final. Start a new run."
        )
    text = f"{run.name} version {run.model_version} is exported to {run.export_path}."
    details = {name: getattr(run, name) for name in ("export_path", "manifest_sha256", "drift_flags")}
    notify(workspace, run, "export", text, **details)
    if len(runs) > job.config.job.keep_snapshots:
        expire_snapshots(workspace, runs, all_approvals(workspace), run)
    return run
