"""The real notebook files, in the order and with the parameters that the jobs give, over Spark Connect.

Databricks' own parts are stood in for: the Volume is a folder, MLflow is on SQLite, the catalog is Spark's.
"""

import json
import runpy
import shutil
import traceback
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import mlflow
import polars as pl
import pytest
import yaml
from bundle.access import assert_rows_are_only_where_the_manual_says, marked
from pyspark.sql import SparkSession
from typer.testing import CliRunner

import ratesmith
from ratesmith.cli import app
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.data.simulated.synthetic import synthetic_book
from ratesmith.editor.editing import Editor
from ratesmith.errors import ConfigError, DataError, SetupError
from ratesmith.store.approval import Approval
from ratesmith.store.results import append_results
from ratesmith.tasks import notebook


def run_job(job, checkout, session, number="41", secrets=None, api=None, **given):
    """Run a job's notebooks as Databricks does, each in a session of its own. Gives the last exit value."""
    if api:
        api.runs[int(number)], api.running = (job, given), {int(number)}
    values = {parameter["name"]: parameter["default"] for parameter in job["parameters"]}
    assert set(given) <= set(values)
    dynamic = {"{{job.run_id}}": number, "{{job.start_time.iso_date}}": "2099-01-01"}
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
    return exits[-1] if exits else None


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


def test_a_tariff_is_fitted_approved_used_audited_edited_and_amended(
    bundle, checkout, connect, registry, receiver, jobs_api, tmp_path, monkeypatch, capsys
):
    settings = yaml.safe_load((checkout / "conf/motor.yml").read_text()) | {"tuning": {"trials": 0}}
    settings |= {"training": {"max_trees": 30}, "review": {"stability_periods": 0}, "protected": ["faith"]}
    settings["data"]["on_invalid"] = "quarantine"
    (tmp_path / "quick.yml").write_text(yaml.safe_dump(settings))
    source = "spark_catalog.motor.claims_exposure"
    resources = bundle("dev", catalog="spark_catalog", source_table=source, webhook_secret="pricing/hook")
    jobs = resources["resources"]["jobs"]
    names = {parameter["name"]: parameter["default"] for parameter in jobs["monthly"]["parameters"]}
    schema, volume = names["schema"], tmp_path / names["export_root"].lstrip("/")

    # What a user and `bundle deploy` make beforehand.
    spark, book = connect(), marked(synthetic_book(8000))
    monkeypatch.setattr(notebook, "VOLUMES", tmp_path / "Volumes")
    assert type(spark).__module__ == "pyspark.sql.connect.session"
    spark.sql("CREATE SCHEMA spark_catalog.motor")
    places = {
        "experiments.runs": tmp_path / "experiment",
        "registered_models": tmp_path / "experiment/models",
    }
    for key, made in resources["resources"]["schemas"].items():
        places[f"schemas.{key}"] = tmp_path / key
        spark.sql(f"CREATE SCHEMA {made['name']} LOCATION '{tmp_path / key}'")
    for key, made in resources["resources"]["volumes"].items():
        places[f"volumes.{key}"] = Path(
            tmp_path, "Volumes", made["catalog_name"], made["schema_name"], made["name"]
        )
        places[f"volumes.{key}"].mkdir(parents=True)
    table = (checkout / "conf/claims_exposure.sql").read_text().replace("pricing.", "spark_catalog.")
    spark.sql(table.replace("conviction_points INT", "conviction_points INT, faith STRING, surname STRING"))
    spark.createDataFrame(book.to_arrow()).coalesce(1).write.insertInto(source)
    registry.create_experiment(names["experiment"], places["experiments.runs"].as_uri())
    models = [names[f"{model}_model"] for model in ("frequency", "severity", "glm")]
    for model in models:
        registry.create_registered_model(model)

    secrets = {("pricing", "hook"): receiver.url}

    def run(key, run_id, **given):
        return run_job(
            jobs[key], checkout, connect, run_id, secrets, jobs_api, export_root=str(volume), **given
        )

    def rows(table, suffix=""):
        return pl.from_arrow(spark.table(f"{schema}{suffix}.{table}").toArrow())

    assert "version 1 is exported" in run("monthly", "41", config=str(tmp_path / "quick.yml"))
    filed = pl.read_csv(volume / "v1/radar/frequency.csv", schema_overrides={"Level": pl.String})
    stored = rows("radar_exports").filter(model="frequency", JobRunId="41")
    assert sorted(filed["FactorName", "Level"].rows()) == sorted(stored["FactorName", "Level"].rows())
    area = dict(filed.filter(FactorName="area_band")["Level", "Relativity"].rows())
    assert area["A"] == 1 and area["F"] > 1.1
    lineage = json.dumps(json.loads((volume / "v1/manifest.json").read_text())["lineage"])
    assert "0123abc" in lineage and "not confirmed" not in lineage

    run("approve", "42", version="1", approved_by="pricing-committee", reason="Minute 4")
    assert rows("approvals")["job_run_id", "started_by"].rows() == [("42", None)]
    for model in (*models, f"{schema}.motor_tariff"):
        assert set(registry.get_registered_model(model).aliases) == {"challenger", "production"}
    assert [body["event"] for body in receiver.bodies] == ["export", "approval"]

    assert "Refreshed motor version 1" in run("refresh", "43")
    assert rows("refreshes")["run_id", "status"].rows() == [("43", "complete")]

    said = run("audit", "44", verify="true")
    assert "pricing-committee: Minute 4 (job run 42)" in said and "system.access.audit" in said
    assert "LIVE" in said and "Verified" in said

    assert "priced 8,000 rows" in run("score", "46")
    priced = rows("priced_book", "_rows")
    assert priced.columns == [
        "policy_id",
        "accident_year",
        "frequency",
        "severity",
        "pure_premium",
        "refer",
        "model_version",
    ]
    priced = priced.join(book, on=["policy_id", "accident_year"], validate="1:1")
    assert priced["pure_premium"].to_numpy() == pytest.approx(
        ratesmith.score(volume / "v1", priced.select(book.columns))["pure_premium"].to_numpy(), nan_ok=True
    )
    assert priced["refer"].is_not_null().equals(priced["status"] == "void")

    archive = run("fetch", "47", version="1")
    jobs_api.files[archive] = Path(archive).read_bytes()
    jobs_api.jobs[1] = jobs["fetch"] | {"name": "ratesmith fetch"}
    jobs_api.notebook = lambda job, parameters: archive if parameters == {"version": "1"} else ""
    assert CliRunner().invoke(app, ["fetch", "1", "--out", "fetched"], catch_exceptions=False).exit_code == 0
    assert not (tmp_path / "fetched").stat().st_mode & 0o077

    editor = Editor(tmp_path / "fetched", tmp_path / "quick.yml")
    editor.use(
        "set", "frequency", "area_band", [editor.outcome.price.levels["area_band"].labels.index("F")], 1.25
    )
    editor.sign(0, "Minute 5", "pricing")
    editor.save()
    # Version 1 has written every table over Connect, at a second each, so version 2 stores only a few.
    main = ("relativities", "tariff", "validation_log")
    monkeypatch.setattr(
        "ratesmith.tasks.train_and_extract.append_results",
        lambda workspace, version, tables: append_results(workspace, version, {n: tables[n] for n in main}),
    )
    run("amend", "45", version="1", config=str(tmp_path / "quick.yml"))
    assert rows("runs").filter(run_id="45")["parent_version", "status"].rows() == [(1, "exported")]
    assert "area_band,F,1.25" in (volume / "v2/radar/frequency.csv").read_text()
    assert ratesmith.score(volume / "v2", book)["pure_premium"].to_numpy() == pytest.approx(
        editor.outcome.price.rate(prepare_factors(book, editor.outcome.config))["pure_premium"].to_numpy(),
        rel=1e-9,
    )

    # The same book is refused, under a config that sets no row aside.
    with pytest.raises(DataError, match=r"(?s)2 of 8,000 rows are reversals.*error_in_data_prep") as refusal:
        run("monthly", "48")
    assert "0.8675309" in (places["volumes.row_files"] / "error_in_data_prep.txt").read_text()
    (tmp_path / "output").mkdir()
    shown = [*capsys.readouterr(), *traceback.format_exception(refusal.value), json.dumps(receiver.bodies)]
    (tmp_path / "output/all.txt").write_text("\n".join(shown))
    shutil.copy(tmp_path / "mlflow.db", places["experiments.runs"])
    assert_rows_are_only_where_the_manual_says(checkout, places | {"jobs": tmp_path / "output"})


APPROVAL = {"version": "1", "approved_by": "pricing-committee", "reason": "Minute 4"}


@pytest.mark.parametrize(
    ("job", "given", "error", "message"),
    [
        ("approve", {}, ConfigError, "version is empty"),
        ("approve", APPROVAL | {"reason": " "}, ConfigError, "reason is empty"),
        ("approve", APPROVAL | {"version": "latest"}, ConfigError, "not a version"),
        ("amend", {}, ConfigError, "version is empty"),
        ("amend", {"version": "1", "config": "absent.yml"}, ConfigError, "absent.yml"),
        ("fetch", {}, ConfigError, "version is empty"),
        ("score", {"into": "x`; DROP TABLE y"}, ConfigError, "cannot end a table's name"),
        ("audit", {"verify": "yes please"}, ConfigError, "true or false"),
        ("audit", {"date": "31/03/2026"}, ConfigError, "not a date"),
        ("monthly", {"config": "absent.yml"}, ConfigError, "absent.yml"),
        ("monthly", {"schema": "a.b; DROP TABLE c"}, ConfigError, "cannot name"),
        ("refresh", {"webhook_secret": "http://127.0.0.1/t0ken"}, ConfigError, "scope/key"),
        ("refresh", {"webhook_secret": "pricing/absent"}, SetupError, "cannot be read"),
    ],
)
def test_a_bad_parameter_is_refused_before_any_work(bundle, checkout, jobs_api, job, given, error, message):
    with pytest.raises(error, match=message) as refusal:
        run_job(bundle("dev")["resources"]["jobs"][job], checkout, lambda: None, **given)
    assert "t0ken" not in str(refusal.value)


def test_an_approval_goes_ahead_with_a_warning_and_records_no_run_that_is_not_confirmed(
    bundle, checkout, jobs_api, monkeypatch
):
    asked = []

    def approve(workspace, version, by, reason, **origin):
        asked.append(origin)
        return Approval(1, "motor", version, "41", by, reason, None)

    monkeypatch.setattr(notebook.approval, "approve", approve)
    job = bundle("dev")["resources"]["jobs"]["approve"]
    assert "does not confirm that this is job run 7" in run_job(job, checkout, lambda: None, "7", **APPROVAL)
    # Someone gives the id of a run that another person started: one that has ended, then one that has not.
    jobs_api.runs[8] = job, APPROVAL
    assert "it is not running" in run_job(
        job, checkout, lambda: None, "9", api=jobs_api, run_id="8", **APPROVAL
    )
    jobs_api.running = {8}
    assert "other parameters" in run_job(
        job, checkout, lambda: None, run_id="8", **APPROVAL | {"version": "2"}
    )
    assert "Warning" not in run_job(job, checkout, lambda: None, run_id="", **APPROVAL)
    assert "Warning" not in run_job(job, checkout, lambda: None, "8", **APPROVAL)
    assert [origin["job_run_id"] for origin in asked] == [None, None, None, None, "8"]


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        ({}, "0123abc"),
        ({"commit": "fffffff"}, "0123abc (the run was given fffffff)"),
        ({"run_id": "5"}, "0123abc (it and the run id are as given, and not confirmed)"),
    ],
)
def test_the_commit_is_the_one_deployed_whatever_the_run_is_given(
    bundle, checkout, jobs_api, monkeypatch, given, recorded
):
    commits, job = [], bundle("dev")["resources"]["jobs"]["monthly"]
    monkeypatch.setattr(notebook.preparing, "data_prep", lambda job: commits.append(job.commit))
    job["tasks"] = job["tasks"][:1]
    run_job(job, checkout, lambda: None, api=jobs_api, **given)
    assert commits == [recorded]


def test_an_error_that_was_not_expected_shows_only_its_kind(bundle, checkout, tmp_path, monkeypatch):
    monkeypatch.setattr(notebook, "VOLUMES", tmp_path)
    monkeypatch.setattr(notebook.fetching, "fetch", lambda *arguments: int("A Surname"[2:].upper()))
    job, files = (
        bundle("dev")["resources"]["jobs"]["fetch"],
        tmp_path / "pricing/dev_analyst_motor_rating_rows/files",
    )
    for remedy in ("Deploy the bundle again", "kept for operators"):
        with pytest.raises(SetupError, match=f"(?s)stopped with ValueError.*{remedy}") as stop:
            run_job(job, checkout, lambda: None, version="1")
        assert "SURNAME" not in "".join(traceback.format_exception(stop.value))
        files.mkdir(parents=True, exist_ok=True)
    assert "SURNAME" in (files / "error_in_fetch.txt").read_text()


def test_a_notebook_opened_by_hand_says_to_run_its_job(checkout):
    dbutils = SimpleNamespace(
        widgets=SimpleNamespace(get={}.__getitem__), notebook=SimpleNamespace(exit=print)
    )
    with pytest.raises(ConfigError, match="databricks bundle run"):
        runpy.run_path(str(Path(checkout, "notebooks/export.py")), {"spark": None, "dbutils": dbutils})
