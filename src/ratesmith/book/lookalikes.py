"""Find levels that differ only by case, width, spacing or punctuation, such as West, WEST and West."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable

import polars as pl

from ratesmith.checks import listed

log = logging.getLogger("ratesmith")

# Marks mean something between digits (1.5 or 15), before one (-1), and at the end of a grade (A- or A*).
_DECORATION = re.compile(r"(?<=\d)([^\w<>=+%]+)(?=\d)|([-.](?=\d)|[-*]$)|[^\w<>=+%]|_")
ADVICE = (
    "differ only by case, width or punctuation, and are rated apart. If they are one level, respell them."
)


def _plain(level: str) -> str:
    folded = unicodedata.normalize("NFKC", level).casefold()
    between_digits = _DECORATION.sub(
        lambda mark: (mark[1] or mark[2] or "").strip() or " " * bool(mark[1]), folded
    )
    return re.sub(r"(?<=[^\W\d])[-.](?=\d)", "", between_digits) or level


def lookalikes(levels: Iterable[str | None]) -> list[list[str]]:
    """The sets of levels that look like one.

    >>> lookalikes(["West", "WEST", "West.", "East", "1.5", "15", "A", "A-", "<25", "25"])
    [['WEST', 'West', 'West.']]
    """
    sets: dict[str, list[str]] = {}
    for level in sorted({level for level in levels if level is not None}):
        sets.setdefault(_plain(level), []).append(level)
    return [spellings for spellings in sets.values() if len(spellings) > 1]


def lookalike_levels(rows: pl.DataFrame, factors: Iterable[str]) -> list[str]:
    """A phrase for each set of lookalikes among the categorical `factors` of prepared rows."""
    categorical = [name for name in factors if rows[name].dtype == pl.String]
    found = ((name, spellings) for name in categorical for spellings in lookalikes(rows[name].unique()))
    return [f"{name} ({' | '.join(spellings)})" for name, spellings in found]


def warn_of_lookalikes(rows: pl.DataFrame, factors: Iterable[str]) -> None:
    if found := lookalike_levels(rows, factors):
        log.warning("%s: %s", listed(found), ADVICE)


def describe_misspelt(unseen: Iterable[str], known: Iterable[str]) -> str:
    """A sentence that names the `known` levels that `unseen` ones look like, or nothing if there are none."""
    spelt = {_plain(level): level for level in sorted(known)}
    pairs = [f"{level!r} looks like {spelt[_plain(level)]!r}" for level in unseen if _plain(level) in spelt]
    return f" {listed(pairs)}: respell it to get that rate." if pairs else ""
