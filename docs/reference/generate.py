"""Write the manual's reference from the code: python docs/reference/generate.py, or `make reference`."""

import json
import pkgutil
from collections.abc import Iterable, Iterator
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

import ratesmith
from ratesmith.checks import CHECKS, Stage
from ratesmith.cli import app
from ratesmith.config import Config
from ratesmith.config.schema import SCHEMA_FILE, schema_text
from ratesmith.config.section import Section, sections_in
from ratesmith.results import Results

_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MADE = "<!-- `make reference` writes this page from the code. Change the code, and not the page. -->"


def _page(title: str, *blocks: str) -> str:
    return "\n\n".join([f"# {title}", _MADE, *blocks]) + "\n"


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(headings)
    lines = [names, ["---"] * len(names), *([cell.replace("|", r"\|") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _code(names: Iterable[Any]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _allowed(setting: FieldInfo) -> str:
    limits = [
        f"{words} {getattr(limit, key):,}"
        for limit in setting.metadata
        for key, words in _LIMITS.items()
        if hasattr(limit, key)
    ]
    return ", ".join(filter(None, [_code(_choices(setting.annotation)), *limits]))


def _default(setting: FieldInfo) -> str:
    if setting.is_required():
        return "required"
    is_plain = isinstance(setting.default, str | int | float)
    return f"`{json.dumps(setting.default).strip(chr(34))}`" if is_plain else ""


def _settings(section: type[Section], path: str, seen: dict[Any, str]) -> Iterator[tuple[str, ...]]:
    """A row for each key at or under `path`. A block that has been set out already is only referred to."""
    for name, setting in section.model_fields.items():
        key, inner = path + (setting.alias or name), next(sections_in(setting.annotation), None)
        again = f" Its keys are those of `{seen[inner]}`." if inner in seen else ""
        yield f"`{key}`", _default(setting), _allowed(setting), f"{setting.description}{again}"
        if inner and inner not in seen:
            seen[inner] = key
            yield from _settings(inner, key + _step(setting), seen)


def _step(setting: FieldInfo) -> str:
    return {dict: ".<name>.", tuple: "[]."}.get(get_origin(setting.annotation), ".")


def config_page() -> str:
    headings, plain, blocks = ("key", "default", "may be", "meaning"), [], []
    inner = {name: next(sections_in(s.annotation), None) for name, s in Config.model_fields.items()}
    seen = {section: name for name, section in inner.items() if section}
    for name, setting in Config.model_fields.items():
        if section := inner[name]:
            rows = _settings(section, name + _step(setting), seen)
            blocks += [f"## `{name}`", str(setting.description), _table(headings, rows)]
        else:
            plain.append((f"`{name}`", _default(setting), _allowed(setting), str(setting.description)))
    about = "Every key of the config. Only `columns` and `factors` are required."
    return _page("Config reference", about, _table(headings, plain), *blocks)


def commands_page() -> str:
    blocks = []
    for name, command in typer.main.get_command(app).commands.items():
        rows = [
            (
                _code([option.opts[0] if option.opts[0].startswith("-") else option.opts[0].upper()]),
                "required" if option.required else _code(filter(None, [option.default])),
                option.help or "",
            )
            for option in command.params
        ]
        blocks += [
            f"## `ratesmith {name}`",
            " ".join(command.help.split()),
            _table(("", "default", "meaning"), rows),
        ]
    return _page("Commands", "`--verbose`, before a command's name, logs what is read and written.", *blocks)


def tables_page() -> str:
    rows = [
        (
            f"`{table.name}`",
            table.metadata["row"],
            _code(c for c in table.metadata["schema"] if c != "position"),
        )
        for table in fields(Results)
    ]
    about = "[Tables](../tables.md) says how to read them, and what their values mean."
    return _page("Result tables", about, _table(("table", "a row for each", "columns"), rows))


def checks_page() -> str:
    for module in pkgutil.walk_packages(ratesmith.__path__, "ratesmith."):  # each registers its checks
        if not module.name.endswith("__main__"):
            import_module(module.name)

    def listed(stage: Stage) -> str:
        own = (check for _, check in sorted(CHECKS.items()) if check.stage is stage)
        return _table(("check", "at worst", "asks"), ((f"`{c.name}`", c.severity, c.asks) for c in own))

    return _page(
        "Checks",
        "Every check in `validation_log`. Only a [gate](../method.md#gates) that fails stops the run. "
        "A `material` failure means that the price may not be the cost, and a `flag` asks someone to look.",
        "## Of the book and the models",
        "An amendment keeps these from its parent.",
        listed(Stage.TRAINING),
        "## Of the price",
        "These are made afresh for every version.",
        listed(Stage.PRICE),
    )


def pages() -> dict[str, str]:
    """Each generated file's text, by its name in this folder."""
    return {
        "config.md": config_page(),
        "commands.md": commands_page(),
        "tables.md": tables_page(),
        "checks.md": checks_page(),
        SCHEMA_FILE: schema_text(),
    }


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8")
