"""The version that an amendment starts from."""

from __future__ import annotations

import json

import polars as pl

from ratesmith.explain.explained import Explained
from ratesmith.explain.state import ShapState
from ratesmith.ledger.registry import fitted_models
from ratesmith.ledger.results import complete, fetch_results
from ratesmith.ledger.runs import Run, find_version
from ratesmith.ledger.workspace import Workspace
from ratesmith.study.results import SCHEMAS, Facts
from ratesmith.study.stored import Stored


def stored_version(workspace: Workspace, run: Run) -> Stored:
    """A complete version's tables and models. Its SHAP values stay in MLflow, as no override moves them."""
    tables = fetch_results(workspace, complete(run), SCHEMAS)
    with workspace.tracking() as tracker:
        models = fitted_models(tracker, run)
    state = ShapState(Explained(pl.DataFrame(), list(models.levels), {}, models.peril), models.levels)
    facts = Facts(**json.loads(run.facts or "{}"))
    return Stored(f"version {run.model_version}", run.settings, facts, tables, models, state)


def limiting_version(runs: list[Run], parent: Run, live: int | None) -> int | None:
    """The version from which an amendment's `max_move` is measured: the last live one of other models.

    Measured from the parent itself, every limited level would take a second step when one number is changed.
    """
    while live is not None and (run := find_version(runs, live)).trained == parent.trained:
        live = run.live_version
    return live
