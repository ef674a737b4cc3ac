"""One real run is shared. A test that changes a workspace works on a copy of it."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import unquote

import polars as pl
import pytest

from ratesmith.config import load_config
from ratesmith.data.simulated.synthetic import synthetic_book
from ratesmith.results import SCHEMAS
from ratesmith.store.workspace import SOURCE_TABLE
from ratesmith.tasks.job import Job
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.local.loading import load, stage

MAIN_TABLES = ("relativities", "tariff", "validation_log")
SETTINGS = {
    "columns": {
        "period": "accident_year",
        "exposure": "exposure_years",
        "claim_count": "claim_count",
        "incurred": "incurred",
        "policy_id": "policy_id",
    },
    "derived": {
        "convicted": {"from": "conviction_points", "flag": {"above": 0}},
        "year": {"from": "accident_year", "centre": 2021},
    },
    "factors": {
        "area_band": {"type": "categorical", "base": "A"},
        "driver_age": {"type": "numeric", "bands": [25, 40, 70], "base": 30},
        "convicted": {"type": "categorical", "base": 0},
        "year": {"type": "numeric", "control": True},
    },
    "validation": {"min_train_periods": 3},
    "tuning": {"trials": 0},
    "training": {"max_trees": 30, "learning_rate": 0.2},
    "review": {"stability_periods": 0},
}


@pytest.fixture
def on_executors(monkeypatch):
    """These books are small enough for the driver. This sends them the way that a large one goes."""
    monkeypatch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 0)


@pytest.fixture(scope="session")
def configured():
    return lambda **changes: load_config(SETTINGS | changes)


@pytest.fixture(scope="session")
def policies():
    return synthetic_book(8000, seed=1)


@pytest.fixture(scope="session")
def load_source(tmp_path_factory):
    def load_rows(workspace, rows):
        load(
            workspace, {SOURCE_TABLE: stage(rows, "a test", tmp_path_factory.mktemp("rows") / "rows.parquet")}
        )

    return load_rows


@pytest.fixture(scope="session")
def stored():
    """Reads a table as an outside program might: from its log and its files, with no Spark."""

    def read(workspace, name):
        folder, files = workspace.table(name).path, set()
        for commit in sorted(folder.glob("_delta_log/*.json")):
            for action in map(json.loads, commit.read_text().splitlines()):
                files -= {action.get("remove", {}).get("path")}
                files |= {action["add"]["path"]} if "add" in action else set()
        parts = [pl.read_parquet((folder / unquote(file)).read_bytes()) for file in sorted(files)]
        in_utc = pl.col(pl.Datetime("ns")).cast(pl.Datetime("us", "UTC"))  # Spark's files name no zone
        parts = [part.with_columns(in_utc) for part in parts]
        return pl.concat(parts, how="diagonal") if parts else pl.DataFrame(schema={"model_version": pl.Int64})

    return read


@pytest.fixture(scope="session")
def aliases():
    def read(workspace, alias):
        with workspace.tracking() as tracker:
            return {
                model.name: int(model.aliases.get(alias, 0))
                for model in tracker.client.search_registered_models()
            }

    return lambda workspace, alias: set(read(workspace, alias).values())


@pytest.fixture(scope="session")
def copy_of(spark, tmp_path_factory):
    def copy(workspace):
        folder = tmp_path_factory.mktemp("copy") / "workspace"
        shutil.copytree(workspace.folder, folder, ignore=shutil.ignore_patterns("mlflow-artifacts"))
        return local_workspace(spark, folder, lambda step: None)

    return copy


@pytest.fixture(scope="session")
def first(spark, tmp_path_factory, configured, policies, load_source):
    """The job of version 1, run to the end, and the study that it made."""
    from ratesmith.tasks import train_and_extract
    from ratesmith.tasks.local.pipeline import run_tasks

    workspace = local_workspace(spark, tmp_path_factory.mktemp("first") / "my workspace", lambda step: None)
    load_source(workspace, policies)
    job, studies, run_study = Job(workspace, configured(), "first"), [], train_and_extract.run_study

    def remembered(*args, **kwargs):
        studies.append(run_study(*args, **kwargs))
        return studies[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(train_and_extract, "run_study", remembered)
        patch.setattr("ratesmith.lakehouse.book.SMALL_BOOK_BATCHES", 0)
        run_tasks(job)
    return job, studies[0]


@pytest.fixture
def workspace(first, copy_of):
    """A copy of the workspace that holds version 1."""
    return copy_of(first[0].workspace)


@pytest.fixture(scope="session")
def reusing_the_study(first):
    """In its block, runs reuse version 1's study less its minor tables, so that a fault is quick to try."""
    from ratesmith.tasks import train_and_extract as task

    @contextmanager
    def reusing(append=task.append_results):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(task, "run_study", lambda *args, **kwargs: replace(first[1]))
            patch.setattr(
                task, "append_results", lambda w, run, t: append(w, run, {n: t[n] for n in MAIN_TABLES})
            )
            yield

    return reusing


@pytest.fixture
def without_training(reusing_the_study):
    with reusing_the_study():
        yield


@pytest.fixture(scope="session")
def lean(first, copy_of):
    """The workspace of version 1, less its minor tables: Spark takes a second to read or clear each."""
    workspace = copy_of(first[0].workspace)
    for name in SCHEMAS.keys() - set(MAIN_TABLES):
        workspace.table(name).drop()
    return workspace


@pytest.fixture
def corrupt_shap(monkeypatch):
    """Real SHAP values, 1% too large. The fault is in the explainer's tables, so it reaches the executors."""
    from ratesmith.gbm.shap_values import Explainer

    def corrupted(*args, sound=Explainer.interventional):
        explainer = sound(*args)
        return replace(explainer, vectors=explainer.vectors * 1.01)

    monkeypatch.setattr(Explainer, "interventional", corrupted)
