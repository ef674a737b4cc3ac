"""The workspace: where a deployment keeps its tables, files and models."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ratesmith.errors import ConfigError
from ratesmith.lakehouse.direct import route_to
from ratesmith.lakehouse.names import name_parts
from ratesmith.lakehouse.tables import Table
from ratesmith.lakehouse.tracking import Tracker, tracking
from ratesmith.model_id import GLM, Measure

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SOURCE_TABLE = "pricing.motor.claims_exposure"
REGISTERED = (Measure.FREQUENCY.value, Measure.SEVERITY.value, GLM)  # for each peril, beside the one tariff


@dataclass(frozen=True)
class Workspace:
    """Where a deployment keeps the tables, files and models that its runs share.

    Args:
        spark: The Spark session, with Delta.
        schema: The `catalog.schema` for the results. It must exist, and for a run so must `<schema>_rows`.
        export_root: The folder, a Volume on Databricks, in which each version gets a folder of files.
        experiment: The name of the MLflow experiment.
        models: Registered names for `frequency`, `severity` and `glm`, in place of the default ones.
            They serve the first config that uses them. Any other keeps the default names.
        tracking_uri: The MLflow tracking server. None leaves MLflow as it is set up.
        registry_uri: The model registry: `databricks-uc` on Databricks. By default it is `tracking_uri`.
        webhook_url: Where to post notifications, if anywhere. It is never stored or shown.
        progress: Called with a line of text at each step.
        folder: For a local workspace, the folder of its tables and artifacts. The caller must lock it.
        rows_root: The folder for files of policies' rows. By default it is `rows`, beside `export_root`.
    """

    spark: SparkSession
    schema: str
    export_root: Path
    experiment: str = "ratesmith"
    models: Mapping[str, str] = field(default_factory=dict)
    tracking_uri: str | None = None
    registry_uri: str | None = None
    webhook_url: str | None = field(default=None, repr=False)
    progress: Callable[[str], None] = print
    folder: Path | None = None
    rows_root: Path | None = None
    _route: type[Table] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        name_parts(self.schema, most=2)
        object.__setattr__(self, "_route", route_to(self.folder) if self.folder else Table)

    @property
    def row_schema(self) -> str:
        """The schema for tables that hold policies' rows. A folder has no grants, so needs no second one."""
        return self.schema if self.folder else row_schema_of(self.schema)

    @property
    def row_files(self) -> Path:
        return self.rows_root or Path(self.export_root).with_name("rows")

    def table(self, name: str) -> Table:
        """One of the job's own tables, which holds no policy's row."""
        return self._route(self.spark, f"{self.schema}.{name}", self.folder and self.folder / "tables")

    def row_table(self, name: str) -> Table:
        """One of the job's own tables, which holds policies' rows."""
        return self.source(f"{self.row_schema}.{name}")

    def source(self, full_name: str) -> Table:
        """Any table of policies' rows, by its full name."""
        return self._route(self.spark, full_name, self.folder and self.folder / "tables", self.row_files)

    def rows_folder(self, version: int) -> Path:
        """Where a version's files of rows are kept, for as long as its snapshot is."""
        return self.row_files / f"v{version:d}"

    def tracking(self) -> AbstractContextManager[Tracker]:
        return tracking(self.tracking_uri, self.registry_uri)

    def export_folder(self, version: int) -> Path:
        return Path(self.export_root) / f"v{version:d}"

    def model_name(self, config_name: str, model: str) -> str:
        """The default registered name of a model: `<schema>.<config name>_<model>`."""
        stem = re.sub(r"[^a-z0-9_]", "_", config_name)[:100]
        if stem != config_name:  # a hash keeps apart names such as `a b` and `a-b`, which share a stem
            stem += "_" + hashlib.sha256(config_name.encode()).hexdigest()[:6]
        return ".".join([*name_parts(self.schema), f"{stem}_{model.lower()}"])


def row_schema_of(schema: str) -> str:
    """It follows from the results' schema, so no parameter of a job can send rows to the readers."""
    return ".".join(name_parts(schema)) + "_rows"


def row_volume_of(schema: str) -> str:
    return f"{row_schema_of(schema)}.files"


def check_run_id(run_id: str) -> str:
    """The same id, if it is safe to write into SQL and MLflow filters. Otherwise raise ConfigError."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,99}", run_id):
        raise ConfigError(f"{run_id!r} cannot be a run id. Use up to 100 letters, digits and _ . : -")
    return run_id
