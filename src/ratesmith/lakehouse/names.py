"""Check and quote the names of tables and columns, so that they are safe in SQL and in paths."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ratesmith.errors import ConfigError

_PART = re.compile(r"\w[\w-]{0,254}")  # Unity Catalog allows names of up to 255 characters
_LONGEST_COLUMN = 200  # a judgement: it leaves room under that limit for the _ that tells twins apart


def name_parts(name: str, most: int = 3) -> list[str]:
    """The parts of a dotted name such as `catalog.schema.table`, each of which may be in backticks."""
    parts = [re.sub(r"\A`(.*)`\Z", r"\1", part) for part in name.split(".")]
    if len(parts) > most or not all(_PART.fullmatch(part) for part in parts):
        raise ConfigError(
            f"{name!r} cannot name a table or a schema. "
            f"Give up to {most} parts joined by dots, each of letters, digits, _ and -."
        )
    return parts


def quoted(identifier: str) -> str:
    """One identifier, such as a column with a space or a dot in its name, as Spark SQL must see it."""
    return "`" + identifier.replace("`", "``") + "`"


def plain_columns(names: Iterable[str]) -> list[str]:
    """Column names that any Delta table can hold, still distinct when Spark ignores their case.

    >>> plain_columns(["Driver age", "driver.age", "area"])
    ['Driver_age', 'driver_age_', 'area']
    """
    taken: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)[:_LONGEST_COLUMN] or "_"
        while plain.lower() in taken:
            plain += "_"
        taken[plain.lower()] = plain
    return list(taken.values())
