"""Compare a user's config with the one that a run stored."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from ratesmith.config.agreement import Config

_FOUND_IN_THE_DATA = (("data", "exposure_is"), ("projection", "valued_at"))  # a run stores what it found
_MOST_SHOWN = 12


def with_found_settings(given: Config, stored: Config) -> Config:
    """`given`, with the stored value of each setting that it leaves for a run to find in the data."""
    for name, key in _FOUND_IN_THE_DATA:
        section = getattr(given, name)
        if key not in section.model_fields_set or getattr(section, key) is None:
            found = section.changed(**{key: getattr(getattr(stored, name), key)})
            given = given.changed(**{name: found})
    return given


def _differences(one: Any, other: Any, where: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    if isinstance(one, dict) and isinstance(other, dict):
        for key in one | other:
            yield from _differences(one.get(key), other.get(key), (*where, str(key)))
    elif one != other:
        yield ".".join(where), other


def _changes(given: Config, stored: Config) -> dict[str, Any]:
    """The stored value of each setting that differs, by its dotted name."""
    pair = (with_found_settings(given, stored), stored)
    one, other = (config.model_dump(mode="json", by_alias=True) for config in pair)
    return dict(_differences(one, other, ()))


def changed_keys(given: Config, stored: Config, free: Sequence[str]) -> list[str]:
    """The dotted name of each setting that differs, other than those in or under the keys in `free`."""
    return [key for key in _changes(given, stored) if not any(f"{key}.".startswith(f"{n}.") for n in free)]


def stored_values(given: Config, stored: Config, keys: Sequence[str]) -> str:
    """What the changed `keys` were, for a user to write: a file that left one out may get a newer default."""
    was = _changes(given, stored)
    return ", ".join(f"`{key}: {json.dumps(was[key])}`" for key in keys[:_MOST_SHOWN])
