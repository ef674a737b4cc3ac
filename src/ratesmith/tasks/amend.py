"""Make a new version from a stored one and changed overrides, with no retraining."""

from __future__ import annotations

from dataclasses import replace

from ratesmith.errors import ConfigError
from ratesmith.ledger.results import complete, snapshot
from ratesmith.ledger.runs import Run, Status, all_runs, find_run, find_version, update
from ratesmith.study.amending import amended_config
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job, start_run
from ratesmith.tasks.train_and_extract import train_and_extract

_SOURCES = ("source_table", "source_version", "claims_table", "claims_version")
_BOOK = ("snapshot_rows", "snapshot_columns", "reconciliation")


def _begin(job: Job, runs: list[Run], parent: Run) -> None:
    """Take the next version, and give it a copy of the parent's snapshot, so that either may expire first."""
    workspace = job.workspace
    book = snapshot(workspace, parent)
    sources = {name: getattr(parent, name) for name in _SOURCES}
    run = start_run(job, runs, sources | {"parent_version": parent.model_version})
    workspace.progress(f"Version {run.model_version} amends version {parent.model_version}")
    workspace.source(str(run.snapshot_table)).overwrite(book.rows, run.run_id)
    if (quarantine := workspace.table(f"quarantine_v{parent.model_version}")).exists():
        workspace.table(f"quarantine_v{run.model_version}").overwrite(quarantine.read(), run.run_id)
    update(workspace, run, status=Status.PREPARED, **{name: getattr(parent, name) for name in _BOOK})


def amend(job: Job, version: int, accept_drift: str | None = None) -> Run:
    """Amend a version under the job's config, and export the result. A rerun does only what is left to do."""
    runs = all_runs(job.workspace)
    parent = complete(find_version(runs, version))
    job = replace(job, config=amended_config(job.config, parent.settings, f"version {version}"))
    earlier = find_run(runs, job.run_id)
    if earlier and earlier.parent_version != version:
        raise ConfigError(f"Run {job.run_id} is not an amendment of version {version}. Give a new run id.")
    if not (earlier and earlier.is_prepared):
        _begin(job, runs, parent)
    train_and_extract(job)
    return export(job, accept_drift)
