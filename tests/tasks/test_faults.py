"""Whatever happens to a run, readers see the last complete version, and a rerun finishes it."""

import errno
import shutil
import socket
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import polars as pl
import pytest

from ratesmith.config import dump_config
from ratesmith.errors import ConfigError, GateError, SetupError
from ratesmith.lakehouse.direct import DirectTable
from ratesmith.lakehouse.tables import Table
from ratesmith.lakehouse.tracking import Tracker
from ratesmith.price.frame import price_from_frame
from ratesmith.publish.export import writer as files
from ratesmith.publish.export.manifest import verify_checksums
from ratesmith.store.approval import Approval, approve
from ratesmith.store.folder import read_tariff
from ratesmith.store.results import WorkspaceVersion, append_results, replace_result, snapshot
from ratesmith.store.runs import Status, all_runs, update
from ratesmith.tasks import export as exporting
from ratesmith.tasks.audit import _file_faults
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.export import export
from ratesmith.tasks.job import Job
from ratesmith.tasks.store import read_result
from ratesmith.tasks.train_and_extract import train_and_extract
from ratesmith.tasks.upkeep import clear_dead_runs, expire_snapshots

# For a fault that lies outside the tables. The second route would take half a minute more.
by_one_route = pytest.mark.parametrize("route", ["deltalake"], indirect=True)


class Killed(BaseException):
    """No handler of the job's catches it, as none would run after a kill."""


@pytest.fixture(scope="module")
def prepared(first, lean, copy_of):
    job = Job(copy_of(lean), first[0].config, "second")
    data_prep(job)
    return job


@pytest.fixture(scope="module")
def trained(prepared, copy_of, reusing_the_study):
    job = replace(prepared, workspace=copy_of(prepared.workspace))
    with reusing_the_study():
        train_and_extract(job)
    return job


@pytest.fixture(autouse=True)
def by_route(route, copy_of):
    """Gives a job a copy of its workspace, whose tables are reached by each route in turn."""

    def copied(job):
        workspace = copy_of(job.workspace)
        assert type(workspace.table("runs")) is route
        return replace(job, workspace=workspace)

    return copied


@pytest.fixture
def second(prepared, by_route):
    """The job of version 2, with its book prepared."""
    return by_route(prepared)


def test_a_job_killed_after_each_write_loses_and_doubles_nothing(
    first, lean, by_route, route, without_training, monkeypatch, stored, aliases
):
    job, killed_at = by_route(Job(lean, first[0].config, "second")), []
    workspace = job.workspace

    def kill_after(owner, method, label):
        write = getattr(owner, method)

        def wrapped(*args, **kwargs):
            result = write(*args, **kwargs)
            if (name := label(*args)) and name not in killed_at:
                killed_at.append(name)
                raise Killed
            return result

        monkeypatch.setattr(owner, method, wrapped)

    def status(table, rows, *_):
        return rows["status"][0] if "status" in rows.columns else table.name.split(".")[-1]

    kill_after(Table, "append_numbered", status)
    kill_after(Table, "replace", status)
    kill_after(Table, "overwrite", lambda *_: "snapshot")
    kill_after(DirectTable, "create_from", lambda *_: "snapshot")
    kill_after(Table, "append", lambda table, *_: table.name.endswith("tariff") and "results")
    kill_after(Tracker, "register", lambda *_: "register")
    kill_after(Tracker, "point", lambda *_: "alias")
    kill_after(exporting, "put_in_place", lambda *_: "files")

    for task in (data_prep, train_and_extract, export):
        while True:
            with suppress(Killed), monkeypatch.context() as patch:
                if task is data_prep and route is DirectTable:  # where workers write the snapshot's files
                    patch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 0)
                task(job)
                break
            runs = stored(workspace, "runs")
            assert sorted(runs["model_version"]) == [1, 2]
            complete = runs.filter("is_complete")["model_version"]
            for name in ("tariff", "relativities"):
                counts = Counter(stored(workspace, name)["model_version"])
                assert {counts[version] for version in complete} == {first[1].tables[name].height}
            assert len(complete) == 2 or aliases(workspace, "challenger") == {1}
            assert all(verify_checksums(folder) == [] for folder in workspace.export_root.glob("v*"))

    assert set(killed_at) == {
        *("preparing", "snapshot", "prepared", "register", "storing", "abandoned", "results", "trained"),
        *("alias", "files", "radar_exports", "exported"),
    }
    exports = Counter(stored(workspace, "radar_exports")["ModelVersion"])
    assert exports[1] == exports[2] > 0
    assert sorted(path.name for path in workspace.export_root.iterdir()) == ["v1", "v2"]
    with workspace.tracking() as tracker:
        assert len(tracker.client.search_model_versions()) == 2 * 4
        for name, version in all_runs(workspace)[1].models.values():
            assert tracker.alias(name, "challenger") == version


def test_corrupt_shap_values_leave_only_a_validation_log(second, corrupt_shap, stored, aliases):
    workspace = second.workspace
    with pytest.raises(GateError, match="reconstruction"):
        train_and_extract(second)
    log = stored(workspace, "validation_log").filter(run_id="second", passed=False, is_gate=True)
    assert "reconstruction" in log["check"]
    for table in workspace.table("runs").path.parent.iterdir():
        rows = stored(workspace, table.name)
        if "model_version" in rows.columns and table.name not in ("runs", "validation_log"):
            assert set(rows["model_version"]) == {1}
    assert aliases(workspace, "challenger") == {1}
    with pytest.raises(GateError, match="failed a gate"):
        export(second)
    with pytest.raises(GateError, match="cannot be approved"):
        approve(workspace, 2, "pricing-committee", "in error")
    assert [path.name for path in workspace.export_root.iterdir()] == ["v1"]


@by_one_route
def test_a_run_outlasts_a_new_source_an_absent_mlflow_a_full_disk_and_a_bad_name(
    second, configured, policies, load_source, without_training, monkeypatch, stored
):
    workspace = second.workspace
    load_source(workspace, policies.head(10).with_columns(added=1))
    run = data_prep(second)
    assert (run.source_version, snapshot(workspace, run).rows.count()) == (0, policies.height)

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down = replace(workspace, tracking_uri=f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(SetupError, match="MLflow cannot be used"):
            train_and_extract(replace(second, workspace=down))
    assert set(stored(workspace, "tariff")["model_version"]) == {1}
    train_and_extract(second)

    def copy_until_full(source, target, copy=shutil.copyfile, **options):
        if str(target).endswith(".xlsx"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return copy(source, target, **options)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", copy_until_full)
        with pytest.raises(SetupError, match="No space left"):
            export(second)
    assert [path.name for path in workspace.export_root.iterdir()] == ["v1"]
    assert set(stored(workspace, "radar_exports")["ModelVersion"]) == {1}

    def named(name):
        return replace(second, config=configured(export={"factors": {"area_band": {"levels": {"B": name}}}}))

    with pytest.raises(ConfigError, match="ratesmith export 2 --config"):
        export(named("A"))
    assert export(named("Outer")).status == "exported"
    assert "area_band,Outer," in (workspace.export_folder(2) / "radar" / "frequency.csv").read_text()


@by_one_route
def test_mended_rules_for_the_engines_levels_reach_the_delta_tariff(trained, by_route, configured):
    second = by_route(trained)

    def ruled(absent):
        return replace(second, config=configured(export={"factors": {"area_band": {"absent": absent}}}))

    workspace = second.workspace
    run = export(ruled({"G": 1.5, "H": {"like": "B"}}))
    update(workspace, run, status=Status.TRAINED)  # as if it had been killed just before the end
    shutil.rmtree(workspace.export_folder(2))
    run = export(ruled({"G": 2.5}))
    quotes = pl.DataFrame({"area_band": ["A", "G", "H", "Z"], "driver_age": 30.0, "convicted": "0"})
    cells = WorkspaceVersion(workspace, run).table("tariff")
    with workspace.tracking() as tracker:
        name, _ = run.models["tariff"]
        registered = tracker.load(name, tracker.alias(name, "challenger")).get_raw_model()
    for tariff in (price_from_frame(cells), read_tariff(workspace.export_folder(2))[0], registered):
        base, added, dropped, unseen = tariff.rate(quotes)["frequency"]
        assert (added, dropped) == pytest.approx((2.5 * base, unseen))
    assert _file_faults(WorkspaceVersion(workspace, run)) == []

    replace_result(workspace, run, "tariff", cells.remove(level="G"))
    assert "area_band G" in _file_faults(WorkspaceVersion(workspace, run))[0]
    workspace.table("added_levels").drop()  # which leaves what release 1.0.0 stored
    assert _file_faults(WorkspaceVersion(workspace, run)) == []


def test_a_gate_that_fails_in_the_export_withdraws_the_run(trained, by_route, monkeypatch, stored, aliases):
    second = by_route(trained)

    def write_a_wrong_price(folder, *args, write=files.write_radar):
        written, path = write(folder, *args), folder / "radar" / "frequency.csv"
        path.write_text(path.read_text().replace("area_band,A,1.0000", "area_band,A,1.1000"))
        return written

    monkeypatch.setattr(files, "write_radar", write_a_wrong_price)
    with pytest.raises(GateError):
        export(second)
    assert set(stored(second.workspace, "tariff")["model_version"]) == {1}
    assert (
        stored(second.workspace, "validation_log").filter(model_version=2, passed=False, is_gate=True).height
    )
    assert aliases(second.workspace, "challenger") == {1}
    assert not second.workspace.export_folder(2).exists()


def test_a_dead_runs_rows_are_unseen_and_then_removed(first, second, stored):
    workspace = second.workspace
    dead = update(workspace, all_runs(workspace)[1], status=Status.STORING)
    append_results(workspace, dead, {"tariff": first[1].tables["tariff"].head(3)})
    assert set(read_result(workspace, "tariff")["model_version"]) == {1}
    clear_dead_runs(replace(workspace, folder=None), [dead])  # in a catalog, it may yet be alive
    assert set(stored(workspace, "tariff")["model_version"]) == {1, 2}
    clear_dead_runs(workspace, [dead])
    assert set(stored(workspace, "tariff")["model_version"]) == {1}


def test_only_old_unapproved_snapshots_expire(second, configured):
    workspace = second.workspace
    old, new = runs = all_runs(workspace)
    new = replace(new, config=dump_config(configured(job={"keep_snapshots": 1})))
    expire_snapshots(workspace, runs, [Approval(1, "motor", 1, "first", "a", "b", old.started_at)], new)
    assert workspace.table("snapshot_v1").exists()
    assert workspace.rows_folder(1).exists()
    workspace.rows_folder(2).mkdir()
    expire_snapshots(workspace, runs, [], new)
    assert [workspace.rows_folder(v).exists() for v in (1, 2)] == [False, True]
    assert [workspace.table(f"snapshot_v{v}").exists() for v in (1, 2)] == [False, True]
