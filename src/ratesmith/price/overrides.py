"""Agreed changes to extracted relativities. Each applies to the members of a zone, one by one."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby

import numpy as np
import polars as pl
from scipy.special import boxcox

from ratesmith.config.modelling import Override
from ratesmith.config.section import nearest
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.errors import ConfigError
from ratesmith.price.members import by_member, earlier_base, on_axes, read_at, regrouped
from ratesmith.price.rules import Rules, Zones
from ratesmith.price.table import FactorTable, Rating, Tariff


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
            return (
                np.arange(len(members)) if axis is members else parent_positions(members, axis)
            ) == position
    return np.zeros(len(members), bool)


def _holds_base(level: str, members: Levels, axis: Levels) -> bool:
    return bool((parent_positions(members, axis)[_named(level, members, axis)] == axis.base).any())


def _moves_base(axis: Levels) -> str:
    return (
        f"An override would move {axis.labels[axis.base]!r}, the base level of {axis.factor}, which is 1 by "
        f"definition. Set factors.{axis.factor}.base to another level."
    )


def _base_is_free(axis: Levels, rules: Rules, zones: Zones) -> bool:
    """Whether the base is one of very many levels and was not chosen, so that another would serve as well."""
    by_level = axis.factor in zones and isinstance(axis, Categories) and not axis.grouped
    of_price = any(override.is_of_pure_premium for override in rules.on(axis.factor))
    return by_level and rules.factors[axis.factor].base is None and not of_price


def _all_named(axis: Levels, members: Levels, rules: Rules, zones: Zones) -> np.ndarray:
    names = {o.level for o in rules.on(axis.factor) if o.level is not None}
    named = (_named(name, members, axis, zones.get(axis.factor)) for name in names)
    return reduce(np.logical_or, named, np.zeros(len(members), bool))


def check_overrides(
    rules: Rules, levels: Mapping[str, Levels], zones: Zones, models: Collection[str]
) -> None:
    """Refuse an override that cannot take effect on `levels`, or on the `models` that are fitted."""
    faults = [
        f"An override of {o.factor} is for {o.model}, but with no claim counts there is none. Set model: "
        "pure_premium."
        for o in rules.overrides
        if not o.is_of_pure_premium and o.model not in models
    ]
    for name in filter(rules.on, rules.factors):
        axis, ours = levels[name], rules.on(name)
        members = _members(axis)
        for override in ours:
            # Each peril draws its own zones, so their sum has none.
            groupings = () if override in rules.of_the_sum else (axis, zones.get(name))
            if (level := override.level) is not None and not _named(level, members, *groupings).any():
                hint = nearest(level, axis.labels if groupings else members.labels)
                faults.append(
                    f"An override names level {level!r} of {name}, which no training row has. {hint}"
                    + (
                        " Give the live tariff, or the factor's bands, to keep them."
                        if isinstance(axis, Bands)
                        else ""
                    )
                )
        base = axis.labels[axis.base]
        for against in dict.fromkeys(
            o.against for o in ours if o.against and not _holds_base(o.against, members, axis)
        ):
            faults.append(
                f"An override of {name} was agreed against the base level {against!r}, which is now "
                f"{base!r}. Set factors.{name}.base to keep it, or agree the override again."
            )
        in_base = parent_positions(members, axis) == axis.base
        named = _all_named(axis, members, rules, zones)[in_base].all()
        bounded = any(o.level is None and not (o.floor or 0) <= 1 <= (o.cap or 1) for o in ours)
        if bounded or (named and not _base_is_free(axis, rules, zones)):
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


def rule_in_words(override: Override, *, has_live: bool) -> str:
    given = {name: getattr(override, name) for name in ("fix", "floor", "cap", "max_move")}
    rule = ", ".join(f"{name} {value:g}" for name, value in given.items() if value is not None)
    return rule + (
        " (no approved table to move from)" if override.max_move is not None and not has_live else ""
    )


def _approved(override: Override, axis: Levels, live: Tariff | None) -> FactorTable | None:
    """The live table from which an override's `max_move` is measured, if there is one."""
    rating = live.ratings.get(override.model) if live and override.max_move is not None else None
    table = rating.main.get(axis.factor) if rating else None
    return table if table and type(table.axes[0]) is type(axis) else None


def _left_behind(axis: Levels, rules: Rules) -> list[str]:
    """The live tariff's values that the data no longer has. They would jump to `(other)`, past any limit."""
    was, engine = rules.live.levels.get(axis.factor) if rules.live else None, rules.export.of(axis.factor)
    if not isinstance(was, Categories) or rules.factors[axis.factor].order:
        return []
    limited = any(override.max_move is not None for override in rules.on(axis.factor))
    return [
        value for value in was.members if limited and engine.levels.get(value, value) not in engine.absent
    ]


def members_to_override(axis: Levels, rules: Rules) -> Levels:
    """The bands, or each value on its own, with any that `max_move` must hold though the data has lost it."""
    return _members(axis, _left_behind(axis, rules))


def covered_by(override: Override, members: Levels, *groupings: Levels | None) -> np.ndarray:
    """Which of `members` an override is for. A fit to fewer rows may lack the level that it names."""
    level = override.level
    return np.ones(len(members), bool) if level is None else _named(level, members, *groupings)


def _free_base(tables: Mapping[str, FactorTable], named: np.ndarray) -> dict[str, FactorTable]:
    """`tables` against the level that is priced most like their base, of those that are not `named`."""
    (axis,) = next(iter(tables.values())).axes
    distance = np.sum([np.abs(np.log(table.relativities)) for table in tables.values()], axis=0)
    base = int(np.where(named, np.inf, distance)[: axis.missing].argmin())
    return {
        model: FactorTable((axis.with_base(base),), table.relativities / table.relativities[base])
        for model, table in tables.items()
    }


def _steps(tables: Mapping[str, FactorTable], rules: Rules, zones: Zones) -> tuple[Levels, dict[int, Step]]:
    """One factor's levels once overridden, and on them each override's Step, by its place in the config."""
    (axis,) = next(iter(tables.values())).axes
    members, steps = members_to_override(axis, rules), {}
    live = rules.live
    values = {model: read_at(table, members) for model, table in tables.items()}
    in_base, moved = parent_positions(members, axis) == axis.base, [np.ones(len(members))]
    for number, override in enumerate(rules.overrides):
        if override.factor != axis.factor or override.is_of_pure_premium:
            continue
        before = after = values[override.model]
        approved, limit = _approved(override, axis, live), override.max_move
        if live and approved and limit is not None:
            was = read_at(approved, members) / approved.relativities[earlier_base(live, axis)]
            after = np.clip(after, was * (1 - limit), was * (1 + limit))
        after = np.clip(after, override.fix or override.floor or 0, override.fix or override.cap or np.inf)
        covered = covered_by(override, members, axis, zones.get(axis.factor))
        if (covered & (after != before))[in_base].all() or in_base.sum() == 1:
            covered = covered & ~in_base
        values[override.model] = np.where(covered, after, before)
        steps[number] = Step(
            rule_in_words(override, has_live=bool(approved)), covered, values[override.model]
        )
        moved.append(values[override.model] / before)
    if isinstance(axis, Categories) and isinstance(members, Categories):
        untouched = (np.array(moved) == 1).all(axis=0)
        if not untouched[in_base].any():
            raise ConfigError(_moves_base(axis))
        kinds = np.unique([step.values for step in steps.values()], axis=1, return_inverse=True)[1]
        axis = regrouped(axis, members, kinds.ravel(), untouched)
    at = parent_positions(axis, members)
    return axis, {number: Step(s.rule, s.covered[at], s.values[at]) for number, s in steps.items()}


@dataclass(frozen=True, eq=False)
class _LevelSums:
    """The deviance depends on a level's rows only through these, so one pass serves any number of changes."""

    data: Experience
    expected: np.ndarray
    of_weight: np.ndarray
    of_actual: np.ndarray

    @classmethod
    def of(cls, data: Experience, rating: Rating, axis: Levels) -> _LevelSums:
        rates = rating.rate(data.rows, data.located)
        powered, at = rates ** (1 - data.power), data.located(axis)
        parts = data.weight * rates, data.weight * rates * powered, data.actual * powered
        return cls(data, *(np.bincount(at, part, len(axis)) for part in parts))

    def moved(self, times: np.ndarray) -> _LevelSums:
        """With each level multiplied by `times`, and the whole rebalanced."""
        times, p = times * self.data.total / (self.expected @ times), self.data.power
        return _LevelSums(
            self.data,
            self.expected * times,
            self.of_weight * times ** (2 - p),
            self.of_actual * times ** (1 - p),
        )

    def costs(self, times: np.ndarray) -> np.ndarray:
        """The rise in mean deviance as each level in turn is multiplied by `times`, and rebalanced."""
        p, scale = (
            self.data.power,
            self.data.total / (self.expected.sum() + np.cumsum(self.expected * (times - 1))),
        )

        def rise(sums: np.ndarray, power: float) -> np.ndarray:
            return scale**power * np.cumsum(sums * boxcox(times, power)) + sums.sum() * boxcox(scale, power)

        rises = 2 * (rise(self.of_weight, 2 - p) - rise(self.of_actual, 1 - p)) / self.data.count
        return np.where(times == 1, 0.0, np.diff(rises, prepend=0))


def _with_table(rating: Rating, table: FactorTable, data: Experience) -> Rating:
    tables = tuple(table if other.factors == table.factors else other for other in rating.tables)
    changed = replace(rating, tables=tables)
    return changed.scaled(data.actual.sum() / (data.weight @ changed.rate(data.rows, data.located)))


def take_steps(
    rating: Rating, data: Experience, steps: Sequence[tuple[Override, Step]]
) -> tuple[Rating, list[Agreed]]:
    """`rating` after some steps on one table, rebalanced, and a record of each change and its cost."""
    table, record = rating.main[steps[0][0].factor], []
    (axis,), before = table.axes, table.relativities
    sums = _LevelSums.of(data, rating, axis)
    for override, step in steps:
        after, about = step.values, (step.rule, override.reason, override.author)
        costs, changed = sums.costs(after / before), np.flatnonzero(after != before)
        record += [
            Agreed(
                data.model, axis.factor, axis.labels[i], *about, *map(float, (before[i], after[i], costs[i]))
            )
            for i in (changed if len(changed) else np.flatnonzero(step.covered)[:1])
        ]
        sums, before = sums.moved(after / before), after
    return _with_table(rating, FactorTable(table.axes, before), data), record


def apply_overrides(
    models: Mapping[str, Rating],
    data: Mapping[str, Experience],
    rules: Rules,
    zones: Zones,
) -> tuple[dict[str, Rating], list[Agreed]]:
    """Apply the overrides of frequency and severity in order, rebalancing and costing each change.

    A member that comes to differ from its zone gets a group of its own, in every model.
    """
    ratings, steps, record = dict(models), dict[int, Step](), []
    for name in dict.fromkeys(o.factor for o in rules.overrides if not o.is_of_pure_premium):
        tables = {model: rating.main[name] for model, rating in ratings.items()}
        (axis,) = next(iter(tables.values())).axes
        if _base_is_free(axis, rules, zones) and (named := _all_named(axis, axis, rules, zones))[axis.base]:
            tables = _free_base(tables, named)
            ratings = {model: _with_table(ratings[model], t, data[model]) for model, t in tables.items()}
        axis, found = _steps(tables, rules, zones)
        ratings, steps = {model: on_axes(r, {name: axis}) for model, r in ratings.items()}, steps | found
    ordered = [(rules.overrides[number], step) for number, step in sorted(steps.items())]
    for (model, _), run in groupby(ordered, lambda pair: (pair[0].model, pair[0].factor)):
        ratings[model], agreed = take_steps(ratings[model], data[model], list(run))
        record += agreed
    return ratings, record
