"""The tariff as an engine sees it: its names, the levels that only the engine knows, and base levels at 1."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.config.engine import EngineFactor
from ratesmith.config.section import nearest
from ratesmith.data.book.levels import Bands, Categories, Levels
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.price.frame import listed_levels, price_from_frame, tariff_to_frame
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, rebased
from ratesmith.spreadsheet import formulas_in

SEPARATOR = " | "


def factor_name(factors: Sequence[str], config: Config) -> str:
    """The engine's name for the table of one factor, or of two."""
    return " x ".join(config.export.of(factor).name or factor for factor in factors)


def level_names(axis: Levels, config: Config) -> list[str]:
    """The engine's name for each of `listed_levels(axis)`."""
    mapped = config.export.of(axis.factor).levels
    return [mapped.get(row.level, row.level) for row in listed_levels(axis)]


def escape_part(level: str) -> str:
    r"""One half of a compound level. A backslash makes the next character literal.

    A leading sign is escaped too: `-1` is a number to a spreadsheet, but `-1 | A` is a formula.
    """
    return re.sub(r"^[-+]|[\\|]", r"\\\g<0>", level)


def split_compound(level: str) -> list[str]:
    """The two levels that a compound level joins."""
    halves = re.fullmatch(r"((?:\\.|[^\\|])*) \| ((?:\\.|[^\\|])*)", level, re.DOTALL)
    if not halves:
        raise ValueError(f"{level!r} is not a compound level")
    return [re.sub(r"\\(.)", r"\1", half, flags=re.DOTALL) for half in halves.groups()]


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """A file name for each name: inside its folder, and distinct even where case is ignored."""
    stems = {name: re.sub(r"[^\w-]", "_", name.replace(" x ", "_x_"))[:50] for name in names}
    shared = Counter(stem.casefold() for stem in stems.values())
    return {
        name: f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        if shared[stem.casefold()] > 1 or re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", stem)
        else stem
        for name, stem in stems.items()
    }


def examples(names: Sequence[str]) -> str:
    """The first few of many names, for a message."""
    return listed([repr(name) for name in names], 5)


def name_faults(names: Sequence[str], what: str, key: str) -> list[str]:
    """Names that would collide, or run as formulas. `key` is the setting that mends them."""
    faults = []
    if formulas := formulas_in(names):
        faults.append(
            f"{what}: a spreadsheet would run {examples(formulas)} as a formula. "
            f"Map each to another name under {key}."
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        faults.append(f"{what}: {examples(twice)} would be exported twice. Give each its own name in {key}.")
    return faults


def _engine_faults(axis: Levels, names: list[str], engine: EngineFactor) -> list[str]:
    key, known = f"export.factors.{axis.factor}", set(names)
    absent = [level for level in dict.fromkeys([*engine.engine_levels, *engine.absent]) if level not in known]
    if isinstance(axis, Bands):
        labels = examples(axis.labels)
        strays = absent + [label for label in engine.levels if label not in axis.labels]
        remedy = f"Set factors.{axis.factor}.bands to the engine's, and name each under {key}.levels."
        return [f"{axis.factor} has no band {examples(strays)} (it has {labels}). {remedy}"] if strays else []
    faults = name_faults(absent, f"The engine's levels of {axis.factor}", f"{key}.engine_levels")
    if unruled := [level for level in absent if level not in engine.absent]:
        faults.append(
            f"{axis.factor}: the engine lists {examples(unruled)}, which the training data lacks. "
            f"Give each a rule under {key}.absent: nearest, a number, or {{like: LEVEL}}."
        )
    spelled = {name: level for level, name in engine.levels.items()}
    for level in absent:
        rule = engine.absent.get(level)
        if level in engine.levels and level not in spelled:
            faults.append(f"{key} renames {level!r}, and lists it as the engine's too. Use its new name.")
        if rule and rule.like is not None and rule.like not in known:
            faults.append(f"{key}.absent rates {level!r} like {rule.like!r}. {nearest(rule.like, names)}")
        if rule and rule.nearest and known.isdisjoint(engine.engine_levels):
            faults.append(f"{key}.engine_levels has no level of the data's. Map them under {key}.levels.")
    return faults


def check_export_names(levels: Mapping[str, Levels], config: Config) -> None:
    """Refuse, in one error, all that would stop these levels being exported. It needs no model."""
    faults = config.export.faults(config.tariff_factors)
    faults += name_faults(config.export.header, "The export's columns", "export.columns")
    factors = [factor_name([factor], config) for factor in levels]
    faults += name_faults(factors, "The export's factors", "export.factors.<factor>.name")
    for factor, axis in levels.items():
        names = level_names(axis, config)
        faults += name_faults(names, f"The levels of {factor}", f"export.factors.{factor}.levels")
        faults += _engine_faults(axis, names, config.export.of(factor))
    if faults:
        raise ConfigError("\n".join(faults))


@dataclass(frozen=True)
class AddedLevel:
    """A level that only the engine knows: rated `like` one of the data's, or else at `relativities`."""

    factor: str
    level: str
    like: str | None
    relativities: dict[str, float]


def added_levels(tariff: Price, config: Config) -> list[AddedLevel]:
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


def _with_levels(table: FactorTable, measure: Measure, added: list[AddedLevel]) -> FactorTable:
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
                stated = level.relativities[measure] * relativities[axis.base] if len(axes) == 1 else 1.0
                cells = np.full_like(cells, stated)
            slices.append(cells)
        ordinary, special = np.split(relativities, [axis.missing], side)
        relativities = np.concatenate([ordinary, *slices, special], side)
        base = axis.base + len(slices) * (axis.base >= axis.missing)
        axes[side] = replace(axis, groups=tuple(groups), members=members, base=base)
    return FactorTable(tuple(axes), relativities)


def with_engine_levels(price: Price, config: Config) -> Price:
    """`price` with any level under `absent` that it lacks. No other level's price changes."""
    added = added_levels(price, config)

    def extended(rating: Rating, measure: Measure) -> Rating:
        return replace(rating, tables=tuple(_with_levels(table, measure, added) for table in rating.tables))

    return price.with_each(extended)


def added_table(tariff: Price, config: Config) -> pl.DataFrame:
    """The table `added_levels`: what `with_engine_levels` adds to `tariff`."""
    rows = [(level.factor, level.level, level.like) for level in added_levels(tariff, config)]
    return pl.DataFrame(rows, dict.fromkeys(("factor", "level", "rated_like"), pl.String), orient="row")


def without_levels(price: Price, added: pl.DataFrame) -> Price:
    """`price` as it was fitted, before the levels in the table `added` were put in."""
    if added.is_empty():
        return price
    cells = tariff_to_frame(price)
    for side in (["factor", "level"], ["factor_2", "level_2"]):
        cells = cells.join(added, left_on=side, right_on=["factor", "level"], how="anti")
    return price_from_frame(cells, [cover.factors[0] for cover in price.covers.values()])


def as_exported(price: Price, config: Config) -> Price:
    """The same prices in the form that an engine expects, or a ConfigError if its names do not fit."""
    check_export_names(price.levels, config)
    return with_engine_levels(price.with_each(lambda rating, _: rebased(rating)), config)
