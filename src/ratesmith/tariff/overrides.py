"""Agreed changes to extracted relativities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands, Levels, parent_positions
from ratesmith.config.method import Override
from ratesmith.config.section import nearest
from ratesmith.errors import ConfigError
from ratesmith.experience.outcomes import Experience
from ratesmith.tariff.assemble import balanced
from ratesmith.tariff.table import FactorTable, Rating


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


def check_overrides(overrides: Sequence[Override], levels: Mapping[str, Levels]) -> None:
    """Refuse an override that cannot take effect on `levels`, which need not hold every factor yet."""
    faults = []
    for override in (override for override in overrides if override.factor in levels):
        axis, level, name = levels[override.factor], override.level, override.factor
        position = axis.base if level is None else axis.find(level)
        if position is None:
            hint = nearest(str(level), axis.labels)
            faults.append(f"An override names level {level!r} of {name}, which no training row has. {hint}")
        elif position == axis.base and (level or not (override.floor or 0) <= 1 <= (override.cap or 1)):
            faults.append(
                f"An override would move {axis.labels[axis.base]!r}, the base level of {name}, which is 1 by "
                f"definition. Set factors.{name}.base to another level."
            )
    if faults:
        raise ConfigError("\n".join(faults))


def _positions(override: Override, levels: Levels) -> list[int]:
    """The levels that an override covers: never the base, and none if a fit to fewer rows lacks its level."""
    named = range(len(levels)) if override.level is None else [levels.find(override.level)]
    return [position for position in named if position is not None and position != levels.base]


def on_levels(table: FactorTable, levels: Levels, *, rebased: bool = True) -> np.ndarray:
    """A one-way table read at each of `levels`, against their base. A zone takes its members' mean."""
    (axis,), logs = table.axes, np.log(table.relativities)
    values = logs[parent_positions(levels, axis)]
    if not isinstance(levels, Bands) and levels.grouped:
        zone = np.array(list(levels.members.values()))
        values[: levels.missing] = np.bincount(
            zone, logs[axis.locate(pl.Series(list(levels.members)))]
        ) / np.bincount(zone)
    return np.exp(values - rebased * values[levels.base])


def _rule(override: Override, live: FactorTable | None) -> str:
    given = {name: getattr(override, name) for name in ("fix", "floor", "cap", "max_move")}
    rule = ", ".join(f"{name} {value:g}" for name, value in given.items() if value is not None)
    return rule + (" (no approved table to move from)" if override.max_move is not None and not live else "")


def _agreed_values(override: Override, table: FactorTable, live: FactorTable | None) -> np.ndarray:
    values = table.relativities
    if override.max_move is not None and live:
        approved = on_levels(live, table.axes[0])
        values = np.clip(values, approved * (1 - override.max_move), approved * (1 + override.max_move))
    return np.clip(values, override.fix or override.floor or 0, override.fix or override.cap or np.inf)


def apply_overrides(
    rating: Rating, overrides: Sequence[Override], data: Experience, live: Rating | None
) -> tuple[Rating, list[Agreed]]:
    """Apply this model's overrides in order, rebalancing the base rate and costing each changed level."""
    record = []
    for override in (override for override in overrides if override.model == data.model):
        table = rating.main[override.factor]
        (levels,), approved = table.axes, live.main.get(override.factor) if live else None
        if approved and type(approved.axes[0]) is not type(levels):
            approved = None
        values, positions = _agreed_values(override, table, approved), _positions(override, levels)
        changed = [position for position in positions if values[position] != table.relativities[position]]
        rates, at = rating.rate(data.rows), levels.locate(data.rows[override.factor])
        for position in changed or positions[:1]:
            before, after = float(table.relativities[position]), float(values[position])
            moved = data.balanced(rates * np.where(at == position, after / before, 1))
            cost, rates = data.deviance(moved) - data.deviance(rates), moved
            named = override.factor, levels.labels[position], _rule(override, approved)
            record.append(Agreed(data.model, *named, override.reason, override.author, before, after, cost))
        agreed = FactorTable(
            table.axes, np.where(np.isin(np.arange(len(levels)), changed), values, table.relativities)
        )
        rating = balanced(
            replace(rating, tables=tuple(agreed if t is table else t for t in rating.tables)), data
        )
    return rating, record
