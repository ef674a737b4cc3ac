"""Compare a user's config with the one that a run stored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from ratesmith.config.agreement import Config

# Settings whose default has changed since a release. A file that leaves one out meant the default of its day.
_CHANGED_DEFAULTS = (
    ("data", "exposure_is"),  # which a run finds in the data, and stores
    ("explain", "shap"),
    ("tariff", "method"),
    ("tariff", "max_bands"),
    ("tariff", "min_exposure_share"),
)


def as_meant(given: Config, stored: Config) -> Config:
    """`given`, with the stored value of each setting that it leaves out and whose default has changed."""
    for name, key in _CHANGED_DEFAULTS:
        section = getattr(given, name)
        if key not in section.model_fields_set:
            kept = section.model_copy(update={key: getattr(getattr(stored, name), key)})
            given = given.model_copy(update={name: kept})
    if given.projection.valued_at is None:  # the run found it in the data, and stored it
        found = given.projection.model_copy(update={"valued_at": stored.projection.valued_at})
        given = given.model_copy(update={"projection": found})
    return given


def _differences(one: Any, other: Any, where: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(one, dict) and isinstance(other, dict):
        for key in one | other:
            yield from _differences(one.get(key), other.get(key), (*where, str(key)))
    elif one != other:
        yield where


def changed_keys(given: Config, stored: Config, free: Sequence[str]) -> list[str]:
    """The dotted name of each setting that differs, other than those in or under the keys in `free`."""
    dumps = (config.model_dump(mode="json", by_alias=True) for config in (as_meant(given, stored), stored))
    keys = (".".join(where) for where in _differences(next(dumps), next(dumps), ()))
    return [key for key in keys if not any(f"{key}.".startswith(f"{name}.") for name in free)]
