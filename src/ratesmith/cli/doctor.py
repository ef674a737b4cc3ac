"""The doctor commands."""

import typer

app = typer.Typer()
