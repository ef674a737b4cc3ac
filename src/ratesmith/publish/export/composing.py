"""Unicode composition as a list of replacements, for a database that has no function for it."""

from __future__ import annotations

import re
from collections.abc import Iterable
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
