"""Commands exclude each other whatever their temporary folders, as those of two users may differ."""

import threading

import pytest

from ratesmith.cli.editing import _alone
from ratesmith.errors import SetupError
from ratesmith.publish.writing import lock_on


@pytest.fixture
def as_another_user(tmp_path_factory, monkeypatch):
    return lambda: monkeypatch.setattr("tempfile.tempdir", str(tmp_path_factory.mktemp("temporary")))


def test_a_second_writer_of_a_new_folder_waits_and_no_file_is_made(tmp_path, as_another_user):
    entered = threading.Event()

    def write():
        with lock_on(tmp_path / "out"):
            entered.set()

    with lock_on(tmp_path / "out"):
        as_another_user()
        threading.Thread(target=write).start()
        assert not entered.wait(0.1)
    assert entered.wait(30)
    assert list(tmp_path.iterdir()) == []


def test_a_second_editor_is_refused_until_the_first_stops(tmp_path, as_another_user):
    file = tmp_path / ".motor.yml.lock"
    file.touch()  # as a killed editor leaves it
    with _alone(file):
        as_another_user()
        for _ in range(2):  # a refused one must not remove the lock
            with pytest.raises(SetupError, match="Another editor"), _alone(file):
                pass
    with pytest.raises(KeyboardInterrupt), _alone(file):
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []
