"""The fit command."""

from pathlib import Path
from typing import Annotated

import typer

from ratesmith.cli.progress import timed_progress

app = typer.Typer()


@app.command()
def fit(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The YAML config.")],
    data: Annotated[Path, typer.Option(metavar="FILE", help="The policies: CSV, Parquet or xlsx.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    claims: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Claims, payments or valuations.")
    ] = None,
    live: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The approved result: its bands are kept, and moves are measured."),
    ] = None,
) -> None:
    """Run the whole study from a file to a folder, with no Spark or Java."""
    progress = timed_progress()
    progress("Reading the book")
    from ratesmith import api
    from ratesmith.publish.summary import summary_text

    study = api.fit(data, config, claims=claims, out=out, live=live, progress=progress)
    print(summary_text(study.tables, name=study.config.name))
    print(f"\nResults: {out}\nStart with {out / 'report.html'}; the engine's files are in {out / 'radar'}")
