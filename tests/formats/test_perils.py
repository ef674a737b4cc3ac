"""A stored sum of projected perils still opens, and gives the numbers that it gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.gbm.fitted import FittedModels
from ratesmith.store.results import WorkspaceVersion, snapshot
from ratesmith.store.runs import all_runs
from ratesmith.study.explain_again import explain_again
from ratesmith.tasks.local.folder import local_workspace
from ratesmith.tasks.served import _load_pyfunc
from ratesmith.tasks.store import read_result


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("v[0-9]*/perils")), ids=lambda path: path.parent.name
)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.fixture
def expected(stored):
    return pl.read_csv(stored / "expected.csv")


def is_as_it_was(rates, expected):
    rates = rates.drop("refer", strict=False)
    return "pure_premium" in rates.columns and np.allclose(rates, expected[rates.columns], rtol=1e-7)


def test_the_folder_and_the_registered_tariff_rate_as_they_did(stored, expected):
    assert is_as_it_was(ratesmith.score(stored / "fit", expected), expected)
    served = _load_pyfunc(stored / "served_tariff").predict(expected.to_pandas())
    assert is_as_it_was(pl.from_pandas(served), expected)
    assert expected["glass_pure_premium"].min() == 0 < expected["glass_pure_premium"].max()


@pytest.mark.slow
def test_the_folder_is_amended_to_the_same_projected_price(stored, expected, tmp_path):
    settings = json.loads((stored / "fit/manifest.json").read_text())["config"]
    ratesmith.amend(stored / "fit", settings, out=tmp_path / "amended", live=stored / "fit")  # so it is held
    rates = ratesmith.score(tmp_path / "amended", expected)
    assert is_as_it_was(rates.drop("combined"), expected)
    # The single table is fitted anew, and agrees to within the last decimal that is exported.
    assert np.allclose(rates["combined"], expected["combined"], rtol=1e-4)


@pytest.mark.slow
def test_the_snapshot_and_each_perils_models_give_the_stored_relativities(stored, expected):
    workspace = local_workspace(None, stored)
    (run,) = all_runs(workspace)
    quotes = expected.with_columns(pl.col("glass_cover").replace_strict({1: "yes", 0: "no"}))
    assert is_as_it_was(WorkspaceVersion(workspace, run).price.rate(quotes), expected)
    models = {peril: FittedModels.load(stored / "fit/models" / peril) for peril in run.settings.perils}
    book = snapshot(workspace, run).quickest(run.snapshot_rows)
    again = explain_again(book, run.settings, models, current=False).by_name()["relativities"]
    assert np.allclose(again["relativity"], read_result(workspace, "relativities")["relativity"], rtol=1e-7)
