"""Find the levels that overrides name, refuse any that do not fit, and have the rest met.

An override applies to the members of a zone one by one. A member that comes to differ from its zone gets a
group of its own, in every model of its peril.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config.modelling import Override
from ratesmith.config.section import nearest
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import OTHER, Bands, Categories, Levels, parent_positions
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED, with_peril
from ratesmith.price.least_change import Problem, least_change
from ratesmith.price.limits import Limits
from ratesmith.price.members import by_member, earlier_base, paid_at_each, read_at, regrouped
from ratesmith.price.override_effects import Agreed, changes, passed
from ratesmith.price.phasing import moved_rows
from ratesmith.price.price import Price
from ratesmith.price.rules import PRICE, PriceRules, Rules, Zones
from ratesmith.price.table import FactorTable, Rating, Tariff, shared_levels, unreadable


def _covered(names: Iterable[str | None], members: Levels, *groupings: Levels | None) -> list[np.ndarray]:
    """For each name, its positions in `members`: the one that bears it, or those in a group that does."""
    holders = [(axis, parent_positions(members, axis)) for axis in groupings if axis]

    def positions(name: str | None) -> np.ndarray:
        if name is None:
            return np.arange(len(members))
        # A peril's `(other)` also holds the values that only other perils list.
        if not (holders and name == OTHER) and (at := members.find(name)) is not None:
            return np.array([at])
        found = (np.flatnonzero(held == at) for axis, held in holders if (at := axis.find(name)) is not None)
        return next(found, np.arange(0))

    return [positions(name) for name in names]


def _is_named(members: Levels, axis: Levels, rules: Rules, zones: Zones) -> np.ndarray:
    names = {override.level for override in rules.on(axis.factor)} - {None}
    covered = _covered(names, members, axis, zones.get(axis.factor))
    return np.isin(np.arange(len(members)), np.concatenate([[], *covered]))


def _faults(axis: Levels, rules: Rules, zones: Zones) -> Iterator[str]:
    """A sentence for each way in which the overrides of one factor do not fit its levels."""
    name, base = axis.factor, axis.labels[axis.base]
    members = axis if isinstance(axis, Bands) else by_member(axis)
    in_base = parent_positions(members, axis) == axis.base
    # Each peril draws its own zones, so their sum has none.
    for overrides, groupings in ((rules.overrides, (axis, zones.get(name))), (rules.of_the_sum, ())):
        levels = list(dict.fromkeys(o.level for o in overrides if o.factor == name and o.level is not None))
        for level, at in zip(levels, _covered(levels, members, *groupings), strict=True):
            if not len(at):
                hint = nearest(level, axis.labels if groupings else members.labels)
                if isinstance(axis, Bands):
                    hint += " Give the live tariff, or the factor's bands, to keep them."
                elif name in zones and zones[name].find(level) is not None:
                    hint = "Each peril draws its own zones, so set `model` to one peril's."
                yield f"An override names level {level!r} of {name}, which no training row has. {hint}"
    for against in dict.fromkeys(override.against for override in rules.on(name) if override.against):
        if not in_base[_covered([against], members, axis)[0]].any():
            yield (
                f"An override of {name} was agreed against the base level {against!r}, which is now "
                f"{base!r}. Set factors.{name}.base to keep it, or agree the override again."
            )
    # If the base is one of very many levels, and nobody chose it, another will serve as well.
    is_free = (
        name in zones and isinstance(axis, Categories) and not (axis.grouped or rules.factors[name].base)
    )
    excludes_one = any(o.level is None and not (o.floor or 0) <= 1 <= (o.cap or 1) for o in rules.on(name))
    if excludes_one or (not is_free and _is_named(members, axis, rules, zones)[in_base].all()):
        yield (
            f"An override would move {base!r}, the base level of {name}, which is 1 by definition. "
            f"Set factors.{name}.base to another level."
        )


def check_overrides(
    rules: Rules, levels: Mapping[str, Levels], zones: Zones, models: Collection[str]
) -> None:
    """Refuse an override that cannot take effect on `levels`, or on the `models` that are fitted."""
    faults = [
        f"An override of {o.factor} is for {o.model}, but with no claim counts there is none. Remove `model`."
        for o in rules.overrides
        if not o.is_of_pure_premium and o.model not in models
    ]
    faults += [
        fault for name in filter(rules.on, rules.factors) for fault in _faults(levels[name], rules, zones)
    ]
    if faults:
        raise ConfigError("\n".join(faults))


class Overriding:
    """Applies overrides to ratings that are on `members`, and keeps account of what they do to each peril."""

    def __init__(
        self,
        fitted: Mapping[str, Tariff],
        zones: Mapping[str, Zones],
        rules: PriceRules,
        weights: Mapping[str, float],
    ) -> None:
        self._fitted, self._zones, self._rules, self._weights = fitted, zones, rules, weights
        named = dict.fromkeys(
            o.factor for own in rules.perils.values() for o in (*own.overrides, *own.of_the_sum)
        )
        self.members = {factor: self._members_of(factor) for factor in named}
        self.axes: dict[str, dict[str, Levels]] = {peril: {} for peril in fitted}  # on which each is exported
        for factor, members in self.members.items():
            for peril, axis in self._users(factor).items():
                self.axes[peril][factor] = axis.with_base(parent_positions(members, axis)[members.base])
        self.agreed = {peril: list[Agreed]() for peril in fitted}
        self.contradictions: dict[str, Sequence[str]] = {}
        self.of_the_sum: dict[str, FactorTable] = {}  # for each factor on which the sum is overridden
        self.passed = {peril: list[str]() for peril in fitted}
        self._phased: list[Callable[[Price], Iterator[dict[str, Any]]]] = []

    def _users(self, factor: str) -> dict[str, Levels]:
        """The fitted levels of each peril that rates on `factor`."""
        return {peril: own.levels[factor] for peril, own in self._fitted.items() if factor in own.levels}

    def _members_of(self, factor: str) -> Levels:
        """The factor's bands, or each of its values on its own, with a base that no override names."""
        users = self._users(factor)
        tables = [r.main[factor] for peril in users for r in self._fitted[peril].ratings.values()]
        shared = shared_levels(Rating(1.0, (table,)) for table in tables)[factor]
        if isinstance(shared, Bands):
            return shared
        rules = {peril: self._rules.perils[peril] for peril in users}
        members = by_member(shared, (value for own in rules.values() for value in own.left_behind(factor)))
        named, outside, was_outside = np.zeros((3, len(members)))
        for peril, axis in users.items():
            named += _is_named(members, axis, rules[peril], self._zones[peril])
            outside += parent_positions(members, axis) != axis.base
            if (live := rules[peril].live) and isinstance(was := live.levels.get(factor), Categories):
                was_outside += parent_positions(members, was) != earlier_base(live, axis)
        distance = np.abs(np.log([read_at(table, members) for table in tables])).sum(axis=0)
        distance[len(shared.members) :] = np.inf
        return members.with_base(np.lexsort((was_outside, distance, outside, named > 0))[0])

    def _rates(
        self, price: Price | None, model: str, peril: str, members: Levels, data: Mapping[str, Experience]
    ) -> np.ndarray | None:
        """Each level's rate, of one peril or of all if it is UNNAMED, as `max_move` measures it.

        That is over the book's average for a pure premium, and otherwise over the base level's.
        """
        largest, parts = max(data, key=lambda each: data[each].weight.sum()), []
        for name, tariff in price.tariffs.items() if price else ():
            rating = tariff.price if model == PRICE else tariff.ratings.get(model)
            if rating and peril in (UNNAMED, name):
                on = name if name in data else largest
                usable = rating.without(unreadable(tariff.levels, data[on].rows))
                parts.append((usable.scaled(self._weights[on]), data[on]))
        if not any(members.factor in rating.main for rating, _ in parts):
            return None
        rates = paid_at_each(parts, members)
        return rates if model == PRICE else rates / rates[members.base]

    def limited_moves(self, price: Price) -> pl.DataFrame:
        """The table `limited_moves`, for the finished `price`."""
        return pl.DataFrame(
            [row for rows_under in self._phased for row in rows_under(price)], infer_schema_length=None
        )

    def _limits(
        self,
        model: str,
        peril: str,
        members: Levels,
        data: Mapping[str, Experience],
        overrides: Sequence[Override],
        *groupings: Levels | None,
    ) -> Limits:
        """What `overrides` ask of one table. A `max_move` is measured from the start of each level's year."""
        ours = [o for o in overrides if (o.model, o.factor) == (model, members.factor)]
        covered, phasing = _covered((o.level for o in ours), members, *groupings), self._rules.phasing
        rates = partial(self._rates, model=model, peril=peril, members=members, data=data)
        if (live := rates(phasing.live) if any(o.max_move is not None for o in ours) else None) is None:
            return Limits.of(ours, covered, members, None)
        name = with_peril(peril, model)
        times, since = phasing.so_far(name, members)
        limits = Limits.of(ours, covered, members, start := live / times)
        self._phased.append(
            lambda price: moved_rows(name, members, rates(price) / start, since, limits.is_phased)
        )
        return limits

    def _problem(
        self, model: str, members: Levels, data: Mapping[str, Experience], is_price: bool
    ) -> Problem | None:
        factor = members.factor
        own = {
            peril: self._limits(
                model,
                peril,
                members,
                data,
                self._rules.perils[peril].overrides,
                axis,
                self._zones[peril].get(factor),
            )
            for peril, axis in self._users(factor).items()
            if peril in data
        }
        if not own:
            return None
        rules = self._rules.perils[next(iter(own))]
        whole = self._limits(model, UNNAMED, members, data, rules.of_the_sum)
        direction = rules.directions.get(factor) if is_price else None
        order = np.arange(members.missing)[::direction] if direction else np.arange(0)
        problem = Problem(members, own, whole if whole.overrides else None, order)
        return problem if problem.rules else None

    def apply(
        self,
        model: str,
        starts: Mapping[str, Rating],
        data: Mapping[str, Experience],
        premiums: Mapping[str, float],
        *,
        is_price: bool,
    ) -> dict[str, Rating]:
        """Each peril's rating of `model`, once it meets every override of that model. It is not balanced."""
        problems = [
            p for members in self.members.values() if (p := self._problem(model, members, data, is_price))
        ]
        if not problems:
            return dict(starts)
        ratings, solutions = least_change(starts, data, premiums, problems)
        for problem, found in zip(problems, solutions, strict=True):
            factor = problem.members.factor
            if found.whole:
                self.of_the_sum[factor] = FactorTable((problem.members,), found.whole.relativities)
            if found.contradiction:
                self.contradictions[factor] = found.contradiction
            for peril, table in zip(problem.own, found.tables, strict=True):
                times = table / starts[peril].main[factor].relativities
                self.axes[peril][factor] = regrouped(self.axes[peril][factor], problem.members, times)
                self.passed[peril] += passed(problem, found, ratings, peril)
        for peril, start in starts.items():
            self.agreed[peril] += changes(peril, start, data[peril], self.axes[peril], problems, solutions)
        return ratings
