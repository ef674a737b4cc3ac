"""The score command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def score(
    tariff: Annotated[Path, typer.Option(metavar="DIR", help="A folder from `fit`, or a job's export.")],
    data: Annotated[Path, typer.Option(metavar="FILE", help="The rows to rate: CSV, Parquet or xlsx.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Where to write them, with their rates.")],
) -> None:
    """Rate each row of a file, in order, from an exported tariff."""
    from ratesmith.publish.scoring import score_file

    scored = score_file(tariff, data, out)
    for warning in scored.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Rated {scored.n_rows:,} rows ({', '.join(scored.models)}): {out}")
