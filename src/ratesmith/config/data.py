"""Settings for reading and preparing the book."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ratesmith.config.section import Level, Section, Text, setting


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[Text, ...], BeforeValidator(_listed, json_schema_input_type=Text | list[Text] | None)]
Values = Annotated[
    tuple[Level | None, ...], BeforeValidator(_listed, json_schema_input_type=Any), Field(min_length=1)
]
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

    exposure: Annotated[str | float | None, BeforeValidator(_name_or_number)] = setting(
        None,
        "The column of exposure: years on risk, or any `data.exposure_unit`. A number, such as `1`, gives "
        "every row that much. It may be left out with `start_date` and `end_date`.",
    )
    claim_count: Text | None = setting(
        None,
        "The column of claim counts: whole numbers, or yes and no. With neither this nor a claims table, "
        "the pure premium is the only model.",
    )
    period: Text | None = setting(None, "The column of each row's year, quarter, month or date.")
    incurred: Text | None = setting(
        None, "The column of total cost, net of recoveries. Without it only frequency is modelled."
    )
    policy_id: Text | None = setting(
        None, "The column that keeps a policy's rows together in any split, and lets reversals be netted."
    )
    start_date: Text | None = setting(None, "The column of each term's first day on cover.")
    end_date: Text | None = setting(None, "The column of each term's last day on cover.")
    excess: Text | None = setting(
        None,
        ("The column of each policy's excess, of which each claim's cost is net. It is rated as a factor."),
    )
    limit: Text | None = setting(
        None,
        (
            "The column of the most that one claim can cost, in which empty is no limit. It is rated as a "
            "factor."
        ),
    )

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
    if isinstance(period, int) or period.isdigit():
        return 12 * int(period), 12 * int(period) + 11
    length = 3 if "Q" in period else 1
    first = 12 * int(period[:4]) + length * (int(period[5:]) - 1)
    return first, first + length - 1


def period_label(value: object) -> object:
    if value is None or re.fullmatch(r"\d{4}(Q[1-4]|-0[1-9]|-1[0-2])", str(value)):
        return value
    if re.fullmatch(r"-?\d{1,4}(\.0*)?", str(value)):
        return int(float(str(value)))
    raise ValueError("must be a year, a quarter or a month, such as 2022, 2022Q4 or 2022-11.")


class Periods(Section):
    first: Annotated[int | str | None, BeforeValidator(period_label)] = setting(
        None, "The first period to keep, such as 2019, 2019Q2 or 2019-04."
    )
    last: Annotated[int | str | None, BeforeValidator(period_label)] = setting(
        None, "The last period to keep."
    )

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

    keys: dict[Text, Text] = setting(
        {},
        "The columns that find a claim's policy. Where names differ, write `{policy column: claims "
        "column}`. By default: `policy_id`, and `period` if the claims have it and are not placed by "
        "term.",
    )
    match: Literal["exact", "loose"] = setting(
        "exact", "`loose` ignores leading zeros, case, spaces and punctuation in keys."
    )
    amount: Text | None = setting(None, "The column of each row's cost. By default it is `columns.incurred`.")
    claim_id: Text | None = setting(None, "The column that one claim's rows share, within a policy.")
    rows: Literal["claims", "transactions", "valuations"] | None = setting(
        None,
        "What a row is. Left out, it is a claim, once the table has been searched for a repeated claim "
        "reference.",
    )
    as_at: Text | None = setting(
        None,
        "The column that dates a transaction or a valuation. A year, quarter or month stands for its last"
        " day.",
    )
    loss_date: Text | None = setting(None, "The column that places a claim on the policy row that covers it.")
    keep: dict[Text, Values] = setting({}, "By column of the claims table, the values of the rows to keep.")
    drop: dict[Text, Values] = setting({}, "By column of the claims table, the values of the rows to drop.")
    count_from: Literal["policies", "claims"] = setting(
        "policies", "Whose count to use, if the policy table has one too."
    )
    sheet: Text | None = setting(None, "The sheet of the claims' workbook, if it cannot be told.")

    @model_validator(mode="after")
    def _rows_can_be_combined(self) -> Self:
        if self.rows in ("transactions", "valuations") and not self.claim_id:
            raise ValueError(f"rows: {self.rows} needs claim_id, the column that one claim's rows share.")
        if self.rows == "valuations" and not self.as_at:
            raise ValueError("rows: valuations needs as_at, the column that holds each valuation's date.")
        if self.as_at and not self.rows:
            raise ValueError("as_at dates a transaction or a valuation. Say which in rows.")
        return self

    @field_validator("keys", mode="before", json_schema_input_type=str | list[str] | dict[str, Text] | None)
    @classmethod
    def _same_names_need_only_a_list(cls, keys: Any) -> Any:
        if isinstance(keys, str):
            return {keys: keys}
        if isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys):
            return {key: key for key in keys}
        return keys


class Data(Section):
    on_invalid: Literal["stop", "quarantine"] = setting(
        "stop", "Whether a row that breaks the data contract stops the run, or is set aside and listed."
    )
    period_length: Literal["year", "quarter", "month"] = setting("year", "The length of a period.")
    periods: Periods = setting(Periods(), "The periods to keep, both ends included.")
    earned_to: date | None = setting(
        None, "A fixed last day of cover. Left out, cover is earned up to the date of the extract."
    )
    exposure_unit: Text | None = setting(
        None,
        (
            "What one unit of exposure is, for the pack and the exports, as in `100 of payroll`. By "
            "default, a year."
        ),
        max_length=60,
    )
    exposure_is: Literal["written", "earned"] | None = setting(
        None,
        "Whether a running term's exposure is for all of it, or only up to `earned_to`. Left out, the terms "
        "show which.",
    )
    end_date_is: Literal["last_day", "next_start"] | None = setting(
        None,
        (
            "Whether a term's end is its `last_day` on cover, as by default, or the day on which the next "
            "starts."
        ),
    )
    unknown_amounts: Literal["nil", "average"] | None = setting(
        None,
        (
            "What a claim with an empty cost is taken to cost. Left out it is the average of claims like it, "
            "unless a chain ladder on the claims' movements allows for it."
        ),
    )
    repeated_rows: Literal["claims", "separate"] | None = setting(
        None,
        "What it means when a policy's row is repeated: each is one of its `claims`, and they share the "
        "exposure; or they are `separate` risks, such as a fleet's vehicles.",
    )
    max_lost_share: float = setting(
        0.05,
        "The share of claims, cost or exposure that may go astray in preparation before the run stops. "
        "The default is about a motor book's whole profit margin.",
        ge=0,
        le=1,
    )
    keep: dict[Text, Values] = setting({}, "By column, the values of the rows to keep.")
    drop: dict[Text, Values] = setting({}, "By column, the values of the rows to drop.")
    claims: Claims = setting(Claims(), "What a row of the claims table is, and how it finds its policy.")
    decimal: Literal["point", "comma"] | None = setting(
        None, "The decimal mark, where nothing in a file shows whether `1.234` is over a thousand."
    )
    dates: Literal["day_first", "month_first"] | None = setting(
        None, "The order of a date such as `01/02/2024`, where no day in a file is above 12."
    )
    encoding: str | None = setting(
        None, "The encoding of a file that is neither Unicode nor Windows-1252, such as `cp1250`."
    )
    sheet: Text | None = setting(None, "The sheet of a workbook, where two have the same columns.")
    max_unpacked_gb: float = setting(
        2.0, "The most that a compressed file or a workbook may unpack to.", gt=0
    )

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

    above: float | None = setting(None, "The flag is 1 strictly above this.")
    below: float | None = setting(None, "The flag is 1 strictly below this. It may go with `above`.")
    among: Values | None = setting(None, "The flag is 1 at any of these values.", alias="in")

    @model_validator(mode="after")
    def _one_kind_of_test(self) -> Self:
        if (self.among is None) == (self.above is None and self.below is None):
            raise ValueError("give either in, or any of above and below.")
        return self


class Derived(Section):
    """A column computed from others: one source, then the steps that are given, in the order listed here."""

    source: Text | None = setting(
        None, "A source: this column. With no steps, the result is a renamed copy.", alias="from"
    )
    year_of: Text | None = setting(None, "A source: the year of this date.")
    days_between: tuple[Text, Text] | None = setting(
        None, "A source: the days from the first date to the second, so the last day is not counted."
    )
    years_between: tuple[Text, Text] | None = setting(
        None, "A source: the whole years to the last anniversary, plus the share of the next that has passed."
    )
    period_of: Text | None = setting(
        None, "A source: a date's or a label's period, in years. 2022Q4 is 2022.75 in a book of quarters."
    )
    earliest: tuple[Text, Text] | None = setting(
        None,
        "A source: the earlier of two dates, or the one that is filled, such as an expiry or a cancellation.",
    )
    prefix: int | None = setting(
        None, "Keep this many of a code's first characters. No arithmetic may follow.", ge=1
    )
    plus: Names = setting((), "Add these columns.")
    minus: Text | None = setting(None, "Subtract this column.")
    times: Text | None = setting(None, "Multiply by this column, as for a count times an average cost.")
    per: Text | None = setting(
        None, "Divide by this column, as for a premium by its exposure. 0 gives no value."
    )
    fill: float | None = setting(None, "Replace a missing value with this.")
    scale: float | None = setting(None, "Multiply by this.")
    divide: float | None = setting(None, "Divide by this.")
    floor: bool = setting(False, "Round down.")
    clip: tuple[float | None, float | None] | None = setting(
        None, "Limit to `[lowest, highest]`, with `null` for no limit."
    )
    log: bool = setting(False, "Take the natural log. A value of 0 or less is a fault.")
    centre: float | None = setting(None, "Subtract this.")
    flag: Flag | None = setting(None, "Give 1 where a test holds, and 0 where it does not.")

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
        names = (self.source, *self.dates, self.period_of, *self.plus, self.minus, self.times, self.per)
        return [name for name in names if name is not None]

    @property
    def computes(self) -> bool:
        """Whether it does arithmetic, as against renaming, shortening or choosing between values."""
        sources = (self.year_of, self.days_between, self.years_between, self.period_of)
        steps = (self.minus, self.times, self.per, self.fill, self.scale, self.divide, self.clip, self.centre)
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
