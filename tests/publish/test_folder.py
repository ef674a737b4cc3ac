import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ratesmith.config import load_config
from ratesmith.errors import ConfigError, GateError, SetupError
from ratesmith.publish.export import writer as export
from ratesmith.publish.export.manifest import verify_checksums
from ratesmith.results import SCHEMAS, Results
from ratesmith.store.folder import (
    check_folder,
    read_earlier_run,
    read_table,
    read_tariff,
    write_failed_log,
    write_study,
)


@pytest.fixture(scope="module")
def written(study, book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    (folder / "notes.txt").write_text("mine")
    write_study(study, folder, book, lineage={"model_version": "3"})
    return folder


@pytest.fixture
def folder(written, tmp_path):
    return shutil.copytree(written, tmp_path / "out")


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_folder_holds_the_whole_study(written, study, book):
    for name in SCHEMAS.keys() - {"tariff", "validation_log"}:
        assert_frame_equal(read_table(written, name), study.tables[name])
    log = read_table(written, "validation_log")
    assert log.height == study.tables["validation_log"].height + 9
    assert "the Radar files" in log.filter(check="export")["message"][0]
    assert "the Radar files" in (written / "report.html").read_text(encoding="utf-8")
    assert all(any((written / name).iterdir()) for name in ("models", "shap_state"))
    tariff, config = read_tariff(written)
    assert config == study.config == load_config(written / "run_config.yml")
    np.testing.assert_allclose(tariff.rate(book.rows), study.tariff.rate(book.rows), rtol=1e-14)
    earlier = read_earlier_run(written)
    assert (earlier.version, earlier.tariff.levels) == ("3", study.tariff.levels)
    assert verify_checksums(written) == []
    assert (written / "notes.txt").read_text() == "mine"


def test_files_of_rows_are_private_and_a_refit_keeps_each_chmod(folder, study, book):
    def modes():
        return {
            path.relative_to(folder).as_posix(): path.stat().st_mode & 0o777 for path in folder.rglob("*")
        }

    private = {name for name, mode in modes().items() if not mode & 0o077}
    assert private == {name for name in modes() if name.endswith(".parquet")} and len(private) == 4
    for name, mode in {
        "policies.parquet": 0o640,
        "tariff.csv": 0o600,
        "manifest.json": 0o600,
        "radar": 0o700,
    }.items():
        (folder / name).chmod(mode)
    before = modes()
    write_study(study, folder, book, lineage={})
    assert modes() == before
    (folder / "policies.parquet").chmod(0o644)  # as release 1.2.0 left it
    manifest = folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 4', '"format_version": 3'))
    write_study(study, folder, book, lineage={})
    assert modes() == before | {"policies.parquet": 0o600}


def test_a_full_disk_leaves_the_earlier_result(folder, study, book, monkeypatch):
    before = snapshot(folder.parent)

    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    for out in (folder, folder.with_name("new")):
        with pytest.raises(SetupError, match=r"No space left on device\. Free some space"):
            write_study(study, out, book, lineage={})
    assert snapshot(folder.parent) == before


def test_a_failed_gate_adds_its_log_and_touches_nothing_else(folder, study, book, monkeypatch):
    before = snapshot(folder)
    with monkeypatch.context() as patch:
        patch.setattr(export, "write_workbook", lambda path, *rest: path.write_text("not a workbook"))
        with pytest.raises(GateError) as failure:
            write_study(study, folder, book, lineage={})
    assert failure.value.log.height == study.tables["validation_log"].height + 9
    path = write_failed_log(folder, failure.value.log)
    assert path.name == "failed_validation_log.csv"
    assert snapshot(folder) == before | {path: path.read_bytes()}
    write_study(study, folder, book, lineage={})
    assert not path.exists()


def test_a_failed_log_alone_does_not_stand_in_the_way_of_the_next_run(study, tmp_path):
    log = study.tables["validation_log"]
    assert write_failed_log(tmp_path / "out", log) == tmp_path / "out" / "validation_log.csv"
    assert pl.read_csv(tmp_path / "out" / "validation_log.csv").height == log.height
    check_folder(tmp_path / "out")
    (tmp_path / "validation_log.csv").write_text("mine")
    assert write_failed_log(tmp_path, log).name == "failed_validation_log.csv"
    assert (tmp_path / "validation_log.csv").read_text() == "mine"


def test_drift_that_blocks_exports_nothing(study, book, tmp_path):
    config = study.config.model_copy(
        update={"drift": study.config.drift.model_copy(update={"action": "block"})}
    )
    tables = {**study.tables, "drift": study.tables["drift"].with_columns(is_flagged=True)}
    with pytest.raises(GateError, match=r"drift\.action"):
        write_study(
            replace(study, config=config, results=Results.of(tables)), tmp_path / "out", book, lineage={}
        )
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name", ["report.html", "manifest.json", "radar", "tariff.csv", "validation_log.csv"]
)
def test_a_users_file_with_a_results_name_is_refused_before_training(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ConfigError, match="choose another folder"):
        check_folder(tmp_path)
    with pytest.raises(ConfigError, match="is not a folder"):
        check_folder(tmp_path / name / "out")
