"""The command that checks this machine, or a Databricks workspace, before a first run."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from ratesmith.cli.options import Profile
from ratesmith.errors import ConfigError, SetupError

if TYPE_CHECKING:
    from ratesmith.lakehouse.doctor import Finding

app = typer.Typer()


@app.command()
def doctor(
    config: Annotated[Path | None, Option(metavar="FILE", help="The YAML config.")] = None,
    schema: Annotated[
        str | None, Option(metavar="CATALOG.SCHEMA", help="The schema for the results.")
    ] = None,
    experiment: Annotated[str | None, Option(metavar="PATH", help="The MLflow experiment.")] = None,
    source_table: Annotated[
        str | None, Option(metavar="NAME", help="The policies. [default: pricing.motor.claims_exposure]")
    ] = None,
    claims_table: Annotated[str | None, Option(metavar="NAME", help="The claims, if listed apart.")] = None,
    volume: Annotated[str | None, Option(metavar="NAME", help="[default: exports, in the schema]")] = None,
    profile: Profile = None,
) -> None:
    """Check Java and the jars, or with --schema a Databricks workspace."""
    from ratesmith.config import load_config
    from ratesmith.lakehouse.doctor import examine_machine, examine_workspace

    settings = load_config(config) if config else None
    if not any((schema, experiment, source_table, claims_table, volume, profile)):
        _report(examine_machine())
        return
    if not (settings and schema and experiment):
        raise ConfigError(
            "To check a workspace, give --config, --schema and --experiment. "
            "`databricks bundle summary` shows the last two."
        )
    from ratesmith.store.workspace import SOURCE_TABLE, row_volume_of

    given = filter(None, (source_table or SOURCE_TABLE, claims_table))
    tables = [_full_name(table, "catalog.schema.table") for table in given]
    schema = _full_name(schema, "catalog.schema")
    volume = _full_name(volume or f"{schema}.exports", "catalog.schema.volume")
    _report(examine_workspace(settings, tables, schema, volume, row_volume_of(schema), experiment, profile))


def _full_name(name: str, form: str) -> str:
    """A name without its backticks, checked to have as many parts as `form` has."""
    from ratesmith.lakehouse.names import name_parts

    parts = name_parts(name)
    if len(parts) != len(form.split(".")):
        raise ConfigError(f"{name!r} is not a full name. Write it as {form}.")
    return ".".join(parts)


def _report(findings: Iterable[Finding]) -> None:
    """Print each finding as it arrives. Raise SetupError at the end if any was a fault."""
    faulty = []
    for finding in findings:
        head = f"{'ok' if finding.usable else 'FAULT':<7}{finding.subject:<14}"
        print(head + finding.detail.replace("\n", "\n" + " " * len(head)), flush=True)
        if not finding.usable:
            faulty.append(finding.subject)
    if faulty:
        raise SetupError(f"Mend these before the first run: {', '.join(faulty)}.")
    print("Ready for a first run.")
