"""What MLflow keeps of a run: its config, trials, scores, inputs, report and models."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands
from ratesmith.checks import Check, enforce
from ratesmith.experience.measures import Measure
from ratesmith.lakehouse.tracking import Tracker
from ratesmith.ledger import served
from ratesmith.ledger.results import following
from ratesmith.ledger.runs import Run
from ratesmith.ledger.workspace import REGISTERED, Workspace
from ratesmith.models.fitted import FittedModels
from ratesmith.publish.report import render_report
from ratesmith.study.results import Study

REPORT = "report.html"
_RUN_TAG = "ratesmith.run"
_SERVING_NEEDS = (
    "catboost charset-normalizer fastexcel numba numpy pandas polars pyarrow pydantic pyyaml scipy"
)
_LOGGED_TABLES = ("scorecard", "folds", "trials", "validation_log", "reconciliation", "proxies")
_PROBED_LEVELS = 50  # of each factor; a judgement, as a model that loads wrongly shows it on a few rows
_SAME_PREDICTION = 1e-9  # relative; it allows for rounding in floating point and no more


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
    settings = study.config.model_dump(mode="json", exclude={"factors", "derived", "data", "export"})
    params = dict(_flat(settings | {"factors": list(study.config.factors)} | asdict(study.facts)))
    metrics = {f"{model}.base_rate": rating.base_rate for model, rating in study.tariff.ratings.items()}
    scores = {
        f"{row['model']}.{row['candidate']}.{metric}": row[metric]
        for row in study.tables["scorecard"].iter_rows(named=True)
        for metric in ("deviance", "gini", "actual_to_expected", "gain_kept")
    }
    tracker.log_child(run_id, f"fold {study.facts.test_fold}", {"fold": study.facts.test_fold}, scores)
    for trial in study.tables["trials"].drop("position").iter_rows(named=True):
        deviance = {"deviance": trial.pop("deviance")}
        tracker.log_child(run_id, f"{trial['model']} trial {trial['trial']}", trial, deviance)
    tracker.log(run_id, params, metrics | scores)


def _probe(study: Study) -> pl.DataFrame:
    """Made-up risks to compare two copies of a model on: known levels, a null and an unseen level."""
    columns = {}
    for name, factor in study.config.factors.items():
        axis = study.tariff.levels.get(name)
        known = [] if axis is None else list(axis.edges if isinstance(axis, Bands) else axis.members)
        values = [None, 0.0 if factor.numeric else "never seen", *known[:_PROBED_LEVELS]]
        dtype = pl.Float64 if factor.numeric else pl.String
        columns[name] = pl.Series(list(islice(cycle(values), _PROBED_LEVELS + 2)), dtype=dtype)
    return pl.DataFrame(columns)


def _loads_back(model: str, loaded: Any, study: Study) -> Check:
    """The gate that a model loaded from the registry predicts as the fitted one does."""
    rows = _probe(study)
    expected = study.glm.rate(rows).to_numpy() if model == "glm" else study.models.risk[model].predict(rows)
    found = loaded.get_raw_model().rate(rows).to_numpy()
    error = float(np.max(np.abs(found.ravel() / expected.ravel() - 1)))
    message = f"The registered {model} model, loaded back, differs from the fitted one by {error:.1e}."
    subject, passed = "all" if model == "glm" else model, error <= _SAME_PREDICTION
    return Check(subject, "registered_model", passed, error, _SAME_PREDICTION, message, True)


def _register(workspace: Workspace, tracker: Tracker, run: Run, study: Study, scratch: Path) -> Run:
    """Register each model and check that it loads back. Returns the run with their names and versions."""
    needs = [f"{package}=={version(package)}" for package in _SERVING_NEEDS.split()]
    registered, checks = {}, []
    for model in [*study.models.risk, "glm"]:
        served.save_served(study, model, scratch / model)
        inputs = served.input_columns(study, model)
        outputs = list(study.glm.ratings) if model == "glm" else [model]
        uri = tracker.log_model(model, served.LOADER, scratch / model, inputs, outputs, needs)
        name = workspace.model_name(run.name, model)
        tags = {"model_version": str(run.model_version), "job_run_id": run.run_id}
        number = tracker.register(uri, name, str(run.mlflow_run_id), tags)
        registered[model] = {"name": name, "version": number}
        checks.append(_loads_back(model, tracker.load(name, number), study))
    with following(study.tables["validation_log"]):
        enforce(checks)
    return replace(run, registered_models=json.dumps(registered))


def forget_attempts(workspace: Workspace, tracker: Tracker, run: Run) -> None:
    """Remove what unfinished attempts of this run left in MLflow."""
    names = [workspace.model_name(run.name, model) for model in REGISTERED]
    tracker.forget(workspace.experiment, _RUN_TAG, f"{workspace.schema}/{run.run_id}", names)


def record_in_mlflow(workspace: Workspace, tracker: Tracker, run: Run, study: Study) -> Run:
    """Log a study that has passed its gates, and register its models with no alias yet."""
    tags = {_RUN_TAG: f"{workspace.schema}/{run.run_id}"}
    artifacts = workspace.folder / "mlflow-artifacts" if workspace.folder else None
    title = f"{run.name} v{run.model_version}"
    with (
        tracker.run(workspace.experiment, title, tags, artifacts) as run_id,
        tempfile.TemporaryDirectory() as tmp,
    ):
        run = replace(run, mlflow_run_id=run_id)
        tracker.log(run_id, run.lineage, {})
        tracker.log_table(workspace.source(run.source_table), run.source_version, "source")
        if run.claims_table and run.claims_version is not None:
            tracker.log_table(workspace.source(run.claims_table), run.claims_version, "claims")
        _log_figures(tracker, run_id, study)
        files = Path(tmp) / "files"
        if not run.parent_version:  # an amendment has its parent's models and SHAP values
            run = _register(workspace, tracker, run, study, Path(tmp) / "models")
            study.shap_state.save(files / "shap_state")
        (files / "results").mkdir(parents=True)
        (files / "config.yml").write_text(run.config, encoding="utf-8")
        (files / REPORT).write_text(render_report(study, lineage=run.lineage), encoding="utf-8")
        for name in _LOGGED_TABLES:
            study.tables[name].write_csv(files / "results" / f"{name}.csv")
        tracker.client.log_artifacts(run_id, str(files))
    return run


def fitted_models(tracker: Tracker, run: Run) -> FittedModels:
    """A run's boosters and levels, from the registry. Each registered GBM holds all of them."""
    with tempfile.TemporaryDirectory() as folder:
        files = tracker.download(*run.models[Measure.FREQUENCY], Path(folder))
        return FittedModels.load(files / "data" / Measure.FREQUENCY / "fitted")
