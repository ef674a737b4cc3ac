"""What each released format stored still opens, and gives the numbers that it gave then."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from typer.testing import CliRunner

import ratesmith
from ratesmith.cli import app
from ratesmith.cli.editing import _alone
from ratesmith.editor.editing import Editor
from ratesmith.gbm.fitted import FittedModels
from ratesmith.store.approval import all_approvals
from ratesmith.store.folder import check_folder, read_earlier_run
from ratesmith.store.results import WorkspaceVersion, snapshot
from ratesmith.store.runs import all_runs
from ratesmith.study.explain_again import explain_again
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.served import _load_pyfunc
from ratesmith.tasks.store import read_result


@pytest.fixture(params=sorted(Path(__file__).parent.glob("v[0-9]*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture
def expected(stored):
    return pl.read_csv(stored / "expected.csv", schema_overrides={"cover": pl.String, "district": pl.String})


def assert_same(found, wanted):
    assert list(found) == pytest.approx(list(wanted), rel=1e-7)


def test_a_tariff_rates_as_it_did(stored, expected):
    for rates in ratesmith.score(stored / "fit", expected).drop("refer"):
        assert_same(rates, expected[rates.name])
    tariff = read_earlier_run(stored / "fit").tariff
    assert tariff.ratings["frequency"].two_way and tariff.levels["district"].grouped


def test_the_shap_state_gives_its_relativities_and_the_models_their_rates(stored, expected):
    state = ratesmith.ShapState.load(stored / "fit/shap_state")
    then = pl.read_csv(stored / "expected_from_state.csv", schema_overrides={"level": pl.String})
    assert_same(state.relativities()["relativity"], then["relativity"])
    assert state.validate().filter("is_gate")["passed"].all()
    severity = FittedModels.load(stored / "fit/models").risk["severity"]
    assert_same(severity.predict(expected.with_columns(trend=pl.col("year") - 2021)), expected["gbm"])


def test_registered_models_predict_as_they_did(stored, expected):
    quotes = expected.to_pandas()
    assert_same(_load_pyfunc(stored / "served_glm").predict(quotes)["frequency"], expected["glm"])
    assert_same(_load_pyfunc(stored / "served_severity").predict(quotes)["severity"], expected["gbm"])


@pytest.mark.slow
def test_delta_tables_open_and_their_snapshot_gives_their_relativities(stored, expected):
    workspace = local_workspace(None, stored)
    (run,), (approval,) = all_runs(workspace), all_approvals(workspace)
    assert run.is_complete and approval.model_version == run.model_version
    assert_same(
        WorkspaceVersion(workspace, run).price.rate(expected)["pure_premium"], expected["pure_premium"]
    )
    book = snapshot(workspace, run).quickest(run.snapshot_rows)
    again = explain_again(
        book, run.settings, FittedModels.load(stored / "fit/models"), current=False
    ).by_name()
    assert_same(again["relativities"]["relativity"], read_result(workspace, "relativities")["relativity"])


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("manifest.json", read_earlier_run),
        ("models/models.json", lambda folder: FittedModels.load(folder / "models")),
        ("models/severity/model.json", lambda folder: FittedModels.load(folder / "models")),
        ("shap_state/state.json", lambda folder: ratesmith.ShapState.load(folder / "shap_state")),
    ],
)
def test_a_newer_format_is_refused_with_advice_to_upgrade(stored, file, read):
    path = stored / "fit" / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ratesmith.DataError, match=r"(?i)upgrade"):
        read(stored / "fit")


@pytest.mark.slow
def test_a_folder_is_amended_without_its_data(stored, expected, tmp_path):
    settings = json.loads((stored / "fit/manifest.json").read_text())["config"]
    settings["tariff"]["overrides"] = [
        {
            "factor": "district",
            "level": "4",
            "model": "frequency",
            "fix": 3,
            "reason": "Minute 5",
            "author": "pricing",
        }
    ]
    ratesmith.amend(stored / "fit", settings, out=tmp_path / "amended")
    moved = ratesmith.score(tmp_path / "amended", expected)["pure_premium"] / expected["pure_premium"]
    named = expected["district"].eq_missing("4")
    assert_same(moved.filter(~named), [moved.median()] * (~named).sum())
    assert 0.6 < moved.median() < 1 < moved.filter(named).min()

    settings["tariff"]["overrides"] = []
    ratesmith.amend(tmp_path / "amended", settings, out=tmp_path / "undone")
    assert_same(ratesmith.score(tmp_path / "undone", expected)["pure_premium"], expected["pure_premium"])


def test_format_2_has_a_price_for_each_postcode_a_varying_loading_and_a_free_null():
    folder = Path(__file__).with_name("v2") / "fit"
    tables = read_earlier_run(folder).tariff.ratings["frequency"].main
    assert len(set(tables["postcode"].relativities)) > 100
    assert tables["age"].relativities[-1] not in tables["age"].relativities[:-1]
    assert FittedModels.load(folder / "models").peril.loadings.by_name["nil_claims"].effects


def test_an_old_failed_log_does_not_stand_in_the_way_of_a_new_result(tmp_path):
    header = "model,check,message,value,threshold,passed,is_gate,position"
    (tmp_path / "validation_log.csv").write_text(
        f"{header}\r\nfrequency,monotone,It rises.,1,0,false,true,0\r\n"
    )
    check_folder(tmp_path)
    (tmp_path / "validation_log.csv").write_text(f"{header},my_comment\n")
    with pytest.raises(ratesmith.ConfigError, match="in the way"):
        check_folder(tmp_path)


@pytest.mark.slow
def test_the_editor_opens_a_folder_and_a_second_editor_of_it_is_refused(stored, expected, monkeypatch):
    monkeypatch.setattr("ratesmith.editor.server.listen", lambda *given: pytest.fail("It was let in."))
    editor = Editor(stored / "fit", stored / "fit-edited.yml")
    moved = editor.outcome.price.rate(expected)["pure_premium"] / expected["pure_premium"]
    assert_same(moved, [moved[0]] * len(moved))  # format 1 is balanced anew
    with _alone(editor.lock_file), pytest.raises(ratesmith.SetupError, match="Another editor"):
        CliRunner().invoke(app, ["edit", str(stored / "fit"), "--no-browser"], catch_exceptions=False)
