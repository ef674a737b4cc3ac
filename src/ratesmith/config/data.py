"""Settings for reading and preparing the book."""

from __future__ import annotations

import codecs
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ratesmith.config.section import Level, Section, Text


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[Text, ...], BeforeValidator(_listed)]
Values = Annotated[tuple[Level | None, ...], BeforeValidator(_listed), Field(min_length=1)]
"""Values of a column, of which null is an empty cell. One value needs no list."""


class Columns(Section):
    """Which of the user's columns plays each role."""

    exposure: Text
    claim_count: Text
    period: Text | None = None
    incurred: Text | None = None
    policy_id: Text | None = None


class Periods(Section):
    """The years to keep, both ends included."""

    first: int | None = None
    last: int | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first is not None and self.last is not None and self.first > self.last:
            raise ValueError("first is after last. Swap them.")
        return self


class Claims(Section):
    """How a table with one row for each claim joins the policies. `keys` maps policy to claim columns."""

    keys: dict[Text, Text] = Field({})
    amount: Text | None = None
    count_from: Literal["policies", "claims"] = "policies"
    sheet: Text | None = None

    @field_validator("keys", mode="before")
    @classmethod
    def _same_names_need_only_a_list(cls, keys: Any) -> Any:
        if isinstance(keys, str):
            return {keys: keys}
        if isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys):
            return {key: key for key in keys}
        return keys


class Data(Section):
    """Which rows to use, and how to read what a file leaves ambiguous."""

    on_invalid: Literal["stop", "quarantine"] = "stop"
    periods: Periods = Periods()
    keep: dict[Text, Values] = Field({})
    drop: dict[Text, Values] = Field({})
    claims: Claims = Claims()
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    encoding: str | None = None
    sheet: Text | None = None
    max_unpacked_gb: float = Field(2.0, gt=0)  # a judgement of what a laptop can read and still model

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)  # unlike a look-up, this refuses codecs that are not for text, such as zip
                return codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding. Name one such as utf-8 or cp1252.") from None
        return None


class Flag(Section):
    """A test that gives 1 where it holds and 0 where it does not."""

    above: float | None = None
    below: float | None = None
    among: Values | None = Field(None, alias="in")

    @model_validator(mode="after")
    def _one_kind_of_test(self) -> Self:
        if (self.among is None) == (self.above is None and self.below is None):
            raise ValueError("give either in, or any of above and below.")
        return self


class Derived(Section):
    """A column computed from others: one source, then the steps that are given, in the order listed here."""

    source: Text | None = Field(None, alias="from")
    year_of: Text | None = None
    days_between: tuple[Text, Text] | None = None
    years_between: tuple[Text, Text] | None = None
    minus: Text | None = None
    fill: float | None = None
    scale: float | None = None
    divide: float | None = None
    floor: bool = False
    clip: tuple[float | None, float | None] | None = None
    log: bool = False
    centre: float | None = None
    flag: Flag | None = None

    @property
    def dates(self) -> tuple[str, ...]:
        """The columns that are read as dates."""
        return (self.year_of,) if self.year_of else self.days_between or self.years_between or ()

    @property
    def inputs(self) -> list[str]:
        return [name for name in (self.source, *self.dates, self.minus) if name is not None]

    @property
    def computes(self) -> bool:
        """Whether it does arithmetic, as against renaming a column or looking for listed values."""
        numbers = (self.minus, self.fill, self.scale, self.divide, self.clip, self.centre)
        compares = self.flag is not None and self.flag.among is None
        return bool(self.dates) or self.floor or self.log or compares or any(n is not None for n in numbers)

    @model_validator(mode="after")
    def _can_be_computed(self) -> Self:
        sources = (self.source, self.year_of, self.days_between, self.years_between)
        if sum(source is not None for source in sources) != 1:
            raise ValueError("give exactly one of from, year_of, days_between and years_between.")
        if 0 in (self.scale, self.divide):
            raise ValueError("scale and divide cannot be 0. Give another number, or remove the key.")
        low, high = self.clip or (None, None)
        if low is not None and high is not None and low > high:
            raise ValueError("clip is [lowest, highest]. Swap them, or write null for no limit.")
        return self


def lineage(name: str, derived: Mapping[str, Derived]) -> list[str]:
    """A column's name, then the name of every column that it is computed from, however indirectly."""
    names = [name]
    for known in names:
        if known in derived:
            names += [source for source in dict.fromkeys(derived[known].inputs) if source not in names]
    return names


def sources(name: str, derived: Mapping[str, Derived]) -> list[str]:
    """The columns of the user's table that a column is, or is computed from."""
    return [n for n in lineage(name, derived) if n not in derived or n in derived[n].inputs]
