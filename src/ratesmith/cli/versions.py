"""The commands that work on a workspace: a folder of Delta tables, MLflow runs and exports."""

from __future__ import annotations

import getpass
from datetime import date
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ratesmith.cli.options import DEMO, Accept, AsAt, Claims, Data, Folder, RunId, Version, workspace_in
from ratesmith.cli.progress import timed_progress
from ratesmith.errors import ConfigError

app = typer.Typer()


def _check_files(data: Path | None, claims: Path | None) -> None:
    if claims and not data:
        raise ConfigError("--claims needs the policies that they belong to. Give --data too.")


@app.command()
def run(
    config: Annotated[Path, Option(metavar="FILE", help="The YAML config.")],
    workspace: Folder,
    data: Data = None,
    claims: Claims = None,
    run_id: RunId = None,
    accept_drift: Accept = None,
    as_at: AsAt = None,
) -> None:
    """Run the three tasks on local Spark, Delta and MLflow."""
    progress = timed_progress()
    from ratesmith.config import load_config
    from ratesmith.data.prepare.valuation import as_at_day

    settings = load_config(config)
    day = as_at_day(as_at, settings)
    _check_files(data, claims)
    from ratesmith.tasks.local.loading import stage_files
    from ratesmith.tasks.local.pipeline import run_locally

    with stage_files(settings, data, claims, progress) as files:
        print(run_locally(workspace, settings, files, progress, run_id, accept_drift, day))


def _write_extract(folder: Path, day: date) -> str:
    from ratesmith.data.simulated.systems import CONFIG_FILE, simulated_book
    from ratesmith.publish.writing import writing_to

    policies, claims, config = (folder / name for name in ("policies.csv", "claims.csv", "motor.yml"))
    if taken := [str(path) for path in (policies, claims, config) if path.exists()]:
        raise ConfigError(f"That would replace {', '.join(taken)}. Give --extract another folder.")
    terms, transactions = simulated_book(valued_at=day)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        terms.write_csv(policies)
        transactions.write_csv(claims)
        config.write_bytes(CONFIG_FILE.read_bytes())
    return f"Wrote {policies}, {claims} and their config, {config}."


@app.command()
def demo(
    workspace: Folder = DEMO,
    extract: Annotated[
        Path | None, Option(metavar="DIR", help="Only write the book and its config there, as files.")
    ] = None,
    month: Annotated[
        int, Option(min=0, max=24, metavar="N", help="Take the extract this many months after 2024.")
    ] = 0,
) -> None:
    """Run the job on a simulated motor book with three perils."""
    from ratesmith.config.projection import months_after
    from ratesmith.data.simulated.systems import VALUED_AT, simulated_config

    day = months_after(VALUED_AT, month)
    if extract:
        print(_write_extract(extract, day))
        return
    progress = timed_progress()
    progress("Simulating the book")
    from ratesmith.tasks.local.loading import stage_demo
    from ratesmith.tasks.local.pipeline import run_locally

    with stage_demo(day) as files:
        print(run_locally(workspace, simulated_config(), files, progress))


@app.command()
def export(
    version: Version,
    workspace: Folder = DEMO,
    config: Annotated[Path | None, Option(metavar="FILE", help="The config, with `export` mended.")] = None,
    accept_drift: Accept = None,
) -> None:
    """Export a stored version that was held up, with no retraining."""
    from ratesmith.config import load_config
    from ratesmith.tasks.local.pipeline import export_version

    settings = load_config(config) if config else None
    with workspace_in(workspace) as place:
        print(export_version(place, version, settings, accept_drift))


@app.command()
def approve(
    version: Version,
    reason: Annotated[str, Option(metavar="TEXT", help="Why: a minute of the committee, say.")],
    by: Annotated[str | None, Option(metavar="WHO", help="Who approves. [default: your login]")] = None,
    workspace: Folder = DEMO,
) -> None:
    """Make a version the live tariff. An earlier one rolls back."""
    from ratesmith.store import approval

    with workspace_in(workspace) as place:
        given = approval.approve(place, version, getpass.getuser() if by is None else by, reason)
    print(f"{given.name} version {version} is live, approved by {given.approved_by}: {given.reason}")


@app.command()
def refresh(
    workspace: Folder = DEMO,
    data: Data = None,
    claims: Claims = None,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="The config's name, if several are live.")
    ] = None,
) -> None:
    """Set claims against the live price, and check drift."""
    from ratesmith.tasks.local.pipeline import refresh_locally

    _check_files(data, claims)
    with workspace_in(workspace) as place:
        print(refresh_locally(place, data, claims, name))


@app.command()
def diff(
    a: Annotated[str, Argument(metavar="A", help="A version, or the folder of a fit or an export.")],
    b: Annotated[str, Argument(metavar="B", help="Another of the same kind.")],
    workspace: Folder = DEMO,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="With folders: policies to rate under both.")
    ] = None,
    claims: Claims = None,
) -> None:
    """Compare two tariffs, and show whose price changes most."""
    from ratesmith.store.runs import version_number
    from ratesmith.tasks.diff import diff_folders, diff_versions

    _check_files(data, claims)
    before, after = version_number(a), version_number(b)
    if before is None or after is None:
        print(diff_folders(Path(a), Path(b), data, claims))
    elif data or (not workspace.exists() and Path(a).is_dir()):
        raise ConfigError(f"{a} and {b} are read as versions. To compare folders, write ./{a} and ./{b}.")
    else:
        with workspace_in(workspace, write=False) as place:
            print(diff_versions(place, before, after))


@app.command()
def history(workspace: Folder = DEMO) -> None:
    """List every version, with its status and approvals."""
    from ratesmith.tasks.audit import history_text

    with workspace_in(workspace, write=False) as place:
        print(history_text(place))


@app.command()
def audit(
    on: Annotated[str, Option(metavar="DATE", help="Such as 2026-03-31: the end of that day, in UTC.")],
    verify: Annotated[bool, Option("--verify", help="Recompute the relativities and checksums.")] = False,
    workspace: Folder = DEMO,
) -> None:
    """Say which tariff was live on a date, and what lay behind it."""
    from ratesmith.tasks import audit as auditing

    moment = auditing.moment_of(on)
    with workspace_in(workspace, write=False) as place:
        print(auditing.audit(place, moment, verify))
