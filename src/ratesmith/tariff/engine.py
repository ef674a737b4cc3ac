"""Add the levels that only the engine knows to a tariff, and put its base levels at 1 for export."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.levels import Categories, Levels
from ratesmith.config import Config
from ratesmith.experience.measures import Measure
from ratesmith.tariff.frame import listed_levels, tariff_from_frame, tariff_to_frame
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
    """Settle each rule under `absent`. A level that the data now has needs its rule no more.

    A rule that these levels cannot settle is passed over, as a fit to fewer rows may lack the level that it
    names. `check_export_names` refuses it in a final tariff.
    """
    added = []
    for factor, axis in tariff.levels.items():
        engine = config.export.of(factor)
        if not engine.absent or not isinstance(axis, Categories):
            continue
        known = dict(zip(level_names(axis, config), (row.level for row in listed_levels(axis)), strict=True))
        spelled = {name: level for level, name in engine.levels.items()}
        place = {name: index for index, name in enumerate(engine.engine_levels)}
        for name, rule in engine.absent.items():
            if name in known:
                continue
            like = rule.like
            if rule.nearest:
                others = (other for other in place if other in known)
                like = min(others, key=lambda other: abs(place[other] - place[name]), default=None)
            if rule.frequency is None and like not in known:
                continue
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
                stated = (
                    level.relativities[Measure.of(model)] * relativities[axis.base] if len(axes) == 1 else 1.0
                )
                cells = np.full_like(cells, stated)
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


def with_engine_levels(tariff: Tariff, config: Config) -> Tariff:
    """`tariff` with any level under `absent` that it lacks. No other level's price changes."""
    added = added_levels(tariff, config)
    return Tariff(
        {
            model: replace(rating, tables=tuple(_with_levels(t, model, added) for t in rating.tables))
            for model, rating in tariff.ratings.items()
        }
    )


def added_table(tariff: Tariff, config: Config) -> pl.DataFrame:
    """The table `added_levels`: what `with_engine_levels` adds to `tariff`."""
    rows = [(level.factor, level.level, level.like) for level in added_levels(tariff, config)]
    return pl.DataFrame(rows, dict.fromkeys(("factor", "level", "rated_like"), pl.String), orient="row")


def without_levels(tariff: Tariff, added: pl.DataFrame) -> Tariff:
    """`tariff` as it was fitted, before the levels in the table `added` were put in."""
    if added.is_empty():
        return tariff
    cells = tariff_to_frame(tariff)
    for side in (["factor", "level"], ["factor_2", "level_2"]):
        cells = cells.join(added, left_on=side, right_on=["factor", "level"], how="anti")
    return tariff_from_frame(cells)


def as_exported(tariff: Tariff, config: Config) -> Tariff:
    """The same prices in the form that an engine expects, or a ConfigError if its names do not fit."""
    check_export_names(tariff.levels, config)
    return with_engine_levels(Tariff({model: rebased(r) for model, r in tariff.ratings.items()}), config)
