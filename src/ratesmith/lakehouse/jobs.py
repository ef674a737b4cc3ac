"""Ask Databricks' Jobs API to run one of the bundle's jobs, or to confirm the run that is going on."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from ratesmith.errors import SetupError
from ratesmith.lakehouse.signin import PATIENCE_SECONDS, cause_of, signed_in

_LONGEST_RUN = timedelta(hours=2)


def file_from_job(profile: str | None, name: str, parameters: dict[str, str], into: Path) -> None:
    """Run the job of this `name`, and download the file on a Volume whose path is its exit value."""
    from databricks.sdk.errors import OperationFailed

    client, _ = signed_in(profile)
    try:
        if len(jobs := list(client.jobs.list(name=name))) != 1:
            raise SetupError(
                f"You can see {len(jobs)} jobs named {name!r}, and one is needed. Deploy the bundle, or give "
                "--job the name on the Jobs page."
            )
        run = client.jobs.run_now(int(jobs[0].job_id or 0), job_parameters=parameters).result(_LONGEST_RUN)
        output = client.jobs.get_run_output(int((run.tasks[-1] if run.tasks else run).run_id or 0))
        if output.error or not (path := output.notebook_output and output.notebook_output.result):
            raise SetupError(f"The job {name!r} failed: {output.error or 'it named no file'}")
        contents = client.files.download(str(path)).contents
        assert contents
        with into.open("wb") as file:
            shutil.copyfileobj(contents, file)
    except (OSError, OperationFailed) as error:  # the SDK's own errors are kinds of OSError
        raise SetupError(
            f"The job {name!r} gave no file: {cause_of(error)}.\nLook at its run on the Jobs page, and check "
            "that you may run it and read its Volume."
        ) from None


@dataclass(frozen=True)
class JobRun:
    """A run that is going on now, as the Jobs API has it."""

    started_by: str | None
    defaults: Mapping[str, str | None]  # each parameter as it was deployed, whatever the run was given

    @classmethod
    def confirm(cls, run_id: str, given: Mapping[str, str]) -> JobRun:
        """Whoever starts a job can set its `run_id`, so one counts only if that run is running with `given`.

        Within a job, it asks as the job's own identity. It raises SetupError if the run is not confirmed.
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
        return cls(run.creator_user_name, {str(each.name): each.default for each in parameters})
