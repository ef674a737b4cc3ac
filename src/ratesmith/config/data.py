"""Settings for reading and preparing the book."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ratesmith.config.section import Level, Section, Text


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[Text, ...], BeforeValidator(_listed)]
Values = Annotated[tuple[Level | None, ...], BeforeValidator(_listed), Field(min_length=1)]
"""Values of a column, of which null is an empty cell. One value needs no list."""


def _name_or_number(value: object) -> object:
    """A number is every row's exposure. One with four digits is a column's name, as 2021 might be."""
    if not isinstance(value, str | int | float | None):
        raise ValueError("must be one column's name, or a number.")
    if not re.fullmatch(r"-?(\d{1,3}(\.\d*)?|\.\d+)", str(value)):
        return None if value is None else str(value)
    if float(str(value)) <= 0:
        raise ValueError("must be above 0. Give the years that each row was on risk, or name a column.")
    return float(str(value))


class Columns(Section):
    """Which of the user's columns plays each role. `exposure` may be a number, which every row then has."""

    exposure: Annotated[str | float | None, BeforeValidator(_name_or_number)] = None
    claim_count: Text | None = None
    period: Text | None = None
    incurred: Text | None = None
    policy_id: Text | None = None
    start_date: Text | None = None
    end_date: Text | None = None

    @property
    def exposure_column(self) -> str | None:
        return self.exposure if isinstance(self.exposure, str) else None

    @property
    def has_terms(self) -> bool:
        """Whether each row has the dates on which its cover starts and ends."""
        return bool(self.start_date and self.end_date)

    @property
    def cuts_terms(self) -> bool:
        """Whether periods come from cutting each term at their boundaries, and not from a column."""
        return self.has_terms and not self.period

    @property
    def has_periods(self) -> bool:
        return bool(self.period) or self.has_terms


def months_of(period: int | str) -> tuple[int, int]:
    """The first and last month of a year, quarter or month, counted from the start of year 0.

    >>> months_of(1), months_of("0001Q2"), months_of("0001-12")
    ((12, 23), (15, 17), (23, 23))
    """
    if isinstance(period, int):
        return 12 * period, 12 * period + 11
    length = 3 if "Q" in period else 1
    first = 12 * int(period[:4]) + length * (int(period[5:]) - 1)
    return first, first + length - 1


def _period(value: object) -> object:
    if value is None or re.fullmatch(r"\d{4}(Q[1-4]|-0[1-9]|-1[0-2])", str(value)):
        return value
    if re.fullmatch(r"-?\d{1,4}(\.0*)?", str(value)):
        return int(float(str(value)))
    raise ValueError("must be a year, a quarter or a month, such as 2022, 2022Q4 or 2022-11.")


class Periods(Section):
    """The periods to keep, both ends included."""

    first: Annotated[int | str | None, BeforeValidator(_period)] = None
    last: Annotated[int | str | None, BeforeValidator(_period)] = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if (
            self.first is not None
            and self.last is not None
            and months_of(self.first)[0] > months_of(self.last)[1]
        ):
            raise ValueError("first is after last. Swap them.")
        return self


class Claims(Section):
    """What a row of the claims table is, and how it finds its policy. `keys` maps policy to claim columns."""

    keys: dict[Text, Text] = Field({})
    match: Literal["exact", "loose"] = "exact"
    amount: Text | None = None
    claim_id: Text | None = None
    # Unset means claims, once the table has been searched for a repeated claim reference.
    rows: Literal["claims", "transactions", "valuations"] | None = None
    as_at: Text | None = None
    loss_date: Text | None = None
    keep: dict[Text, Values] = Field({})
    drop: dict[Text, Values] = Field({})
    count_from: Literal["policies", "claims"] = "policies"
    sheet: Text | None = None

    @model_validator(mode="after")
    def _rows_can_be_combined(self) -> Self:
        if self.rows in ("transactions", "valuations") and not self.claim_id:
            raise ValueError(f"rows: {self.rows} needs claim_id, the column that one claim's rows share.")
        if self.rows == "valuations" and not self.as_at:
            raise ValueError("rows: valuations needs as_at, the column that holds each valuation's date.")
        if self.as_at and not self.rows:
            raise ValueError("as_at dates a transaction or a valuation. Say which in rows.")
        return self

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
    period_length: Literal["year", "quarter", "month"] = "year"
    periods: Periods = Periods()
    earned_to: date | None = None
    repeated_rows: Literal["claims", "separate"] | None = None
    max_lost_share: float = Field(0.05, ge=0, le=1)  # a judgement: about a motor book's whole profit margin
    keep: dict[Text, Values] = Field({})
    drop: dict[Text, Values] = Field({})
    claims: Claims = Claims()
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    encoding: str | None = None
    sheet: Text | None = None
    max_unpacked_gb: float = Field(2.0, gt=0)  # a judgement of what a laptop can read and still model

    @field_validator("earned_to", mode="before")
    @classmethod
    def _written_in_full(cls, day: Any) -> Any:
        # Pydantic would read 20241231 as a count of seconds.
        if day is not None and not re.fullmatch(r"\d{4}-\d\d-\d\d", str(day)):
            raise ValueError("must be a date, written as 2024-12-31.")
        return day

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
    period_of: Text | None = None
    earliest: tuple[Text, Text] | None = None
    prefix: int | None = Field(None, ge=1)
    plus: Names = ()
    minus: Text | None = None
    times: Text | None = None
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
        return (
            (self.year_of,)
            if self.year_of
            else self.days_between or self.years_between or self.earliest or ()
        )

    @property
    def inputs(self) -> list[str]:
        names = (self.source, *self.dates, self.period_of, *self.plus, self.minus, self.times)
        return [name for name in names if name is not None]

    @property
    def computes(self) -> bool:
        """Whether it does arithmetic, as against renaming, shortening or choosing between values."""
        sources = (self.year_of, self.days_between, self.years_between, self.period_of)
        steps = (self.minus, self.times, self.fill, self.scale, self.divide, self.clip, self.centre)
        compares = self.flag is not None and self.flag.among is None
        given = any(part is not None for part in (*sources, *steps))
        return given or bool(self.plus) or self.floor or self.log or compares

    @model_validator(mode="after")
    def _can_be_computed(self) -> Self:
        sources = (self.source, self.year_of, self.days_between, self.years_between)
        if sum(source is not None for source in (*sources, self.period_of, self.earliest)) != 1:
            raise ValueError(
                "give exactly one of from, year_of, days_between, years_between, period_of and earliest."
            )
        if (self.prefix or self.earliest) and self.computes:
            raise ValueError("prefix and earliest give no number. Do the arithmetic in another column.")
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
