"""The names that an engine sees: mapped, checked, joined into compounds and made into file names."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ratesmith.book.levels import Bands, Levels
from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.config.engine import EngineFactor
from ratesmith.config.section import nearest
from ratesmith.errors import ConfigError
from ratesmith.tariff.frame import listed_levels

SEPARATOR = " | "

_FORMULA_START = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_SIGNED_NUMBER = re.compile(r"[-+]((\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?[+%]?)?")


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text on opening a CSV file.

    >>> [is_formula(level) for level in ("=1+1", "-A1", "-1", "-1.5", "70+", "<22", "-5+")]
    [True, True, False, False, False, False, False]
    """
    return bool(_FORMULA_START.match(text)) and not _SIGNED_NUMBER.fullmatch(text)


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
    if formulas := [name for name in names if is_formula(name)]:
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
