import threading
import traceback
from datetime import date

import pytest

from ratesmith.errors import SetupError
from ratesmith.lakehouse.webhook import post


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The pauses between attempts, which are noted and not waited for."""
    taken = []
    monkeypatch.setattr(post.retry, "sleep", taken.append)
    return taken


def refusal(url, **options):
    """The message of a failed post, checked to keep the URL's secret even in a traceback."""
    with pytest.raises(SetupError) as error:
        post(url, {"event": "export"}, **options)
    assert "t0ken" not in "".join(traceback.format_exception(error.value))
    return str(error.value)


def test_the_payload_arrives_once_as_json(receiver):
    post(receiver.url + "\n", {"text": 'O\'Neil, "Nörd"', "on": date(2026, 3, 31)})
    assert receiver.bodies == [{"text": 'O\'Neil, "Nörd"', "on": "2026-03-31"}]


def test_a_passing_fault_is_retried(receiver, pauses):
    receiver.statuses = [503, 429]
    post(receiver.url, {"event": "drift"})
    assert receiver.bodies == [{"event": "drift"}] * 3 and pauses == [1, 4]


@pytest.mark.parametrize(("status", "attempts"), [(500, 3), (404, 1), (302, 1), (307, 1)])
def test_retries_are_bounded_and_a_redirect_is_no_delivery(receiver, status, attempts):
    receiver.statuses = [status] * 3
    assert f"HTTP status {status}" in refusal(receiver.url)
    assert len(receiver.bodies) == attempts


def test_a_silent_receiver_times_out(serve):
    released = threading.Event()
    url = serve(lambda request: (released.wait(30) and 200, b""))
    assert "TimeoutError" in refusal(f"{url}/t0ken", timeout=0.05)
    released.set()


def test_a_bad_address_is_refused_without_being_quoted(receiver, tmp_path):
    with_login = receiver.url.replace("//", "//user:t0ken@")
    for url in ((tmp_path / "t0ken").as_uri(), "t0ken", "http://[t0ken", with_login):
        assert "not an http or https address" in refusal(url)
    assert "not delivered" in refusal(receiver.url + " x")
    assert receiver.bodies == []
