"""The tariff as every exported file states it: base levels at 1, and the engine's own levels added."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ratesmith.book.levels import Categories, Levels
from ratesmith.config import Config
from ratesmith.experience.measures import Measure
from ratesmith.tariff.frame import listed_levels
from ratesmith.tariff.names import check_export_names, level_names
from ratesmith.tariff.table import FactorTable, Rating, Tariff


@dataclass(frozen=True)
class AddedLevel:
    """A level that only the engine knows: rated `like` one of the data's, or else at `relativities`."""

    factor: str
    level: str
    like: str | None
    relativities: dict[str, float]


def added_levels(tariff: Tariff, config: Config) -> list[AddedLevel]:
    """Settle each rule under `absent`. A level that the data now has needs its rule no more."""
    check_export_names(tariff.levels, config)
    added = []
    for factor, axis in tariff.levels.items():
        engine = config.export.of(factor)
        if not engine.absent:
            continue
        known = dict(zip(level_names(axis, config), (row.level for row in listed_levels(axis)), strict=True))
        spelled = {name: level for level, name in engine.levels.items()}
        place = {name: index for index, name in enumerate(engine.engine_levels)}
        for name, rule in engine.absent.items():
            if name in known:
                continue
            like = rule.like
            if rule.nearest:
                like = min(
                    (other for other in place if other in known), key=lambda o: abs(place[o] - place[name])
                )
            frequency, severity = rule.frequency or 1.0, rule.severity or 1.0
            stated = dict(zip(map(str, Measure), (frequency, severity, frequency * severity), strict=True))
            like, stated = (None, stated) if like is None else (known[like], {})
            added.append(AddedLevel(factor, spelled.get(name, name), like, stated))
    return added


def _with_levels(table: FactorTable, model: str, added: list[AddedLevel]) -> FactorTable:
    axes: list[Levels] = list(table.axes)
    relativities = table.relativities
    for side, axis in enumerate(table.axes):
        new = [level for level in added if level.factor == axis.factor]
        if not new or not isinstance(axis, Categories):
            continue
        groups, members, slices = list(axis.groups), dict(axis.members), []
        for level in new:
            source = None if level.like is None else axis.find(level.like)
            if axis.grouped and source is not None and source < axis.missing:
                members[level.level] = source
                continue
            members[level.level] = len(groups)
            groups.append(level.level if level.level not in groups else f"{level.level} (added)")
            cells = relativities.take([axis.other if source is None else source], side)
            if level.like is None:
                # A stated value is the level's whole effect, so its two-way cells add nothing.
                cells = np.full_like(cells, level.relativities[model] if len(axes) == 1 else 1.0)
            slices.append(cells)
        ordinary, special = np.split(relativities, [axis.missing], side)
        relativities = np.concatenate([ordinary, *slices, special], side)
        base = axis.base + len(slices) * (axis.base >= axis.missing)
        axes[side] = replace(axis, groups=tuple(groups), members=members, base=base)
    return FactorTable(tuple(axes), relativities)


def rebased(rating: Rating) -> Rating:
    at_base = [t.relativities[t.axes[0].base] if len(t.axes) == 1 else 1.0 for t in rating.tables]
    tables = (
        replace(t, relativities=t.relativities / by) for t, by in zip(rating.tables, at_base, strict=True)
    )
    return Rating(float(rating.base_rate * np.prod(at_base)), tuple(tables))


def as_exported(tariff: Tariff, config: Config) -> Tariff:
    """The same prices for every level of the data's, in the form that an engine expects."""
    added = added_levels(tariff, config)
    ratings = {model: rebased(rating) for model, rating in tariff.ratings.items()}
    return Tariff(
        {
            model: replace(rating, tables=tuple(_with_levels(t, model, added) for t in rating.tables))
            for model, rating in ratings.items()
        }
    )
