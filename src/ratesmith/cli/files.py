"""The commands that work on files and folders: fit, amend and score."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ratesmith.cli.options import DEMO, Accept, AsAt, Claims, Folder, RunId, workspace_in
from ratesmith.cli.progress import timed_progress
from ratesmith.errors import ConfigError

app = typer.Typer()


@app.command()
def fit(
    config: Annotated[Path, Option(metavar="FILE", help="The YAML config.")],
    data: Annotated[Path, Option(metavar="FILE", help="The policies: CSV, Parquet or xlsx.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the results.")],
    claims: Annotated[Path | None, Option(metavar="FILE", help="Claims, payments or valuations.")] = None,
    live: Annotated[
        Path | None,
        Option(metavar="DIR", help="The approved result: its bands and selection are kept."),
    ] = None,
    as_at: AsAt = None,
) -> None:
    """Run the whole study from a file to a folder, with no Spark or Java."""
    progress = timed_progress()
    progress("Reading the book")
    import ratesmith
    from ratesmith.publish.summary import summary_text

    study = ratesmith.fit(data, config, claims=claims, out=out, live=live, as_at=as_at, progress=progress)
    print(summary_text(study.results, name=study.config.name, unit=study.config.exposure_in_words))
    print(f"\nResults: {out}\nStart with {out / 'report.html'}; the engine's files are in {out / 'radar'}")


def _refuse(kind: str, **options: object) -> None:
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        raise ConfigError(f"{', '.join(given)}: not for {kind}. Leave it out. Write a folder named 3 as ./3.")


@app.command()
def amend(
    parent: Annotated[str, Argument(metavar="PARENT", help="A version, or the folder of a fit.")],
    config: Annotated[Path, Option(metavar="FILE", help="Its config, with overrides or premium changed.")],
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
    """Change the overrides or the premium of a version or a folder, with no retraining."""
    from ratesmith.config import load_config
    from ratesmith.store.runs import version_number

    settings = load_config(config)
    if (number := version_number(parent)) is not None:
        _refuse("a version", out=out, live=live, data=data, claims=claims)
        from ratesmith.tasks.local.pipeline import amend_version

        with workspace_in(workspace) as place:
            print(amend_version(place, number, settings, run_id, accept_drift))
        return
    _refuse("a folder", run_id=run_id, accept_drift=accept_drift)
    if out is None or (claims and not data):
        raise ConfigError("Give --out, a folder for the amended result. With --claims, give --data too.")
    timed_progress()(f"Amending {parent}")
    import ratesmith
    from ratesmith.publish.summary import summary_text
    from ratesmith.results import Results

    tables = ratesmith.amend(parent, settings, out=out, live=live, data=data, claims=claims)
    print(summary_text(Results.of(tables), name=settings.name, unit=settings.exposure_in_words))
    print(f"\nResults: {out}\nTo see what moved: ratesmith diff {parent} {out}")


@app.command()
def score(
    tariff: Annotated[Path, Option(metavar="DIR", help="A folder from `fit`, or a job's export.")],
    data: Annotated[Path, Option(metavar="FILE", help="The rows to rate: CSV, Parquet or xlsx.")],
    out: Annotated[Path, Option(metavar="FILE.csv", help="Where to write them, with their rates.")],
    trace: Annotated[
        int | None, Option(metavar="ROW", help="Also show this row's price, step by step.")
    ] = None,
    no_refer: Annotated[
        bool, Option("--no-refer", help="Price even the rows that the tariff cannot know.")
    ] = False,
) -> None:
    """Rate each row of a file, in order, from an exported tariff."""
    from ratesmith.publish.trace import trace_text
    from ratesmith.study.api.rating_files import score_file

    scored = score_file(tariff, data, out, trace, refer=not no_refer)
    if scored.trace is not None:
        print(trace_text(scored.trace))
    for warning in scored.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Rated {scored.n_rows:,} rows ({', '.join(scored.models)}): {out}")
