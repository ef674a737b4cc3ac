"""The config that is being drafted, as lines of YAML with their comments."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from ratesmith.config.schema import SCHEMA_LINE
from ratesmith.data.draft.profile import Profile

_SECTIONS = {
    "columns": " # role: your column",
    "data": "",
    "derived": "",
    "factors": " # a numeric one may take bands: [25, 40, 70]",
    "protected": "",
    "validation": "",
    "tuning": "",
    "tariff": "",
}


def quoted(what: str | Profile) -> str:
    """Text, or a column's name, as YAML."""
    text = what if isinstance(what, str) else what.name
    is_plain = re.fullmatch(r"[^\W\d]\w*", text) and text.lower() != "null"
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


def listed(names: Iterable[str | Profile]) -> str:
    return f"[{', '.join(map(quoted, names))}]"


@dataclass
class Draft:
    """The lines of each section. `free` holds the policy columns that have no role yet.

    The section `claims` is written under `data`. `taken` holds the names that a derived column must avoid.
    """

    free: list[Profile]
    taken: set[str]
    sections: dict[str, list[str]] = field(default_factory=dict)
    offers: dict[str, list[str]] = field(default_factory=dict)  # whole sections, to be written as comments
    cost: Profile | None = None  # the likeliest column of costs, if the policy table has any

    def add(self, section: str, line: str) -> None:
        self.sections.setdefault(section, []).append(line)

    def use(self, *columns: Profile) -> None:
        """Keep these columns from being drafted as factors."""
        self.free = [column for column in self.free if all(column.spelled is not c.spelled for c in columns)]

    def set(self, section: str, key: str, value: str | Profile, note: str = "") -> None:
        self.add(section, f"{key}: {quoted(value)}{f' # {note}' if note else ''}")
        if isinstance(value, Profile):
            self.use(value)

    def ask(self, section: str, key: str, options: Iterable[str | Profile], question: str) -> None:
        """Leave a choice that the config will not load without."""
        options = list(options)
        self.add(section, f"{key}: {{choose: {listed(options)}}} # FILL IN: {question}")
        self.use(*(option for option in options if isinstance(option, Profile)))

    def settle(self, section: str, key: str, options: Iterable[str | Profile], question: str) -> None:
        """Set the one option, or ask if there are more."""
        options = list(options)
        if len(options) == 1:
            self.set(section, key, options[0])
        else:
            self.ask(section, key, options, question)

    def derive(self, name: str, rule: str, note: str = "") -> str:
        """Add a derived column, and give the name that it got."""
        while name.casefold() in self.taken:
            name += "_2"
        self.taken.add(name.casefold())
        self.add("derived", f"{quoted(name)}: {{{rule}}}{f' # {note}' if note else ''}")
        return name

    def text(self, name: str) -> str:
        claims = [f"  {line}" for line in self.sections.get("claims", [])]
        sections = self.sections | {
            "data": self.sections.get("data", []) + (["claims:"] if claims else []) + claims
        }
        lines = [
            SCHEMA_LINE,
            "# A draft. Check each line, and settle any that asks you to fill it in.",
            f"name: {quoted(name)}",
        ]
        for section, note in _SECTIONS.items():
            if section == "factors" and all(line.startswith("#") for line in sections.get(section, [])):
                note = " {} # FILL IN: no column is left to rate on. Remove the braces, and add one"
                sections.setdefault(section, ["# zone: {type: categorical}"])
            if sections.get(section):
                lines += ["", f"{section}:{note}", *(f"  {line}" for line in sections[section])]
        for heading, offered in self.offers.items():
            lines += ["", f"# {heading}", *(f"#   {line}" for line in offered)]
        return "\n".join(lines) + "\n"
