"""The init commands."""

import typer

app = typer.Typer()
