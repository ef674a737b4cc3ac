"""Ask Databricks' Jobs API to run one of the bundle's jobs, or to confirm the run that is going on."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_fixed

from ratesmith.errors import SetupError
from ratesmith.lakehouse.signin import PATIENCE_SECONDS, cause_of, signed_in

if TYPE_CHECKING:
    from databricks.sdk import WorkspaceClient
    from databricks.sdk.service.jobs import Run

T = TypeVar("T")

POLL_SECONDS = 5
LONGEST_OUTAGE_SECONDS = 1800  # a judgement: a run goes on meanwhile, and may have taken hours
_ENDED = ("TERMINATED", "SKIPPED", "INTERNAL_ERROR")  # a failed task leaves its run in the last


def _patiently(call: Callable[[], T]) -> T:
    """`call()`, tried again for as long as an outage might last. A refusal is final."""
    from databricks.sdk.errors import BadRequest, NotFound, PermissionDenied, Unauthenticated

    refusals = BadRequest, NotFound, PermissionDenied, Unauthenticated
    return Retrying(
        retry=retry_if_exception(
            lambda error: isinstance(error, OSError) and not isinstance(error, refusals)
        ),
        wait=wait_fixed(POLL_SECONDS),
        stop=stop_after_delay(LONGEST_OUTAGE_SECONDS),
        reraise=True,
    )(call)


def _finished_run(client: WorkspaceClient, job_id: int, parameters: dict[str, str]) -> Run:
    """Start a run, and wait for it to end. The job has its own time limit, so there is none here."""
    token = str(uuid.uuid4())  # so that asking again starts no second run
    started = _patiently(
        lambda: client.jobs.run_now(job_id, idempotency_token=token, job_parameters=parameters)
    )
    while True:
        run = _patiently(lambda: client.jobs.get_run(started.run_id))
        if run.as_dict().get("state", {}).get("life_cycle_state") in _ENDED:
            return run
        time.sleep(POLL_SECONDS)


def _exit_value(client: WorkspaceClient, run: Run, name: str) -> str:
    """What a finished run's notebook returned. If that is nothing, raise the job's own error."""
    if run.tasks:  # a run that was skipped has none
        task = max(run.tasks, key=lambda task: task.start_time or 0)
        output = _patiently(lambda: client.jobs.get_run_output(task.run_id or 0))
        if output.error:
            raise SetupError(f"The job {name!r} failed: {output.error}")
        if output.notebook_output and output.notebook_output.result:
            return output.notebook_output.result
    cause = (run.state and run.state.state_message) or "it named no file"
    raise SetupError(f"The job {name!r} failed: {cause}\nLook at run {run.run_id} on the Jobs page.")


def file_from_job(profile: str | None, name: str, parameters: dict[str, str]) -> bytes:
    """Run the job of this `name`, and download the file on a Volume whose path is its exit value."""
    client, _ = signed_in(profile)

    def download(path: str) -> bytes:
        contents = client.files.download(path).contents
        return contents.read() if contents else b""

    try:
        if len(jobs := list(client.jobs.list(name=name))) != 1:
            raise SetupError(
                f"You can see {len(jobs)} jobs named {name!r}, and one is needed. Deploy the bundle, or give "
                "--job the name on the Jobs page."
            )
        path = _exit_value(client, _finished_run(client, jobs[0].job_id or 0, parameters), name)
        return _patiently(lambda: download(path))
    except OSError as error:  # the SDK's own errors are kinds of OSError
        raise SetupError(
            f"The job {name!r} gave no file: {cause_of(error)}.\nLook at its run on the Jobs page, and check "
            "that you may run it and read its Volume."
        ) from None


def confirm_run(run_id: str, given: Mapping[str, str]) -> dict[str, str | None]:
    """Each parameter of the run that is going on, as it was deployed, whatever the run was given.

    Whoever starts a job can set its `run_id`, so this raises SetupError unless that run is running with
    `given`. Within a job, it asks as the job's own identity.
    """
    from databricks.sdk import WorkspaceClient
    from databricks.sdk.config import Config
    from databricks.sdk.service.jobs import RunLifeCycleState

    try:
        if "DATABRICKS_RUNTIME_VERSION" in os.environ:
            client = WorkspaceClient(
                config=Config(auth_type="runtime", retry_timeout_seconds=PATIENCE_SECONDS)
            )
        else:
            client, _ = signed_in(None)
        run = client.jobs.get_run(int(run_id))
        parameters = run.job_parameters or []
        values = {each.name: each.default if each.value is None else each.value for each in parameters}
        if not (run.state and run.state.life_cycle_state == RunLifeCycleState.RUNNING):
            raise ValueError("it is not running")
        if any((values.get(name) or "").strip() != value for name, value in given.items()):
            raise ValueError("it was started with other parameters")
    except (SetupError, ValueError, OSError) as error:
        raise SetupError(
            f"Databricks does not confirm that this is job run {run_id}: {cause_of(error)}."
        ) from None
    return {str(each.name): each.default for each in parameters}
