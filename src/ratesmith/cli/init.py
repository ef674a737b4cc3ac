"""`ratesmith init`: draft a config from the user's own data."""

from __future__ import annotations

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


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="The policies: CSV, TSV, Parquet or xlsx.")],
    claims: Annotated[Path | None, typer.Option(help="A file with one row for each claim.")] = None,
    out: Annotated[Path, typer.Option(help="The config to write. Never overwritten.")] = Path(
        "ratesmith.yml"
    ),
    encoding: Annotated[str | None, typer.Option(help="The code page of a file that is not Unicode.")] = None,
) -> None:
    """Draft a commented config from your own data, and check the data against it."""
    from ratesmith.book.prepare import prepare_book
    from ratesmith.config import load_config
    from ratesmith.ingest.draft import draft_config
    from ratesmith.ingest.reading import read_claims, read_policies

    _write_new(out, draft_config(file, claims, encoding))
    try:
        config = load_config(out)
        book = prepare_book(
            read_policies(file, config), config, read_claims(claims, config) if claims else None
        )
    except RatesmithError as error:
        typer.echo(f"Wrote {out}. It needs your attention before it will run.\n\n{error}")
        return
    inputs = ["--data", str(file), *(["--claims", str(claims)] if claims else [])]
    command = shlex.join(["ratesmith", "fit", "--config", str(out), *inputs, "--out", "results"])
    typer.echo(f"Wrote {out}: {len(config.rated_factors)} rating factors on {book.rows.height:,} rows.")
    typer.echo(f"Check its guesses, then run:\n\n  {command}")
