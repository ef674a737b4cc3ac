"""How Spark SQL and DuckDB each spell what differs between them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import permutations
from unicodedata import combining, is_normalized, normalize

_composed, _decomposed = partial(normalize, "NFC"), partial(normalize, "NFD")
_LAST_DECOMPOSABLE = 0x2FA1D
_MOST_PARTS = 4  # a letter and three marks: no language stacks more, and their orders soon multiply


@cache
def _duplicates() -> list[str]:
    """The characters that composed text never holds, such as the angstrom sign, which becomes a letter."""
    return [char for char in map(chr, range(_LAST_DECOMPOSABLE + 1)) if not is_normalized("NFC", char)]


def _letters(level: str) -> list[str]:
    """Each character, with any marks that follow it."""
    kinds = "".join("m" if combining(char) else "c" for char in level)
    return [level[found.start() : found.end()] for found in re.finditer(".m*", kinds)]


def _spellings(letter: str) -> set[str]:
    """The other ways to write a letter: its marks apart or partly joined to it, and in any order."""
    parts = _decomposed(letter)
    orders = map("".join, permutations(parts)) if len(parts) <= _MOST_PARTS else [parts]
    found = {_composed(order[:n]) + order[n:] for order in orders for n in range(len(order))}
    return {spelling for spelling in found if _composed(spelling) == letter} - {letter}


def compositions(levels: Iterable[str]) -> list[tuple[str, str]]:
    """Replacements that, made in order, turn any spelling of one of `levels` into that level.

    >>> compositions(["Île"]) == [("I\\u0302", "Î")]
    True
    """
    letters = {letter for level in levels for letter in (level if level.isascii() else _letters(level))}
    alphabet = set(_decomposed("".join(letters)))
    pairs = [(char, _decomposed(char)) for char in _duplicates() if alphabet.issuperset(_decomposed(char))]
    # A letter with two marks goes first, or the rule for one of its marks would take it apart.
    for letter in sorted(letters, key=lambda letter: (-len(_decomposed(letter)), letter)):
        pairs += [(spelling, letter) for spelling in sorted(_spellings(letter))]
    return pairs


class Spark:
    title = "Spark SQL"
    without = "EXCEPT"  # the keyword that leaves columns out of *
    group = "$1"  # how a replacement refers to a pattern's first group
    clashes = "dropped, or kept as <name>_input if the query reads it"
    everywhere = ""  # what makes a replacement of every match

    def name(self, name: str) -> str:
        return f"`{name.replace('`', '``')}`"

    def text(self, text: str) -> str:
        quoted = text.replace("\\", "\\\\").replace("'", "\\'")
        # Spark fills in ${...} before it parses, even inside quotes, so no brace is written as itself.
        return "'" + re.sub(r"[{\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04x}", quoted) + "'"

    def composed(self, text: str, levels: Iterable[str]) -> str:
        """Spark cannot put text in NFC, so it replaces each other way to write the levels' letters."""
        pairs = ", ".join(f"ARRAY({self.text(old)}, {self.text(new)})" for old, new in compositions(levels))
        replace = "(_text, _pair) -> REPLACE(_text, _pair[0], _pair[1])"
        return f"AGGREGATE(ARRAY({pairs}), {text}, {replace})" if pairs else text

    def cleared(
        self, table: str, results: Sequence[str], read: Sequence[str], optional: Mapping[str, str]
    ) -> str:
        """`table` with no column named as one of `results`, and a copy of each `optional` one, or a null.

        Spark can rename only a column that is known to be there, as those that are `read` are. A natural join
        gives the table exactly one of each name, which can then be left out.
        """
        kept = {name: self.name(f"{name}_input") for name in read if name.lower() in map(str.lower, results)}
        table = _with_copies(self, table, [*optional.items(), *kept.items()])
        nulls = ", ".join(f"NULL AS {self.name(name)}" for name in results)
        dropped = ", ".join(map(self.name, results))
        return (
            f"SELECT * EXCEPT ({dropped})\n  FROM {table}\n  NATURAL LEFT JOIN (SELECT {nulls} WHERE FALSE)"
        )


class DuckDb:
    title = "DuckDB"
    without = "EXCLUDE"
    group = r"\1"
    clashes = "kept as <name>_input"
    everywhere = ", 'g'"

    def name(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        return " || chr(0) || ".join("'" + part.replace("'", "''") + "'" for part in text.split("\0"))

    def composed(self, text: str, levels: Iterable[str]) -> str:
        return f"NFC_NORMALIZE({text})"

    def cleared(
        self, table: str, results: Sequence[str], read: Sequence[str], optional: Mapping[str, str]
    ) -> str:
        """The same, but every such column is renamed. A pattern must match one, so `_own` is added."""
        table = _with_copies(self, table, [*optional.items(), ("_none", "_own")])
        clashing = ["_own", *results]
        pattern = self.text(f"(?i)^({'|'.join(clashing)})$")
        others = f"* NOT SIMILAR TO {pattern}"
        kept = f"COLUMNS({pattern}) AS {self.name(self.group + '_input')}"
        return f"SELECT * EXCLUDE (_own_input) FROM (\n    SELECT {others},\n      {kept}\n    FROM {table})"


def _with_copies(sql: Dialect, table: str, copies: Sequence[tuple[str, str]]) -> str:
    """`table` with some columns copied. One that it lacks is found in the query around it, and is null."""
    if not copies:
        return table
    names = {name.lower(): name for name, _ in copies}.values()
    nulls = ", ".join(f"CAST(NULL AS STRING) AS {sql.name(name)}" for name in names)
    added = "".join(f", {sql.name(name)} AS {copy}" for name, copy in copies)
    return f"(SELECT _rows.* FROM (SELECT {nulls}), LATERAL (SELECT *{added} FROM {table}) _rows)"


Dialect = Spark | DuckDb
DIALECTS: dict[str, Dialect] = {"spark": Spark(), "duckdb": DuckDb()}
