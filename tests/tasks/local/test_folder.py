import subprocess
import sys

import polars as pl
import pytest

from ratesmith.errors import SetupError
from ratesmith.tasks.local.folder import _locked, opened


def test_a_second_command_waits_for_the_first(tmp_path):
    waiter = (
        "import sys, pathlib; from ratesmith.tasks.local.folder import _locked\n"
        "with _locked(pathlib.Path(sys.argv[1]), print): print('in')"
    )
    with _locked(tmp_path, print):
        other = subprocess.Popen([sys.executable, "-uc", waiter, tmp_path], stdout=subprocess.PIPE, text=True)
        assert other.stdout.readline().startswith("Waiting for another command")
        assert other.poll() is None
    assert other.communicate()[0] == "in\n"


def test_spark_is_told_the_size_of_the_stored_tables_and_the_files_to_load(tmp_path, monkeypatch):
    monkeypatch.setattr("ratesmith.tasks.local.folder.local_spark", lambda folder, data_bytes: data_bytes)
    (tmp_path / "tables/runs").mkdir(parents=True)
    (tmp_path / "tables/runs/part.parquet").write_bytes(bytes(30))
    (tmp_path / "staged").write_bytes(bytes(400))
    with opened(tmp_path, print, to_load=[tmp_path / "staged", tmp_path / "gone"]) as workspace:
        assert workspace.spark == 430


def test_spark_starts_only_when_something_needs_it(tmp_path, monkeypatch):
    def no_java(folder, data_bytes):
        raise SetupError("There is no Java.")

    monkeypatch.setattr("ratesmith.tasks.local.folder.local_spark", no_java)
    (tmp_path / "tables").mkdir()
    with opened(tmp_path, print) as workspace:
        workspace.table("notes").append(pl.DataFrame({"n": [1]}), "a test")
        assert workspace.table("notes").fetch({"n": pl.Int64}).item() == 1
        with pytest.raises(SetupError, match="no Java"):
            workspace.table("notes").read()
