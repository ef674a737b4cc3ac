"""A table read member by member: each value that a zone holds, and not the zone as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.price.table import FactorTable, Rating, Tariff, rebased


def by_member(axis: Categories, also: Iterable[str] = ()) -> Categories:
    """A level for each value that `axis` lists, and for each in `also`. The base is one of its base's."""
    values = [*sorted(axis.members, key=axis.members.__getitem__), *also]
    members = Categories.of(axis.factor, list(dict.fromkeys(values)))
    return members.with_base(int(np.argmax(parent_positions(members, axis) == axis.base)))


def read_at(table: FactorTable, levels: Levels) -> np.ndarray:
    """A one-way table's relativity at each of `levels`, which are as fine as its own."""
    return table.relativities[parent_positions(levels, table.axes[0])]


def on_levels(table: FactorTable, levels: Levels) -> np.ndarray:
    """A one-way table read at each of `levels`, against their base. A zone takes its members' mean."""
    (axis,), logs = table.axes, np.log(table.relativities)
    values = logs[parent_positions(levels, axis)]
    if not isinstance(levels, Bands) and levels.grouped:
        zone = np.array(list(levels.members.values()))
        of_members = logs[axis.locate(pl.Series(list(levels.members)))]
        values[: levels.missing] = np.bincount(zone, of_members) / np.bincount(zone)
    return np.exp(values - values[levels.base])


def paid_at_each(prices: Iterable[tuple[Rating, Experience]], members: Levels) -> np.ndarray:
    """What the book would pay if every policy were at each level, over what it does pay."""
    paid, total = np.zeros(len(members)), 0.0
    for rating, data in prices:
        premiums = data.weight * rating.rate(data.rows, data.located)
        total += premiums.sum()
        if table := rating.main.get(members.factor):
            paid += read_at(table, members) * (premiums / table.look_up(data.rows, data.located)).sum()
        else:
            paid += premiums.sum()
    return paid / total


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


def regrouped(axis: Levels, members: Levels, times: np.ndarray) -> Levels:
    """`axis`, with a group of its own for each of `members` that `times` parts from its zone.

    A zone keeps the members that did not move, or else those that moved in the commonest way. A member that
    `axis` does not list stays unlisted if it moved as `(other)` did.
    """
    if not (isinstance(axis, Categories) and isinstance(members, Categories)):
        return members
    kinds = np.log(times).round(10) + 0.0
    holder = parent_positions(members, axis)
    tally = pl.DataFrame({"holder": holder, "kind": kinds, "untouched": kinds == 0})
    keepers = (
        tally.group_by(tally.columns, maintain_order=True)
        .len()
        .sort("untouched", "len", descending=True, maintain_order=True)
        .unique("holder", keep="first")
    )
    kept = np.zeros(len(axis))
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
    """The same prices on the levels and bases in `axes`. A two-way table keeps its own, wider, bands."""

    def restated(table: FactorTable) -> FactorTable:
        is_pair = len(table.axes) == 2
        new = tuple(a if is_pair and isinstance(a, Bands) else axes.get(a.factor, a) for a in table.axes)
        if new == table.axes:
            return table
        return FactorTable(new, table.read_on(new))

    return rebased(replace(rating, tables=tuple(map(restated, rating.tables))))
