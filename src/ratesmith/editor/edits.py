"""Edits as values: what each does to a config, and the journal that keeps those that are not yet saved."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ratesmith.config import Config, load_config
from ratesmith.config.modelling import Override
from ratesmith.errors import DataError
from ratesmith.publish.writing import replacing

JOURNAL_FORMAT = 1
RENEWAL_KEYS = ("cap", "collar", "ceiling")
_NOT_YET_GIVEN = "(not yet given)"

Identity = tuple[str, str, str | None, str]
"""An override's model, factor and level, and which limits it sets. A later one replaces its like."""


def identity(override: Override) -> Identity:
    limits = (name for name in ("fix", "floor", "cap", "max_move") if getattr(override, name) is not None)
    return override.model, override.factor, override.level, " ".join(limits)


@dataclass(frozen=True)
class Edit:
    """One step that can be undone. It takes overrides away and adds others, or changes the premium."""

    title: str
    removes: Sequence[Identity] = ()
    adds: Sequence[Mapping[str, Any]] = ()  # overrides, but for their reason and author
    premium: Mapping[str, Any] = field(default_factory=dict)  # settings, with those of `renewal` among them
    reason: str = ""
    author: str = ""

    @property
    def overrides(self) -> list[Override]:
        signed = {"reason": self.reason or _NOT_YET_GIVEN, "author": self.author or _NOT_YET_GIVEN}
        return [Override.model_validate({**each, **signed}) for each in self.adds]


def premium_with(settings: Mapping[str, Any] | None, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The premium's settings, as a config writes them, after some changes."""
    changed = dict(settings or {}) | {key: value for key, value in changes.items() if key not in RENEWAL_KEYS}
    limits = (changed.get("renewal") or {}) | {key: changes[key] for key in RENEWAL_KEYS if key in changes}
    return changed | {"renewal": limits if any(value is not None for value in limits.values()) else None}


def edited(config: Config, edits: Iterable[Edit]) -> Config:
    """`config` after each of `edits`. It keeps the very overrides that survive them."""
    overrides, premium = list(config.tariff.overrides), config.premium
    for edit in edits:
        added = edit.overrides
        gone = {*map(tuple, edit.removes), *map(identity, added)}
        overrides = [override for override in overrides if identity(override) not in gone] + added
        if edit.premium:
            settings = premium_with(premium.model_dump(mode="json") if premium else None, edit.premium)
            premium = load_config(
                config.model_dump(mode="json", by_alias=True) | {"premium": settings}
            ).premium
    tariff = config.tariff.changed(overrides=tuple(overrides))
    return config.changed(tariff=tariff, premium=premium)


@dataclass(frozen=True)
class History:
    """The edits that stand, and after them any that have been undone."""

    edits: Sequence[Edit] = ()
    standing: int = 0

    @property
    def done(self) -> list[Edit]:
        return list(self.edits[: self.standing])

    def then(self, edit: Edit) -> History:
        return History([*self.done, edit], self.standing + 1)

    def stepped(self, steps: int) -> History:
        """With that many edits redone, or undone if it is negative."""
        return replace(self, standing=min(max(self.standing + steps, 0), len(self.edits)))

    def write(self, path: Path) -> None:
        if not self.edits:
            path.unlink(missing_ok=True)
            return
        with replacing(path) as scratch:
            scratch.write_text(
                json.dumps({"format_version": JOURNAL_FORMAT, **asdict(self)}), encoding="utf-8"
            )

    @classmethod
    def read(cls, path: Path) -> History:
        if not path.exists():
            return cls()
        try:
            saved = json.loads(path.read_bytes())
            if saved["format_version"] > JOURNAL_FORMAT:
                raise ValueError("a newer ratesmith wrote it")
            return cls([Edit(**edit) for edit in saved["edits"]], int(saved["standing"]))
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"The unsaved edits in {path} cannot be read: {error}. Move it away to start afresh."
            ) from None
