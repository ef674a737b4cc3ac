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
from ratesmith.experience.measures import Measure
from ratesmith.lakehouse.names import name_parts
from ratesmith.lakehouse.tables import Table
from ratesmith.lakehouse.tracking import Tracker, tracking

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SOURCE_TABLE = "pricing.motor.claims_exposure"
REGISTERED = (Measure.FREQUENCY.value, Measure.SEVERITY.value, "glm")


@dataclass(frozen=True)
class Workspace:
    """The tables, files and models that runs share. Approval, history and audit need nothing else."""

    spark: SparkSession
    schema: str  # catalog.schema: it must exist, and takes every table that the job writes
    export_root: Path  # a Volume on Databricks; each version gets a folder in it
    experiment: str = "ratesmith"
    models: Mapping[str, str] = field(default_factory=dict)  # registered names, by the keys in REGISTERED
    tracking_uri: str | None = None  # None leaves MLflow as it is set up
    registry_uri: str | None = None  # "databricks-uc" on Databricks
    webhook_url: str | None = field(default=None, repr=False)
    progress: Callable[[str], None] = print
    folder: Path | None = None  # on a laptop: it holds the tables and artifacts, and the caller locks it

    def __post_init__(self) -> None:
        name_parts(self.schema, most=2)

    def table(self, name: str) -> Table:
        """One of the job's own tables."""
        return self.source(f"{self.schema}.{name}")

    def source(self, full_name: str) -> Table:
        """Any table, by its full name."""
        return Table(self.spark, full_name, self.folder / "tables" if self.folder else None)

    def tracking(self) -> AbstractContextManager[Tracker]:
        return tracking(self.tracking_uri, self.registry_uri)

    def export_folder(self, version: int) -> Path:
        return Path(self.export_root) / f"v{version:d}"

    def model_name(self, config_name: str, model: str) -> str:
        """The registered name of a model: the one given, else `<schema>.<config name>_<model>`."""
        stem = re.sub(r"[^a-z0-9_]", "_", config_name)[:100]
        if stem != config_name:  # two names must never share an alias
            stem += "_" + hashlib.sha256(config_name.encode()).hexdigest()[:6]
        return self.models.get(model) or ".".join([*name_parts(self.schema), f"{stem}_{model}"])


def check_run_id(run_id: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,99}", run_id):
        raise ConfigError(f"{run_id!r} cannot be a run id. Use up to 100 letters, digits and _ . : -")
    return run_id
