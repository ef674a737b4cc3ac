"""Agreed changes to extracted relativities. Each applies to the members of a zone, one by one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import polars as pl
from scipy.special import boxcox

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.config import Config
from ratesmith.config.method import Override
from ratesmith.config.section import nearest
from ratesmith.errors import ConfigError
from ratesmith.experience.outcomes import Experience
from ratesmith.tariff.assemble import balanced
from ratesmith.tariff.members import by_member, earlier_base, on_axes, read_at, regrouped
from ratesmith.tariff.table import FactorTable, Rating, Tariff

Zones = Mapping[str, Levels]  # by factor: the zones that the GBM sees, whether or not the tariff has them


@dataclass(frozen=True)
class Agreed:
    """One level's relativity before and after an override."""

    model: str
    factor: str
    level: str
    rule: str
    reason: str
    author: str
    extracted: float
    agreed: float
    deviance_cost: float


@dataclass(frozen=True, eq=False)
class Step:
    """What one override does: the levels that it covers, and the whole table once it has applied."""

    rule: str
    covered: np.ndarray
    values: np.ndarray


def _members(axis: Levels, also: Sequence[str] = ()) -> Levels:
    return axis if isinstance(axis, Bands) else by_member(axis, also)


def _named(level: str, members: Levels, *groupings: Levels | None) -> np.ndarray:
    """Which of `members` a name stands for: the one that bears it, or all those in a zone that does."""
    for axis in (members, *groupings):
        if axis is not None and (position := axis.find(level)) is not None:
            return parent_positions(members, axis) == position
    return np.zeros(len(members), bool)


def _moves_base(axis: Levels) -> str:
    return (
        f"An override would move {axis.labels[axis.base]!r}, the base level of {axis.factor}, which is 1 by "
        f"definition. Set factors.{axis.factor}.base to another level."
    )


def _base_is_free(axis: Levels, config: Config, zones: Zones) -> bool:
    """Whether the base is one of very many levels and was not chosen, so that another would serve as well."""
    by_level = axis.factor in zones and isinstance(axis, Categories) and not axis.grouped
    return by_level and config.factors[axis.factor].base is None


def _all_named(axis: Levels, members: Levels, config: Config, zones: Zones) -> np.ndarray:
    names = {o.level for o in config.tariff.overrides if o.factor == axis.factor and o.level is not None}
    named = (_named(name, members, axis, zones.get(axis.factor)) for name in names)
    return reduce(np.logical_or, named, np.zeros(len(members), bool))


def check_overrides(config: Config, levels: Mapping[str, Levels], zones: Zones) -> None:
    """Refuse an override that cannot take effect on `levels`."""
    faults = []
    for name in dict.fromkeys(override.factor for override in config.tariff.overrides):
        axis, grouping = levels[name], zones.get(name)
        members, ours = _members(axis), [o for o in config.tariff.overrides if o.factor == name]
        for level in (override.level for override in ours):
            if level is not None and not _named(level, members, axis, grouping).any():
                hint = nearest(level, axis.labels)
                faults.append(
                    f"An override names level {level!r} of {name}, which no training row has. {hint}"
                )
        in_base = parent_positions(members, axis) == axis.base
        named = _all_named(axis, members, config, zones)[in_base].all()
        bounded = any(o.level is None and not (o.floor or 0) <= 1 <= (o.cap or 1) for o in ours)
        if bounded or (named and not _base_is_free(axis, config, zones)):
            faults.append(_moves_base(axis))
    if faults:
        raise ConfigError("\n".join(faults))


def on_levels(table: FactorTable, levels: Levels) -> np.ndarray:
    """A one-way table read at each of `levels`, against their base. A zone takes its members' mean."""
    (axis,), logs = table.axes, np.log(table.relativities)
    values = logs[parent_positions(levels, axis)]
    if not isinstance(levels, Bands) and levels.grouped:
        zone = np.array(list(levels.members.values()))
        values[: levels.missing] = np.bincount(
            zone, logs[axis.locate(pl.Series(list(levels.members)))]
        ) / np.bincount(zone)
    return np.exp(values - values[levels.base])


def _rule(override: Override, live: FactorTable | None) -> str:
    given = {name: getattr(override, name) for name in ("fix", "floor", "cap", "max_move")}
    rule = ", ".join(f"{name} {value:g}" for name, value in given.items() if value is not None)
    return rule + (" (no approved table to move from)" if override.max_move is not None and not live else "")


def _approved(override: Override, axis: Levels, live: Tariff | None) -> FactorTable | None:
    """The live table from which an override's `max_move` is measured, if there is one."""
    rating = live.ratings.get(override.model) if live and override.max_move is not None else None
    table = rating.main.get(axis.factor) if rating else None
    return table if table and type(table.axes[0]) is type(axis) else None


def _left_behind(axis: Levels, config: Config, live: Tariff | None) -> list[str]:
    """The live tariff's values that the data no longer has. They would jump to `(other)`, past any limit."""
    was, engine = live.levels.get(axis.factor) if live else None, config.export.of(axis.factor)
    if not isinstance(was, Categories) or config.factors[axis.factor].order:
        return []
    limited = any(o.factor == axis.factor and o.max_move is not None for o in config.tariff.overrides)
    return [
        value for value in was.members if limited and engine.levels.get(value, value) not in engine.absent
    ]


def _free_base(tables: Mapping[str, FactorTable], named: np.ndarray) -> dict[str, FactorTable]:
    """`tables` against the level that is priced most like their base, of those that are not `named`."""
    (axis,) = next(iter(tables.values())).axes
    distance = np.sum([np.abs(np.log(table.relativities)) for table in tables.values()], axis=0)
    base = int(np.where(named, np.inf, distance)[: axis.missing].argmin())
    return {
        model: FactorTable((axis.with_base(base),), table.relativities / table.relativities[base])
        for model, table in tables.items()
    }


def _steps(
    tables: Mapping[str, FactorTable], config: Config, live: Tariff | None, zones: Zones
) -> tuple[Levels, dict[int, Step]]:
    """One factor's levels once overridden, and on them each override's Step, by its place in the config."""
    (axis,) = next(iter(tables.values())).axes
    members, steps = _members(axis, _left_behind(axis, config, live)), {}
    values = {model: read_at(table, members) for model, table in tables.items()}
    in_base, moved = parent_positions(members, axis) == axis.base, [np.ones(len(members))]
    for number, override in enumerate(config.tariff.overrides):
        if override.factor != axis.factor:
            continue
        before = after = values[override.model]
        approved, limit = _approved(override, axis, live), override.max_move
        if live and approved and limit is not None:
            was = read_at(approved, members) / approved.relativities[earlier_base(live, axis)]
            after = np.clip(after, was * (1 - limit), was * (1 + limit))
        after = np.clip(after, override.fix or override.floor or 0, override.fix or override.cap or np.inf)
        level, covered = override.level, np.ones(len(members), bool)
        if level is not None:  # a fit to fewer rows may lack it
            covered = _named(level, members, axis, zones.get(axis.factor))
        if (covered & (after != before))[in_base].all() or in_base.sum() == 1:
            covered = covered & ~in_base
        values[override.model] = np.where(covered, after, before)
        steps[number] = Step(_rule(override, approved), covered, values[override.model])
        moved.append(values[override.model] / before)
    if isinstance(axis, Categories) and isinstance(members, Categories):
        untouched = (np.array(moved) == 1).all(axis=0)
        if not untouched[in_base].any():
            raise ConfigError(_moves_base(axis))
        kinds = np.unique([step.values for step in steps.values()], axis=1, return_inverse=True)[1]
        axis = regrouped(axis, members, kinds.ravel(), untouched)
    at = parent_positions(axis, members)
    return axis, {number: Step(s.rule, s.covered[at], s.values[at]) for number, s in steps.items()}


def _costs(data: Experience, rates: np.ndarray, axis: Levels, times: np.ndarray) -> np.ndarray:
    """The rise in mean deviance as each level in turn is multiplied by `times`, and the whole rebalanced.

    The deviance depends on a level's rows only through two sums, so one pass serves any number of levels.
    """
    expected, p = level_sums(axis, data.rows, data.weight * rates), data.power
    scale = data.actual.sum() / (expected.sum() + np.cumsum(expected * (times - 1)))

    def rise(by_row: np.ndarray, power: float) -> np.ndarray:
        sums = level_sums(axis, data.rows, by_row * rates**power)
        return scale**power * np.cumsum(sums * boxcox(times, power)) + sums.sum() * boxcox(scale, power)

    costs = np.diff(2 * (rise(data.weight, 2 - p) - rise(data.actual, 1 - p)) / data.count, prepend=0)
    return np.where(times == 1, 0.0, costs)


def _with_table(rating: Rating, table: FactorTable, data: Experience) -> Rating:
    tables = tuple(table if other.factors == table.factors else other for other in rating.tables)
    return balanced(replace(rating, tables=tables), data)


def apply_overrides(
    models: Mapping[str, Rating],
    data: Mapping[str, Experience],
    config: Config,
    live: Tariff | None,
    zones: Zones,
) -> tuple[dict[str, Rating], list[Agreed]]:
    """Apply the overrides in order, rebalancing the base rates and costing each changed level.

    A member that comes to differ from its zone gets a group of its own, in every model.
    """
    ratings, steps, record = dict(models), dict[int, Step](), []
    for name in dict.fromkeys(override.factor for override in config.tariff.overrides):
        tables = {model: rating.main[name] for model, rating in ratings.items()}
        (axis,) = next(iter(tables.values())).axes
        if _base_is_free(axis, config, zones) and (named := _all_named(axis, axis, config, zones))[axis.base]:
            tables = _free_base(tables, named)
            ratings = {model: _with_table(ratings[model], t, data[model]) for model, t in tables.items()}
        axis, found = _steps(tables, config, live, zones)
        ratings, steps = {model: on_axes(r, {name: axis}) for model, r in ratings.items()}, steps | found
    for number, override in enumerate(config.tariff.overrides):
        model, step = override.model, steps[number]
        table = ratings[model].main[override.factor]
        (axis,), before, after = table.axes, table.relativities, step.values
        costs = _costs(data[model], ratings[model].rate(data[model].rows), axis, after / before)
        changed = np.flatnonzero(after != before)
        about = step.rule, override.reason, override.author
        record += [
            Agreed(model, axis.factor, axis.labels[i], *about, *map(float, (before[i], after[i], costs[i])))
            for i in (changed if len(changed) else np.flatnonzero(step.covered)[:1])
        ]
        ratings[model] = _with_table(ratings[model], FactorTable(table.axes, after), data[model])
    return ratings, record
