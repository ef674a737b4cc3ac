"""How `ratesmith fetch` follows its job, with the real SDK against the stand-in."""

import pytest

from ratesmith.errors import SetupError
from ratesmith.lakehouse import jobs

QUEUED, RUNNING = ({"life_cycle_state": state} for state in ("QUEUED", "RUNNING"))


@pytest.fixture
def workspace(jobs_api, bundle, monkeypatch):
    monkeypatch.setattr(jobs, "POLL_SECONDS", 0)
    jobs_api.jobs[1] = bundle("dev")["resources"]["jobs"]["fetch"]
    jobs_api.notebook = lambda job, parameters: "/Volumes/editing.zip"
    jobs_api.files["/Volumes/editing.zip"] = b"the pack"
    return jobs_api


def fetch():
    return jobs.file_from_job(None, "ratesmith fetch", {"version": "3"})


def test_it_waits_through_a_queue_and_an_outage_and_starts_one_run(workspace):
    workspace.states = [QUEUED, {"life_cycle_state": "PENDING"}, RUNNING, 500, 502, 504, RUNNING]
    assert fetch() == b"the pack" and len(workspace.runs) == 1 and not workspace.states


def test_it_shows_the_jobs_own_error(workspace):
    workspace.notebook = lambda job, parameters: ValueError("There is no version 3.")
    with pytest.raises(SetupError, match="failed: There is no version 3"):
        fetch()


@pytest.mark.parametrize("state", ["TERMINATED", "SKIPPED", "INTERNAL_ERROR"])
def test_it_says_why_a_run_ended_with_no_error_of_its_own(workspace, state):
    workspace.notebook = lambda job, parameters: ""
    workspace.states = [RUNNING, {"life_cycle_state": state, "state_message": "Run timed out"}]
    with pytest.raises(SetupError, match="failed: Run timed out"):
        fetch()


def test_it_gives_up_on_a_refusal_at_once_and_on_an_outage_in_the_end(workspace, monkeypatch):
    workspace.states = [403, RUNNING]
    with pytest.raises(SetupError, match="check that you may run it"):
        fetch()
    monkeypatch.setattr(jobs, "LONGEST_OUTAGE_SECONDS", 0)
    workspace.states = [500, RUNNING]
    with pytest.raises(SetupError, match="The service is down"):
        fetch()
