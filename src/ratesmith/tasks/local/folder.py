"""A workspace in a folder on this machine, and the lock that lets one command write to it at a time."""

from __future__ import annotations

import os
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from filelock import FileLock, Timeout

from ratesmith.errors import ConfigError
from ratesmith.lakehouse.session import local_spark
from ratesmith.publish.writing import writing_to
from ratesmith.store.runs import now
from ratesmith.store.workspace import Workspace

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SCHEMA = "pricing.motor"


def new_run_id(kind: str) -> str:
    return f"{kind}-{now():%Y%m%dT%H%M%S}-{secrets.token_hex(2)}"


def local_workspace(spark: SparkSession, folder: Path, progress: Callable[[str], None] = print) -> Workspace:
    """A workspace that keeps its Delta tables, SQLite MLflow database and exports under `folder`."""
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return Workspace(
        spark,
        SCHEMA,
        folder / "exports",
        tracking_uri=f"sqlite:///{folder / 'mlflow.db'}",
        webhook_url=os.environ.get("RATESMITH_WEBHOOK_URL"),
        progress=progress,
        folder=folder,
    )


@contextmanager
def _locked(folder: Path, progress: Callable[[str], None]) -> Iterator[None]:
    """Hold the folder's lock for the block, waiting first for any command that has it.

    Delta's commits are not atomic between processes on a local disk, so writers must take turns. The system
    frees the lock of a process that is killed.
    """
    lock = FileLock(folder / ".lock")
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            progress(f"Waiting for another command that is using {folder}")
            held = lock.acquire()
    with held:
        yield


def _size_of(files: Sequence[Path]) -> int:
    """In bytes. A command that holds no lock may find that another has just dropped one."""
    total = 0
    for file in files:
        with suppress(OSError):
            total += file.stat().st_size
    return total


class _SparkWhenNeeded:
    """Stands in for the session, and starts it on first use. Many commands read only small tables."""

    def __init__(self, folder: Path, progress: Callable[[str], None], to_load: Sequence[Path]) -> None:
        self._to_load = to_load
        self._folder, self._progress, self._starting = folder, progress, threading.Lock()
        self._session: SparkSession | None = None

    def started(self) -> SparkSession:
        with self._starting:
            if self._session is None:
                self._progress("Starting Spark")
                files = [*self._to_load, *(self._folder / "tables").rglob("*.parquet")]
                self._session = local_spark(self._folder, data_bytes=_size_of(files))
            return self._session

    def __getattr__(self, name: str) -> Any:
        return getattr(self.started(), name)


@contextmanager
def opened(
    folder: Path, progress: Callable[[str], None], *, to_load: Sequence[Path] = (), write: bool = True
) -> Iterator[Workspace]:
    """Give the workspace in `folder`. With `write`, it is locked until the block ends.

    With files `to_load`, it is made if it is not there.
    """
    folder = folder.expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise ConfigError(f"{folder} is not a folder. Give a folder as --workspace.")
    if {"?", "%"} & set(str(folder)):
        raise ConfigError(f"MLflow cannot open a database under {folder}. Give a path with no ? or % in it.")
    if not to_load and not (folder / "tables").is_dir():
        raise ConfigError(
            f"{folder} is not a workspace. Give --workspace, or make one with `ratesmith run --data`."
        )
    with _locked(folder, progress) if write else nullcontext():
        spark = _SparkWhenNeeded(folder, progress, to_load)
        yield local_workspace(spark.started() if to_load else cast("SparkSession", spark), folder, progress)
