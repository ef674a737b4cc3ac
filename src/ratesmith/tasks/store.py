"""Read a workspace's results from Python."""

from __future__ import annotations

import polars as pl

from ratesmith.errors import ConfigError, DataError
from ratesmith.store.migrations import STORED_SCHEMAS
from ratesmith.store.results import WorkspaceVersion, stamped
from ratesmith.store.runs import all_runs, find_version
from ratesmith.store.workspace import Workspace


def read_result(workspace: Workspace, name: str, version: int | None = None) -> pl.DataFrame:
    """Read one result table of one version. Rows that an unfinished run left are never returned.

    Args:
        workspace: Where the job keeps its tables.
        name: The table, such as `relativities` or `tariff`.
        version: The version to read. By default it is the newest complete one, which may not be live.

    Returns:
        The table's rows in order, with `run_id`, `model_version` and `run_date` added.

    Raises:
        ConfigError: There is no such table or version.
        DataError: The version is not complete, or no version is.
    """
    if name not in STORED_SCHEMAS:
        raise ConfigError(f"There is no result table {name!r}. Choose from: {', '.join(STORED_SCHEMAS)}.")
    runs = all_runs(workspace)
    if version is None:
        version = max((run.model_version for run in runs if run.is_complete), default=None)
        if version is None:
            raise DataError(f"{workspace.schema} holds no complete run. Run the job first.")
    run = find_version(runs, version)
    return stamped(WorkspaceVersion(workspace, run).table(name), run)
