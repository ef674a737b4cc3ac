"""The weekly task: set the current book against the live price, and explain it with the live models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from functools import partial
from typing import Any

import polars as pl

from ratesmith.errors import DataError, GateError, SetupError
from ratesmith.lakehouse.tables import equals
from ratesmith.publish.monitoring import monitoring_text
from ratesmith.publish.wording import counted
from ratesmith.results import SCHEMAS, Results, result_table
from ratesmith.review.monitoring.alerts import mark_news
from ratesmith.review.monitoring.newer_extract import carried_forward, dating_columns, latest_dates
from ratesmith.review.monitoring.tables import SCHEMAS as MONITORING
from ratesmith.review.monitoring.unseen_claims import Monitor
from ratesmith.store.approval import all_approvals, interrupted, live_runs, registry_faults, unfinished
from ratesmith.store.notify import EXPERIENCE, notify_drift, notify_experience, undelivered
from ratesmith.store.results import WorkspaceVersion, quickest_book, replace_result, rows_of
from ratesmith.store.runs import Run, all_runs, columns_of, find_version, now
from ratesmith.store.stored_version import together
from ratesmith.store.workspace import Workspace, check_run_id
from ratesmith.study.explain_again import explain_again
from ratesmith.study.study import EarlierRun
from ratesmith.tasks.spark_preparation import pinned_sources, prepare_in_spark, source_columns


@dataclass(frozen=True)
class Refresh:
    """One row of `refreshes`. It is written last, so it shows that the refresh's other rows are all there."""

    run_id: str
    model_version: int
    run_date: date
    finished_at: datetime
    status: str  # complete, or failed if a gate did
    source_table: str
    source_version: int | None
    claims_table: str | None
    claims_version: int | None
    drift_flags: int | None = None
    alerts: int | None = None  # its rows in `refresh_alerts`, both new and standing


REFRESHES = columns_of(Refresh)
_STAMP = {"run_id": pl.String, "run_date": pl.Date}


def _fetch(workspace: Workspace, run: Run, name: str) -> pl.DataFrame:
    """One of a refresh's tables. `run` is the live version, under the refresh's id."""
    schema = (SCHEMAS | MONITORING)[name]
    return workspace.table(f"refresh_{name}").fetch(schema, rows_of(run)).sort("position")


def _up_to_date(workspace: Workspace, run: Run) -> Run:
    """`run` with its config carried forward to the extract that its sources now hold."""
    config = run.settings
    (names, of_claims), latest = dating_columns(config, bool(run.claims_table)), {}
    if names:
        book = source_columns(workspace, run, names, of_claims)
        latest = book.total(partial(latest_dates, names=names, config=config, today=run.run_date))
    return run.configured(carried_forward(config, names, latest, run.run_date))


def _examine(workspace: Workspace, live: Run, this: Run, last: Refresh | None) -> dict[str, pl.DataFrame]:
    """Prepare the current source, and return every table of a refresh."""
    if faults := registry_faults(workspace, live, all_runs(workspace)):
        raise SetupError("\n".join(faults))
    version = WorkspaceVersion(workspace, live)
    models, approved, previous = version.models(), version.earlier_run(), None
    if last:
        relativities = _fetch(workspace, replace(live, run_id=last.run_id), "relativities")
        previous = EarlierRun(
            f"refresh {last.run_id}", approved.tariff, Results(relativities=relativities), approved.config
        )
    try:
        trained_on = quickest_book(workspace, live)
    except DataError:
        trained_on = None
        workspace.progress(
            "Warning: the training rows are gone, so the source's own history stands in for them"
        )
    # Store the prepared book, or each pass would prepare it again. This replaces any that a killed run left.
    scratch, this = workspace.row_table(f"refresh_book_v{live.model_version}"), _up_to_date(workspace, this)
    try:
        prepared, _ = prepare_in_spark(workspace, this, scratch, None)
        book = prepared.quickest(prepared.count())
        found = explain_again(book, this.settings, models, current=True, live=approved, previous=previous)
        workspace.progress("Setting the claims against the live price")
        monitor = Monitor.of(live.settings, approved.tariff, models, approved.results.premium)
        config = this.settings
        valued_at = config.projection.valued_at if config.data.claims.as_at else None
        return found.by_name() | monitor.review(book, trained_on, version.table("trend"), valued_at)
    finally:
        scratch.drop()


def _announced(workspace: Workspace, live: Run, done: list[Refresh]) -> pl.DataFrame:
    """The alerts of a version's finished refreshes, less any new ones that never reached the webhook."""
    ours = equals("model_version", live.model_version)
    alerts = workspace.table("refresh_alerts").fetch(MONITORING["alerts"] | _STAMP, ours)
    lost = undelivered(workspace, live, EXPERIENCE) if alerts.height else []
    finished = pl.col("run_id").is_in([refresh.run_id for refresh in done])
    return alerts.filter(finished, ~(pl.col("is_new") & pl.col("run_id").is_in(lost)))


def _notify(workspace: Workspace, this: Run, tables: Mapping[str, pl.DataFrame]) -> None:
    notify_drift(workspace, this, tables["drift"], "The refresh", blocked=False)
    notify_experience(workspace, this, tables["alerts"])


def _refresh(workspace: Workspace, live: Run, run_id: str, source: str | None, claims: str | None) -> Refresh:
    """Refresh one live version and store the results. A repeat of a finished one only notifies again."""
    rows = workspace.table("refreshes").fetch(REFRESHES).sort("finished_at")
    ours = rows.filter(model_version=live.model_version, status="complete")
    done = [Refresh(**row) for row in ours.iter_rows(named=True)]
    this = replace(live, run_id=run_id, run_date=now().date())
    if record := next((refresh for refresh in done if refresh.run_id == run_id), None):
        _notify(workspace, this, {name: _fetch(workspace, this, name) for name in ("drift", "alerts")})
        return record
    sources = pinned_sources(workspace, source or live.source_table, claims or live.claims_table)
    this = replace(this, snapshot_secret=None, **sources)  # its book is dropped once it has been read

    def finish(status: str, log: pl.DataFrame, **counts: Any) -> Refresh:
        replace_result(workspace, this, "validation_log", log)
        record = Refresh(run_id, live.model_version, this.run_date, now(), status, **sources, **counts)
        workspace.table("refreshes").replace(pl.DataFrame([asdict(record)], REFRESHES), rows_of(this), run_id)
        return record

    workspace.progress(f"Explaining the current book with live version {live.model_version}")
    try:
        tables = _examine(workspace, live, this, done[-1] if done else None)
    except GateError as error:
        finish("failed", result_table("validation_log", [] if error.log is None else [error.log]))
        raise
    tables["alerts"] = mark_news(tables["alerts"], _announced(workspace, live, done), this.run_date)
    stored = ["relativities", "drift", *MONITORING]
    together(lambda name: replace_result(workspace, this, f"refresh_{name}", tables[name]), stored)
    replace_result(workspace, this, "notes", tables["notes"])
    flags, alerts = int(tables["drift"]["is_flagged"].sum()), tables["alerts"].height
    record = finish("complete", tables["validation_log"], drift_flags=flags, alerts=alerts)
    _notify(workspace, this, tables)
    return record


def refresh_text(workspace: Workspace, done: Refresh) -> str:
    """What a finished refresh found, for a person to read."""
    run = replace(find_version(all_runs(workspace), done.model_version), run_id=done.run_id)
    tables = dict(zip(MONITORING, together(partial(_fetch, workspace, run), MONITORING), strict=True))
    alerts, flags = counted(done.alerts or 0, "alert"), counted(done.drift_flags or 0, "drift flag")
    names = ", ".join(f"refresh_{name}" for name in (*MONITORING, "drift", "relativities"))
    return "\n\n".join(
        [
            f"Refreshed {run.name} version {run.model_version}: {alerts} on its claims, and {flags}.",
            monitoring_text(tables, run.settings.columns.has_periods),
            f"Under run_id {done.run_id}, see the tables {names}.",
        ]
    )


def refresh(
    workspace: Workspace,
    run_id: str,
    source_table: str | None = None,
    claims_table: str | None = None,
    name: str | None = None,
) -> list[Refresh]:
    """Refresh each live tariff, or that of the config `name`, with the config that it was trained with."""
    check_run_id(run_id)
    approvals, runs = all_approvals(workspace), all_runs(workspace)
    if any(run.run_id == run_id for run in runs):
        raise SetupError(f"{run_id} is the id of a training run. Give the refresh an id of its own.")
    for waiting in interrupted(approvals).values():
        raise SetupError(unfinished(waiting))
    live = [run for run in live_runs(workspace, runs).values() if name in (None, run.name)]
    if not live:
        workspace.progress("No tariff is live, so there is nothing to refresh. Approve a version first.")
    return [_refresh(workspace, run, run_id, source_table, claims_table) for run in live]
