"""The `runs` table: one row for each run. Its status says whether the run's other rows can be trusted."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import UTC, date, datetime
from enum import StrEnum
from functools import cached_property
from typing import Any

import polars as pl
import yaml

from ratesmith.config import Config, dump_config
from ratesmith.errors import ConfigError, DataError
from ratesmith.lakehouse.tables import equals
from ratesmith.model_id import TARIFF
from ratesmith.results import result_table
from ratesmith.store.migrations import migrated_config
from ratesmith.store.workspace import Workspace
from ratesmith.stored import FORMAT_VERSION

_log = logging.getLogger(__name__)

NO_VERSION = "none: it cannot be pinned, so it was read once"
MOMENT = pl.Datetime("us", "UTC")


class Status(StrEnum):
    PREPARING = "preparing"
    REFUSED = "refused"  # the book broke the data contract
    PREPARED = "prepared"
    STORING = "storing"  # the result tables may hold some of its rows
    ABANDONED = "abandoned"  # it died while storing, and its rows have been removed
    FAILED = "failed"  # a gate failed
    TRAINED = "trained"
    BLOCKED = "blocked"  # complete, but drift holds up the export
    EXPORTED = "exported"


@dataclass(frozen=True)
class Run:
    """One row of `runs`. Lists and mappings are held as JSON text, and the config as YAML."""

    run_id: str
    model_version: int
    run_date: date
    name: str
    status: str
    started_at: datetime
    updated_at: datetime
    config: str
    code_version: str
    source_table: str
    source_version: int | None  # None if the source has no version to pin, and was read once
    claims_table: str | None = None
    claims_version: int | None = None
    message: str | None = None
    snapshot_table: str | None = None
    snapshot_rows: int | None = None
    snapshot_columns: str | None = None
    reconciliation: str | None = None
    mlflow_run_id: str | None = None
    registered_models: str | None = None
    facts: str | None = None
    previous_version: int | None = None
    live_version: int | None = None
    drift_flags: int | None = None
    drift_accepted: str | None = None
    export_path: str | None = None
    manifest_sha256: str | None = None
    format_version: int = FORMAT_VERSION
    parent_version: int | None = None  # the version that this one amends
    snapshot_secret: str | None = None  # with which the snapshot's hashes of ids are encrypted, if they are

    @property
    def is_prepared(self) -> bool:
        return self.status not in (Status.PREPARING, Status.REFUSED)

    @property
    def is_complete(self) -> bool:
        """Whether it passed its gates and all of its results are stored."""
        return self.status in (Status.TRAINED, Status.BLOCKED, Status.EXPORTED)

    @cached_property
    def settings(self) -> Config:
        return migrated_config(yaml.safe_load(self.config))

    def configured(self, config: Config) -> Run:
        """This run under `config`. If no setting differs, it keeps its own text, and so its own format."""
        if config == self.settings:
            return self
        return replace(self, config=dump_config(config), format_version=FORMAT_VERSION)

    @property
    def models(self) -> dict[str, tuple[str, int]]:
        """The registered name and version of each model."""
        listed = json.loads(self.registered_models or "{}")
        return {model: (entry["name"], entry["version"]) for model, entry in listed.items()}

    @property
    def trained(self) -> dict[str, tuple[str, int]]:
        """The same without the tariff: the models that its amendments share."""
        return {model: held for model, held in self.models.items() if model != TARIFF}

    def holding(self, models: Mapping[str, tuple[str, int]]) -> Run:
        """This run with these registered models too, in the place of any that it had for the same purpose."""
        listed = {m: {"name": name, "version": n} for m, (name, n) in {**self.models, **models}.items()}
        return replace(self, registered_models=json.dumps(listed))

    @property
    def reconciled(self) -> pl.DataFrame:
        """The reconciliation table. `runs` holds it, because a run that fails a gate stores no results."""
        steps = pl.DataFrame(json.loads(self.reconciliation or "[]"), infer_schema_length=None)
        return result_table("reconciliation", [steps])

    @property
    def lineage(self) -> dict[str, str]:
        """Where a version came from, as the manifest, the report and MLflow state it."""
        names = (
            "model_version parent_version run_id run_date source_table source_version claims_table "
            "claims_version snapshot_table code_version mlflow_run_id drift_accepted"
        )
        known = {name: str(value) for name in names.split() if (value := getattr(self, name)) is not None}
        for table in ("source", "claims"):
            if f"{table}_table" in known:
                known.setdefault(f"{table}_version", NO_VERSION)
        return known | {f"{m}_model": f"models:/{name}/{number}" for m, (name, number) in self.models.items()}


_TYPES = {"str": pl.String, "int": pl.Int64, "date": pl.Date, "datetime": MOMENT}


def columns_of(record: type) -> dict[str, Any]:
    """The columns of the table whose rows are the dataclass `record`."""
    return {name: _TYPES[kind.removesuffix(" | None")] for name, kind in record.__annotations__.items()}


RUNS = columns_of(Run) | {"is_complete": pl.Boolean}


def now() -> datetime:
    return datetime.now(UTC)


def all_runs(workspace: Workspace) -> list[Run]:
    """Every run, oldest first."""
    rows = workspace.table("runs").fetch(RUNS).drop("is_complete").sort("model_version")
    if (rows["format_version"] > FORMAT_VERSION).any():
        raise DataError(f"A newer ratesmith wrote {workspace.schema}.runs. Upgrade this one.")
    return [Run(**row) for row in rows.iter_rows(named=True)]


def find_run(runs: list[Run], run_id: str) -> Run | None:
    return next((run for run in runs if run.run_id == run_id), None)


def version_number(text: str) -> int | None:
    """The version that a user means by text such as `3` or `v3`, or None if it is not one."""
    found = re.fullmatch(r"v?([0-9]{1,9})", text)
    return int(found[1]) if found else None


def find_version(runs: list[Run], model_version: int) -> Run:
    for run in runs:
        if run.model_version == model_version:
            return run
    known = f"The newest is {runs[-1].model_version}" if runs else "The job has not run here"
    raise ConfigError(f"There is no version {model_version}. {known}: see `ratesmith history`.")


def limiting_run(runs: list[Run], parent: Run, live: Run | None) -> Run | None:
    """The run from which an amendment's selection and `max_move` are measured, which is the live one.

    Before format 4, a run did not store how far it had moved. If such a run has the parent's models, the one
    before it is taken, or every limited level would take a second step when one number is changed.
    """
    while live and live.format_version < 4 and live.trained == parent.trained:
        live = find_version(runs, live.live_version) if live.live_version else None
    return live


def run_row(run: Run) -> pl.DataFrame:
    return pl.DataFrame([asdict(run) | {"status": str(run.status), "is_complete": run.is_complete}], RUNS)


def update(workspace: Workspace, run: Run, **changes: Any) -> Run:
    """Store a change to a run, in one commit."""
    run = replace(run, updated_at=now(), **changes)
    workspace.table("runs").replace(
        run_row(run), equals("model_version", run.model_version), run.run_id, is_there=True
    )
    _log.info("Version %d (run %s) is %s", run.model_version, run.run_id, run.status)
    return run
