"""From a run to a live price, and back: approval, drift, rollback, refresh, diff and audit."""

import re
from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest

from ratesmith.errors import ConfigError, DataError, GateError, SetupError
from ratesmith.lakehouse.tracking import Tracker
from ratesmith.store.approval import all_approvals, approve
from ratesmith.store.runs import all_runs, now
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.audit import audit, history, history_text
from ratesmith.tasks.diff import diff_folders, diff_versions
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.refresh import refresh

COMMITTEE = "pricing-committee"


@pytest.fixture(scope="module")
def webhook(new_receiver):
    return new_receiver()


@pytest.fixture(scope="module")
def blocked(first, copy_of, configured, policies, load_source, webhook):
    """Version 1 is live. Then area F's claims treble, and drift blocks version 2."""
    workspace = replace(copy_of(first[0].workspace), webhook_url=webhook.url)
    approve(workspace, 1, COMMITTEE, "O'Neil said: go")
    worse = pl.when(pl.col("area_band") == "F").then(3).otherwise(1)
    load_source(workspace, policies.with_columns(pl.col("claim_count", "incurred") * worse))
    job = Job(workspace, configured(drift={"action": "block"}), "second")
    with pytest.raises(GateError, match="--accept-drift"):
        run_tasks(job)
    return job


@pytest.fixture(scope="module")
def accepted(blocked, copy_of):
    workspace = replace(copy_of(blocked.workspace), webhook_url=blocked.workspace.webhook_url)
    export(replace(blocked, workspace=workspace), accept_drift="Area F has flooded")
    return workspace


def test_drift_is_stored_and_announced_but_not_exported(blocked, stored, webhook):
    workspace = blocked.workspace
    moved = stored(workspace, "drift").filter(model="frequency", level="F", kind="move", is_flagged=True)
    assert set(moved["against"]) == {"previous", "live"}
    assert stored(workspace, "dislocation").height
    assert not workspace.export_folder(2).exists()
    [event] = [event for event in webhook.bodies if event["event"] == "drift" and event["run_id"] == "second"]
    assert event["blocked"] and "F" in [flag["level"] for flag in event["largest"]]
    with pytest.raises(GateError, match="blocked by drift"):
        approve(workspace, 2, COMMITTEE, "too soon")


def test_accepted_drift_is_exported_with_its_reason(accepted, stored, webhook):
    assert "Area F has flooded" in (accepted.export_folder(2) / "manifest.json").read_text()
    assert stored(accepted, "runs").filter(model_version=2)["drift_accepted"].item() == "Area F has flooded"
    [event] = [event for event in webhook.bodies if event["event"] == "export"]
    assert event["export_path"] == str(accepted.export_folder(2))


def test_an_undelivered_notification_is_noted_without_its_url(workspace, receiver, stored):
    said, receiver.statuses = [], [404, 404]
    notes, log = stored(workspace, "notes"), stored(workspace, "validation_log")
    wrong = replace(workspace, webhook_url=receiver.url, progress=said.append)
    job = Job(wrong, all_runs(workspace)[0].settings, "first")
    for _ in range(2):
        export(job)
    message = stored(workspace, "notes").filter(topic="export_notification")["message"].item()
    assert stored(workspace, "notes").height == notes.height + 1 > 1
    assert stored(workspace, "validation_log").equals(log)
    assert "404" in message
    assert said
    assert "t0ken" not in message + said[0]
    export(job)  # a rerun sends it again, and now the webhook takes it
    assert [body["event"] for body in receiver.bodies] == ["export"] * 3 and len(said) == 2


def test_an_interrupted_approval_shows_is_completed_and_rolls_back(accepted, copy_of, monkeypatch, aliases):
    workspace = copy_of(accepted)

    def move_one_alias(*args, point=Tracker.point):
        point(*args)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "point", move_one_alias)
        with pytest.raises(KeyboardInterrupt):
            approve(workspace, 2, COMMITTEE, "minute 7")
    assert aliases(workspace, "production") == {1, 2}
    listed = history(workspace)
    assert listed["is_live"].to_list() == [True, False]
    assert "interrupted" in listed["note"][1]
    with pytest.raises(SetupError, match="interrupted"):
        refresh(workspace, "week-1")

    second = approve(workspace, 2, COMMITTEE, "minute 7")
    assert aliases(workspace, "production") == {2}
    approve(workspace, 1, "chief-actuary", "rolled back")
    assert aliases(workspace, "production") == {1}
    assert [approval.model_version for approval in all_approvals(workspace)] == [1, 2, 1]
    assert "version 2 was live" in audit(workspace, second.approved_at)
    assert "no tariff was live" in audit(workspace, str(now().date() - timedelta(days=2)))

    with workspace.tracking() as tracker:
        tracker.point("pricing.motor.motor_glm", "production", 2)
    assert "motor_glm@production is 2" in history_text(workspace)


def test_what_cannot_be_approved_is_refused(workspace):
    with pytest.raises(ConfigError, match="no version 9"):
        approve(workspace, 9, COMMITTEE, "why")
    with pytest.raises(ConfigError, match="reason"):
        approve(workspace, 1, COMMITTEE, " ")
    (workspace.export_folder(1) / "radar" / "frequency.csv").write_text("edited")
    with pytest.raises(DataError, match=r"frequency\.csv has changed"):
        approve(workspace, 1, COMMITTEE, "why")
    assert all_approvals(workspace) == []


def test_diff_shows_who_pays_more(accepted, policies, tmp_path):
    policies.write_parquet(tmp_path / "book.parquet")
    from_tables = diff_versions(accepted, 1, 2)
    from_folders = diff_folders(
        accepted.export_folder(1), accepted.export_folder(2), tmp_path / "book.parquet"
    )
    rises = [re.search(r"rises most\n.*\n +(.*)", text)[1].split() for text in (from_tables, from_folders)]
    assert rises[0] == rises[1]
    assert rises[0][:3] == ["area_band", "F", f"{policies.filter(area_band='F', accident_year=2024).height}"]


def test_a_refresh_explains_the_new_book_once(blocked, copy_of, policies, load_source, stored):
    workspace = copy_of(blocked.workspace)
    load_source(workspace, policies.filter((pl.col("area_band") < "C") | (pl.col("driver_age") < 30)))
    assert refresh(workspace, "week-1") == refresh(workspace, "week-1")
    assert stored(workspace, "refreshes").select("model_version", "status").rows() == [(1, "complete")]
    assert (
        "area_band" in stored(workspace, "refresh_drift").filter(kind="mix_shift", is_flagged=True)["feature"]
    )
    fresh, trained = stored(workspace, "refresh_relativities"), stored(workspace, "relativities")
    level = {"model": "frequency", "level": "F", "model_version": 1}
    assert fresh.filter(**level)["n_obs"].item() < trained.filter(**level)["n_obs"].item() / 2
    assert set(trained["run_id"]) == {"first", "second"}


def test_a_refresh_is_gated(blocked, copy_of, corrupt_shap, stored):
    workspace = copy_of(blocked.workspace)
    with pytest.raises(GateError):
        refresh(workspace, "week-1")
    assert stored(workspace, "refreshes")["status"].to_list() == ["failed"]
    assert not workspace.table("refresh_relativities").exists()


def test_an_audit_needs_no_source_and_sees_tampering(blocked, copy_of, spark):
    workspace = copy_of(blocked.workspace)
    source = workspace.source(SOURCE_TABLE)  # overwritten since version 1 read it
    before = set(source.path.rglob("*.parquet"))
    spark.conf.set("spark.databricks.delta.retentionDurationCheck.enabled", "false")
    spark.conf.set("spark.sql.sources.parallelPartitionDiscovery.parallelism", "1")
    spark.sql(f"VACUUM {source.sql} RETAIN 0 HOURS").collect()
    assert set(source.path.rglob("*.parquet")) < before
    account = audit(workspace, now().date(), verify=True)
    for fact in ("version 1 was live", "O'Neil said: go", "motor_frequency/1", "max_trees: 30", "Verified"):
        assert fact in account

    table = workspace.table("relativities").sql
    spark.sql(f"UPDATE {table} SET relativity = relativity * 1.001 WHERE level = 'B' AND model = 'severity'")
    (workspace.export_folder(1) / "tariff.xlsx").unlink()
    with pytest.raises(
        GateError, match=r"(?s)1 of \d+ stored rows differ.*severity.*tariff\.xlsx is missing"
    ):
        audit(workspace, now().date(), verify=True)
