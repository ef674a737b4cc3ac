"""The `ratesmith` command. Command modules import heavy libraries only when they run."""

from __future__ import annotations

import logging
import sys
from typing import Annotated

import typer

from ratesmith.cli import doctor, editing, files, init, versions
from ratesmith.cli.progress import log_lines, progress_bars
from ratesmith.errors import RatesmithError

app = typer.Typer(
    help="Rating-factor tables from gradient-boosted insurance models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (init, files, editing, versions, doctor):
    app.add_typer(commands.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from ratesmith.version import code_version

        print(f"ratesmith {code_version()}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log what is read and written, and how long it takes.")
    ] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    context.with_resource(progress_bars())
    if verbose:
        from ratesmith.version import code_version

        context.with_resource(log_lines())
        logging.getLogger(__name__).info("ratesmith %s on Python %s", code_version(), sys.version.split()[0])


def main() -> None:
    try:
        app()
    except RatesmithError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
