"""Account for every column of claims' money: which are sums of others, and what may be the whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ratesmith.config.section import name_words
from ratesmith.data.draft.page import Draft, listed, quoted
from ratesmith.data.draft.profile import Profile

PAID = r"\bpaid|payments?\b"
RESERVE = r"reserve|outstanding|\bo ?s\b|\bosl?r\b|provision|rbns"
RECOVERY = r"recover|salvage|subrog"

# These are judgements.
_MOST_COLUMNS, _MOST_PARTS, _ROWS_TRIED = 14, 6, 400  # in the search for sums, which tries every subset
_ADDS_UP, _ROUNDING = (
    0.98,
    0.51,
)  # the share of rows on which a sum must hold, and by how much each part may be out
_CLOSED = 0.1  # the share of claims with no reserve, which shows that it is today's and not the first


@dataclass(frozen=True, eq=False)
class Cost:
    """A column that may be the cost, or the sum of several."""

    parts: tuple[Profile, ...]

    @property
    def amounts(self) -> np.ndarray:
        return np.sum([part.amounts for part in self.parts], axis=0)

    def drafted(self, draft: Draft) -> str:
        """Its name in the config, derived if it is a sum."""
        first, *others = self.parts
        if not others:
            return first.name
        name = "_and_".join(name_words(part.name).replace(" ", "_") for part in self.parts)
        rule = f"from: {quoted(first)}, plus: {listed(others)}"
        return draft.derive(
            name if len(name) <= 60 else "total_cost", rule, f"{self.amounts.sum():,.0f} in all"
        )


def _signed(column: Profile) -> np.ndarray:
    """A column as it adds to the cost. Recoveries may be written with either sign."""
    return -np.abs(column.amounts) if column.named(RECOVERY, r"\b(net|gross)\b") else column.amounts


def _parts_of(total: Profile, others: Sequence[Profile]) -> tuple[Profile, ...] | None:
    """The fewest of `others` that add up to `total`, if any do."""
    rows = np.flatnonzero(np.any([column.amounts for column in (total, *others)], axis=0))
    rows = rows[:: max(len(rows) // _ROWS_TRIED, 1)]
    wanted, signed = _signed(total)[rows], {column: _signed(column)[rows] for column in others}
    for count in range(1, _MOST_PARTS + 1):
        for parts in combinations(others, count):
            holds = np.abs(wanted - sum(signed[part] for part in parts)) <= _ROUNDING * (count + 1)
            if holds.mean() >= _ADDS_UP and all(holds[signed[part] != 0].mean() > 0.5 for part in parts):
                return parts
    return None


@dataclass(frozen=True, eq=False)
class Money:
    """Columns of money, with what each that is a sum is made of."""

    columns: Sequence[Profile]
    sums: dict[Profile, tuple[Profile, ...]]

    @classmethod
    def of(cls, columns: Sequence[Profile]) -> Money:
        """A total is sought among the columns that are no sums, so that each amount is counted once."""
        held = [column for column in columns if column.amounts.any()]
        sums: dict[Profile, tuple[Profile, ...]] = {}
        tried = sorted(held, key=lambda c: (-np.abs(c.amounts).sum(), -held.index(c)))[:_MOST_COLUMNS]
        # A net cost is smaller than its gross, and is the sum that is wanted, so it is tried first.
        for total in sorted(tried, key=lambda column: not column.named(r"\bnet\b")):
            others = [column for column in tried if column is not total and column not in sums]
            if _signed(total).sum() > 0 and (parts := _parts_of(total, others)):
                sums[total] = parts
        return cls(held or columns, sums)

    def atoms(self, column: Profile) -> frozenset[Profile]:
        """The columns that are no sums, and that add up to this one."""
        return (
            frozenset(a for part in self.sums[column] for a in self.atoms(part))
            if column in self.sums
            else frozenset([column])
        )

    @property
    def tops(self) -> list[Profile]:
        """The fewest columns that between them hold every amount once, in the file's order."""
        found, covered = [], frozenset[Profile]()
        for column in sorted(
            self.columns, key=lambda c: (-len(self.atoms(c)), c in self.sums and len(self.sums[c]) == 1)
        ):
            if not self.atoms(column) & covered:
                found.append(column)
                covered |= self.atoms(column)
        return [column for column in self.columns if column in found]

    @property
    def recoveries(self) -> list[Profile]:
        """Those that no other column is shown to be net of."""
        return [
            column
            for column in self.tops
            if column not in self.sums and _signed(column) is not column.amounts
        ]

    def totals(self) -> list[Cost]:
        """What the whole cost may be before `recoveries`, likeliest first. If it is plain, there is one."""
        tops = [column for column in self.tops if column not in self.recoveries]
        if len(tops) < 2 or _is_paid_and_reserved(tops):
            return [Cost(tuple(tops))] if tops else []
        heads = list(_heads(tops))
        paired = {column for head in heads if len(head) == 2 and head[0].named(PAID) for column in head}
        but_one = (tuple(c for c in tops if c is not odd) for odd in reversed(tops) if odd not in paired)
        options = dict.fromkeys([tuple(tops), *heads, *but_one, *((c,) for c in tops if c not in paired)])
        return [Cost(parts) for parts in options if not all(part.named(RESERVE) for part in parts)] or [
            Cost(tuple(tops))
        ]

    def describe(self, draft: Draft) -> None:
        """Say in the draft what each sum is made of."""
        for total, parts in self.sums.items():
            terms = " ".join(f"{'-' if _signed(part).sum() < 0 else '+'} {quoted(part)}" for part in parts)
            draft.add("columns", f"# {quoted(total)} = {terms.removeprefix('+ ')}")


def _words(column: Profile) -> set[str]:
    return set(name_words(column.name).split())


def _is_paid_and_reserved(columns: Sequence[Profile]) -> bool:
    """Whether these are just what has been paid and what is still reserved. A first estimate is never nil."""
    paid, reserves = (
        [c for c in columns if c.named(one, other)] for one, other in ((PAID, RESERVE), (RESERVE, PAID))
    )
    if not len(paid) == len(reserves) == len(columns) / 2 == 1:
        return False
    qualifiers = len(_words(reserves[0]) - _words(paid[0])) - 1
    return not qualifiers or (reserves[0].amounts[paid[0].amounts != 0] == 0).mean() >= _CLOSED


def _heads(columns: Sequence[Profile]) -> Iterator[tuple[Profile, ...]]:
    """The columns that share a word, as the payments and the reserve of one peril do."""
    for word in sorted({word for column in columns for word in _words(column)}):
        sharing = tuple(column for column in columns if word in _words(column))
        if len(sharing) > 1 and any(column.named(RESERVE) for column in sharing):
            yield sharing
