import itertools
import os
import shutil
import threading
from pathlib import Path

import pytest

from ratesmith.errors import ConfigError
from ratesmith.publish.export.manifest import verify_checksums, write_manifest
from ratesmith.publish.writing import finish_swap, lock_on, swapped_in

OLD = {"a.csv": "old", "radar/frequency.csv": "old", "zones/area.csv": "old"}
NEW = {"a.csv": "new", "radar/frequency.csv": "new", "b.csv": "new"}
USERS = {"notes.txt": "mine", "radar/notes.txt": "mine"}


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def publish(folder, files):
    with swapped_in(folder, lambda path: False) as aside:
        put(aside, files)
        write_manifest(aside, {"config": {}, "base_rates": {}, "lineage": {}})


def contents(folder):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {
        name: path.read_text() for name, path in files.items() if name[0] != "." and name != "manifest.json"
    }


@pytest.fixture
def folder(tmp_path):
    publish(tmp_path / "out", OLD)
    put(tmp_path / "out", USERS)
    return tmp_path / "out"


def test_a_rerun_replaces_its_own_files_and_no_others(folder):
    publish(folder, NEW)
    assert contents(folder) == NEW | USERS
    assert sorted(path.name for path in folder.iterdir()) == [
        "a.csv",
        "b.csv",
        "manifest.json",
        "notes.txt",
        "radar",
    ]
    assert verify_checksums(folder) == []


def test_a_file_that_the_user_edited_is_kept(folder):
    put(folder, {"a.csv": "annotated"})
    publish(folder, NEW)
    assert [path.read_text() for path in folder.glob("a.edited-*.csv")] == ["annotated"]


@pytest.mark.parametrize("name", ["b.csv", "notes.txt/c.csv", "link/c.csv"])
def test_a_users_file_in_the_way_stops_the_swap(folder, tmp_path, name):
    put(folder, {"b.csv": "mine"})
    (tmp_path / "elsewhere").mkdir()
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(ConfigError, match="is in the way"):
        publish(folder, {"a.csv": "new", name: "new"})
    assert contents(folder) == OLD | USERS | {"b.csv": "mine"}
    assert not any((tmp_path / "elsewhere").iterdir())


class Killed(BaseException):
    """From here on the process changes nothing, not even to clean up."""


def publish_until(step, folder, monkeypatch):
    """Whether the swap finished before its `step`th change to the file system."""
    changes = itertools.count()

    def mortal(change):
        def attempt(*arguments, **options):
            if next(changes) >= step:
                raise Killed
            return change(*arguments, **options)

        return attempt

    with monkeypatch.context() as patch:
        for owner, name in [
            (os, "rename"),
            (os, "replace"),
            (os, "unlink"),
            (os, "rmdir"),
            (os, "mkdir"),
            (Path, "write_text"),
        ]:
            patch.setattr(owner, name, mortal(getattr(owner, name)))
        try:
            publish(folder, NEW)
        except Killed:
            return False
    return True


def test_killed_at_any_step_a_folder_is_the_old_result_or_the_new(folder, tmp_path, monkeypatch):
    outcomes = set()
    for step in itertools.count():
        copy = shutil.copytree(folder, tmp_path / str(step))
        if publish_until(step, copy, monkeypatch):
            break
        assert not (copy / "manifest.json").exists() or verify_checksums(copy) == []
        finish_swap(copy)
        assert contents(copy) in (OLD | USERS, NEW | USERS)
        assert verify_checksums(copy) == []
        outcomes.add(contents(copy)["a.csv"])
        publish(copy, NEW)
        assert contents(copy) == NEW | USERS
        assert not list(copy.glob(".*"))
    assert outcomes == {"old", "new"}


def test_killed_at_any_step_a_new_folder_is_absent_or_whole(tmp_path, monkeypatch):
    out = tmp_path / "out"
    for step in itertools.count():
        if publish_until(step, out, monkeypatch) or out.exists():
            break
    assert step > 5
    assert contents(out) == NEW
    assert list(tmp_path.iterdir()) == [out]


def test_a_second_writer_of_a_folder_waits_and_no_lock_is_left_beside_it(folder, tmp_path):
    second = threading.Thread(target=publish, args=(tmp_path / "alias", NEW))
    (tmp_path / "alias").symlink_to(folder)
    with lock_on(folder):
        second.start()
        second.join(0.1)
        assert second.is_alive() and contents(folder) == OLD | USERS
    second.join()
    assert contents(folder) == NEW | USERS
    assert not list(tmp_path.rglob(".*")) and not list(tmp_path.rglob("*.lock"))
