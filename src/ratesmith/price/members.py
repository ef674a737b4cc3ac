"""A table read member by member: each value that a zone holds, and not the zone as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.price.table import FactorTable, Rating, Tariff


def by_member(axis: Categories, also: Iterable[str] = ()) -> Categories:
    """A level for each value that `axis` lists, and for each in `also`. The base is one of its base's."""
    values = [*sorted(axis.members, key=axis.members.__getitem__), *also]
    members = Categories.of(axis.factor, list(dict.fromkeys(values)))
    return members.with_base(int(np.argmax(parent_positions(members, axis) == axis.base)))


def read_at(table: FactorTable, levels: Levels) -> np.ndarray:
    """A one-way table's relativity at each of `levels`, which are as fine as its own."""
    return table.relativities[parent_positions(levels, table.axes[0])]


def earlier_base(earlier: Tariff, axis: Levels) -> int:
    """The level of an earlier tariff that holds the base of `axis`. Restating on it gives both one base.

    The members of a base zone may have been in several. The one priced most like the earlier base stands for
    them all, so that tables whose bases have any member in common are compared just as they are printed.
    """
    was = earlier.levels[axis.factor]
    if isinstance(axis, Bands) or isinstance(was, Bands) or axis.base >= axis.missing:
        return int(parent_positions(axis, was)[axis.base])
    held = {was.members[v] for v, at in axis.members.items() if at == axis.base and v in was.members}
    tables = [rating.main[axis.factor].relativities for rating in earlier.ratings.values()]
    distance = np.abs(np.log(tables)).sum(axis=0)
    return min(held, key=lambda at: (at != was.base, distance[at], at), default=was.other)


def regrouped(axis: Categories, members: Categories, kinds: np.ndarray, untouched: np.ndarray) -> Categories:
    """`axis`, with a group of its own for each of `members` that is no longer priced as its zone is.

    Members of one of `kinds` are priced alike. A zone keeps those that are `untouched`, or else its commonest
    kind. A member that `axis` does not list stays unlisted if it is priced as `(other)` is.
    """
    holder = parent_positions(members, axis)
    tally = pl.DataFrame({"holder": holder, "kind": kinds, "untouched": untouched})
    keepers = (
        tally.group_by(tally.columns, maintain_order=True)
        .len()
        .sort("untouched", "len", descending=True, maintain_order=True)
        .unique("holder", keep="first")
    )
    kept = np.zeros(len(axis), int)
    kept[keepers["holder"].to_numpy()] = keepers["kind"].to_numpy()
    kept[axis.other] = kinds[members.other]
    groups, listed, taken = list(axis.groups), dict(axis.members), set(axis.groups)
    for position in np.flatnonzero(kinds != kept[holder]):
        value = members.groups[position]
        listed[value] = len(groups)
        groups.append(f"{value} (alone)" if value in taken else value)
    base = axis.base + (len(groups) - axis.missing) * (axis.base >= axis.missing)
    return Categories(axis.factor, tuple(groups), listed, base)


def on_axes(rating: Rating, axes: Mapping[str, Levels]) -> Rating:
    """The same prices, with each table's categories replaced by those in `axes`, which are as fine."""

    def restated(table: FactorTable) -> FactorTable:
        new = tuple(axes.get(a.factor, a) if isinstance(a, Categories) else a for a in table.axes)
        return FactorTable(new, table.relativities[np.ix_(*map(parent_positions, new, table.axes))])

    touched = (restated(t) if axes.keys() & set(t.factors) else t for t in rating.tables)
    return replace(rating, tables=tuple(touched))
