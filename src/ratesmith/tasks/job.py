"""What one run of the job is given, and how its tasks start or resume that run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

from ratesmith.checks import listed
from ratesmith.config import Config, dump_config
from ratesmith.config.changes import changed_keys, stored_values, with_found_settings
from ratesmith.data.prepare.valuation import dated_for_a_run, needs_dating
from ratesmith.errors import ConfigError, SetupError
from ratesmith.lakehouse.names import name_parts
from ratesmith.store.runs import Run, Status, all_runs, find_run, now, run_row, update
from ratesmith.store.workspace import SOURCE_TABLE, Workspace, check_run_id
from ratesmith.tasks.spark_preparation import source_columns
from ratesmith.version import code_version

_NUMBERING_ATTEMPTS = 20  # a judgement: far more than the runs that could start at the same moment


@dataclass(frozen=True)
class Job:
    """What one run is given. Its tasks share only the workspace, so each may run in its own process."""

    workspace: Workspace
    config: Config
    run_id: str  # the same in every task, and in a repair
    source_table: str = SOURCE_TABLE
    claims_table: str | None = None
    commit: str | None = None  # the git commit that was deployed, for the lineage
    as_at: date | None = None  # the valuation, where it is not to come from the data

    def __post_init__(self) -> None:
        check_run_id(self.run_id)
        for table in filter(None, (self.source_table, self.claims_table)):
            name_parts(table)


def _numbered(job: Job, run: Run, number: int) -> Run:
    # The snapshot is named before it is written, so that one left by a killed run expires like any other.
    return replace(run, model_version=number, snapshot_table=f"{job.workspace.row_schema}.snapshot_v{number}")


def _dated_config(job: Job, run: Run) -> Config:
    """The job's config, with what it leaves to the data settled from the run's pinned sources."""
    config, roles, dates = job.config, job.config.columns, job.config.data.claims
    if run.parent_version or not (job.as_at or needs_dating(config)):
        return config
    read = partial(source_columns, job.workspace, run)
    policies = read([roles.period, roles.start_date, roles.end_date, roles.exposure_column], of_claims=False)
    claims = read([dates.as_at, dates.loss_date], of_claims=True) if run.claims_table else None
    return dated_for_a_run(config, policies, claims, job.as_at)


def start_run(job: Job, runs: list[Run], sources: Mapping[str, Any]) -> Run:
    """Add the run to `runs` under the next free version. A second attempt keeps its first version."""
    began = now()
    run = Run(
        run_id=job.run_id,
        model_version=runs[-1].model_version if runs else 0,
        run_date=began.date(),
        name=job.config.name,
        status=Status.PREPARING,
        started_at=began,
        updated_at=began,
        config=dump_config(job.config),
        code_version=code_version() + (f" commit {job.commit}" if job.commit else ""),
        **sources,
    )
    run = replace(run, config=dump_config(_dated_config(job, run)))
    if earlier := find_run(runs, job.run_id):
        return update(job.workspace, _numbered(job, run, earlier.model_version))
    for _ in range(_NUMBERING_ATTEMPTS):
        newest = max([run.model_version, *(other.model_version for other in runs)])
        run = _numbered(job, run, newest + 1)
        job.workspace.table("runs").append_numbered(run_row(run), run.model_version, run.run_id)
        runs = all_runs(job.workspace)
        if claimed := find_run(runs, job.run_id):
            return claimed
    raise SetupError("Other runs keep taking the next version number. Rerun when they have finished.")


def as_begun(job: Job, run: Run) -> Job:
    """The job, with the settings that the run found in the data when it began."""
    config = with_found_settings(job.config, run.settings)
    projection = config.projection.changed(valued_at=run.settings.projection.valued_at)
    return replace(job, config=config.changed(projection=projection))


def resume_run(job: Job, runs: list[Run]) -> Run:
    """Find the run that `data_prep` began, and check that the config has not changed since."""
    run = find_run(runs, job.run_id)
    if run is None or not run.is_prepared:
        raise ConfigError(
            f"Run {job.run_id} has no prepared book. Run data_prep first, with the same run id."
        )
    free = "export", "job", "projection.valued_at"  # two change no result, and the date belongs to the run
    if keys := changed_keys(job.config, run.settings, free):
        raise ConfigError(
            f"Run {job.run_id} began with a different config, in {listed(keys)}. "
            f"Restore {stored_values(job.config, run.settings, keys)}, or start a new run."
        )
    return run
