"""The text of a draft: a line of YAML for each setting, with its comment."""

from __future__ import annotations

import io
import re
import sys
from collections import defaultdict
from textwrap import indent

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from ratesmith.config.schema import SCHEMA_LINE

_SECTIONS = ("columns", "data", "data.claims", "derived", "factors", "", "validation", "tuning", "tariff")
_NO_FACTORS = "\nfactors: {} # FILL IN: remove the braces, and the # before each factor to rate on\n"


def _inline(value: object) -> object:
    """A value that is written on one line. Text is quoted unless every reader of YAML takes it for text."""
    if isinstance(value, str):
        is_plain = re.fullmatch(r"(?i)(?!(y|n|yes|no|on|off|true|false|null)\Z)[^\W\d]\w*", value)
        return value if is_plain else DoubleQuotedScalarString(value)
    node: CommentedMap | CommentedSeq
    if isinstance(value, dict):
        node = CommentedMap((_inline(key), _inline(item)) for key, item in value.items())
    elif isinstance(value, list):
        node = CommentedSeq(map(_inline, value))
    else:
        return value
    node.fa.set_flow_style()
    return node


def _line(key: str, value: object, note: str = "") -> str:
    setting, text, yaml = CommentedMap({_inline(key): _inline(value)}), io.StringIO(), YAML()
    if note:
        setting.yaml_add_eol_comment(" ".join(note.split()), key, column=0)
    yaml.width = sys.maxsize
    yaml.dump(setting, text)
    return text.getvalue()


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
