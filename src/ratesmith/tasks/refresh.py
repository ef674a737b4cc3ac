"""The weekly task: explain the current book with the `production` models, with no retraining."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from datetime import date, datetime

import polars as pl

from ratesmith.errors import GateError, SetupError
from ratesmith.ledger.approval import all_approvals, in_force, interrupted, registry_faults, unfinished
from ratesmith.ledger.notify import notify_drift
from ratesmith.ledger.registry import fitted_models
from ratesmith.ledger.results import earlier_run, replace_result, rows_of
from ratesmith.ledger.runs import Run, all_runs, columns_of, find_version, now
from ratesmith.ledger.snapshots import pinned_sources, prepare_in_spark
from ratesmith.ledger.workspace import Workspace, check_run_id
from ratesmith.study.refreshing import explain_again
from ratesmith.study.results import SCHEMAS, EarlierRun, result_table


@dataclass(frozen=True)
class Refresh:
    """One row of `refreshes`. It is written last, so it shows that the refresh's other rows are all there."""

    run_id: str
    model_version: int
    run_date: date
    finished_at: datetime
    status: str  # complete, or failed if a gate did
    source_table: str
    source_version: int
    claims_table: str | None
    claims_version: int | None
    drift_flags: int | None = None


REFRESHES = columns_of(Refresh)


def _fetch(workspace: Workspace, live: Run, refresh: Refresh, name: str) -> pl.DataFrame:
    where = rows_of(replace(live, run_id=refresh.run_id))
    return workspace.table(f"refresh_{name}").fetch(SCHEMAS[name], where).sort("position")


def _explain(workspace: Workspace, live: Run, this: Run, last: Refresh | None) -> dict[str, pl.DataFrame]:
    """Prepare the current source, and return its relativities, drift and checks under the live models."""
    with workspace.tracking() as tracker:
        if faults := registry_faults(workspace, tracker, live):
            raise SetupError("\n".join(faults))
        models = fitted_models(tracker, live)
    approved, previous = earlier_run(workspace, live), None
    if last:
        relativities = _fetch(workspace, live, last, "relativities")
        previous = EarlierRun(f"refresh {last.run_id}", approved.tariff, relativities)
    # Store the prepared book, or each pass would prepare it again. This replaces any that a killed run left.
    scratch = workspace.table(f"refresh_book_v{live.model_version}")
    try:
        book = prepare_in_spark(workspace, this, scratch, None).book
        return dict(
            explain_again(book, live.settings, models, current=True, live=approved, previous=previous)
        )
    finally:
        scratch.drop()


def _refresh(workspace: Workspace, live: Run, run_id: str, source: str | None, claims: str | None) -> Refresh:
    """Refresh one live version and store the results. A repeat of a finished one only notifies again."""
    rows = workspace.table("refreshes").fetch(REFRESHES).sort("finished_at")
    ours = rows.filter(model_version=live.model_version, status="complete")
    done = [Refresh(**row) for row in ours.iter_rows(named=True)]
    this = replace(live, run_id=run_id, run_date=now().date())
    if record := next((refresh for refresh in done if refresh.run_id == run_id), None):
        notify_drift(workspace, this, _fetch(workspace, live, record, "drift"), "The refresh", blocked=False)
        return record
    sources = pinned_sources(workspace, source or live.source_table, claims or live.claims_table)
    this = replace(this, **sources)

    def finish(status: str, log: pl.DataFrame, flags: int | None) -> Refresh:
        replace_result(workspace, this, "validation_log", log)
        record = Refresh(
            run_id, live.model_version, this.run_date, now(), status, **sources, drift_flags=flags
        )
        workspace.table("refreshes").replace(pl.DataFrame([asdict(record)], REFRESHES), rows_of(this), run_id)
        return record

    workspace.progress(f"Explaining the current book with live version {live.model_version}")
    try:
        tables = _explain(workspace, live, this, done[-1] if done else None)
    except GateError as error:
        finish("failed", result_table("validation_log", [] if error.log is None else [error.log]), None)
        raise
    for name in ("relativities", "drift"):
        replace_result(workspace, this, f"refresh_{name}", tables[name])
    record = finish("complete", tables["validation_log"], int(tables["drift"]["is_flagged"].sum()))
    notify_drift(workspace, this, tables["drift"], "The refresh", blocked=False)
    return record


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
    live = [
        find_version(runs, a.model_version) for a in in_force(approvals).values() if name in (None, a.name)
    ]
    if not live:
        workspace.progress("No tariff is live, so there is nothing to refresh. Approve a version first.")
    return [_refresh(workspace, run, run_id, source_table, claims_table) for run in live]
