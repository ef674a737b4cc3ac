"""The registered models, used as a program outside the job would use them."""

import json
import re
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import mlflow
import numpy as np
import polars as pl
import pytest
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations
from polars.testing import assert_frame_equal
from pyspark.sql import functions as f

import ratesmith
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.lakehouse.tracking import Tracker
from ratesmith.price.frame import tariff_to_frame
from ratesmith.store.approval import APPROVALS, PRODUCTION, Approval, approve, point_aliases, registry_faults
from ratesmith.store.registry import registered_names
from ratesmith.store.runs import all_runs, now
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import REGISTERED, SOURCE_TABLE
from ratesmith.tasks.data_prep import data_prep
from ratesmith.tasks.job import Job
from ratesmith.tasks.score import score_table
from ratesmith.tasks.train_and_extract import train_and_extract

MANUAL = (Path(__file__).parents[2] / "docs" / "operating.md").read_text()


@pytest.fixture(scope="module")
def run(first):
    return all_runs(first[0].workspace)[0]


@pytest.fixture(scope="module")
def models(first, run):
    with first[0].workspace.tracking() as tracker:
        return {model: tracker.load(*held) for model, held in run.models.items()}


def test_they_rate_the_source_columns_by_themselves(first, models, policies):
    job, study = first
    book = policies.filter(pl.col("accident_year") < 2024)
    rates = {name: model.predict(book.to_pandas()) for name, model in models.items()}
    for name in ("frequency", "glm"):
        claims = rates[name]["frequency"].to_numpy() @ book["exposure_years"].to_numpy()
        assert claims == pytest.approx(book["claim_count"].sum(), rel=0.1)
    typed = prepare_book(book, job.config).rows
    assert rates["severity"]["severity"].to_numpy() == pytest.approx(
        study.models.risk["severity"].predict(typed)
    )
    assert_frame_equal(
        pl.from_pandas(rates["tariff"]).cast({"refer": pl.String}),
        ratesmith.score(job.workspace.export_folder(1), book),
    )


def test_they_take_integers_nulls_and_unseen_levels(models, policies):
    whole = policies.head(3).to_pandas().astype({"driver_age": "int64"})
    strange = whole.assign(area_band=["Z", None, 7], driver_age=[None, 200, 30])
    for model in models.values():
        assert model.predict(whole).equals(
            model.predict(whole.astype({"area_band": "category", "driver_age": "Int32"}))
        )
        assert model.predict(whole).equals(model.predict(whole.astype({"driver_age": float})))
        if "refer" in (rates := model.predict(strange)):
            assert rates["refer"].str.contains("area_band").all() and rates["frequency"].isna().all()
        else:
            assert np.isfinite(np.log(rates.to_numpy())).all()
        with pytest.raises(MlflowException, match=r"missing inputs.*driver_age"):
            model.predict(whole.drop(columns="driver_age"))
        with pytest.raises(DataError, match="driver_age"):
            model.predict(whole.assign(driver_age="young"))


def test_a_model_reads_the_source_columns_behind_its_factors(first, configured):
    derived = {
        "driver_age": {"years_between": ["born", "start"]},
        "area_band": {"from": "area_band", "prefix": 1},
        "points": {"from": "conviction_points"},
        "convicted": {"from": "points", "flag": {"above": 0}},
        "year": {"from": "accident_year", "centre": 2021},
    }
    model = SavedModel(configured(derived=derived), "tariff", first[1].tariff)
    assert model.inputs == dict.fromkeys(["born", "start", "area_band", "conviction_points"], True)


def test_a_model_that_loads_back_with_other_rates_fails_the_run(
    workspace, configured, without_training, monkeypatch, stored, aliases
):
    def a_tenth_more(price):
        cells = tariff_to_frame(price)
        return cells.with_columns(pl.col("relativity") * pl.when(level="F").then(1.1).otherwise(1))

    monkeypatch.setattr("ratesmith.store.saved_model.tariff_to_frame", a_tenth_more)
    data_prep(job := Job(workspace, configured(), "second"))
    with pytest.raises(GateError, match="registered tariff model, loaded back, differs"):
        train_and_extract(job)
    failed = stored(workspace, "validation_log").filter(run_id="second", passed=False, is_gate=True)
    assert failed["check"].to_list() == ["registered_model"] * 2  # the GLM and the tariff
    assert failed["value"].to_list() == pytest.approx([0.1, 0.1])
    assert all_runs(workspace)[1].status == "failed" and aliases(workspace, "challenger") == {1}


@pytest.mark.slow
def test_dates_decimals_and_booleans_are_rated_as_score_rates_them():
    number = pl.int_range(3000)
    book = pl.select(
        years=1.0,
        n=(number % 3 == 0).cast(int) + (number % 4 == 0) + (number % 50 < 20),
        born=pl.date(1950 + number % 50, 3, 4),
        start=pl.date(2024, 3, 3),
        value=pl.when(number % 7 > 0).then(number % 4 * 0.1).cast(pl.Decimal(9, 2)),
        garaged=pl.when(number % 11 > 0).then(number % 3 == 0),
    ).with_columns(notes=pl.struct("n"))
    settings = {
        "columns": {"exposure": "years", "claim_count": "n"},
        "derived": {"age": {"years_between": ["born", "start"]}},
        "factors": {
            "age": {"type": "numeric"},
            "value": {"type": "numeric"},
            "garaged": {"type": "categorical"},
        },
        "tuning": {"trials": 0},
        "training": {"max_trees": 10},
    }
    study = ratesmith.fit(book, settings)
    model, expected = SavedModel.of(study, "tariff"), ratesmith.score(study, book)
    assert expected["frequency"].n_unique() > 6
    for rows in (book.to_pandas(), book.to_pandas(use_pyarrow_extension_array=True), book.to_dicts()):
        assert_frame_equal(pl.from_pandas(model.predict(rows)), expected, check_dtypes=False)
    assert model.predict(book.clear().to_pandas()).empty


def test_mlflows_server_takes_the_manuals_request(models):
    request = re.search(r'`(\{"inputs".*?)`', MANUAL)[1]
    reply = json.loads(invocations(request, "application/json", models["tariff"], None).response)
    (quote,) = json.loads(request)["inputs"]
    assert reply["predictions"] == models["tariff"].predict(quote).to_dict("records")


QUOTES = {"area_band": ["F", None, "Z"], "driver_age": [30, 45.5, None], "conviction_points": [3, None, 0]}
RECORDS = [dict(zip(QUOTES, row, strict=True)) for row in zip(*QUOTES.values(), strict=True)]
REQUESTS = {
    "dataframe_split": {"columns": list(QUOTES), "data": [list(row.values()) for row in RECORDS]},
    "dataframe_records": RECORDS,
    "instances": RECORDS,
    "inputs": RECORDS,
}


@pytest.mark.parametrize(
    ("form", "body"), [*REQUESTS.items(), ("inputs", QUOTES)], ids=[*REQUESTS, "columns"]
)
def test_mlflows_server_takes_every_form_of_request(first, models, form, body):
    model = models["tariff"]
    reply = invocations(
        json.dumps({form: body}), "application/json", model, model.metadata.get_input_schema()
    )
    with pytest.warns(UserWarning):
        wanted = ratesmith.score(first[0].workspace.export_folder(1), pl.DataFrame(RECORDS))
    assert_frame_equal(pl.DataFrame(json.loads(reply.response)["predictions"]), wanted)
    assert "is_signature_from_type_hint: true" not in model.metadata.to_yaml()


def test_a_column_may_be_spelled_as_the_source_or_as_the_config_spells_it(first):
    signature = SavedModel.of(first[1], "tariff").signature(["Driver Age", "area_band"])
    assert signature == {
        "area_band": True,
        "driver_age": False,
        "Driver Age": False,
        "conviction_points": True,
    }


def test_the_source_is_logged_before_any_model_is_registered(
    workspace, configured, without_training, monkeypatch
):
    inputs, register = [], Tracker.register

    def noting(tracker, uri, name, run_id, tags):
        inputs.append([each.dataset.name for each in tracker.client.get_run(run_id).inputs.dataset_inputs])
        return register(tracker, uri, name, run_id, tags)

    monkeypatch.setattr(Tracker, "register", noting)
    data_prep(job := Job(workspace, configured(), "second"))
    train_and_extract(job)
    assert inputs == [[SOURCE_TABLE]] * 4


NOT_ASKED_FOR = {
    "deltalake",
    "filelock",
    "optuna",
    "python_calamine",
    "shap",
    "statsmodels",
    "typer",
    "xlsxwriter",
}
QUOTE = {"area_band": "F", "driver_age": 30, "conviction_points": 0, "accident_year": 2023}
LOAD_ELSEWHERE = f"""
import json, sys, mlflow
for folder in sys.argv[1:]:
    rates = mlflow.pyfunc.load_model(folder).predict({QUOTE})
    print(json.dumps([rates["frequency"][0], sys.modules["ratesmith"].__file__, list(sys.modules)]))
"""


@pytest.mark.slow
def test_each_is_a_few_files_and_loads_with_its_own_code(first, run, models, tmp_path):
    names = ("tariff", "frequency")
    with first[0].workspace.tracking() as tracker:
        folders = [tracker.download(*run.models[name], tmp_path / name) for name in names]
    assert all(sum(path.is_file() for path in folder.rglob("*")) < 10 for folder in folders)
    said = subprocess.check_output([sys.executable, "-c", LOAD_ELSEWHERE, *folders], text=True, cwd=tmp_path)
    for name, (rate, source, imported) in zip(names, map(json.loads, said.splitlines()), strict=True):
        assert rate == models[name].predict(QUOTE)["frequency"][0]
        assert "model.zip" in source and ("catboost" in imported) == (name == "frequency")
        assert not NOT_ASKED_FOR & set(imported)


def test_the_live_tariff_scores_a_table_as_the_export_does(spark, workspace, policies, load_source):
    blank = pl.when(pl.int_range(pl.len()) % 50 > 0)
    book = policies.head(500).with_columns(
        blank.then(pl.col("driver_age").cast(pl.Int64)), row=pl.int_range(500)
    )
    load_source(workspace, book.with_columns(frequency=pl.lit("mine")))
    with pytest.raises(ConfigError, match="No tariff is live"):
        score_table(workspace, SOURCE_TABLE, "book", "scoring")
    approve(workspace, 1, "pricing-committee", "Minute 4")
    with pytest.warns(UserWarning, match="driver_age"):
        wanted = ratesmith.score(workspace.export_folder(1), book)

    score_table(workspace, SOURCE_TABLE, "book", "scoring")
    priced, keys = (
        pl.from_arrow(workspace.table("priced_book").read().toArrow()),
        ["policy_id", "accident_year"],
    )
    expected = book.select(keys).hstack(wanted).with_columns(model_version=pl.lit(1, pl.Int64))
    assert_frame_equal(priced, expected, check_row_order=False)
    workspace.table("quotes").overwrite(book.drop("policy_id"), "a test")
    with pytest.raises(ConfigError, match="has no column policy"):
        score_table(workspace, "pricing.motor.quotes", "quotes", "scoring")
    with pytest.raises(ConfigError, match="cannot end a table's name"):
        score_table(workspace, SOURCE_TABLE, "x.runs", "scoring")

    # A program may still use MLflow's own function, where its runtime allows.
    with workspace.tracking():
        rate = mlflow.pyfunc.spark_udf(
            spark, f"models:/{all_runs(workspace)[0].models['tariff'][0]}@production"
        )
        rows = workspace.source(SOURCE_TABLE).read()
        found = rows.withColumn("rates", rate(f.struct("area_band", "driver_age", "conviction_points")))
        found = pl.from_arrow(found.select("row", "rates.*").toArrow()).sort("row").drop("row")
        assert_frame_equal(found.with_columns(pl.col("refer").replace("None", None)), wanted)


@pytest.fixture
def deployed(workspace):
    """A workspace that is given its models' names, as the bundle's is."""
    return replace(workspace, models={model: f"pricing.motor.{model}" for model in REGISTERED})


def registered(tracker, like, version, name, names):
    """A run of the config `name`, with a new version of each of the models `names`."""
    source, held = f"models:/{like.models['glm'][0]}/1", {}
    for model, full_name in names.items():
        tracker._model(full_name) or tracker.client.create_registered_model(full_name)
        held[model] = full_name, int(tracker.client.create_model_version(full_name, source).version)
    return replace(like, model_version=version, name=name, registered_models=None).holding(held)


def test_two_configs_never_share_a_model_or_move_each_others_alias(deployed, run):
    runs = []
    with deployed.tracking() as tracker:
        for version, name in enumerate(["car", "van", "car", "van"], 1):
            names = registered_names(deployed, runs, replace(run, name=name))
            runs.append(registered(tracker, run, version, name, names))
            point_aliases(deployed, runs, PRODUCTION, name, runs[-1])
        assert [each.models["frequency"] for each in runs] == [
            (f"pricing.motor.{name}", version)
            for version in (1, 2)
            for name in ("frequency", "van_frequency")
        ]
        assert runs[0].models["tariff"][0] == "pricing.motor.car_tariff"
        assert [len(registry_faults(deployed, each, runs)) for each in runs] == [4, 4, 0, 0]
    clash = replace(run, name="bus").holding({"other": ("pricing.motor.taxi_tariff", 1)})
    with pytest.raises(ConfigError, match="belongs to the config 'bus'"):
        registered_names(deployed, [clash], replace(run, name="taxi"))


def test_models_that_the_release_shared_stay_with_the_config_that_it_approved_last(deployed, run):
    with deployed.tracking() as tracker:
        car, van = runs = [
            registered(tracker, run, version, name, deployed.models)
            for version, name in ((1, "car"), (2, "van"))
        ]
        given = [
            Approval(r.model_version, r.name, r.model_version, "r", "a", "b", now(), now()) for r in runs
        ]
        since = replace(given[0], approval=3, code_version="1.1.0")
        deployed.table("approvals").append(pl.DataFrame(map(asdict, [*given, since]), APPROVALS), "a test")
        for each in (van, car):
            point_aliases(deployed, runs, PRODUCTION, each.name, each)
        assert tracker.alias("pricing.motor.frequency", PRODUCTION) == van.models["frequency"][1]
        assert [registry_faults(deployed, each, runs) for each in runs] == [[], []]
    names = [registered_names(deployed, runs, each)["frequency"] for each in runs]
    assert names == ["pricing.motor.car_frequency", "pricing.motor.frequency"]
