"""The version that an amendment starts from."""

from __future__ import annotations

import json

import polars as pl

from ratesmith.config.perils import for_peril, peril_names
from ratesmith.explain.explained import Explained
from ratesmith.explain.state import ShapState
from ratesmith.ledger.registry import fitted_models
from ratesmith.ledger.results import complete, fetch_results
from ratesmith.ledger.runs import Run, find_version
from ratesmith.ledger.workspace import Workspace
from ratesmith.study.perils import facts_of, tables_of
from ratesmith.study.results import SCHEMAS, Facts
from ratesmith.study.stored import Stored


def stored_version(workspace: Workspace, run: Run) -> dict[str, Stored]:
    """A complete version's tables and models, by peril. No override moves its SHAP values, so they stay."""
    tables, config = fetch_results(workspace, complete(run), SCHEMAS), run.settings
    with workspace.tracking() as tracker:
        trained = {peril: fitted_models(tracker, run, peril) for peril in peril_names(config)}
    facts, stored = Facts(**json.loads(run.facts or "{}")), {}
    for peril, models in trained.items():
        state = ShapState(Explained(pl.DataFrame(), list(models.levels), {}, models.peril), models.levels)
        own = tables_of(tables, peril)
        stored[peril] = Stored(
            f"version {run.model_version}",
            for_peril(config, peril),
            facts_of(facts, peril, models, own),
            own,
            models,
            state,
        )
    return stored


def limiting_version(runs: list[Run], parent: Run, live: int | None) -> int | None:
    """The version from which an amendment's `max_move` is measured: the last live one of other models.

    Measured from the parent itself, every limited level would take a second step when one number is changed.
    """
    while live is not None and (run := find_version(runs, live)).trained == parent.trained:
        live = run.live_version
    return live
