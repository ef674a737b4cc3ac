"""Read YAML as plain mappings, lists and text.

Every value stays the text that was typed, so NO is not false, 007 is not 7 and 1e3 is not 1000. The typed
config turns it into a number only where one is due.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from ratesmith.errors import ConfigError

# Both are judgements, far above any real config. They stop a faulty file from using up memory or the stack.
MAX_VALUES = 1_000_000  # once aliases are expanded
MAX_DEPTH = 20

LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the C parser, where PyYAML was built with it

Location = tuple[str | int, ...]
_NULL = ("", "~", "null", "Null", "NULL")


class Document:
    """Parsed YAML: its `content`, the line of each key in `lines`, and any keys given twice in `repeats`."""

    def __init__(self, text: str, name: str) -> None:
        self.lines: dict[Location, int] = {}
        self.repeats: list[tuple[Location, str]] = []
        self._name, self._values = name, 0
        self._anchors: dict[str, tuple[Any, int]] = {}
        # Text copied from a web page is indented with no-break spaces.
        text = re.sub(r"(?m)^[ \xa0]+|:\xa0", lambda match: match[0].replace("\xa0", " "), text)
        self._events: Iterator[Any] = yaml.parse(text, LOADER)
        try:
            starts = (event for event in self._events if isinstance(event, yaml.NodeEvent))
            documents = [found for event in starts if (found := self._value(event, ())) is not None]
        except yaml.YAMLError as error:
            raise ConfigError(self._explain(error, text)) from None
        if len(documents) > 1:
            raise ConfigError(f"{name} holds {len(documents)} YAML documents. Remove the --- between them.")
        self.content = documents[0] if documents else None

    def _explain(self, error: yaml.YAMLError, text: str) -> str:
        mark = getattr(error, "problem_mark", None)
        if mark is None:
            return f"{self._name} is not a text file. Give a YAML config."
        if re.match(r" *\t", "".join(text.splitlines()[mark.line : mark.line + 1])):
            return f"{self._name}, line {mark.line + 1}: the line is indented with a tab. Indent with spaces."
        return (
            f"{self._name}, line {mark.line + 1}: this is not valid YAML ({getattr(error, 'problem', '')}). "
            "Check the indentation and brackets, and put quotes round text that holds : # [ { or *."
        )

    def _refuse(self, event: Any, fault: str) -> ConfigError:
        return ConfigError(f"{self._name}, line {event.start_mark.line + 1}: {fault}")

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._refuse(event, f"the config expands to over {MAX_VALUES:,} values. Use fewer aliases.")

    def _value(self, event: Any, where: Location) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refuse(
                    event, f"*{event.anchor} names no anchor above it. If it is text, quote it."
                )
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        if len(where) > MAX_DEPTH:
            raise self._refuse(event, f"the config is nested over {MAX_DEPTH} deep. Check its brackets.")
        if event.tag and not re.fullmatch(r"tag:yaml\.org,2002:(str|int|float|bool|map|seq)", event.tag):
            raise self._refuse(event, f"the tag {event.tag} has no meaning here. If it is text, quote it.")
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not (event.style or event.tag) and event.value in _NULL else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*where, index)) for index, item in enumerate(self._members())]
        else:
            value = self._mapping(where)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, where: Location) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._members():
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise self._refuse(event, "a key must be plain text. Put quotes round it.")
            key, place = event.value, (*where, event.value)
            value = self._value(next(self._events), place)
            if key == "<<" and not event.style:
                for block in value if isinstance(value, list) else [value]:
                    if not isinstance(block, dict):
                        raise self._refuse(event, "<< merges blocks of settings. Give it an alias of one.")
                    merged = block | merged
                continue
            if key in own:
                self.repeats.append((place, f"is given twice (first: line {self.lines[place]}). Keep one."))
            own[key], self.lines[place] = value, line
        return merged | own

    def line_of(self, where: Location) -> int | None:
        """The line of a key, or of the nearest key above it that was written."""
        return next(
            (self.lines[where[:n]] for n in range(len(where), 0, -1) if where[:n] in self.lines), None
        )


def flow(value: Any) -> str:
    """A value as one line of YAML.

    >>> flow({"level": "[22, 25)", "fix": 1.2})
    "{level: '[22, 25)', fix: 1.2}"
    """
    return yaml.safe_dump(
        [value], default_flow_style=True, width=2**30, allow_unicode=True, sort_keys=False
    ).strip()[1:-1]
