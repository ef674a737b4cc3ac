"""The command that drafts a config, with its flags and its questions at the terminal."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ratesmith.errors import ConfigError, RatesmithError

if TYPE_CHECKING:
    from ratesmith.data.draft.questions import Answer, Question

app = typer.Typer()


def _describe(question: Question) -> str:
    choices = [*question.choices, *([] if question.required else ["none"])]
    found = f"It could be: {', '.join(choices)}" if choices else "No column looks like it."
    heading = f"{question.key} ({question.flag}): {question.text}."
    return "\n  ".join(filter(None, [heading, found, question.several]))


def _ask(question: Question) -> Answer:
    """Ask until the answer can be used. Questions go to stderr, so that they show if stdout is redirected."""
    typer.echo(f"\n{_describe(question)}", err=True)
    while answer := typer.prompt("  Answer, or Enter to leave it open", "", show_default=False, err=True):
        try:
            return question.read(answer)
        except ConfigError as error:
            typer.echo(f"  {error}", err=True)
    return None


def _write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}. Name another file with --out.") from None


def _check(out: Path, file: Path, claims: Path | None) -> tuple[list[str], bool]:
    """Prepare the book under the draft. Gives the lines that describe it, and whether `fit` would start."""
    from ratesmith.config import load_config
    from ratesmith.data.draft.totals import at_a_glance
    from ratesmith.study.api.sources import prepared

    try:
        config = load_config(out)
        return at_a_glance(prepared(file, config, claims), config)
    except RatesmithError as error:
        return [str(error)], False


@app.command()
def init(
    context: typer.Context,
    file: Annotated[Path, Argument(help="The policies: a CSV, Parquet, xlsx or SAS file, or a folder.")],
    claims: Annotated[Path | None, Option(help="The claims, their transactions or valuations.")] = None,
    out: Annotated[Path, Option(help="The config to write. Never overwritten.")] = Path("ratesmith.yml"),
    encoding: Annotated[str | None, Option(help="The code page of a file that is not Unicode.")] = None,
    exposure: Annotated[str | None, Option(help="The column of earned exposure, or 1.")] = None,
    exposure_unit: Annotated[str | None, Option(help="years, months, days, or any other unit.")] = None,
    exposure_is: Annotated[str | None, Option(help="written or earned, for terms that still run.")] = None,
    claim_count: Annotated[str | None, Option(help="The column of claim counts.")] = None,
    incurred: Annotated[str | None, Option(help="The cost, or parts to add: paid,reserve.")] = None,
    period: Annotated[str | None, Option(help="The column of years, quarters, months or dates.")] = None,
    period_length: Annotated[str | None, Option(help="year, quarter or month.")] = None,
    policy_id: Annotated[str | None, Option(help="The column that identifies a policy.")] = None,
    start_date: Annotated[str | None, Option(help="The column of each term's first day.")] = None,
    end_date: Annotated[str | None, Option(help="That of its last day. Of two, the earlier.")] = None,
    earned_to: Annotated[str | None, Option(help="The date of the extract, as 2024-12-31.")] = None,
    keys: Annotated[str | None, Option(help="What finds a claim's policy: year,ours=theirs.")] = None,
    rows: Annotated[str | None, Option(help="claims, transactions or valuations.")] = None,
    claim_id: Annotated[str | None, Option(help="The column that one claim's rows share.")] = None,
    as_at: Annotated[str | None, Option(help="The column that dates a transaction or valuation.")] = None,
    loss_date: Annotated[str | None, Option(help="The claims' column of dates of loss.")] = None,
    factors: Annotated[str | None, Option(help="The only columns to rate on, with commas between.")] = None,
    protected: Annotated[str | None, Option(help="The columns never to rate on, likewise.")] = None,
) -> None:
    """Draft a commented config from your own data, and check the data against it.

    It asks at a terminal about what the files leave in doubt, and elsewhere leaves that for you to fill in.
    A flag answers the question for the config's key of that name, and `none` says that there is none.
    """
    from ratesmith.config.schema import write_schema_beside
    from ratesmith.data.draft import draft_config

    if out.exists():
        raise ConfigError(f"{out} already exists, and was left as it is. Name another with --out.")
    flags = {
        name: value
        for name, value in context.params.items()
        if value is not None and name not in ("file", "claims", "out", "encoding")
    }
    text, draft = draft_config(
        file, claims, encoding, flags, _ask if sys.stdin and sys.stdin.isatty() else None
    )
    _write_new(out, text)
    write_schema_beside(out)
    if draft.open:
        advice = "Fill these in, or delete the draft and run init again, at a terminal or with their flags:"
        lines, ready = [advice, *(f"\n{_describe(question)}" for question in draft.open)], False
    else:
        lines, ready = _check(out, file, claims)
        if reasons := [f"  {name}: {reason}" for name, reason in draft.left_out.items()]:
            lines = ["These are not factors, unless you remove their # in the draft:", *reasons, "", *lines]
    inputs = ["--data", str(file), *(["--claims", str(claims)] if claims else [])]
    command = shlex.join(["ratesmith", "fit", "--config", str(out), *inputs, "--out", "results"])
    if ready:
        typer.echo(f"Wrote {out}. Check it, then run:\n\n  {command}\n")
    else:
        typer.echo(f"Wrote {out}. It needs your attention before it will run.\n")
    typer.echo("\n".join(lines))
