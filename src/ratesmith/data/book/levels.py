"""The levels of a factor: the one definition of which level a value belongs to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import polars as pl

_SLOTS_PER_TEXT = 16  # so that about one text in thirty finds its slot taken
_SHIFTS = range(0, 48, 8)

MISSING = "(missing)"
OTHER = "(other)"
MANY_LEVELS = 100  # with more, a list is a long one: a new value is ordinary, and the GBM sees it in zones
_EXACT_DIGITS = 15  # a float holds every whole number of this length
_FEW_EDGES = 50  # up to here, counting the edges that a value reaches is faster than a binary search


class Lookup:
    """Numbers for listed texts, for a null, and for any other text.

    Most rows are settled by their 64-bit hash, in a table that has one text to a slot. That is three times as
    fast as Polars' own search, which settles the rest.

    >>> Lookup({"a": 7, "b": 8}, null=0, unlisted=-1)(pl.Series(["b", None, "z", "a"])).tolist()
    [8, 0, -1, 7]
    """

    def __init__(self, listed: Mapping[str, int], *, null: int, unlisted: int) -> None:
        self._texts = pl.Enum(list(listed))
        self._numbers = np.array([*listed.values(), null, unlisted], np.int32)
        self._hashes = pl.Series([*listed, None], dtype=pl.String).hash().to_numpy()
        self._slots = np.zeros(1 << (_SLOTS_PER_TEXT * len(self._hashes)).bit_length(), np.intp)
        # A slot is read from some bits of the hash: those that tell most of the listed texts apart.
        self._shift = max(_SHIFTS, key=lambda shift: len(np.unique(self._slot_of(self._hashes, shift))))
        self._slots[self._slot_of(self._hashes, self._shift)] = np.arange(len(self._hashes))

    def _slot_of(self, hashes: np.ndarray, shift: int) -> np.ndarray:
        slots = hashes.view(np.int64) >> shift
        slots &= len(self._slots) - 1
        return slots

    def __call__(self, texts: pl.Series) -> np.ndarray:
        hashes = texts.hash().to_numpy()
        found = self._slots.take(self._slot_of(hashes, self._shift))
        rest = np.flatnonzero(self._hashes.take(found) != hashes)
        if len(rest):
            others, null = texts.gather(rest), len(self._hashes) - 1
            listed = others.cast(self._texts, strict=False).to_physical().cast(pl.Int32).fill_null(null + 1)
            found[rest] = np.where(others.is_null().to_numpy(), null, listed.to_numpy())
        return self._numbers.take(found)


def folded(level: str) -> str:
    """A level in the form in which it matches others: case and spacing make no difference.

    >>> folded("High  Risk"), folded("AB1 2CD") == folded("ab12cd")
    ('highrisk', True)
    """
    return "".join(level.lower().split())


def spelt_as(values: pl.Series, levels: Iterable[str]) -> pl.Series:
    """`values`, with each that matches one of `levels` spelt as that is. Of two, the later holds."""
    if not (usual := {folded(level): level for level in levels}):
        return values
    others = {x: usual[folded(x)] for x in values.unique().drop_nulls() if usual.get(folded(x), x) != x}
    return values.replace(others) if others else values


def spell_number(value: float) -> str:
    """The shortest plain spelling that reads back as the same number."""
    return np.format_float_positional(value + 0.0, trim="-")


@dataclass(frozen=True)
class Bands:
    """A numeric factor cut at `edges`: a band holds lower <= x < upper, and the outer two are open.

    Positions run through the bands in order, then `(missing)`. `base` is a position. `whole` asks for labels
    as people write them, which they get if every edge is a whole number and none is negative.

    >>> ages = Bands("age", (22, 25))
    >>> [ages.labels[i] for i in ages.locate(pl.Series([21.9, 22, 25, None]))]
    ['<22', '[22, 25)', '25+', '(missing)']
    >>> Bands("age", (21, 22, 25), whole=True).labels
    ['<21', '21', '22-24', '25+', '(missing)']
    """

    factor: str
    edges: tuple[float, ...]
    base: int = 0
    whole: bool = field(default=False, compare=False)  # it changes no value's band

    @cached_property
    def bounds(self) -> list[tuple[float | None, float | None]]:
        return list(pairwise([None, *self.edges, None]))

    @cached_property
    def labels(self) -> list[str]:
        if not self.edges:
            return ["all", MISSING]
        edges = [spell_number(edge) for edge in self.edges]
        inner = [f"[{lower}, {upper})" for lower, upper in pairwise(edges)]
        if self.whole and all(edge.isdigit() and len(edge) <= _EXACT_DIGITS for edge in edges):
            spans = ((int(lower), int(upper) - 1) for lower, upper in pairwise(edges))
            inner = [f"{first}-{last}" if first < last else str(first) for first, last in spans]
        return [f"<{edges[0]}", *inner, f"{edges[-1]}+", MISSING]

    @property
    def missing(self) -> int:
        """The position of `(missing)`, which is also the number of ordinary levels."""
        return len(self.edges) + 1

    def __len__(self) -> int:
        return self.missing + 1

    def locate(self, values: pl.Series) -> np.ndarray:
        """The position of each value."""
        numbers = values.cast(pl.Float64).to_numpy()
        if len(self.edges) > _FEW_EDGES:
            positions = np.searchsorted(self.edges, numbers, side="right").astype(np.int32)
        else:
            reached = np.zeros(len(numbers), np.uint8)
            for edge in self.edges:
                reached += (numbers >= edge).view(np.uint8)
            positions = reached.astype(np.int32)
        positions[np.isnan(numbers)] = self.missing
        return positions

    def find(self, level: str) -> int | None:
        """The position of a label in either form, or of the band that holds a number given as text."""
        for labels in (self.labels, replace(self, whole=not self.whole).labels):
            if level in labels:
                return labels.index(level)
        try:
            return int(self.locate(pl.Series([float(level)]))[0])
        except ValueError:
            return None

    def with_edges(self, edges: Iterable[float]) -> Self:
        """Other bands of the same factor, labelled in the same way."""
        return replace(self, edges=tuple(edges), base=0)

    def labelled_like(self, labels: Iterable[str]) -> Self:
        """These bands, in the form of label that a stored table has used."""
        whole = replace(self, whole=True)
        return replace(self, whole=not (set(whole.labels) - set(self.labels)).isdisjoint(labels))

    def with_base(self, base: int) -> Self:
        return replace(self, base=int(base))


@dataclass(frozen=True)
class Categories:
    """A categorical factor. `members` gives the position in `groups` of each value that is listed.

    Most groups hold one value and bear its name; a rating zone holds many. Positions run through the
    groups, then `(missing)`, then `(other)`. `base` is a position.
    """

    factor: str
    groups: tuple[str, ...]
    members: Mapping[str, int]
    base: int = 0
    is_exact: bool = False  # whether a value must be spelt just as it is listed

    @classmethod
    def of(cls, factor: str, values: Sequence[str]) -> Self:
        """One level for each value."""
        return cls(factor, tuple(values), {value: position for position, value in enumerate(values)})

    @cached_property
    def labels(self) -> list[str]:
        return [*self.groups, MISSING, OTHER]

    @cached_property
    def grouped(self) -> bool:
        """Whether the levels are groups of values, and not the values themselves."""
        return any(self.groups[position] != value for value, position in self.members.items())

    @property
    def missing(self) -> int:
        """The position of `(missing)`, which is also the number of ordinary levels."""
        return len(self.groups)

    @property
    def other(self) -> int:
        return len(self.groups) + 1

    def __len__(self) -> int:
        return len(self.groups) + 2

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup({**self.members, MISSING: self.missing}, null=self.missing, unlisted=self.other)

    def locate(self, values: pl.Series) -> np.ndarray:
        """The position of each value. One that is not listed as it is spelt may be in another spelling."""
        values = values if values.dtype == pl.String else values.cast(pl.String)
        positions = self._lookup(values)
        if not self.is_exact and len(unlisted := np.flatnonzero(positions == self.other)):
            texts = values.gather(unlisted)
            found = {text: self.spellings.get(folded(text), self.other) for text in texts.unique()}
            positions[unlisted] = texts.replace_strict(found, return_dtype=pl.Int32).to_numpy()
        return positions

    @cached_property
    def spellings(self) -> dict[str, int]:
        """`members`, by each one's `folded` form."""
        return {folded(value): position for value, position in sorted(self.members.items(), reverse=True)}

    def find(self, level: str) -> int | None:
        """The position of a listed value or of a label."""
        if level in self.members:
            return self.members[level]
        return self.labels.index(level) if level in self.labels else self.spellings.get(folded(level))

    def with_base(self, base: int) -> Self:
        return replace(self, base=int(base))


Levels = Bands | Categories


def levels_to_json(levels: Levels) -> dict[str, Any]:
    if isinstance(levels, Bands):
        saved = {"factor": levels.factor, "base": levels.base, "edges": list(levels.edges)}
        return saved | ({"whole": True} if levels.whole else {})
    members = dict(levels.members)
    return {"factor": levels.factor, "base": levels.base, "groups": list(levels.groups), "members": members}


def levels_from_json(saved: Mapping[str, Any]) -> Levels:
    if "edges" in saved:
        return Bands(saved["factor"], tuple(saved["edges"]), saved["base"], saved.get("whole", False))
    return Categories(saved["factor"], tuple(saved["groups"]), saved["members"], saved["base"])


def parent_positions(fine: Levels, coarse: Levels) -> np.ndarray:
    """For each level of `fine`, the level of `coarse` that holds it: by lower edge, or by one member."""
    if isinstance(fine, Bands):
        return coarse.locate(pl.Series([-np.inf, *fine.edges, None], dtype=pl.Float64))
    member = {position: value for value, position in fine.members.items()}
    values = [*map(member.get, range(fine.missing)), None, OTHER]
    return coarse.locate(pl.Series(values, dtype=pl.String))


@dataclass(frozen=True, eq=False)
class Located:
    """Each row's position on an axis, found once however many tables share that axis."""

    rows: pl.DataFrame
    _found: list[tuple[Levels, np.ndarray]] = field(default_factory=list)

    def __call__(self, axis: Levels) -> np.ndarray:
        for known, positions in self._found:
            if known == axis:
                return positions
        self._found.append((axis, axis.locate(self.rows[axis.factor]).astype(np.intp)))
        return self._found[-1][1]
