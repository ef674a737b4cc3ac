"""Make a new version from a stored one with other overrides or another premium, and no retraining."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.data.prepare.reconcile import PREPARED
from ratesmith.errors import ConfigError, DataError
from ratesmith.lakehouse.book import SparkBook
from ratesmith.lakehouse.tables import Table
from ratesmith.store.results import WorkspaceVersion, snapshot
from ratesmith.store.runs import Run, Status, all_runs, find_run, find_version, update
from ratesmith.study.amending import amended_config, needs_preparing, still_named
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job, start_run
from ratesmith.tasks.spark_preparation import prepare_in_spark
from ratesmith.tasks.train_and_extract import train_and_extract
from ratesmith.tasks.upgrade import upgraded_runs

_INHERITED = ("source_table", "source_version", "claims_table", "claims_version", "snapshot_secret")
_BOOK = ("snapshot_rows", "snapshot_columns", "reconciliation")


def _prepared_again(job: Job, run: Run, parent: Run, snapshot: Table) -> tuple[str, ...]:
    """Write the parent's book with the columns that a new premium reads, and return all its columns."""
    cause = f"The premium reads columns that version {parent.model_version} did not keep"
    try:
        book, reconciliation = prepare_in_spark(job.workspace, run, snapshot, None)
    except (ConfigError, DataError):
        raise
    except Exception as error:  # the class differs between classic Spark, Connect and Databricks
        why = str(error).splitlines()[0]
        raise DataError(
            f"{cause}, and its source cannot be read as it then was: {why}\nStart a new run."
        ) from None
    now, then = (
        steps.filter(step=PREPARED).select(pl.col("n_rows", "exposure", "claim_count").fill_null(0)).row(0)
        for steps in (reconciliation, parent.reconciled)
    )
    if not np.allclose(now, then, rtol=1e-9):
        raise DataError(f"{cause}, and with them the source gives other rows. Start a new run.")
    return book.columns


def _begin(job: Job, runs: list[Run], parent: Run) -> None:
    """Take the next version, and give it a copy of the parent's snapshot, so that either may expire first."""
    workspace = job.workspace
    book = snapshot(workspace, parent)
    sources = {name: getattr(parent, name) for name in _INHERITED}
    run = start_run(job, runs, sources | {"parent_version": parent.model_version})
    workspace.progress(f"Version {run.model_version} amends version {parent.model_version}")
    copy, kept = workspace.source(str(run.snapshot_table)), {name: getattr(parent, name) for name in _BOOK}
    if needs_preparing(job.config, parent.settings, book.columns):
        columns = list(_prepared_again(job, run, parent, copy))
    else:
        columns = still_named(book.columns, job.config)
        copy.overwrite(SparkBook.of(book.rows.toDF(*book.columns), columns).rows, run.run_id)
    kept["snapshot_columns"] = json.dumps(columns)
    if (quarantine := workspace.row_table(f"quarantine_v{parent.model_version}")).exists():
        workspace.row_table(f"quarantine_v{run.model_version}").overwrite(quarantine.read(), run.run_id)
    update(workspace, run, status=Status.PREPARED, **kept)


def _amending(job: Job, runs: list[Run], version: int) -> Job:
    """The job, with the config that an amendment of `version` has."""
    parent = WorkspaceVersion(job.workspace, find_version(runs, version))
    earlier = find_run(runs, job.run_id)
    if earlier and earlier.parent_version != version:
        raise ConfigError(f"Run {job.run_id} is not an amendment of version {version}. Give a new run id.")
    return replace(job, config=amended_config(job.config, parent.config, parent.title))


def store_amendment(job: Job, version: int) -> Run:
    """The first task: amend a version under the job's config. A rerun does only what is left to do."""
    runs = upgraded_runs(job.workspace)
    job, earlier = _amending(job, runs, version), find_run(runs, job.run_id)
    if not (earlier and earlier.is_prepared):
        _begin(job, runs, find_version(runs, version))
    return train_and_extract(job)


def export_amendment(job: Job, version: int, accept_drift: str | None = None) -> Run:
    """The second task."""
    return export(_amending(job, all_runs(job.workspace), version), accept_drift)


def amend(job: Job, version: int, accept_drift: str | None = None) -> Run:
    store_amendment(job, version)
    return export_amendment(job, version, accept_drift)
