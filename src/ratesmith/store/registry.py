"""Put a version's models in the registry: name each, pack it in one archive, and load it back."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from itertools import cycle, islice
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, Stage, enforce
from ratesmith.data.book.levels import Bands
from ratesmith.errors import ConfigError
from ratesmith.lakehouse.tracking import Tracker
from ratesmith.model_id import REFER, TARIFF, Measure, with_peril
from ratesmith.publish.export.premium import with_made_up_charges
from ratesmith.store import ratesmith_model
from ratesmith.store.approval import model_owners
from ratesmith.store.runs import Run
from ratesmith.store.saved_model import SavedModel
from ratesmith.store.workspace import REGISTERED, Workspace

_SERVING_NEEDS = (
    "catboost charset-normalizer fastexcel numba numpy pandas polars pyarrow pydantic pyyaml scipy"
)
_PROBED_LEVELS = 50  # of each factor; a judgement, as a model that loads wrongly shows it on a few rows
_SAME_PREDICTION = 1e-9  # relative; it allows for rounding in floating point and no more

REGISTERED_MODEL = Check(
    "registered_model",
    "Does each registered model, loaded back, predict as it did?",
    Severity.GATE,
    stage=Stage.PRICE,
)


def registered_names(workspace: Workspace, runs: list[Run], run: Run) -> dict[str, str]:
    """The name in the registry of each model that a run may have. No two config names share one."""
    owners, names = model_owners(workspace, runs), {}
    trained = [with_peril(peril, model) for peril in run.settings.peril_names for model in REGISTERED]
    # A peril with no column of counts has a GBM of its pure premium, unless a claims table counts its claims.
    uncounted = (p for p in run.settings.peril_names if not run.settings.for_peril(p).columns.claim_count)
    trained += [with_peril(peril, Measure.PURE_PREMIUM) for peril in uncounted]
    for model in (*trained, TARIFF):
        default = workspace.model_name(run.name, model)
        choices = (workspace.models.get(model) or default, default)
        if not (free := [name for name in choices if owners.get(name, run.name) == run.name]):
            raise ConfigError(
                f"The registered model {default} belongs to the config {owners[default]!r}. "
                "Rename this config or its peril, and start a new run."
            )
        names[model] = free[0]
    return names


@cache
def _packed_source() -> bytes:
    """This package's source as a zip archive, from which Python can import it."""
    package, buffer = Path(__file__).parents[1], io.BytesIO()
    with ZipFile(buffer, "w", ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted(package.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                archive.write(path, path.relative_to(package.parent))
    return buffer.getvalue()


def _pack(model: SavedModel, scratch: Path) -> Path:
    """Write a model and the source that loads it as one archive, and return its path."""
    folder, path = scratch / ratesmith_model.FOLDER, scratch / "model.zip"
    model.save(folder)
    path.write_bytes(_packed_source())
    with ZipFile(path, "a", ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(scratch))
    return path


def _probe(model: SavedModel) -> pl.DataFrame:
    """Made-up risks to compare two copies of a model on: known levels, a null and an unseen level."""
    columns, levels = {}, model.content.levels
    for name in model.factors:
        axis, numeric = levels.get(name), model.config.is_numeric(name)
        known = [] if axis is None else list(axis.edges if isinstance(axis, Bands) else axis.members)
        values = [None, 0.0 if numeric else "never seen", *known[:_PROBED_LEVELS]]
        dtype = pl.Float64 if numeric else pl.String
        columns[name] = pl.Series(list(islice(cycle(values), _PROBED_LEVELS + 2)), dtype=dtype)
    return with_made_up_charges(pl.DataFrame(columns), model.plan) if model.plan else pl.DataFrame(columns)


def _loads_back(model: str, expected: pl.DataFrame, found: pl.DataFrame) -> CheckResult:
    """The gate that a model loaded from the registry gave the rates that the fitted one did."""
    wanted = expected.to_numpy()
    gaps = np.abs(found.select(expected.columns).to_numpy() - wanted)
    error = float(np.max(gaps / np.where(wanted == 0, 1, wanted)))
    message = f"The registered {model} model, loaded back, differs from the fitted one by {error:.1e}."
    subject = model if expected.columns == [model] else "all"
    return REGISTERED_MODEL.result(subject, error <= _SAME_PREDICTION, error, _SAME_PREDICTION, message)


def register(
    tracker: Tracker, run: Run, models: Iterable[SavedModel], names: Mapping[str, str], columns: Sequence[str]
) -> Run:
    """Log each model in the open MLflow run, register it and load it back. Returns the run with them.

    `columns` are those of the source table.
    """
    needs = [f"{package}=={version(package)}" for package in _SERVING_NEEDS.split()]
    tags = {"model_version": str(run.model_version), "job_run_id": run.run_id}
    loader, registered, checks = Path(ratesmith_model.__file__), {}, []
    for model in models:
        rows, name = _probe(model), names[model.name]
        expected = model.rate(rows)
        with tempfile.TemporaryDirectory() as scratch:
            archive = _pack(model, Path(scratch))
            outputs = dict.fromkeys(expected.columns, "double") | ({REFER: "string"} if model.scope else {})
            uri = tracker.log_model(model.name, loader, archive, model.signature(columns), outputs, needs)
        number = tracker.register(uri, name, str(run.mlflow_run_id), tags)
        registered[model.name] = name, number
        checks.append(
            _loads_back(model.name, expected, tracker.load(name, number).get_raw_model().rate(rows))
        )
    enforce(checks)
    return run.holding(registered)
