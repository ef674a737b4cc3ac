"""The real notebook files, in the order and with the parameters that the jobs give, over Spark Connect.

Databricks' own parts are stood in for: the Volume is a folder, MLflow is on SQLite, the catalog is Spark's.
"""

import json
import os
import runpy
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import mlflow
import polars as pl
import pytest
import yaml
from bundle.stand_in import StandIn
from pyspark.sql import SparkSession

from ratesmith.book.synthetic import synthetic_book
from ratesmith.errors import ConfigError, SetupError
from ratesmith.ledger.approval import Approval
from ratesmith.tasks import notebook


def run_job(job, checkout, session, run_id="41", secrets=None, **given):
    """Run a job's notebooks as Databricks does, each in a session of its own. Gives the last exit value."""
    values = {parameter["name"]: parameter["default"] for parameter in job["parameters"]}
    assert set(given) <= set(values)
    dynamic = {"{{job.run_id}}": run_id, "{{job.start_time.iso_date}}": "2099-01-01"}
    values = {name: dynamic.get(value, value) for name, value in (values | given).items()}
    exits = []
    dbutils = SimpleNamespace(
        notebook=SimpleNamespace(exit=exits.append),
        widgets=SimpleNamespace(get=values.__getitem__),
        secrets=SimpleNamespace(get=lambda scope, key: (secrets or {})[scope, key]),
    )
    tasks = {task["task_key"]: task for task in job["tasks"]}
    needs = {key: [d["task_key"] for d in task.get("depends_on", [])] for key, task in tasks.items()}
    for key in TopologicalSorter(needs).static_order():
        file = checkout / "resources" / tasks[key]["notebook_task"]["notebook_path"]
        runpy.run_path(str(file), {"spark": session(), "dbutils": dbutils})
    return exits[-1]


@pytest.fixture
def jobs_api(serve, tmp_path, monkeypatch):
    """A workspace that knows job run 42, for the SDK to ask."""
    workspace = StandIn("chair@example.com")
    workspace.runs[42] = {"tasks": [{"task_key": "approve"}]}, {}
    for name in [name for name in os.environ if name.startswith("DATABRICKS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("DATABRICKS_CONFIG_FILE", str(tmp_path / "profiles"))
    monkeypatch.setenv("DATABRICKS_HOST", serve(workspace.answer))
    monkeypatch.setenv("DATABRICKS_TOKEN", "dummy")


@pytest.fixture
def connect(spark, monkeypatch):
    """Makes Spark Connect sessions. The server shares the tests' JVM, which saves starting another."""
    packages = spark._jvm.org.apache.spark
    conf = packages.SparkEnv.get().conf()
    conf.set("spark.connect.grpc.binding.address", "127.0.0.1").set("spark.connect.grpc.binding.port", "0")
    service = getattr(getattr(packages.sql.connect.service, "SparkConnectService$"), "MODULE$")
    service.start(spark._jsc.sc())
    monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    sessions = []

    def session():
        sessions.append(SparkSession.builder.remote(f"sc://127.0.0.1:{service.localPort()}").create())
        return sessions[-1]

    yield session
    for each in sessions:
        each.stop()
    service.stop(spark._jvm.scala.Option.empty(), spark._jvm.scala.Option.empty())


@pytest.fixture
def registry(tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr(notebook, "REGISTRY", uri)
    before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    mlflow.set_tracking_uri(uri)
    yield mlflow.MlflowClient(uri, uri)
    mlflow.set_tracking_uri(None if before == uri else before)


def test_a_tariff_is_fitted_approved_refreshed_audited_and_amended(
    bundle, checkout, connect, registry, receiver, jobs_api, tmp_path
):
    settings = yaml.safe_load((checkout / "conf/motor.yml").read_text()) | {"tuning": {"trials": 0}}
    (tmp_path / "quick.yml").write_text(yaml.safe_dump(settings))
    source = "spark_catalog.motor.claims_exposure"
    resources = bundle("dev", catalog="spark_catalog", source_table=source, webhook_secret="pricing/hook")
    jobs = resources["resources"]["jobs"]
    names = {parameter["name"]: parameter["default"] for parameter in jobs["monthly"]["parameters"]}
    schema, volume = names["schema"], tmp_path / names["export_root"].lstrip("/")

    # What a user and `bundle deploy` make beforehand.
    spark, book = connect(), synthetic_book(12_000)
    assert type(spark).__module__ == "pyspark.sql.connect.session"
    for made in ("spark_catalog.motor", schema):
        spark.sql(f"CREATE SCHEMA {made}")
    spark.sql((checkout / "conf/claims_exposure.sql").read_text().replace("pricing.", "spark_catalog."))
    spark.createDataFrame(book.to_arrow()).coalesce(1).write.insertInto(source)
    volume.mkdir(parents=True)
    registry.create_experiment(names["experiment"])
    models = [names[f"{model}_model"] for model in ("frequency", "severity", "glm")]
    for model in models:
        registry.create_registered_model(model)

    def run(key, run_id, **given):
        secrets = {("pricing", "hook"): receiver.url}
        return run_job(jobs[key], checkout, connect, run_id, secrets, export_root=str(volume), **given)

    def rows(table):
        return pl.from_arrow(spark.table(f"{schema}.{table}").toArrow())

    assert "version 1 is exported" in run("monthly", "41", config=str(tmp_path / "quick.yml"))
    filed = pl.read_csv(volume / "v1/radar/frequency.csv", schema_overrides={"Level": pl.String})
    stored = rows("radar_exports").filter(model="frequency", JobRunId="41")
    assert sorted(filed["FactorName", "Level"].rows()) == sorted(stored["FactorName", "Level"].rows())
    area = dict(filed.filter(FactorName="area_band")["Level", "Relativity"].rows())
    assert area["A"] == 1 and area["F"] > 1.1
    assert "0123abc" in json.dumps(json.loads((volume / "v1/manifest.json").read_text())["lineage"])

    run("approve", "42", version="1", approved_by="pricing-committee", reason="Minute 4")
    assert rows("approvals")["job_run_id", "started_by"].rows() == [("42", "chair@example.com")]
    for model in (*models, f"{schema}.motor_tariff"):
        assert set(registry.get_registered_model(model).aliases) == {"challenger", "production"}
    assert [body["event"] for body in receiver.bodies] == ["export", "approval"]

    assert "Refreshed motor version 1" in run("refresh", "43")
    assert rows("refreshes")["run_id", "status"].rows() == [("43", "complete")]

    said = run("audit", "44", verify="true")
    assert "pricing-committee: Minute 4 (job run 42, started by chair@example.com)" in said
    assert "LIVE" in said and "Verified" in said

    agreed = {"factor": "area_band", "level": "F", "fix": 1.25, "reason": "Minute 5", "author": "pricing"}
    settings["tariff"] = settings.get("tariff", {}) | {"overrides": [agreed]}
    (tmp_path / "quick.yml").write_text(yaml.safe_dump(settings))
    run("amend", "45", version="1", config=str(tmp_path / "quick.yml"))
    assert rows("runs").filter(run_id="45")["parent_version", "status"].rows() == [(1, "exported")]
    assert "area_band,F,1.25" in (volume / "v2/radar/frequency.csv").read_text()


APPROVAL = {"version": "1", "approved_by": "pricing-committee", "reason": "Minute 4"}


@pytest.mark.parametrize(
    ("job", "given", "error", "message"),
    [
        ("approve", {}, ConfigError, "version is empty"),
        ("approve", APPROVAL | {"reason": " "}, ConfigError, "reason is empty"),
        ("approve", APPROVAL | {"version": "latest"}, ConfigError, "not a version"),
        ("amend", {}, ConfigError, "version is empty"),
        ("amend", {"version": "1", "config": "absent.yml"}, ConfigError, "absent.yml"),
        ("audit", {"verify": "yes please"}, ConfigError, "true or false"),
        ("audit", {"date": "31/03/2026"}, ConfigError, "not a date"),
        ("monthly", {"config": "absent.yml"}, ConfigError, "absent.yml"),
        ("monthly", {"schema": "a.b; DROP TABLE c"}, ConfigError, "cannot name"),
        ("refresh", {"webhook_secret": "http://127.0.0.1/t0ken"}, ConfigError, "scope/key"),
        ("refresh", {"webhook_secret": "pricing/absent"}, SetupError, "cannot be read"),
    ],
)
def test_a_bad_parameter_is_refused_before_any_work(bundle, checkout, job, given, error, message):
    with pytest.raises(error, match=message) as refusal:
        run_job(bundle("dev")["resources"]["jobs"][job], checkout, lambda: None, **given)
    assert "t0ken" not in str(refusal.value)


def test_an_approval_goes_ahead_with_a_warning_if_its_starter_cannot_be_found(
    bundle, checkout, jobs_api, monkeypatch
):
    asked = []

    def approve(workspace, version, by, reason, **origin):
        asked.append(origin)
        return Approval(1, "motor", version, "41", by, reason, None)

    monkeypatch.setattr(notebook.approval, "approve", approve)
    job = bundle("dev")["resources"]["jobs"]["approve"]
    assert "Who started job run 7 is not known" in run_job(job, checkout, lambda: None, "7", **APPROVAL)
    job["parameters"] = [
        each for each in job["parameters"] if each["name"] != "run_id"
    ]  # as in release 1.0.0
    assert "Warning" not in run_job(job, checkout, lambda: None, **APPROVAL)
    assert asked == [{"job_run_id": run_id, "started_by": None} for run_id in ("7", None)]


def test_a_notebook_opened_by_hand_says_to_run_its_job(checkout):
    dbutils = SimpleNamespace(
        widgets=SimpleNamespace(get={}.__getitem__), notebook=SimpleNamespace(exit=print)
    )
    with pytest.raises(ConfigError, match="databricks bundle run"):
        runpy.run_path(str(Path(checkout, "notebooks/export.py")), {"spark": None, "dbutils": dbutils})
