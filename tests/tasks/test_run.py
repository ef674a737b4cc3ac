"""One whole run, examined from outside."""

import json
from itertools import takewhile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.keys import hash_rows
from ratesmith.errors import ConfigError
from ratesmith.publish.export.manifest import verify_checksums
from ratesmith.results import SCHEMAS
from ratesmith.study.method import run_study
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.pipeline import run_tasks
from ratesmith.tasks.store import read_result


def test_each_result_is_a_delta_table_stamped_with_its_run(first, stored):
    job, study = first
    filled = [name for name in SCHEMAS if study.tables[name].height]
    assert {"relativities", "glm_relativities", "tariff", "validation_log", "scorecard"} <= set(filled)
    for name in filled:
        rows = stored(job.workspace, name).sort("position")
        assert rows.columns == [*SCHEMAS[name], "run_id", "model_version", "run_date"]
        assert rows.select("run_id", "model_version").unique().rows() == [("first", 1)]
        assert_frame_equal(
            rows.select(list(SCHEMAS[name])).head(study.tables[name].height), study.tables[name]
        )
    assert stored(job.workspace, "runs").select("status", "is_complete").rows() == [("exported", True)]


def test_spark_and_one_machine_give_the_same_tariff(first, policies):
    job, _ = first
    shuffled = prepare_book(policies.sample(fraction=1, shuffle=True, seed=3), job.config).rows
    local = run_study(LocalBook(shuffled), job.config).tables["tariff"]
    assert_frame_equal(read_result(job.workspace, "tariff").select(local.columns), local, rel_tol=1e-7)


def test_the_export_is_whole_and_matches_radar_exports(first, stored):
    workspace = first[0].workspace
    folder = workspace.export_folder(1)
    manifest = json.loads((folder / "manifest.json").read_text())
    assert verify_checksums(folder) == []
    assert {"report.html", "tariff.xlsx", "radar/severity.csv"} <= set(manifest["checksums"])
    assert manifest["lineage"]["source_version"] == "0"
    radar = pl.read_csv(folder / "radar" / "frequency.csv", schema_overrides={"Level": pl.String})
    listed = stored(workspace, "radar_exports").filter(model="frequency", ModelVersion=1, JobRunId="first")
    assert_frame_equal(listed.select("FactorName", "Level", "Relativity"), radar)


def test_mlflow_holds_the_lineage(first, stored, aliases):
    job, study = first
    with job.workspace.tracking() as tracker:
        run = tracker.client.get_run(stored(job.workspace, "runs")["mlflow_run_id"].item())
        files = {file.path for file in tracker.client.list_artifacts(run.info.run_id)}
        titles = {child.info.run_name for child in tracker.client.search_runs([run.info.experiment_id])}
    assert files == {"config.yml", "report.html", "results"}
    state = ratesmith.ShapState.load(run.data.params["shap_state"])
    assert state.explained.rows.height == study.shap_state.explained.rows.height
    assert json.loads(run.inputs.dataset_inputs[0].dataset.source)["delta_table_version"] == "0"
    assert run.data.params["training.max_trees"] == "30"
    assert {f"fold {fold}" for fold in study.tables["scorecard"]["fold"]} <= titles
    tested = study.tables["scorecard"].filter(model="frequency", candidate="gbm", fold=study.facts.test_fold)
    assert run.data.metrics["frequency.gbm.deviance"] == tested["deviance"].item()
    assert aliases(job.workspace, "challenger") == {1}
    assert aliases(job.workspace, "production") == {0}


def test_rerunning_a_run_id_writes_nothing(first, configured):
    job, _ = first
    before = sorted(job.workspace.folder.rglob("*"))
    assert run_tasks(job).model_version == 1
    assert sorted(job.workspace.folder.rglob("*")) == before
    with pytest.raises(ConfigError, match="began with a different config"):
        run_tasks(Job(job.workspace, configured(seed=1), job.run_id))


def test_no_one_else_can_read_a_row_and_no_id_follows_from_a_key(first, policies, stored):
    """The executors wrote this snapshot."""
    workspace = first[0].workspace
    with_rows = [path for path in workspace.folder.rglob("*.parquet") if holds_rows(path)]
    assert {"claims_exposure", "snapshot_v1", "shap_state"} == {path.parent.name for path in with_rows}
    assert not any(map(is_open_to_others, with_rows))
    assert is_open_to_others(workspace.export_folder(1) / "tariff.csv")

    def holds_a_hash(path):
        keys = pl.read_parquet(path).get_column("_key", default=pl.Series([], dtype=pl.Int64))
        numbers = (
            keys.bin.reinterpret(dtype=pl.Array(pl.Int64, 2)).explode() if keys.dtype == pl.Binary else keys
        )
        return numbers.is_in(hash_rows([policies["policy_id"].cast(pl.String)]).implode()).any()

    assert not any(map(holds_a_hash, with_rows))
    assert stored(workspace, "snapshot_v1")["_key"].n_unique() == policies["policy_id"].n_unique()


def holds_rows(path):
    return bool({"_exposure", "exposure_years", "_log_rate"} & set(pl.read_parquet_schema(path)))


def is_open_to_others(path):
    """Whether they could read it, if they could reach its workspace."""
    inside = takewhile(lambda folder: folder.name != "my workspace", path.parents)
    return bool(path.stat().st_mode & 0o044) and all(folder.stat().st_mode & 0o011 for folder in inside)
