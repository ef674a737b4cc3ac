"""What the bundle's notebooks call: each function turns its job's parameters into one task.

What a function returns is its notebook's exit value, which is all that `databricks bundle run` shows.
Approvers and readers can see that, and what a task raises, so neither may hold a policy's row.
"""

from __future__ import annotations

import re
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ratesmith.config import load_config
from ratesmith.data.prepare.valuation import as_at_day
from ratesmith.errors import ConfigError, DataError, RatesmithError, SetupError
from ratesmith.lakehouse.jobs import confirm_run
from ratesmith.lakehouse.names import name_parts
from ratesmith.store import approval
from ratesmith.store.runs import version_number
from ratesmith.store.workspace import REGISTERED, Workspace, row_volume_of
from ratesmith.tasks import amend as amending
from ratesmith.tasks import audit as auditing
from ratesmith.tasks import data_prep as preparing
from ratesmith.tasks import export as exporting
from ratesmith.tasks import fetch as fetching
from ratesmith.tasks import refresh as refreshing
from ratesmith.tasks import score as scoring
from ratesmith.tasks import train_and_extract as training
from ratesmith.tasks.job import Job
from ratesmith.tasks.upgrade import upgraded_runs

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

REGISTRY = "databricks-uc"  # MLflow's name for the model registry in Unity Catalog
VOLUMES = Path("/Volumes")

T = TypeVar("T")


def _redacting(task: Callable[[SparkSession, Any], T]) -> Callable[[SparkSession, Any], T]:
    """Keep the task's error among the row files if it may quote rows, and raise one that does not.

    Any error of Spark's or a library's may quote the value that it could not use.
    """

    @wraps(task)
    def run(spark: SparkSession, dbutils: Any) -> T:
        try:
            return task(spark, dbutils)
        except Exception as error:
            if isinstance(error, RatesmithError) and error.redacted == str(error):
                raise error from None
            whole = traceback.format_exc()
            kind, said = (
                (DataError, error.redacted)
                if isinstance(error, RatesmithError)
                else (SetupError, f"The task stopped with {type(error).__name__}.")
            )
        # Outside the handler, so that neither of these errors carries the first one with it.
        path = _rows_root(dbutils) / f"error_in_{task.__name__}.txt"
        try:
            path.write_text(whole, encoding="utf-8")
        except OSError as error:
            raise kind(
                f"{said}\nThe whole error could not be kept: {error}. Deploy the bundle again."
            ) from None
        raise kind(
            f"{said}\nThe whole error may quote policies' rows, so it is kept for operators in {path}."
        )

    return run


@_redacting
def data_prep(spark: SparkSession, dbutils: Any) -> None:
    job = _job(spark, dbutils)
    as_at = as_at_day(_optional(dbutils, "as_at"), job.config)
    preparing.data_prep(replace(job, commit=_commit(dbutils), as_at=as_at))


@_redacting
def train_and_extract(spark: SparkSession, dbutils: Any) -> None:
    training.train_and_extract(_job(spark, dbutils))


@_redacting
def export(spark: SparkSession, dbutils: Any) -> str:
    run = exporting.export(_job(spark, dbutils), _optional(dbutils, "accept_drift"))
    return _shown(f"{run.name} version {run.model_version} is exported to {run.export_path}")


@_redacting
def amend(spark: SparkSession, dbutils: Any) -> None:
    number = _version(dbutils)
    amending.store_amendment(replace(_amending_job(spark, dbutils), commit=_commit(dbutils)), number)


@_redacting
def export_amendment(spark: SparkSession, dbutils: Any) -> str:
    number = _version(dbutils)
    run = amending.export_amendment(_amending_job(spark, dbutils), number, _optional(dbutils, "accept_drift"))
    return _shown(
        f"{run.name} version {run.model_version} amends version {number}, and is in {run.export_path}"
    )


@_redacting
def upgrade(spark: SparkSession, dbutils: Any) -> None:
    upgraded_runs(_workspace(spark, dbutils))


@_redacting
def refresh(spark: SparkSession, dbutils: Any) -> str:
    sources = _optional(dbutils, "source_table"), _optional(dbutils, "claims_table")
    workspace = _workspace(spark, dbutils)
    done = refreshing.refresh(workspace, _required(dbutils, "run_id"), *sources)
    said = [refreshing.refresh_text(workspace, each) for each in done]
    return _shown("\n\n".join(said) or "No tariff is live.")


@_redacting
def approve(spark: SparkSession, dbutils: Any) -> str:
    number = _version(dbutils)
    by, reason = (_required(dbutils, name) for name in ("approved_by", "reason"))
    said: list[str] = []
    workspace = replace(_workspace(spark, dbutils), progress=said.append)
    job_run_id = _optional(dbutils, "run_id")
    try:
        asked = {name: _required(dbutils, name) for name in ("version", "approved_by", "reason")}
        if job_run_id:
            confirm_run(job_run_id, asked)
    except SetupError as error:  # which must not hold up a rollback
        said.append(f"Warning: {error} So no job run is recorded.")
        job_run_id = None
    given = approval.approve(workspace, number, by, reason, job_run_id=job_run_id)
    said.append(
        f"{given.name} version {given.model_version} is live, approved by {given.approved_by}: {given.reason}"
    )
    return _shown("\n".join(said))


@_redacting
def audit(spark: SparkSession, dbutils: Any) -> str:
    verify = _required(dbutils, "verify").lower()
    if verify not in ("true", "false"):
        raise ConfigError(f"The job parameter verify is {verify!r}. Give true or false.")
    moment, workspace = auditing.moment_of(_required(dbutils, "date")), _workspace(spark, dbutils)
    history = _shown(auditing.history_text(workspace) + "\n")  # first, in case the audit fails
    return history + "\n" + _shown(auditing.audit(workspace, moment, verify == "true"))


@_redacting
def fetch(spark: SparkSession, dbutils: Any) -> str:
    number = _version(dbutils)
    return _shown(str(fetching.fetch(_workspace(spark, dbutils), number)))


@_redacting
def score(spark: SparkSession, dbutils: Any) -> str:
    table, into, run_id = (_required(dbutils, name) for name in ("table", "into", "run_id"))
    return _shown(
        scoring.score_table(_workspace(spark, dbutils), table, into, run_id, _optional(dbutils, "name"))
    )


def _commit(dbutils: Any) -> str | None:
    """The commit that was deployed. Whoever starts a job can set its parameters, so Databricks is asked."""
    given = _optional(dbutils, "commit")
    try:
        defaults = confirm_run(_required(dbutils, "run_id"), {"commit": given or ""})
    except SetupError as error:
        print(f"Warning: {error}")
        return f"{given or 'unknown'} (it and the run id are as given, and not confirmed)"
    if (deployed := defaults.get("commit") or None) == given:
        return given
    return f"{deployed or 'unknown'} (the run was given {given or 'none'})"


def _shown(text: str) -> str:
    print(text)
    return text


def _version(dbutils: Any) -> int:
    version = _required(dbutils, "version")
    if (number := version_number(version)) is None:
        raise ConfigError(f"{version!r} is not a version. Give a number that the audit job lists.")
    return number


def _job(spark: SparkSession, dbutils: Any) -> Job:
    return Job(
        _workspace(spark, dbutils),
        load_config(Path(_required(dbutils, "config"))),
        run_id=_required(dbutils, "run_id"),
        source_table=_required(dbutils, "source_table"),
        claims_table=_optional(dbutils, "claims_table"),
    )


def _amending_job(spark: SparkSession, dbutils: Any) -> Job:
    config = load_config(Path(_required(dbutils, "config")))
    return Job(_workspace(spark, dbutils), config, _required(dbutils, "run_id"))


def _rows_root(dbutils: Any) -> Path:
    return VOLUMES.joinpath(*name_parts(row_volume_of(_required(dbutils, "schema"))))


def _workspace(spark: SparkSession, dbutils: Any) -> Workspace:
    return Workspace(
        spark,
        schema=_required(dbutils, "schema"),
        export_root=Path(_required(dbutils, "export_root")),
        experiment=_required(dbutils, "experiment"),
        models={model: _required(dbutils, f"{model}_model") for model in REGISTERED},
        registry_uri=REGISTRY,
        webhook_url=_webhook_url(dbutils),
        rows_root=_rows_root(dbutils),
    )


def _webhook_url(dbutils: Any) -> str | None:
    if not (secret := _optional(dbutils, "webhook_secret")):
        return None
    # The error must not repeat the value, in case someone gave the secret URL itself.
    if not (named := re.fullmatch(r"([\w.@-]+)/([\w.@-]+)", secret)):
        raise ConfigError("webhook_secret must name a secret, as scope/key. Keep the URL in that secret.")
    try:
        return str(dbutils.secrets.get(scope=named[1], key=named[2]))
    except Exception:  # the class differs between serverless and classic compute
        raise SetupError(
            "The secret that webhook_secret names cannot be read.\n"
            "Create it, and give the job's identity READ on its scope; or leave webhook_secret empty."
        ) from None


def _optional(dbutils: Any, name: str) -> str | None:
    try:
        return str(dbutils.widgets.get(name)).strip() or None
    except Exception:  # the class differs between serverless and classic compute
        raise ConfigError(
            f"The notebook was given no parameter {name}. Run it through its job: databricks bundle run."
        ) from None


def _required(dbutils: Any, name: str) -> str:
    if (value := _optional(dbutils, name)) is None:
        raise ConfigError(f'The job parameter {name} is empty. Add it: bundle run JOB -- --{name} "VALUE".')
    return value
