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
from mlflow.pyfunc.scoring_server import invocations
from polars.testing import assert_frame_equal

import ratesmith
from ratesmith.book.prepare import prepare_book
from ratesmith.errors import ConfigError, DataError
from ratesmith.ledger.approval import APPROVALS, PRODUCTION, Approval, approve, point_aliases, registry_faults
from ratesmith.ledger.registering import registered_names
from ratesmith.ledger.runs import all_runs, now
from ratesmith.ledger.saved import SavedModel
from ratesmith.ledger.workspace import REGISTERED, SOURCE_TABLE
from ratesmith.tasks.served import Served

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
    assert_frame_equal(pl.from_pandas(rates["tariff"]), ratesmith.score(job.workspace.export_folder(1), book))


def test_concrete_types_still_take_integers_nulls_and_unseen_levels(models, policies):
    whole = policies.head(3).to_pandas().astype({"driver_age": "int64"})
    strange = whole.assign(area_band=["Z", None, 7], driver_age=[None, 200, 30])
    for model in models.values():
        types = dict(
            re.findall(r"(\w+):(\w+)", model.metadata.get_input_schema().as_spark_schema().simpleString())
        )
        assert (
            types.items()
            >= {"area_band": "string", "driver_age": "double", "conviction_points": "double"}.items()
        )
        assert model.predict(whole).equals(model.predict(whole.astype({"driver_age": float})))
        assert np.isfinite(np.log(model.predict(strange).to_numpy())).all()
        with pytest.raises(DataError, match="no column 'driver_age'"):
            model.predict(whole.drop(columns="driver_age"))
        with pytest.raises(DataError, match="driver_age"):
            model.predict(whole.assign(driver_age="young"))


def test_a_column_is_a_number_only_if_it_is_always_read_as_one(configured):
    derived = {
        "age": {"years_between": ["born", "start"]},
        "sector": {"from": "postcode", "prefix": 2},
        "value": {"from": "value", "log": True},
        "doors": {"from": "n_doors"},
        "sporty": {"from": "group", "flag": {"in": [7]}},
    }
    kinds = dict.fromkeys(["age", "value", "doors", "group"], "numeric")
    kinds |= dict.fromkeys(["sector", "sporty"], "categorical")
    config = configured(derived=derived, factors={name: {"type": kind} for name, kind in kinds.items()})
    numbers = {name for name, kind in Served(config, None).inputs.items() if kind == "double"}
    assert numbers == {"value", "n_doors"}


def test_a_program_can_serve_its_own_rates_as_in_release_1_0_0(configured, policies):
    model = Served(configured(), rate=lambda rows: rows.select(price=pl.col("driver_age") * 2))
    quotes = policies.head(3).to_pandas()
    assert list(model.predict(quotes)["price"]) == list(quotes["driver_age"] * 2)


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
    model, expected = SavedModel.of(study, "tariff").served, ratesmith.score(study, book)
    assert expected["frequency"].n_unique() > 6
    for rows in (book.to_pandas(), book.to_pandas(use_pyarrow_extension_array=True), book.to_dicts()):
        assert_frame_equal(pl.from_pandas(model.predict(rows)), expected)
    assert model.predict(book.clear().to_pandas()).empty


def test_mlflows_server_takes_the_manuals_request(models):
    request = re.search(r'`(\{"inputs".*?)`', MANUAL)[1]
    reply = json.loads(invocations(request, "application/json", models["tariff"], None).response)
    (quote,) = json.loads(request)["inputs"]
    assert reply["predictions"] == models["tariff"].predict(quote).to_dict("records")


NOT_ASKED_FOR = {"deltalake", "optuna", "python_calamine", "shap", "statsmodels", "typer", "xlsxwriter"}
QUOTE = {"area_band": "F", "driver_age": 30, "conviction_points": None, "accident_year": 2023}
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


def test_the_manuals_spark_udf_scores_a_table_as_the_export_does(spark, workspace, policies, load_source):
    blank = pl.when(pl.int_range(pl.len()) % 50 > 0)
    book = policies.head(500).with_columns(
        blank.then(pl.col("driver_age").cast(pl.Int64)), row=pl.int_range(500)
    )
    load_source(workspace, book)
    approve(workspace, 1, "pricing-committee", "Minute 4")
    example = next(
        code for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL) if "spark_udf" in code
    )
    names = {"spark": spark, "mlflow": mlflow}
    with workspace.tracking():
        exec(example.replace(SOURCE_TABLE, workspace.source(SOURCE_TABLE).sql), names)
        found = pl.from_arrow(names["priced"].select("row", "rates.*").toArrow()).sort("row").drop("row")
    with pytest.warns(UserWarning, match="driver_age"):
        assert_frame_equal(found, ratesmith.score(workspace.export_folder(1), book))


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
            point_aliases(deployed, tracker, runs, PRODUCTION, name, runs[-1])
        assert [each.models["frequency"] for each in runs] == [
            (f"pricing.motor.{name}", version)
            for version in (1, 2)
            for name in ("frequency", "van_frequency")
        ]
        assert runs[0].models["tariff"][0] == "pricing.motor.car_tariff"
        assert [len(registry_faults(deployed, tracker, each, runs)) for each in runs] == [4, 4, 0, 0]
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
            point_aliases(deployed, tracker, runs, PRODUCTION, each.name, each)
        assert tracker.alias("pricing.motor.frequency", PRODUCTION) == van.models["frequency"][1]
        assert [registry_faults(deployed, tracker, each, runs) for each in runs] == [[], []]
    names = [registered_names(deployed, runs, each)["frequency"] for each in runs]
    assert names == ["pricing.motor.car_frequency", "pricing.motor.frequency"]
