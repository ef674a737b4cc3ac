"""Overrides of a pure premium: one peril's, or the sum of several.

A sum has no one table. Its relativity at a level is what the book would pay if every policy were at that
level, so each peril counts for its share of the premium. An override multiplies every peril's table alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Stage
from ratesmith.config.modelling import Override
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED, ModelId, price_among
from ratesmith.price.members import by_member, earlier_base, on_axes, read_at, regrouped
from ratesmith.price.overrides import (
    Agreed,
    Step,
    covered_by,
    members_to_override,
    rule_in_words,
    take_steps,
)
from ratesmith.price.price import Price
from ratesmith.price.rules import PriceRules, Rules, Zones
from ratesmith.price.table import Rating, Tariff, shared_levels

MOST_ROUNDS, SETTLED = 500, 1e-13  # of moving the levels and rebalancing, until neither disturbs the other
SLACK = 0.005  # a price that is past a limit by less than this share is not flagged

PRICE_PAST_OVERRIDE = Check(
    "price_past_override",
    "Is the price past a cap, floor or move that was set on one of its tables?",
    stage=Stage.PRICE,
)


@dataclass(frozen=True, eq=False)
class _Part:
    """One peril's price, by level of one factor."""

    premium: float
    weights: np.ndarray  # each level's premium, if its relativity were 1
    table: np.ndarray | None  # None if the peril does not rate on the factor

    @classmethod
    def of(cls, rating: Rating, data: Experience, members: Levels) -> _Part:
        premiums = data.weight * rating.rate(data.rows, data.located)
        if members.factor not in rating.main:
            return cls(premiums.sum(), np.ones(len(members)), None)
        table = read_at(rating.main[members.factor], members)
        return cls(premiums.sum(), np.bincount(data.located(members), premiums, len(members)) / table, table)

    def at_each_level(self, times: np.ndarray | float = 1.0) -> np.ndarray:
        """Its premium if every policy were at each level, once balanced with the levels moved by `times`."""
        if self.table is None:
            return self.premium * self.weights
        return self.premium * self.table / np.average(self.table * times, weights=self.weights)

    def moved(self, times: np.ndarray) -> _Part:
        return self if self.table is None else replace(self, table=self.table * times)


def relativities_of_sum(prices: Sequence[Rating], data: Sequence[Experience], members: Levels) -> np.ndarray:
    """What the book would pay if every policy were at each level, over what it would at the base."""
    paid = np.sum(
        [_Part.of(*pair, members).at_each_level() for pair in zip(prices, data, strict=True)], axis=0
    )
    return np.asarray(paid / paid[members.base])


def _usable(rating: Rating, rows: pl.DataFrame) -> Rating:
    """A live rating, less its tables of any factor that `rows` lack, or have as another type."""

    def fits(axis: Levels) -> bool:
        return axis.factor in rows.columns and rows[axis.factor].dtype.is_numeric() == isinstance(axis, Bands)

    return replace(rating, tables=tuple(table for table in rating.tables if all(map(fits, table.axes))))


def _as_approved(
    live: Price | None, peril: str, data: Mapping[str, Experience], members: Levels
) -> np.ndarray | None:
    """Each level's live price over the book's average, if the live tariff has a table to move from."""
    parts, largest = [], max(data.values(), key=lambda each: each.weight.sum())
    for name, tariff in live.tariffs.items() if live else ():
        if peril in (UNNAMED, name):
            rows = data.get(name, largest)
            parts.append(_Part.of(_usable(tariff.price, rows.rows), rows, members))
    if all(part.table is None for part in parts):
        return None
    return sum(part.at_each_level() for part in parts) / np.sum([part.premium for part in parts])


def _multipliers(
    override: Override, parts: Sequence[_Part], covered: np.ndarray, base: int, approved: np.ndarray | None
) -> np.ndarray:
    """What each level's relativities must be multiplied by for the rebalanced price to meet `override`."""
    average, times = sum(part.premium for part in parts), np.ones(len(covered))
    unmoved = sum(part.premium for part in parts if part.table is None)
    for _ in range(MOST_ROUNDS):
        wanted = now = np.sum([part.at_each_level(times) for part in parts], axis=0)
        if approved is not None and (move := override.max_move) is not None:
            wanted = np.where(covered, now.clip(*np.outer([1 - move, 1 + move], average * approved)), now)
        low, high = override.fix or override.floor or 0, override.fix or override.cap or np.inf
        wanted = np.where(covered, wanted.clip(low * wanted[base], high * wanted[base]), now)
        if (wanted <= unmoved).any():
            raise ConfigError(
                f"The override of {override.factor} asks for less than the perils that do not use that "
                "factor cost alone. Ease it, or add the factor to those perils."
            )
        times, before = (wanted - unmoved) / (now - unmoved), times
        if np.abs(times / before - 1).max() < SETTLED:
            break
    return times


def _regrouped(axis: Levels, members: Levels, times: np.ndarray) -> Levels:
    """`axis`, with a group of its own for each member that any row of `times` parts from its zone."""
    if not (isinstance(axis, Categories) and isinstance(members, Categories)):
        return axis
    own = by_member(axis, members.groups)
    moved = times[:, parent_positions(own, members)].round(12)
    return regrouped(
        axis, own, np.unique(moved, axis=1, return_inverse=True)[1].ravel(), (moved == 1).all(axis=0)
    )


def apply_price_overrides(
    prices: Mapping[str, Rating],
    data: Mapping[str, Experience],
    rules: PriceRules,
    zones: Mapping[str, Zones],
) -> tuple[dict[str, Rating], dict[str, list[Agreed]]]:
    """By peril: its pure premium once each override has applied in turn, and the record of what changed."""
    prices, record = dict(prices), {peril: list[Agreed]() for peril in prices}
    for (model, factor), run in groupby(rules.overrides, lambda override: (override.model, override.factor)):
        overrides, named = list(run), ModelId.read(model).peril
        scope = [named] if named else list(prices)
        users = [peril for peril in scope if factor in prices[peril].main]
        axis = shared_levels(prices[peril] for peril in users)[factor]
        members = members_to_override(axis, rules.perils[users[0]])
        is_limited = any(override.max_move is not None for override in overrides)
        approved = _as_approved(rules.live, named, data, members) if is_limited else None
        parts, moves, covers = [_Part.of(prices[peril], data[peril], members) for peril in scope], [], []
        for override in overrides:
            covers.append(covered_by(override, members, axis, zones[users[0]].get(factor)))
            moves.append(_multipliers(override, parts, covers[-1], members.base, approved))
            parts = [part.moved(moves[-1]) for part in parts]
        so_far, whose = np.cumprod(moves, axis=0), ", of the whole price" if len(scope) > 1 else ""
        for peril in users:
            own = _regrouped(prices[peril].main[factor].axes[0], members, so_far)
            price, at = on_axes(prices[peril], {factor: own}), parent_positions(own, members)
            values = price.main[factor].relativities * so_far[:, at] / so_far[:, at[[own.base]]]
            steps = [
                (
                    override,
                    Step(rule_in_words(override, has_live=approved is not None) + whose, covered[at], after),
                )
                for override, covered, after in zip(overrides, covers, values, strict=True)
            ]
            prices[peril], agreed = take_steps(price, data[peril], steps)
            record[peril] += agreed
    return prices, record


def _reach(price: Rating, members: Levels) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that any policy pays at each level, over what it would at the base level."""
    low = high = read_at(price.main[members.factor], members)
    for table in (table for table in price.two_way if members.factor in table.factors):
        side = table.factors.index(members.factor)
        cells = np.moveaxis(table.relativities, side, 0)[parent_positions(members, table.axes[side])]
        cells = cells / cells[members.base]
        low, high = low * cells.min(axis=1), high * cells.max(axis=1)
    return low, high


def _passed(override: Override, tariff: Tariff, rules: Rules, zones: Zones) -> Iterator[str]:
    """A phrase for each level at which the price is past the override's cap, floor or move."""
    table, live = tariff.price.main[override.factor], rules.live
    (axis,) = table.axes
    members = members_to_override(axis, rules)
    low, high = _reach(tariff.price, members)
    limits = {"cap": (high, high / (override.cap or np.inf)), "floor": (low, (override.floor or 0) / low)}
    was = live.price.main.get(axis.factor) if live and not override.is_of_pure_premium else None
    if live and was and type(was.axes[0]) is type(axis) and (move := override.max_move) is not None:
        now = read_at(table, members)
        moved = now / read_at(was, members) * was.relativities[earlier_base(live, axis)]
        limits["max_move"] = now, np.maximum(moved / (1 + move), (1 - move) / moved)
    covered = covered_by(override, members, axis, zones.get(axis.factor))
    for name, (values, excess) in limits.items():
        for at in np.flatnonzero(covered & (excess > 1 + SLACK)):
            limit = f"{name} {getattr(override, name):g}"
            yield f"{axis.factor}={members.labels[at]} ({values[at]:.2f}, past {limit})"


def limits_check(tariff: Tariff, rules: Rules, zones: Zones) -> CheckResult:
    """A flag for a price that is past a limit which was set on only one of its tables."""
    found = [phrase for override in rules.overrides for phrase in _passed(override, tariff, rules, zones)]
    advice = (
        "the override binds one table, and others carry the price past it. Set `model: pure_premium` to "
        "limit the price, which a two-way table may still vary."
    )
    clear = "The price is past no override's cap, floor or move."
    return PRICE_PAST_OVERRIDE.none_of(price_among(tariff.ratings), list(dict.fromkeys(found)), clear, advice)
