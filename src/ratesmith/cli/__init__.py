"""The `ratesmith` command. Command modules import heavy libraries only when they run."""

from __future__ import annotations

import sys

import typer

from ratesmith.cli import doctor, fit, init, score, versions
from ratesmith.errors import RatesmithError

app = typer.Typer(
    help="Rating-factor tables from gradient-boosted insurance models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (init, fit, score, versions, doctor):
    app.add_typer(commands.app)


def main() -> None:
    try:
        app()
    except RatesmithError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
