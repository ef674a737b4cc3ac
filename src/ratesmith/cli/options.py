"""The arguments that several commands take, and the workspace that they name."""

from __future__ import annotations

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ratesmith.cli.progress import timed_progress
from ratesmith.errors import ConfigError

if TYPE_CHECKING:
    from ratesmith.store.workspace import Workspace


def _version(text: str) -> int:
    from ratesmith.store.runs import version_number

    if (number := version_number(text)) is None:
        raise ConfigError(f"{text!r} is not a version. Give a number from `ratesmith history`.")
    return number


DEMO = Path("ratesmith-demo")
Folder = Annotated[Path, Option("--workspace", metavar="DIR", help="Holds the tables, MLflow and exports.")]
Data = Annotated[Path | None, Option(metavar="FILE", help="Policies, loaded first as the source table.")]
Claims = Annotated[Path | None, Option(metavar="FILE", help="Claims, payments or valuations for --data.")]
RunId = Annotated[str | None, Option(metavar="ID", help="Give an earlier run's id to finish that run.")]
Accept = Annotated[
    str | None, Option(metavar="REASON", help="Export even if drift blocks it, and record why.")
]
AsAt = Annotated[
    str | None, Option(metavar="DATE", help="Value the book at this date. [default: from the data]")
]
Version = Annotated[
    int, Argument(metavar="VERSION", parser=_version, help="A number from `ratesmith history`.")
]
Profile = Annotated[
    str | None, Option(metavar="NAME", help="A Databricks CLI profile. [default: DATABRICKS_HOST]")
]


def workspace_in(folder: Path, *, write: bool = True) -> AbstractContextManager[Workspace]:
    from ratesmith.tasks.local.folder import opened

    return opened(folder, timed_progress(), write=write)
