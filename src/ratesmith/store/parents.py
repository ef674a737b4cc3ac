"""The version that an amendment starts from."""

from __future__ import annotations

from ratesmith.gbm.fitted import read_record
from ratesmith.results import SCHEMAS
from ratesmith.store.registry import saved_folder
from ratesmith.store.results import complete, fetch_results
from ratesmith.store.runs import Run, find_version
from ratesmith.store.served import FITTED
from ratesmith.store.workspace import Workspace
from ratesmith.study.stored import Stored


def stored_version(workspace: Workspace, run: Run) -> dict[str, Stored]:
    """What an amendment needs of a complete version, by peril."""
    results, config, records = fetch_results(workspace, complete(run), SCHEMAS), run.settings, {}
    with workspace.tracking() as tracker:
        for peril in config.peril_names:
            with saved_folder(tracker, run, run.first_gbm(peril)) as folder:
                records[peril] = read_record(folder / FITTED, config.training.average)
    return Stored.by_peril(f"version {run.model_version}", config, results, records)


def limiting_version(runs: list[Run], parent: Run, live: int | None) -> int | None:
    """The version from which an amendment's `max_move` is measured: the last live one of other models.

    Measured from the parent itself, every limited level would take a second step when one number is changed.
    """
    while live is not None and (run := find_version(runs, live)).trained == parent.trained:
        live = run.live_version
    return live
