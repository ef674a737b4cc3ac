"""The first task: pin the source, check the data contract and write the run's prepared snapshot."""

from __future__ import annotations

import json
import secrets

from ratesmith.data.prepare.reconcile import PREPARED
from ratesmith.errors import ConfigError, DataError
from ratesmith.store.runs import Run, Status, find_run, update
from ratesmith.tasks.job import Job, resume_run, start_run
from ratesmith.tasks.spark_preparation import pinned_sources, prepare_in_spark
from ratesmith.tasks.upgrade import upgraded_runs


def data_prep(job: Job) -> Run:
    """Write a run's snapshot. A rerun keeps the one that it finds, even if the source has changed since."""
    workspace = job.workspace
    runs = upgraded_runs(workspace)
    earlier = find_run(runs, job.run_id)
    if earlier and earlier.is_prepared:
        workspace.progress(f"Run {job.run_id} has its book already, as version {earlier.model_version}")
        return resume_run(job, runs)
    sources = pinned_sources(workspace, job.source_table, job.claims_table)
    secret = secrets.token_hex(16) if job.config.columns.policy_id else None
    run = start_run(job, runs, sources | {"snapshot_secret": secret})
    pinned = run.source_version
    state = "which has no version to pin" if pinned is None else f"at Delta version {pinned}"
    workspace.progress(f"Preparing {run.source_table}, {state}")
    snapshot = workspace.source(str(run.snapshot_table))
    quarantine = workspace.row_table(f"quarantine_v{run.model_version}")
    if earlier:
        quarantine.drop()
    try:
        book, steps = prepare_in_spark(workspace, run, snapshot, quarantine)
    except (ConfigError, DataError) as error:
        snapshot.drop()
        update(workspace, run, status=Status.REFUSED, message=error.redacted, snapshot_table=None)
        raise
    rows = steps.filter(step=PREPARED)["n_rows"].item()
    aside = f", and the faulty ones are listed in {quarantine.name}" if quarantine.exists() else ""
    workspace.progress(f"Version {run.model_version} has {rows:,} rows to model{aside}")
    return update(
        workspace,
        run,
        status=Status.PREPARED,
        snapshot_rows=rows,
        snapshot_columns=json.dumps(book.columns),
        reconciliation=json.dumps(steps.to_dicts()),
    )
