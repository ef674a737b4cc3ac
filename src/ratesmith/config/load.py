"""Turn a YAML file, or a mapping, into a Config, and back."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter, ValidationError

from ratesmith.config.agreement import Config, disagreements
from ratesmith.config.data import Columns
from ratesmith.config.decoding import decode
from ratesmith.config.document import Document, Location
from ratesmith.config.modelling import Factor
from ratesmith.config.outline import MAX_FACTORS
from ratesmith.config.projection import ProjectionSettings
from ratesmith.config.section import Section, nearest, sections_in
from ratesmith.errors import ConfigError

MAX_BYTES = 5_000_000  # a judgement: a larger file is probably the data, given by mistake
MAX_FAULTS_SHOWN = 30  # a judgement: about one screen
_MAX_FAULTS_EXPLAINED = 1000  # a judgement: each may need a slow search for the nearest name
_LONGEST_QUOTE = 60  # characters of a wrong value that a message repeats; a judgement

_WANTED = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "bool": "true or false",
    "string": "one name or value",
    "tuple": "a list, such as [a, b]",
    "dict": "a block of key: value pairs",
    "model": "a block of key: value pairs",
}


def _section_at(where: Location) -> type[Section]:
    """The class of the section that a path of keys leads to."""
    section: type[Section] = Config
    skip = False
    for key in where:
        field = None if skip else section.model_fields.get(str(key))
        # Under a mapping or a list, the next key is a user's name or an index, and so is not a field.
        skip = field is not None and getattr(field.annotation, "__origin__", None) in (dict, tuple)
        section = next(sections_in(field.annotation), section) if field else section
    return section


def _unknown_key(where: Location) -> str:
    key, known = str(where[-1]), _section_at(where[:-1]).known_keys()
    hint = nearest(key, known)
    is_far = hint.startswith("Choose")
    for name, field in Config.model_fields.items():
        is_block = field.annotation is _section_at((name,))
        if is_block and key in _section_at((name,)).known_keys() and (len(where) == 1 or is_far):
            return f"is not a key here. It belongs under {name}."
    return f"is not a known key. {hint}"


def _explain(error: Mapping[str, Any]) -> str:
    """Pydantic's account of one fault, as a cause and a remedy."""
    kind, context = error["type"], error.get("ctx", {})
    given = "empty" if error["input"] is None else repr(error["input"])[:_LONGEST_QUOTE]
    # `init` writes {choose: [a, b]} where the data does not settle a setting.
    choices = error["input"] if error["loc"][-1:] == ("choose",) else None
    if isinstance(error["input"], Mapping) and list(error["input"]) == ["choose"]:
        choices = error["input"]["choose"]
    if isinstance(choices, list):
        return f"is waiting for your choice. Write one of: {', '.join(map(str, choices))}."
    if kind == "extra_forbidden":
        return _unknown_key(error["loc"])
    if kind == "missing":
        return "is required. Add it."
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"])
        return f"cannot be {given}. {nearest(str(error['input'])[:_LONGEST_QUOTE], choices)}"
    if kind == "too_long":
        return (
            f"has {context['actual_length'] or 'too many'} entries, and the limit is {context['max_length']}."
        )
    if kind in ("too_short", "string_too_short"):
        return "is empty. Fill it in."
    if kind.endswith(("_type", "_parsing", "_from_float", "_number")) and kind.split("_")[0] in _WANTED:
        return f"cannot be {given}. Give {_WANTED[kind.split('_')[0]]}."
    return f"cannot be {given}. {error['msg'].replace('Input should', 'It must')}."


def _sound_parts(settings: Mapping[str, Any]) -> Config | None:
    """A partial Config of the valid parts of faulty settings, or None if too little is valid.

    It lets the rules that span sections run, so that one message can report their faults too.
    """
    factors, columns = settings.get("factors"), settings.get("columns")
    if not (
        isinstance(factors, Mapping) and 0 < len(factors) <= MAX_FACTORS and isinstance(columns, Mapping)
    ):
        return None
    parts: dict[str, Any] = {}
    for name in Config.model_fields.keys() & settings.keys() - {"columns", "factors"}:
        with suppress(ValidationError):
            field = Config.model_fields[name]
            parts[name] = TypeAdapter(field.rebuild_annotation()).validate_python(settings[name])
    if "perils" in settings and "perils" not in parts:
        return None  # the other rules would misjudge a config that has lost its perils
    roles: dict[str, Any] = {
        role: None if columns.get(role) is None else str(columns[role]) for role in Columns.model_fields
    }
    parts["columns"], parts["factors"] = Columns.model_construct(**roles), {}
    for name, factor in factors.items():
        try:
            parts["factors"][str(name)] = Factor.model_validate(factor)
        except ValidationError:
            parts["factors"][str(name)] = Factor.model_validate({"type": "categorical"})
    projection = parts.get("projection", ProjectionSettings())
    return Config.model_construct(
        **parts | {"projection": projection.completed(parts["columns"].has_periods)}
    )


def _validate(
    settings: Any, name: str, document: Document | None = None, folder: Path | None = None
) -> Config:
    if not isinstance(settings, Mapping):
        state = "is empty" if settings is None else "is not a config"
        raise ConfigError(f"{name} {state}. It needs columns and factors: `ratesmith init FILE` drafts them.")
    faults = list(document.repeats) if document else []
    try:
        config = Config.model_validate(dict(settings), context=folder)
        if not faults:
            return config
    except ValidationError as error:
        errors = error.errors()
        # A list is also reported as too short when its only entry is at fault.
        errors = [e for e in errors if e["type"] != "too_short" or not e["input"]]
        faults += [
            (e["loc"], line) for e in errors[:_MAX_FAULTS_EXPLAINED] for line in _explain(e).splitlines()
        ]
        if errors[0]["loc"] and (partial := _sound_parts(settings)):
            faults += [((), line) for line in disagreements(partial)]
    lines = [f"{name} has {len(faults)} fault{'s' if len(faults) > 1 else ''}:"]
    for where, fault in faults[:MAX_FAULTS_SHOWN]:
        line = document.line_of(where) if document else None
        path = ".".join(str(key + 1 if isinstance(key, int) else key) for key in where if key != "[key]")
        lines.append(f"  {path}{f' (line {line})' if line else ''}: {fault}" if where else f"  {fault}")
    raise ConfigError("\n".join(lines + (["  ..."] if len(faults) > MAX_FAULTS_SHOWN else [])))


def read_text(path: Path) -> str:
    """The text of a config's file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ConfigError(
            f"Cannot open the config {path}: {cause}. `ratesmith init FILE` drafts one."
        ) from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(
            f"{path.name} is over the {MAX_BYTES // 10**6} MB limit for a config. Is it the data?"
        )
    if (text := decode(raw, path.name)) is None:
        raise ConfigError(
            f"{path.name} is not text in the UTF-8 encoding. Give a YAML config, saved as UTF-8."
        )
    return text


def parse_config(text: str, name: str = "The config", folder: Path | None = None) -> Config:
    """A config from YAML text, such as dump_config gives. The files that it names are in `folder`."""
    document = Document(text, name)
    return _validate(document.content, name, document, folder)


def load_config(source: str | Path | Mapping[str, Any] | Config) -> Config:
    """Read and check a config.

    Args:
        source: The path of a YAML file, a mapping with the same keys, or a config that is already loaded. A
            relative path inside a file is relative to that file.

    Returns:
        The config, frozen, with every default filled in.

    Raises:
        ConfigError: The config cannot be read, or is wrong. One message lists its faults.
    """
    if isinstance(source, Config):
        return source
    if not isinstance(source, str | Path):
        return _validate(source, "The config")
    path = Path(source)
    return parse_config(unicodedata.normalize("NFC", read_text(path)), path.name, path.parent)


def dump_config(config: Config) -> str:
    """YAML that loads back as an equal config. Defaults are written out, as a release may change them."""
    return yaml.safe_dump(config.model_dump(mode="json", by_alias=True), sort_keys=False, allow_unicode=True)
