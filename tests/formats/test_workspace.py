"""A release's workspace, with version 1 live, still scores, audits, refreshes and takes new runs."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from html import unescape
from pathlib import Path

import polars as pl
import pytest
import yaml
from mlflow import MlflowClient
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.checks import Note
from ratesmith.editor.editing import Editor
from ratesmith.lakehouse.tables import tables_in
from ratesmith.price.frame import tariff_to_frame
from ratesmith.results import SCHEMAS, Results
from ratesmith.store import ratesmith_model
from ratesmith.store.approval import all_approvals, approve
from ratesmith.store.folder import FolderVersion
from ratesmith.store.notify import undelivered
from ratesmith.store.registry import REGISTERED_MODEL
from ratesmith.store.results import WorkspaceVersion, append_results
from ratesmith.store.runs import all_runs, update
from ratesmith.stored import FORMAT_VERSION
from ratesmith.tasks.amend import amend
from ratesmith.tasks.audit import audit, history, verification_faults
from ratesmith.tasks.export import export
from ratesmith.tasks.fetch import write_editing_pack
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.refresh import refresh
from ratesmith.tasks.store import read_result
from ratesmith.tasks.upgrade import upgraded_runs

pytestmark = pytest.mark.slow

V3 = Path(__file__).with_name("v3") / "workspace_in_use"
STORED = sorted(Path(__file__).parent.glob("v[0-9]*/workspace"))
IN_USE = sorted(Path(__file__).parent.glob("v[0-9]*/workspace_in_use"))  # with perils and a projection
THE_JOBS_OWN = ("runs", "approvals", "claims", "radar_exports", "snapshot_", "quarantine_", "refresh")
PLACEHOLDER = "@WORKSPACE@"  # make.py wrote it in the place of the workspace's folder
# By format: the default kind of SHAP, and method of the tariff.
DEFAULTS = {1: ("path", "shap"), 2: ("interventional", "refit"), 3: ("interventional", "refit")}


def named(path):
    return f"{path.parent.name}-{path.name}"


@pytest.fixture(params=STORED, ids=named)
def stored(request):
    return request.param


@pytest.fixture
def expected(stored):
    return pl.read_csv(stored / "expected.csv", schema_overrides={"cover": pl.String, "district": pl.String})


@pytest.fixture(scope="module")
def empty_database(tmp_path_factory):
    """Reaching MLflow makes it."""
    workspace = local_workspace(None, tmp_path_factory.mktemp("mlflow"))
    with workspace.tracking():
        return workspace.folder / "mlflow.db"


@pytest.fixture
def workspace(opened, spark):
    return replace(opened, spark=spark)


@pytest.fixture
def opened(stored, empty_database, tmp_path):
    """The workspace, with no Spark: only a pass over a source, or a copy of a snapshot, needs that."""
    workspace = local_workspace(None, shutil.copytree(stored, tmp_path / "workspace"), lambda step: None)
    folder = workspace.folder
    for path in (folder / "mlflow.sql", *folder.rglob("MLmodel")):
        path.write_text(path.read_text().replace(PLACEHOLDER, str(folder)))
    for model in folder.rglob("MLmodel"):
        # With no source of its own, the model is loaded by today's.
        model.with_name("code").mkdir(exist_ok=True)
        shutil.copy(ratesmith_model.__file__, model.with_name("code"))
    with closing(sqlite3.connect(shutil.copy(empty_database, folder))) as database:
        database.executescript((folder / "mlflow.sql").read_text())
    return workspace


def assert_same(found, wanted):
    assert list(found) == pytest.approx(list(wanted), rel=1e-7)


def assert_verified(workspace, version):
    said = audit(workspace, datetime.now(UTC), verify=True)
    assert f"version {version} was live" in said and "Verified" in said and "Warning" not in said


def tables_read_whole(workspace, run):
    """The result tables that the workspace has, once each is shown to give all that a run stored in it."""
    found = {path.name for path in workspace.table("runs").path.parent.iterdir()}
    names = {name for name in found if not name.startswith(THE_JOBS_OWN)}
    for name in names:
        rows = pl.read_parquet(workspace.table(name).path / "*.parquet").filter(run_id=run.run_id)
        read = read_result(workspace, name, run.model_version)
        assert_frame_equal(read.select(rows.columns), rows, check_row_order=False)
    return names


def test_its_export_rates_as_it_did(stored, expected):
    rates = ratesmith.score(stored / "exports/v1", expected)
    for model in ("frequency", "severity", "pure_premium"):
        assert_same(rates[model], expected[model])


@pytest.mark.parametrize("stored", [*STORED, *IN_USE], ids=named)
def test_its_registered_models_predict_as_they_did(opened, expected):
    outputs = [name.removeprefix("registered_").split(".") for name in expected.columns if "." in name]
    assert {model.rpartition("_")[2] for model, _ in outputs} >= {"frequency", "severity", "glm"}
    with opened.tracking() as tracker:
        for model, output in outputs:
            name = f"pricing.motor.motor_{model}"
            loaded = tracker.load(name, tracker.alias(name, "production"))
            assert_same(
                loaded.predict(expected.to_pandas())[output], expected[f"registered_{model}.{output}"]
            )


def test_it_opens_whole_passes_its_audit_and_refreshes(opened):
    workspace = opened
    (run,) = all_runs(workspace)
    settings = run.settings
    assert (settings.explain.shap, settings.tariff.method) == DEFAULTS[run.format_version]
    assert settings.factors["district"].zones == 2
    assert history(workspace).select("model_version", "is_live", "note").rows() == [(1, True, None)]
    assert {"tariff", "relativities", "scorecard", "validation_log"} <= tables_read_whole(workspace, run)
    assert_verified(workspace, 1)

    (done,) = refresh(workspace, "weekly")
    assert (done.model_version, done.status) == (1, "complete")
    drift = workspace.table("refresh_drift").fetch(SCHEMAS["drift"])
    assert {"age", "cover", "district"} <= set(drift.filter(against="live")["feature"])


@pytest.mark.parametrize("stored", [*STORED, V3], ids=named)
def test_a_version_is_fetched_as_a_folder_that_reads_the_same_and_can_be_edited(opened, tmp_path):
    write_editing_pack(opened, 1, tmp_path / "pack")
    version, names = WorkspaceVersion(opened, all_runs(opened)[0]), SCHEMAS.keys() - {"drift"}
    fetched = FolderVersion(tmp_path / "pack")
    assert fetched.config == version.config
    held, copied = (each.results(names).by_name() for each in (version, fetched))
    for name in names:
        assert_frame_equal(copied[name], held[name])
    edited = tariff_to_frame(Editor(tmp_path / "pack", tmp_path / "edited.yml").outcome.price)
    both = version.table("tariff").join(edited, on=["model", "factor", "level"]).remove(factor="(base)")
    assert both.height > 10
    assert list(both["relativity_right"]) == pytest.approx(list(both["relativity"]), rel=1e-3)


def test_a_new_run_is_measured_against_its_live_version_and_can_be_approved(opened):
    workspace = opened
    (first,) = all_runs(workspace)
    tariff = read_result(workspace, "tariff", 1)
    second = run_tasks(Job(workspace, first.settings, "second"))
    assert (second.model_version, second.live_version, second.status) == (2, 1, "exported")
    assert "live" in read_result(workspace, "drift", 2)["against"]
    assert read_result(workspace, "dislocation", 2).height
    assert read_result(workspace, "tariff", 1).equals(tariff)

    approve(workspace, 2, "pricing-committee", "The next month")
    assert history(workspace)["is_live"].to_list() == [False, True]
    approve(workspace, 1, "pricing-committee", "A rollback")
    with workspace.tracking() as tracker:
        live = {model: tracker.alias(name, "production") for model, (name, _) in second.models.items()}
    # Format 1 registered no tariff, and version 2's must not pass for the live one.
    assert live == {
        "frequency": 1,
        "severity": 1,
        "glm": 1,
        "tariff": 1 if "tariff" in first.models else None,
    }
    assert_verified(workspace, 1)


def test_it_is_amended_with_the_config_file_of_its_day(workspace):
    """That file leaves out all that is new. If it leaves out a default that has changed, it is told so."""
    (first,) = all_runs(workspace)
    settings = yaml.safe_load(first.config)
    assert export(Job(workspace, ratesmith.load_config(settings), first.run_id)) == first

    agreed = {"factor": "cover", "level": "1", "fix": 3, "reason": "Minute 5", "author": "pricing"}
    settings["tariff"]["overrides"] = [agreed | {"model": "frequency"}]
    if first.format_version == 1:
        left_out = settings | {"explain": {k: v for k, v in settings["explain"].items() if k != "shap"}}
        with pytest.raises(ratesmith.ConfigError, match=r'restore `explain\.shap: "path"`'):
            amend(Job(workspace, ratesmith.load_config(left_out), "amended"), 1)
    second = amend(Job(workspace, ratesmith.load_config(settings), "amended"), 1)
    assert (second.settings.explain.shap, second.settings.tariff.method) == DEFAULTS[first.format_version]
    assert [(run.format_version, run.parent_version) for run in all_runs(workspace)] == [
        (first.format_version, None),
        (FORMAT_VERSION, 1),
    ]
    assert (
        read_result(workspace, "tariff", 2)
        .filter(model="frequency", factor="cover", level="1")["relativity"]
        .item()
        == 3
    )
    assert verification_faults(workspace, second) == []


@pytest.mark.parametrize("stored", IN_USE, ids=named)
def test_a_workspace_of_projected_perils_opens_whole_and_goes_on(workspace, stored, expected):
    first, amended = all_runs(workspace)
    assert {"perils", "triangles", "trend", "places", "overrides"} <= tables_read_whole(workspace, first)
    assert_same(ratesmith.score(stored / "exports/v1", expected)["pure_premium"], expected["pure_premium"])
    assert_same(ratesmith.score(stored / "exports/v2", expected)["pure_premium"], expected["amended"])
    assert_verified(workspace, 1)
    assert verification_faults(workspace, amended) == []

    (done,) = refresh(workspace, "later")
    drift = workspace.table("refresh_drift").fetch(SCHEMAS["drift"])
    assert done.status == "complete" and set(drift["against"]) == {"live", "previous"}

    # Each version, amended with the other's config, gives the other's frequency and severity. The override of
    # the whole price is solved afresh, and release 1.2.0 weighed the perils by their restated exposure.
    for parent, other in ((1, amended), (2, first)):
        again = amend(Job(workspace, other.settings, f"from-{parent}"), parent, accept_drift="As agreed")
        rates = ratesmith.score(workspace.export_folder(again.model_version), expected)
        released = ratesmith.score(stored / f"exports/v{other.model_version}", expected)
        for model in ("motor_frequency", "motor_severity", "glass_frequency", "glass_severity"):
            assert_same(rates[model], released[model])
        assert list(rates["pure_premium"]) == pytest.approx(list(released["pure_premium"]), rel=2e-4)

    # What the old log only stated is now among the notes, and in the pack.
    old, new = (read_result(workspace, "validation_log", version) for version in (1, 3))
    stated = old.filter(pl.col("check").is_in(["development_error", "trend_interval", "rare_events"]))
    notes = read_result(workspace, "notes", 3).select("model", "topic", "message").rows()
    assert set(stated["model", "check", "message"].rows()) <= set(notes) and stated.height
    assert stated["message"][0] in unescape((workspace.export_folder(3) / "report.html").read_text())
    assert not set(new["check"]) & {*stated["check"], "sampling", "sparse_folds", "lost_money_limit"}
    assert not [topic for _, topic, _ in notes if topic.endswith("_notification") or topic == "sampling"]


@pytest.mark.parametrize("stored", [V3], ids=named)
def test_a_rolled_back_workspace_keeps_its_record_and_its_overrides_meaning(workspace, stored, expected):
    first, amended = all_runs(workspace)
    listed = history(workspace).select("is_live", "parent_version", "note")
    assert listed.rows() == [(True, None, None), (False, 1, "Minute 6")]
    assert "version 2 was live" in audit(workspace, all_approvals(workspace)[1].approved_at, verify=True)
    assert undelivered(workspace, first, "approval") == [first.run_id]
    assert undelivered(workspace, first, "export") == []
    # The first was written with no `model`, which then meant frequency.
    assert [each.model for each in first.settings.tariff.overrides] == ["frequency", "pure_premium"]
    as_written = yaml.safe_load(first.config)
    del as_written["tariff"]["overrides"][0]["model"]
    with pytest.raises(ratesmith.ConfigError, match="Give it `model: frequency` to keep its meaning"):
        amend(Job(workspace, ratesmith.load_config(as_written), "unmeant"), 1)
    rates = ratesmith.score(stored / "exports/v1", expected)
    assert "renewal_premium" in rates.columns
    for rate in rates.drop("refer"):
        assert_same(rate, expected[rate.name])

    third = run_tasks(Job(workspace, first.settings, "third", claims_table=first.claims_table))
    assert (third.model_version, third.live_version, third.previous_version) == (3, 1, amended.model_version)
    fixed = read_result(workspace, "tariff", 3).filter(model="motor_frequency", level="<30")
    assert fixed["relativity"].item() == pytest.approx(1.5)
    approve(workspace, 3, "pricing-committee", "The next month")
    assert_verified(workspace, 3)


@pytest.mark.parametrize("stored", [STORED[0], V3], ids=named)
def test_todays_log_joins_an_old_one_by_either_route(route, workspace):
    old = all_runs(workspace)[0]
    before, new = read_result(workspace, "validation_log", 1), replace(old, run_id="new", model_version=9)
    found = Results([REGISTERED_MODEL.result("all", True, 0, 1, "Loaded."), Note("all", "sampling", "Half.")])
    append_results(workspace, new, found.filled())
    assert type(workspace.table("validation_log")) is route
    read = WorkspaceVersion(workspace, new).results(["validation_log", "notes"])
    assert read.validation_log.equals(found.validation_log) and read.notes.equals(found.notes)
    assert read_result(workspace, "validation_log", 1).equals(before)
    assert before.filter(check="export_radar")["severity", "stage"].unique().rows() == [("gate", "price")]


@pytest.mark.parametrize("stored", [V3], ids=named)
def test_a_table_that_is_no_longer_written_still_opens(opened):
    retired = {
        "stability": {
            "feature": "area",
            "level": "A1",
            "window": "2023",
            "relativity": 1.5,
            "std_error": 0.1,
        },
        "proxies": {"protected": "sex", "feature": "area", "measure": "eta", "strength": 0.5},
    }
    for (name, row), flag in zip(retired.items(), ("is_unstable", "is_flagged"), strict=True):
        rows = pl.DataFrame([{"model": "motor_frequency", **row, flag: True, "position": 0}])
        append_results(opened, all_runs(opened)[0], {name: rows})
        assert read_result(opened, name, 1).drop("run_id", "model_version", "run_date").equals(rows)


def log_shap_state(workspace, run_id):
    """As every release before 2.0.0 did. The fixtures leave it out, for its size."""
    with workspace.tracking() as tracker:
        tracker.client.log_artifacts(run_id, str(V3.with_name("fit") / "shap_state"), "shap_state")


def bytes_in(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("stored", [STORED[0]], ids=named)
def test_an_upgrade_that_is_cut_short_still_takes_every_row_out_of_mlflow_and_loses_none(opened, monkeypatch):
    (run,) = all_runs(opened)
    with opened.tracking() as tracker:
        tags = {"ratesmith.run": "pricing.motor/died"}
        experiment = tracker.client.get_run(run.mlflow_run_id).info.experiment_id
        attempt = tracker.client.create_run(experiment, tags=tags).info.run_id
        for run_id in (run.mlflow_run_id, attempt):
            log_shap_state(opened, run_id)
        tracker.client.delete_run(attempt)
    update(
        opened,
        replace(run, run_id="refused", model_version=2, snapshot_table=None, mlflow_run_id=None),
        status="refused",
        message="P7",
    )

    def killed(client, *arguments, log=MlflowClient.log_artifact):
        log(client, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(MlflowClient, "log_artifact", killed)
        upgraded_runs(opened)
    assert "P7" not in upgraded_runs(opened)[1].message
    assert (opened.row_files / "refusal_v2.txt").read_text() == "P7"
    assert bytes_in(opened.rows_folder(1) / "shap_state") == bytes_in(V3.with_name("fit") / "shap_state")
    left = list(opened.folder.glob("mlflow-artifacts/**/shap_state/*"))
    assert len(left) == 8 and not any(path.stat().st_size for path in left)
    closed = opened.row_files, opened.table("snapshot_v1").path, opened.source(run.source_table).path
    assert [path.stat().st_mode & 0o077 for path in closed] == [0, 0, 0]
    with opened.tracking() as tracker:
        assert tracker.client.get_run(attempt).info.lifecycle_stage == "deleted"


@pytest.mark.parametrize("stored", [STORED[0]], ids=named)
def test_in_a_catalog_an_upgrade_moves_each_table_of_rows_whole(workspace, spark, tmp_path):
    """The release's own tables are registered in Spark's catalog."""
    for schema in ("released", "released_rows"):
        spark.sql(f"CREATE SCHEMA {schema} LOCATION '{tmp_path / schema}'")
    for name, held in {
        "runs": "runs",
        "snapshot_v1": "snapshot_v1",
        "priced_book": "claims_exposure",
    }.items():
        spark.sql(f"CREATE TABLE released.{name} USING DELTA LOCATION '{workspace.table(held).path}'")
    catalog = replace(workspace, schema="released", folder=None)
    (run,) = upgraded_runs(catalog)
    assert (run.snapshot_table, run.format_version) == ("released_rows.snapshot_v1", 1)
    assert [tables_in(spark, name) for name in ("released", "released_rows")] == [
        ["runs"],
        ["priced_book", "snapshot_v1"],
    ]
    moved, before = (tmp_path / "released_rows/snapshot_v1", workspace.table("snapshot_v1").path)
    assert_frame_equal(
        *(pl.read_parquet(path / "*.parquet") for path in (moved, before)), check_row_order=False
    )
