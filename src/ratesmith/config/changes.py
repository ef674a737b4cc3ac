"""Compare a user's config with the one that a run stored."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from ratesmith.config.agreement import Config
from ratesmith.config.projection import FINAL, NONE
from ratesmith.config.section import Section

_Section = TypeVar("_Section", bound=Section)

_FOUND_IN_THE_DATA = "exposure_is", "valued_at"  # a run stores what it found
# A run that took its claims as they came stores these. What only a new run can change need not be retyped.
_AS_THEY_CAME = {
    **dict.fromkeys(("counts", "costs"), FINAL),
    **dict.fromkeys(("frequency", "severity"), NONE),
    **{"tail": 1.0, "unknown_amounts": "nil", "ibnr_buffer": 1, "validation": None, "per": "exposure"},
}
_MOST_SHOWN = 12


def with_found_settings(given: _Section, stored: _Section) -> _Section:
    """`given`, with the stored value of each setting that it leaves for a run to settle."""
    found: dict[str, Any] = {}
    for key, value in given:
        was = getattr(stored, key)
        if isinstance(value, Section) and type(was) is type(value):
            found[key] = with_found_settings(value, was)
        elif key == "perils":
            found[key] = {n: with_found_settings(peril, was.get(n, peril)) for n, peril in value.items()}
        elif given.leaves_out(key) and (key in _FOUND_IN_THE_DATA or (key, was) in _AS_THEY_CAME.items()):
            found[key] = was
    return given.settled(**found)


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
