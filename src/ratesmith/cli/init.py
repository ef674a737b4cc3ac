"""`ratesmith init`: draft a config from the user's own data."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ratesmith.errors import ConfigError, RatesmithError

app = typer.Typer()


def _write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ConfigError(f"{path} already exists, and was left as it is. Name another with --out.") from None
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}. Name another file with --out.") from None


def _check(out: Path, file: Path, claims: Path | None) -> tuple[list[str], bool]:
    """Prepare the book under the draft. Gives the lines that describe it, and whether `fit` would start."""
    from ratesmith.api.sources import prepared
    from ratesmith.config import load_config
    from ratesmith.ingest.draft.glance import at_a_glance

    try:
        config = load_config(out)
        return at_a_glance(prepared(file, config, claims), config)
    except RatesmithError as error:
        return [str(error)], False


@app.command()
def init(
    file: Annotated[
        Path, typer.Argument(help="The policies: a CSV, Parquet, xlsx or SAS file, or a folder.")
    ],
    claims: Annotated[Path | None, typer.Option(help="The claims, their transactions or valuations.")] = None,
    out: Annotated[Path, typer.Option(help="The config to write. Never overwritten.")] = Path(
        "ratesmith.yml"
    ),
    encoding: Annotated[str | None, typer.Option(help="The code page of a file that is not Unicode.")] = None,
) -> None:
    """Draft a commented config from your own data, and check the data against it."""
    from ratesmith.ingest.draft import draft_config

    draft = draft_config(file, claims, encoding)
    _write_new(out, draft)
    questions = [f"  {line.strip()}" for line in draft.splitlines() if re.search("# FILL IN|# keep:", line)]
    lines, ready = _check(out, file, claims)
    inputs = ["--data", str(file), *(["--claims", str(claims)] if claims else [])]
    command = shlex.join(["ratesmith", "fit", "--config", str(out), *inputs, "--out", "results"])
    if ready:
        typer.echo(f"Wrote {out}. Check it, then run:\n\n  {command}\n")
    else:
        typer.echo(f"Wrote {out}. It needs your attention before it will run.\n")
    typer.echo("\n".join([*["In the draft:", *questions, ""] * bool(questions), *lines]))
