"""The amend command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ratesmith.cli.progress import timed_progress
from ratesmith.cli.versions import DEMO, Accept, Claims, Folder, RunId
from ratesmith.errors import ConfigError

app = typer.Typer()


def _refuse(kind: str, **options: object) -> None:
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        raise ConfigError(f"{', '.join(given)}: not for {kind}. Leave it out. Write a folder named 3 as ./3.")


@app.command()
def amend(
    parent: Annotated[str, Argument(metavar="PARENT", help="A version, or the folder of a fit.")],
    config: Annotated[Path, Option(metavar="FILE", help="Its config, with tariff.overrides changed.")],
    workspace: Folder = DEMO,
    run_id: RunId = None,
    accept_drift: Accept = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For a folder: where to write the result.")
    ] = None,
    live: Annotated[Path | None, Option(metavar="DIR", help="For a folder: the approved result.")] = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="For a folder: the policies, in place of its stored rows.")
    ] = None,
    claims: Claims = None,
) -> None:
    """Change the overrides of a version or a folder, with no retraining."""
    progress = timed_progress()
    from ratesmith.config import load_config
    from ratesmith.ledger.runs import version_number

    settings = load_config(config)
    if (number := version_number(parent)) is not None:
        _refuse("a version", out=out, live=live, data=data, claims=claims)
        from ratesmith.local.folder import opened
        from ratesmith.local.pipeline import amend_version

        with opened(workspace, progress) as place:
            print(amend_version(place, number, settings, run_id, accept_drift))
        return
    _refuse("a folder", run_id=run_id, accept_drift=accept_drift)
    if out is None or (claims and not data):
        raise ConfigError("Give --out, a folder for the amended result. With --claims, give --data too.")
    progress(f"Amending {parent}")
    from ratesmith import api
    from ratesmith.publish.summary import summary_text

    tables = api.amend(parent, settings, out=out, live=live, data=data, claims=claims)
    print(summary_text(tables, name=settings.name))
    print(f"\nResults: {out}\nTo see what moved: ratesmith diff {parent} {out}")
