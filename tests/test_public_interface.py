"""Programs are written against these names, so none may go. Run this file to pin new ones."""

import dataclasses
import inspect
import pkgutil
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import ratesmith
from ratesmith.api.explaining import Extraction
from ratesmith.api.exploring import GlmFit
from ratesmith.cli import app
from ratesmith.config import Config
from ratesmith.ledger import approval, runs
from ratesmith.monitor.tables import SCHEMAS as MONITORED
from ratesmith.publish import charts
from ratesmith.results import SCHEMAS
from ratesmith.study.study import Facts
from ratesmith.tasks import refresh

PINNED = Path(__file__).with_name("public_interface.txt")
PATHS = [
    "ratesmith.Truth",
    "ratesmith.portfolio.synthetic.Truth",
    "ratesmith.tasks.audit.audit",
    "ratesmith.tasks.audit.history",
    "ratesmith.tasks.job.Workspace",
    "ratesmith.tasks.served.Served",
    "ratesmith.tasks.served.input_columns",
    "ratesmith.tasks.served.save_served",
    "ratesmith.tasks.store.read_result",
]
MEMBERS = {
    ratesmith.ShapState: ["load", "save", "reband", "rebase", "relativities", "curves", "validate"],
    ratesmith.Truth: ["frequency", "severity"],
    GlmFit: ["predict"],
}


def config_keys(section, prefix=""):
    def sections_in(annotation):
        if (
            inspect.isclass(annotation)
            and not typing.get_args(annotation)
            and issubclass(annotation, BaseModel)
        ):
            yield annotation
        for argument in typing.get_args(annotation):
            yield from sections_in(argument)

    for name, field in section.model_fields.items():
        yield f"{prefix}{field.alias or name}"
        for inner in sections_in(field.annotation):
            yield from config_keys(inner, f"{prefix}{field.alias or name}.")


def arguments(name, function):
    """A line for each argument: its place if it has one, and whether it is required."""
    yield f"python {name}"
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if argument.kind == argument.KEYWORD_ONLY else place
        yield f"python {name} {argument.name} {where}{' required' * (argument.default is argument.empty)}"


def interface():
    lines = [f"python ratesmith.{name}" for name in ratesmith.__all__]
    for module in (ratesmith, charts):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                lines += arguments(f"{module.__name__}.{name}", function)
    for path in PATHS:
        lines += arguments(path, pkgutil.resolve_name(path))
    for owner, names in MEMBERS.items():
        lines += [
            line for name in names for line in arguments(f"{owner.__name__}.{name}", getattr(owner, name))
        ]
    for record in (Extraction, GlmFit, Facts):
        lines += [
            f"python {record.__name__}.{f.name}" for f in dataclasses.fields(record) if f.name[0] != "_"
        ]
    study = {*dir(ratesmith.Study), *(field.name for field in dataclasses.fields(ratesmith.Study))}
    lines += [
        f"python Study.{name}" for name in study & {"tables", "facts", "config", "shap_state", "perils"}
    ]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [
            f"command {name} {option.opts[0]}{' required' * option.required}" for option in command.params
        ]
    tables = SCHEMAS | {"runs": runs.RUNS, "approvals": approval.APPROVALS, "refreshes": refresh.REFRESHES}
    tables |= {f"refresh_{name}": columns for name, columns in MONITORED.items()}
    lines += [
        f"column {name}.{c} {dtype.base_type()}"
        for name, columns in tables.items()
        for c, dtype in columns.items()
    ]
    return {*lines, *(f"config {key}" for key in config_keys(Config))}


def test_nothing_public_has_gone_and_nothing_new_is_public_by_accident():
    pinned, now = set(PINNED.read_text().splitlines()), interface()
    assert not pinned - now, "these were promised"
    assert not now - pinned, "pin these if they are meant to be public"


if __name__ == "__main__":
    promised = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    PINNED.write_text("".join(f"{line}\n" for line in sorted(promised | interface())))
