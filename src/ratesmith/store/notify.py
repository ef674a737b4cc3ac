"""Notifications of drift, claims, exports and approvals. A rerun sends them again, so none is lost."""

from __future__ import annotations

import polars as pl

from ratesmith.checks import Note, Stage
from ratesmith.errors import RatesmithError
from ratesmith.lakehouse.tables import equals
from ratesmith.lakehouse.webhook import post
from ratesmith.publish.monitoring import describe
from ratesmith.publish.wording import counted
from ratesmith.results import Results, result_table
from ratesmith.store.migrations import TOPIC_COLUMNS
from ratesmith.store.results import WorkspaceVersion, replace_result
from ratesmith.store.runs import Run
from ratesmith.store.workspace import Workspace

EXPERIENCE = "experience"  # the event of a refresh that has new alerts
_LISTED_FLAGS = 20  # a judgement: enough to see the cause, and short enough for a chat message


def notify(workspace: Workspace, run: Run, event: str, text: str, **details: object) -> None:
    """Post an event to the webhook, if there is one.

    A webhook that is down must not fail a good run, so a failure only adds a row to the table `notes`.
    """
    if not workspace.webhook_url:
        return
    about = {"name": run.name, "model_version": run.model_version, "run_id": run.run_id}
    try:
        post(workspace.webhook_url, {"format_version": 1, "event": event, "text": text, **about, **details})
    except RatesmithError as error:
        message = f"The {event} notification was not delivered. {error}"
        workspace.progress(f"Warning: {message}")
        note = Note("all", f"{event}_notification", message, stage=Stage.PRICE)
        earlier = WorkspaceVersion(workspace, run).as_stored("notes").remove(topic=note.topic)
        replace_result(workspace, run, "notes", result_table("notes", [earlier, Results([note]).notes]))


def notify_drift(workspace: Workspace, run: Run, drift: pl.DataFrame, found_by: str, blocked: bool) -> None:
    """Announce the flagged rows of `drift`, if there are any. `found_by` starts the sentence."""
    flagged = drift.filter("is_flagged").drop("is_flagged", "position").fill_nan(None)
    if flagged.is_empty():
        return
    text = f"{found_by} of {run.name} version {run.model_version} raised {flagged.height} drift flags."
    text += " The export is blocked." if blocked else ""
    workspace.progress(text)
    largest = flagged.sort(pl.col("change").abs(), descending=True, nulls_last=True).head(_LISTED_FLAGS)
    notify(workspace, run, "drift", text, blocked=blocked, flags=flagged.height, largest=largest.to_dicts())


def notify_experience(workspace: Workspace, run: Run, alerts: pl.DataFrame) -> None:
    """Announce the rows of `refresh_alerts` that are new, if there are any."""
    new = alerts.filter("is_new").drop("is_new", "first_level", "last_level", "position")
    if new.is_empty():
        return
    text = (
        f"The claims under {run.name} version {run.model_version} raised {counted(new.height, 'new alert')}. "
        f"The strongest is {describe(new.row(0, named=True))}."
    )
    notify(workspace, run, EXPERIENCE, text, alerts=new.height, largest=new.head(_LISTED_FLAGS).to_dicts())


def undelivered(workspace: Workspace, run: Run, event: str) -> list[str]:
    """The ids under which this version's `event` failed to reach the webhook."""
    found = []
    for table, column in TOPIC_COLUMNS.items():
        where = f"{equals('model_version', run.model_version)} AND {equals(column, f'{event}_notification')}"
        found += workspace.table(table).fetch({"run_id": pl.String}, where)["run_id"].to_list()
    return found
