"""What the bundle's notebooks call: each function turns its job's parameters into one task.

What a function returns is its notebook's exit value, which is all that `databricks bundle run` shows.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ratesmith.config import load_config
from ratesmith.data.prepare.valuation import as_at_day
from ratesmith.errors import ConfigError, SetupError
from ratesmith.lakehouse.jobs import JobRun
from ratesmith.store import approval
from ratesmith.store.runs import version_number
from ratesmith.store.workspace import REGISTERED, Workspace
from ratesmith.tasks import amend as amending
from ratesmith.tasks import audit as auditing
from ratesmith.tasks import data_prep as preparing
from ratesmith.tasks import export as exporting
from ratesmith.tasks import fetch as fetching
from ratesmith.tasks import refresh as refreshing
from ratesmith.tasks import score as scoring
from ratesmith.tasks import train_and_extract as training
from ratesmith.tasks.job import Job

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

REGISTRY = "databricks-uc"  # MLflow's name for the model registry in Unity Catalog


def data_prep(spark: SparkSession, dbutils: Any) -> None:
    job = _job(spark, dbutils)
    as_at = as_at_day(_optional(dbutils, "as_at"), job.config)
    preparing.data_prep(replace(job, commit=_commit(dbutils), as_at=as_at))


def train_and_extract(spark: SparkSession, dbutils: Any) -> None:
    training.train_and_extract(_job(spark, dbutils))


def export(spark: SparkSession, dbutils: Any) -> str:
    run = exporting.export(_job(spark, dbutils), _optional(dbutils, "accept_drift"))
    return _shown(f"{run.name} version {run.model_version} is exported to {run.export_path}")


def amend(spark: SparkSession, dbutils: Any) -> str:
    number, config = _version(dbutils), load_config(Path(_required(dbutils, "config")))
    job = Job(_workspace(spark, dbutils), config, _required(dbutils, "run_id"), commit=_commit(dbutils))
    run = amending.amend(job, number, _optional(dbutils, "accept_drift"))
    return _shown(
        f"{run.name} version {run.model_version} amends version {number}, and is in {run.export_path}"
    )


def refresh(spark: SparkSession, dbutils: Any) -> str:
    sources = _optional(dbutils, "source_table"), _optional(dbutils, "claims_table")
    workspace = _workspace(spark, dbutils)
    done = refreshing.refresh(workspace, _required(dbutils, "run_id"), *sources)
    said = [refreshing.refresh_text(workspace, each) for each in done]
    return _shown("\n\n".join(said) or "No tariff is live.")


def approve(spark: SparkSession, dbutils: Any) -> str:
    number = _version(dbutils)
    by, reason = (_required(dbutils, name) for name in ("approved_by", "reason"))
    said: list[str] = []
    workspace = replace(_workspace(spark, dbutils), progress=said.append)
    job_run_id, started_by = _optional(dbutils, "run_id"), None
    try:
        asked = {name: _required(dbutils, name) for name in ("version", "approved_by", "reason")}
        started_by = JobRun.confirm(job_run_id, asked).started_by if job_run_id else None
    except SetupError as error:  # which must not hold up a rollback
        said.append(f"Warning: {error} Who started it is not recorded.")
    given = approval.approve(workspace, number, by, reason, job_run_id=job_run_id, started_by=started_by)
    said.append(
        f"{given.name} version {given.model_version} is live, approved by {given.approved_by}: {given.reason}"
    )
    return _shown("\n".join(said))


def audit(spark: SparkSession, dbutils: Any) -> str:
    verify = _required(dbutils, "verify").lower()
    if verify not in ("true", "false"):
        raise ConfigError(f"The job parameter verify is {verify!r}. Give true or false.")
    moment, workspace = auditing.moment_of(_required(dbutils, "date")), _workspace(spark, dbutils)
    history = _shown(auditing.history_text(workspace) + "\n")  # first, in case the audit fails
    return history + "\n" + _shown(auditing.audit(workspace, moment, verify == "true"))


def fetch(spark: SparkSession, dbutils: Any) -> str:
    number, root = _version(dbutils), Path(_required(dbutils, "editing_root"))
    return _shown(str(fetching.fetch(_workspace(spark, dbutils), number, root)))


def score(spark: SparkSession, dbutils: Any) -> str:
    table, into, run_id = (_required(dbutils, name) for name in ("table", "into", "run_id"))
    return _shown(
        scoring.score_table(_workspace(spark, dbutils), table, into, run_id, _optional(dbutils, "name"))
    )


def _commit(dbutils: Any) -> str | None:
    """The commit that was deployed. Whoever starts a job can set its parameters, so Databricks is asked."""
    given = _optional(dbutils, "commit")
    try:
        run = JobRun.confirm(_required(dbutils, "run_id"), {"commit": given or ""})
    except SetupError as error:
        print(f"Warning: {error}")
        return f"{given or 'unknown'} (it and the run id are as given, and not confirmed)"
    if (deployed := run.defaults.get("commit") or None) == given:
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


def _workspace(spark: SparkSession, dbutils: Any) -> Workspace:
    return Workspace(
        spark,
        schema=_required(dbutils, "schema"),
        export_root=Path(_required(dbutils, "export_root")),
        experiment=_required(dbutils, "experiment"),
        models={model: _required(dbutils, f"{model}_model") for model in REGISTERED},
        registry_uri=REGISTRY,
        webhook_url=_webhook_url(dbutils),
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
