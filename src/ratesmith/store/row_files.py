"""A workspace's files that hold policies' rows. They are kept apart from the results, for operators alone."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from ratesmith.privacy import private_folder
from ratesmith.publish.writing import writing_to
from ratesmith.store.export_folder import copy_files
from ratesmith.store.runs import Run
from ratesmith.store.workspace import Workspace
from ratesmith.study.study import Study

SHAP_STATE = "shap_state"
EDITING_PACK = "editing.zip"


def keep_row_files(workspace: Workspace, built: Path, target: Path) -> None:
    """Copy a folder's files to a `target` among the row files. A Volume takes no random writes."""
    with writing_to(target):
        private_folder(workspace.row_files)
        copy_files(built, target)


def shap_state_folder(workspace: Workspace, run: Run) -> Path:
    return workspace.rows_folder(run.model_version) / SHAP_STATE


def save_shap_state(workspace: Workspace, run: Run, study: Study) -> None:
    """Keep the SHAP state of each peril. An amendment has none of its own."""
    with tempfile.TemporaryDirectory() as scratch, writing_to(Path(scratch)):
        for peril, gbms in study.gbms.items():
            gbms.shap_state.save(Path(scratch, peril))
        keep_row_files(workspace, Path(scratch), shap_state_folder(workspace, run))


def remove_row_files(workspace: Workspace, run: Run, *, keeps_shap_state: bool) -> None:
    folder = workspace.rows_folder(run.model_version)
    with writing_to(folder):
        if keeps_shap_state and shap_state_folder(workspace, run).exists():
            (folder / EDITING_PACK).unlink(missing_ok=True)
        elif folder.exists():
            shutil.rmtree(folder)
