"""MLflow's runs, artifacts and model registry, using only what Unity Catalog also allows."""

from __future__ import annotations

import logging
import math
import os
import re
import sqlite3
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ratesmith.errors import SetupError
from ratesmith.lakehouse.tables import Table

if TYPE_CHECKING:
    from mlflow import MlflowClient

_log = logging.getLogger(__name__)

# With its default retries, MLflow takes four minutes to report a server that is down. These are judgements.
_FIRST_CALL = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "15"}
_LATER_CALLS = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "3"}
_QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false"}
_PARENT = "mlflow.parentRunId"
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")
_LONGEST_PARAMETER = 6000  # characters; MLflow's limit
_LONGEST_CAUSE = 500  # characters; a judgement, as a server may answer with a whole web page
_CALLS_AT_ONCE = 4  # a judgement: it overlaps the waiting for a server, without tripping its rate limit

Child = tuple[str, Mapping[str, Any], Mapping[str, float | None]]  # a run's name, parameters and metrics


@contextmanager
def _environment(defaults: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables for the block, except those that the user has set."""
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def tracking(tracking_uri: str | None, registry_uri: str | None) -> Iterator[Tracker]:
    """Give a Tracker, after checking that MLflow answers.

    Within the block, MLflow's errors become a SetupError. Afterwards its global settings are put back.
    """
    with _environment(_QUIET), warnings.catch_warnings():
        # MLflow asks for an input example, which would put a policy's row in the registry.
        warnings.filterwarnings("ignore", ".*An input example")
        import mlflow
        from mlflow.exceptions import MlflowException

        logger = logging.getLogger("mlflow")
        level, before = logger.level, (mlflow.get_tracking_uri(), mlflow.get_registry_uri())
        logger.setLevel(logging.ERROR)
        try:
            if tracking_uri:
                mlflow.set_tracking_uri(tracking_uri)
            if registry := registry_uri or tracking_uri:
                mlflow.set_registry_uri(registry)
            uri = mlflow.get_tracking_uri()
            if uri.startswith("sqlite:///"):  # MLflow would retry a file that it cannot open for 100 seconds
                with closing(sqlite3.connect(uri.removeprefix("sqlite:///"))) as database:
                    database.execute("PRAGMA schema_version")
            client = mlflow.MlflowClient()
            with _environment(_FIRST_CALL):
                client.search_experiments(max_results=1)
            with _environment(_LATER_CALLS):
                yield Tracker(client)
        except (MlflowException, sqlite3.Error, OSError) as error:
            cause = re.sub(r"//[^/@\s]*@", "//", f"{mlflow.get_tracking_uri()}: {error}")  # drops any login
            raise SetupError(
                f"MLflow cannot be used: {cause[:_LONGEST_CAUSE]}\n"
                "Check that it is running, and that you may use the experiment and the models. Then rerun."
            ) from None
        finally:
            logger.setLevel(level)
            if tracking_uri:
                mlflow.set_tracking_uri(before[0])
            if registry_uri or tracking_uri:
                mlflow.set_registry_uri(before[1])


@dataclass(frozen=True)
class Tracker:
    """The MLflow operations that the job uses. Get one from `tracking`."""

    client: MlflowClient

    @contextmanager
    def run(
        self, experiment: str, name: str, tags: Mapping[str, str], artifacts: Path | None
    ) -> Iterator[str]:
        """Open a run and give its id. It is marked as failed if the block raises.

        If the experiment is new, it keeps its files in the folder `artifacts`.
        """
        import mlflow

        if found := self.client.get_experiment_by_name(experiment):
            experiment_id = found.experiment_id
        else:
            experiment_id = self.client.create_experiment(
                experiment, artifacts.as_uri() if artifacts else None
            )
        with mlflow.start_run(experiment_id=experiment_id, run_name=name, tags=dict(tags)) as started:
            yield started.info.run_id

    def forget(self, experiment: str, tag: str, value: str, models: Iterable[str]) -> None:
        """Delete the runs that bear a tag, and the versions of `models` that they registered."""
        found = self.client.get_experiment_by_name(experiment)
        runs = self.client.search_runs([found.experiment_id], f"tags.`{tag}` = '{value}'") if found else []
        ids = {run.info.run_id for run in runs}
        for name in models if ids else ():
            for version in self.client.search_model_versions(f"name = '{name}'") if self._model(name) else ():
                if version.run_id in ids:
                    self.client.delete_model_version(name, version.version)
        for run_id in ids:
            self.client.delete_run(run_id)

    def parent_runs(self, experiment: str, tag: str, start: str) -> Iterator[str]:
        """The id of each run whose tag has this start, even a deleted one, but for child runs."""
        from mlflow.entities import ViewType

        found, token = self.client.get_experiment_by_name(experiment), None
        while found:
            page = self.client.search_runs([found.experiment_id], "", ViewType.ALL, page_token=token)
            for run in page:
                if run.data.tags.get(tag, "").startswith(start) and _PARENT not in run.data.tags:
                    yield run.info.run_id
            if not (token := page.token):
                return

    @contextmanager
    def taken_out(self, run_id: str, folder: str, into: Path) -> Iterator[Path]:
        """Download a folder of a run's artifacts. If the block succeeds, empty each file in MLflow.

        On Databricks, MLflow cannot delete an artifact, but it can replace one.
        """
        is_deleted = self.client.get_run(run_id).info.lifecycle_stage == "deleted"
        if is_deleted:
            self.client.restore_run(run_id)
        try:
            if self.client.list_artifacts(run_id, folder):
                self.client.download_artifacts(run_id, folder, str(into))
            files = [path for path in (into / folder).rglob("*") if path.is_file()]
            for path in files:
                if not path.stat().st_size:  # an earlier attempt has taken it out
                    path.unlink()
            yield into / folder
            for path in files:
                path.write_bytes(b"")
                self.client.log_artifact(run_id, str(path), path.parent.relative_to(into).as_posix())
        finally:
            if is_deleted:
                self.client.delete_run(run_id)

    def log(self, run_id: str, params: Mapping[str, Any], metrics: Mapping[str, float | None]) -> None:
        from mlflow.entities import Metric, Param

        now = int(time.time() * 1000)
        measured = [Metric(k, v, now, 0) for k, v in metrics.items() if v is not None and math.isfinite(v)]
        stated = [Param(k, str(v)[:_LONGEST_PARAMETER]) for k, v in params.items() if v is not None]
        self.client.log_batch(run_id, measured, stated)  # the client splits a batch that is too long

    def log_children(self, parent: str, children: Iterable[Child]) -> None:
        """Log finished runs, such as trials, under the run `parent`, with its tags."""
        run = self.client.get_run(parent)
        tags = {key: value for key, value in run.data.tags.items() if not key.startswith("mlflow.")}
        tags[_PARENT] = parent

        def log(child: Child) -> None:
            name, params, metrics = child
            made = self.client.create_run(run.info.experiment_id, tags=tags, run_name=name)
            self.log(made.info.run_id, params, metrics)
            self.client.set_terminated(made.info.run_id)

        is_local = self.client.tracking_uri.startswith("sqlite:")  # which takes one writer at a time
        with ThreadPoolExecutor(1 if is_local else _CALLS_AT_ONCE) as threads:
            list(threads.map(log, children))

    @contextmanager
    def reopened(self, run_id: str) -> Iterator[None]:
        """Open a finished run again, to log a model in it."""
        import mlflow

        with mlflow.start_run(run_id):
            yield

    def log_table(self, table: Table, version: int | None, role: str) -> None:
        """Record a table as an input of the open run, with its Delta version if it has one."""
        import mlflow
        from mlflow.data.delta_dataset_source import DeltaDatasetSource
        from mlflow.data.meta_dataset import MetaDataset

        where: dict[str, Any] = {"path": str(table.path)} if table.path else {"delta_table_name": table.name}
        if version is not None:
            where["delta_table_version"] = str(version)  # as an integer, version 0 would be dropped
        mlflow.log_input(MetaDataset(DeltaDatasetSource(**where), name=table.name), role)  # type: ignore[abstract]

    def log_model(
        self,
        name: str,
        loader: Path,
        data: Path,
        inputs: Mapping[str, bool],
        outputs: Mapping[str, str],
        needs: list[str],
    ) -> str:
        """Log the file `data` and the Python file that loads it. Returns its URI.

        `inputs` says of each column whether it is required, and `outputs` gives each one's type.
        """
        import mlflow
        from mlflow.models import ModelSignature
        from mlflow.types.schema import AnyType, ColSpec, Schema

        # No one type will do: MLflow refuses an int64 column as `double`, and one with a null as `long`.
        signature = ModelSignature(
            Schema([ColSpec(AnyType(), column, required) for column, required in inputs.items()]),
            Schema([ColSpec(kind, column) for column, kind in outputs.items()]),
        )
        logged = mlflow.pyfunc.log_model(
            name=name,
            loader_module=loader.stem,
            data_path=str(data),
            code_paths=[str(loader)],
            signature=signature,
            pip_requirements=needs,
        )
        return str(logged.model_uri)

    def register(self, uri: str, name: str, run_id: str, tags: Mapping[str, str]) -> int:
        """Register the logged model at `uri` under `name`, and return its new version in the registry."""
        if not self._model(name):
            self.client.create_registered_model(name)
        model_id = uri.removeprefix("models:/")
        made = self.client.create_model_version(name, uri, run_id, dict(tags), model_id=model_id)
        _log.info("Registered %s as version %s", name, made.version)
        return int(made.version)

    def load(self, name: str, version: int) -> Any:
        import mlflow

        path = list(sys.path)  # loading puts the model's own copy of this package first
        try:
            return mlflow.pyfunc.load_model(f"models:/{name}/{version}", suppress_warnings=True)
        finally:
            sys.path[:] = path

    def download(self, name: str, version: int, folder: Path) -> Path:
        """The files of a registered version."""
        import mlflow

        return Path(mlflow.artifacts.download_artifacts(f"models:/{name}/{version}", dst_path=str(folder)))

    def alias(self, name: str, alias: str) -> int | None:
        """The version that an alias points at."""
        aliases = model.aliases if (model := self._model(name)) else {}
        return int(aliases[alias]) if alias in aliases else None

    def point(self, name: str, alias: str, version: int | None) -> None:
        """Move an alias, or with no version remove it."""
        if version is not None:
            self.client.set_registered_model_alias(name, alias, str(version))
            _log.info("%s@%s is now version %d", name, alias, version)
        elif self.alias(name, alias) is not None:
            self.client.delete_registered_model_alias(name, alias)

    def _model(self, name: str) -> Any:
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_registered_model(name)
        except MlflowException as error:
            if error.error_code in _ABSENT:
                return None
            raise
