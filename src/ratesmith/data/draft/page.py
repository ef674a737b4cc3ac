"""The text of a draft: a line of YAML for each setting, with its comment."""

from __future__ import annotations

from collections import defaultdict
from textwrap import indent

from ratesmith.config.document import flow
from ratesmith.config.schema import SCHEMA_LINE

_SECTIONS = ("columns", "data", "data.claims", "derived", "factors", "", "validation", "tuning", "tariff")
_NO_FACTORS = "\nfactors: {} # FILL IN: remove the braces, and the # before each factor to rate on\n"


def _line(key: str, value: object, note: str = "") -> str:
    comment = f" # {' '.join(note.split())}" if note else ""
    return f"{flow({key: value})[1:-1]}{comment}\n"


class Page:
    """The lines of each section, by key. The section "" is the top level."""

    def __init__(self) -> None:
        self.sections: dict[str, dict[str, str]] = defaultdict(dict)

    def write(self, section: str, key: str, value: object, note: str = "", *, off: bool = False) -> None:
        """Add a setting. One that is `off` is written as a comment, for the user to turn on."""
        self.sections[section][key] = indent(_line(key, value, note), "# " if off else "")

    def text(self, name: str) -> str:
        text = f"{SCHEMA_LINE}\n# A draft. Check each line, and fill in any that asks.\n{_line('name', name)}"
        for section in filter(self.sections.get, _SECTIONS):
            lines = self.sections[section].values()
            heading = {"": "\n", "data.claims": "  claims:\n"}.get(section, f"\n{section}:\n")
            if all(line.startswith("#") for line in lines):
                heading = _NO_FACTORS if section == "factors" else f"\n# {section}:\n"
            text += heading + indent("".join(lines), {"": "", "data.claims": "    "}.get(section, "  "))
        return text
