"""An amended folder is the one that a full run with those overrides would have written."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import ratesmith
from ratesmith.cli import app
from ratesmith.publish.export.manifest import checksum, verify_checksums
from ratesmith.store.folder import read_table

pytestmark = pytest.mark.slow

SETTINGS = {
    "columns": {"period": "year", "exposure": "years", "claim_count": "claims", "incurred": "cost"},
    "factors": {
        "age": {"type": "numeric", "bands": [25, 40], "monotone": "decreasing", "base": 50},
        "postcode": {"type": "categorical"},
        "model": {"type": "categorical", "zones": 3},
    },
    "tuning": {"trials": 0},
    "training": {"max_trees": 8, "learning_rate": 0.4},
    "large_losses": {"cap": 2000},
    "review": {"stability_periods": 0},
    "export": {"factors": {"model": {"absent": {"M99": {"like": "M1"}}}}},
}
BEFORE = [{"factor": "age", "level": 20, "fix": 2.3}, {"factor": "model", "level": "M2", "fix": 2}]
AFTER = [
    {"factor": "age", "level": 20, "fix": 1.8},
    {"factor": "model", "level": "M1", "model": "severity", "fix": 1.5},
    {"factor": "postcode", "max_move": 0.03},
]


def settings_with(overrides, **changes):
    agreed = [override | {"reason": "Minute 4", "author": "pricing"} for override in overrides]
    return SETTINGS | {"tariff": {"overrides": agreed}} | changes


def policies(count, seed):
    random = np.random.default_rng(seed)
    age, code, model = (
        random.integers(18, 70, count),
        random.integers(0, 110, count),
        random.integers(0, 12, count),
    )
    claims = random.poisson(0.3 * np.exp(0.7 * (age < 25) + 0.6 * np.sin(code) + 0.06 * model))
    columns = {"year": 2020 + np.arange(count) % 4, "years": 1.0, "age": age, "claims": claims}
    names = {"postcode": [f"P{i}" for i in code], "model": [f"M{i}" for i in model]}
    return pl.DataFrame(columns | names | {"cost": random.gamma(claims, 600 + 900 * (age < 25))})


ROWS = policies(6000, 0)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("amending")
    ratesmith.fit(policies(6000, 1), SETTINGS, out=root / "live")
    for name, overrides in (("parent", BEFORE), ("full", AFTER)):
        ratesmith.fit(ROWS, settings_with(overrides), out=root / name, live=root / "live")
    return root


def assert_same_tables(one, other, names):
    for name in names.split():
        assert_frame_equal(read_table(one, name), read_table(other, name), rel_tol=1e-9)


def test_the_command_gives_the_tariff_of_a_full_run_and_names_its_parent(folders, tmp_path):
    parent, out = folders / "parent", tmp_path / "out"
    (tmp_path / "c.yml").write_text(yaml.safe_dump(settings_with(AFTER)))
    sealed = checksum(parent / "manifest.json")
    given = ["amend", parent, "--config", tmp_path / "c.yml", "--out", out, "--live", folders / "live"]
    assert CliRunner().invoke(app, list(map(str, given)), catch_exceptions=False).exit_code == 0
    assert_same_tables(
        out, folders / "full", "tariff loadings overrides zones adjustments added_levels drift"
    )
    for name, training in (("adequacy", pl.col("is_training")), ("one_ways", pl.col("sample") == "training")):
        assert_frame_equal(
            *(read_table(f, name).filter(training) for f in (out, folders / "full")), rel_tol=1e-9
        )
    gates = [
        sorted(read_table(f, "validation_log").filter("is_gate")["model", "check"].rows())
        for f in (out, folders / "full")
    ]
    assert gates[0] == gates[1]

    lineage = json.loads((out / "manifest.json").read_text())["lineage"]
    assert (lineage["parent"], lineage["parent_manifest_sha256"]) == ("parent", sealed)
    assert (
        checksum(parent / "manifest.json") == sealed
        and verify_checksums(parent) == verify_checksums(out) == []
    )
    pack = (out / "report.html").read_text()
    assert "Amended from the folder parent" in pack and "only the training periods" in pack

    ratesmith.amend(out, settings_with(BEFORE), out=tmp_path / "back", live=folders / "live")
    assert_same_tables(tmp_path / "back", parent, "tariff loadings overrides zones adequacy")


def test_with_the_data_every_period_is_refreshed_and_other_data_is_refused(folders, tmp_path):
    given = {"out": tmp_path, "live": folders / "live"}
    with pytest.raises(ratesmith.DataError, match="not what the folder parent was fitted to"):
        ratesmith.amend(folders / "parent", settings_with(AFTER), data=ROWS.head(5000), **given)
    ratesmith.amend(folders / "parent", settings_with(AFTER), data=ROWS, **given)
    assert_same_tables(tmp_path, folders / "full", "tariff adequacy dislocation dislocation_segments")


def test_an_override_that_fails_a_gate_leaves_only_its_log(folders, tmp_path):
    with pytest.raises(ratesmith.GateError, match="monotone"):
        ratesmith.amend(
            folders / "live", settings_with([{"factor": "age", "level": 20, "fix": 0.2}]), out=tmp_path
        )
    assert [path.name for path in tmp_path.iterdir()] == ["validation_log.csv"]


@pytest.mark.parametrize(
    ("parent", "settings", "out", "message"),
    [
        ("live", settings_with([], large_losses={"cap": 900}), "out", r"in large_losses\.cap, which"),
        ("live", settings_with([], explain={"shap": "path"}), "out", r"in explain\.shap, which"),
        ("live", settings_with([{"factor": "postcode", "level": "Q1", "fix": 2}]), "out", "no training row"),
        ("live", SETTINGS, "live", "beside it"),
        ("parent", SETTINGS, "out", "as --live"),
    ],
)
def test_what_cannot_be_amended_is_refused(folders, parent, settings, out, message):
    with pytest.raises(ratesmith.ConfigError, match=message):
        ratesmith.amend(folders / parent, settings, out=folders / out)
    assert not (folders / "out").exists()


def test_an_amendment_does_not_load_catboost(folders, tmp_path):
    script = (
        "import json, sys, ratesmith; ratesmith.amend(sys.argv[1], json.loads(sys.argv[2]), out=sys.argv[3]);"
        "print(sorted({'catboost', 'optuna'} & set(sys.modules)))"
    )
    arguments = [folders / "live", json.dumps(settings_with(AFTER[:1])), tmp_path / "out"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
