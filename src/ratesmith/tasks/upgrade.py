"""Take policies' rows out of where releases before 2.0.0 left them for readers to see. Nothing is lost.

Each step copies before it removes, so one that is cut short can be repeated.
"""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from ratesmith.errors import SetupError
from ratesmith.lakehouse.tables import tables_in
from ratesmith.privacy import copy_access, private_folder, require_access
from ratesmith.publish.writing import writing_to
from ratesmith.store.experiment import move_shap_state
from ratesmith.store.runs import Run, Status, all_runs, update
from ratesmith.store.workspace import Workspace

_OF_ROWS = re.compile(r"(snapshot|quarantine|refresh_book)_v\d+(_policies|_claims)?|priced_\w+")


def _move_table(workspace: Workspace, runs: list[Run], name: str) -> None:
    old, new = workspace.table(name), workspace.row_table(name)
    workspace.progress(f"Moving {old.name} to {new.name}")
    new.overwrite(old.read(), f"moved from {old.name}")
    if new.read().count() != old.read().count():
        raise SetupError(f"{old.name} changed while it was copied. Rerun when no other job is running.")
    for run in runs:
        if name == f"snapshot_v{run.model_version}" and run.snapshot_table:
            update(workspace, run, snapshot_table=new.name)
    old.drop()


def _close_folders(workspace: Workspace, runs: list[Run], folder: Path) -> None:
    """In a workspace that is a `folder`, give whatever holds rows the access that the row files have."""
    sources = {name for run in runs for name in (run.source_table, run.claims_table) if name}
    own = [path for path in folder.glob("tables/*/*/*") if _OF_ROWS.fullmatch(path.name)]
    for path in filter(None, [*own, *(workspace.source(name).path for name in sources), folder / "spark"]):
        with suppress(FileNotFoundError, PermissionError):  # only its owner can close a folder
            copy_access(workspace.row_files, path)


def _move_refusal(workspace: Workspace, run: Run) -> None:
    """A refusal quoted ids and values."""
    path = workspace.row_files / f"refusal_v{run.model_version}.txt"
    if not path.exists() or not path.stat().st_size:
        path.write_text(run.message or "", encoding="utf-8")
    update(workspace, run, message=f"The data was refused. Operators can read why in {path}.")


def upgraded_runs(workspace: Workspace) -> list[Run]:
    """Every run, once no policy's row is left among the results of an earlier release."""
    require_access(workspace.folder and workspace.row_files)
    runs = all_runs(workspace)
    old = [run for run in runs if run.format_version < 4]
    if not old or (done := workspace.row_files / f"upgraded_to_v{old[-1].model_version}").exists():
        return runs
    workspace.progress("Moving policies' rows out of the results of an earlier release")
    with writing_to(workspace.row_files):
        private_folder(workspace.row_files)
        for run in old:
            if run.status == Status.REFUSED:
                _move_refusal(workspace, run)
    if workspace.folder:
        _close_folders(workspace, runs, workspace.folder)
    else:
        for name in filter(_OF_ROWS.fullmatch, tables_in(workspace.spark, workspace.schema)):
            _move_table(workspace, runs, name)
    move_shap_state(workspace, runs)
    with writing_to(done):
        done.write_bytes(b"")
    return all_runs(workspace)
