"""What MLflow keeps of a run: its config, trials, scores, inputs, report and models, but no policy's row."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ratesmith.config import Config
from ratesmith.lakehouse.tracking import Child, Tracker
from ratesmith.model_id import GLM, TARIFF
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.referral import Scope
from ratesmith.publish.report import render_report
from ratesmith.results import following
from ratesmith.spreadsheet import write_csv
from ratesmith.store.registry import register, registered_names
from ratesmith.store.row_files import SHAP_STATE, keep_row_files, shap_state_folder
from ratesmith.store.runs import Run
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import Workspace
from ratesmith.study.study import Study

REPORT = "report.html"
_RUN_TAG = "ratesmith.run"
_LOGGED_TABLES = (
    "scorecard",
    "folds",
    "trials",
    "validation_log",
    "notes",
    "reconciliation",
    "tariff_proxies",
)


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting in a nested mapping, under its dotted name."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _log_figures(tracker: Tracker, run_id: str, study: Study) -> None:
    """Log a study's settings and scores, with a child run for the test fold and for each trial."""
    # Sections keyed by the user's own names stay in config.yml: MLflow restricts the keys of parameters.
    named_by_user = {"factors", "derived", "data", "export", "perils"}
    settings = study.config.model_dump(mode="json", exclude=named_by_user)
    settings |= {"factors": list(study.config.factors), "perils": list(study.perils)}
    params = dict(_flat(settings | asdict(study.facts)))
    metrics = {f"{model}.base_rate": rating.base_rate for model, rating in study.tariff.ratings.items()}
    scores = {
        f"{row['model']}.{row['candidate']}.{metric}": row[metric]
        for row in study.results.scorecard.iter_rows(named=True)
        for metric in ("deviance", "gini", "actual_to_expected", "gain_kept")
    }
    children: list[Child] = [(f"fold {study.facts.test_fold}", {"fold": study.facts.test_fold}, scores)]
    for trial in study.results.trials.drop("position").iter_rows(named=True):
        deviance = {"deviance": trial.pop("deviance")}
        children.append((f"{trial['model']} trial {trial['trial']}", trial, deviance))
    tracker.log_children(run_id, children)
    tracker.log(run_id, params, metrics | scores)


def _to_register(study: Study) -> Iterator[SavedModel]:
    """A version's own models. An amendment has its parent's GBMs and GLMs, and only its tariff is new."""
    for peril, gbms in study.gbms.items():
        yield from (SavedModel.of(study, model, peril) for model in (*gbms.models.risk, GLM))
    yield SavedModel.of(study, TARIFF)


def forget_attempts(workspace: Workspace, runs: list[Run], run: Run) -> None:
    """Remove what unfinished attempts of this run left in MLflow, unless an amendment shares its models."""
    with workspace.tracking() as tracker:
        if not any(other.parent_version == run.model_version for other in runs):
            names = registered_names(workspace, runs, run).values()
            tracker.forget(workspace.experiment, _RUN_TAG, f"{workspace.schema}/{run.run_id}", names)


def record_in_mlflow(workspace: Workspace, runs: list[Run], run: Run, study: Study) -> Run:
    """Log a study that has passed its gates, and register its models with no alias yet."""
    tags = {_RUN_TAG: f"{workspace.schema}/{run.run_id}"}
    artifacts = workspace.folder / "mlflow-artifacts" if workspace.folder else None
    title = f"{run.name} v{run.model_version}"
    with (
        workspace.tracking() as tracker,
        tracker.run(workspace.experiment, title, tags, artifacts) as run_id,
        tempfile.TemporaryDirectory() as tmp,
    ):
        run = replace(run, mlflow_run_id=run_id)
        # Unity Catalog reads a model's lineage from the run's inputs at the moment that it is registered.
        source = workspace.source(run.source_table)
        tracker.log_table(source, run.source_version, "source")
        if run.claims_table:
            tracker.log_table(workspace.source(run.claims_table), run.claims_version, "claims")
        # The models come first, because MLflow copies a run's figures to each model that it logs.
        with following(study.results.validation_log):
            names = registered_names(workspace, runs, run)
            run = register(tracker, run, _to_register(study), names, source.column_names())
        state = shap_state_folder(workspace, run) if study.gbms else None
        tracker.log(run_id, {**run.lineage, SHAP_STATE: state}, {})
        _log_figures(tracker, run_id, study)
        files = Path(tmp)
        (files / "results").mkdir(parents=True)
        (files / "config.yml").write_text(run.config, encoding="utf-8")
        (files / REPORT).write_text(render_report(study, lineage=run.lineage), encoding="utf-8")
        for name in _LOGGED_TABLES:
            write_csv(study.tables[name], files / "results" / f"{name}.csv")
        tracker.client.log_artifacts(run_id, str(files))
    return run


def move_shap_state(workspace: Workspace, runs: list[Run]) -> None:
    """Take out of MLflow the SHAP state that releases before 2.0.0 logged, and keep each version's."""
    versions = {run.mlflow_run_id: run for run in runs}
    with workspace.tracking() as tracker:
        for run_id in tracker.parent_runs(workspace.experiment, _RUN_TAG, f"{workspace.schema}/"):
            with (
                tempfile.TemporaryDirectory() as scratch,
                tracker.taken_out(run_id, SHAP_STATE, Path(scratch)) as state,
            ):
                if run_id in versions:  # any other is of an attempt that never finished
                    keep_row_files(workspace, state, shap_state_folder(workspace, versions[run_id]))


def register_mended_tariff(
    workspace: Workspace, run: Run, plan: RatingPlan, scope: Scope, config: Config
) -> Run:
    """Register a stored version's tariff again, once a change to `export` has given it other levels."""
    model = SavedModel(config, TARIFF, plan.price, formula=plan.formula, scope=scope)
    columns = workspace.source(run.source_table).column_names()
    with workspace.tracking() as tracker, tracker.reopened(str(run.mlflow_run_id)):
        return register(tracker, run, [model], {TARIFF: run.models[TARIFF][0]}, columns)
