"""Settings that take the claims to their ultimate cost, and to the date that is priced for."""

from __future__ import annotations

import calendar
import math
import re
from datetime import date
from typing import Annotated, Any, Final, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ValidationInfo, WrapValidator, model_validator

from ratesmith.config.data import months_of, period_label
from ratesmith.config.section import REQUIRED, Section, Text, from_its_folder, number, setting
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure

CHAIN_LADDER: Final = "chain_ladder"
FITTED: Final = "fitted"
OBSERVED: Final = "observed"
FINAL: Final = "final"
NONE: Final = "none"
MONTHS_AHEAD = 12  # the average loss date of annual policies that are written through the next year
MAX_AGES = 600  # fifty years of months
_TRIANGLE_FILE = r"(?i).+\.(csv|txt|parquet|xlsx)"


def months_after(day: date, months: int) -> date:
    """The same day of a later month. The last day of a month leads to the last day of another.

    >>> months_after(date(2024, 6, 30), 18), months_after(date(2024, 1, 30), 1)
    (datetime.date(2025, 12, 31), datetime.date(2024, 2, 29))
    """
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    last = calendar.monthrange(year, month + 1)[1]
    is_last = day.day == calendar.monthrange(day.year, day.month)[1]
    return date(year, month + 1, last if is_last else min(day.day, last))


def as_day(day: Any) -> Any:
    # Pydantic would read 20241231 as a count of seconds.
    if day is not None and not re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", str(day)):
        raise ValueError("must be a date, written as 2024-12-31.")
    return day


def as_share(value: Any) -> float:
    """A number, or a percentage such as 5%. Anything else is NaN."""
    return number(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else number(value)


def _rate(value: Any) -> Any:
    if value is None or value == FITTED:
        return value
    rate = as_share(value)
    if not -1 < rate < 1:
        raise ValueError(f"cannot be {value!r}. Give a yearly rate, such as 0.05 or 5%, or write {FITTED}.")
    return rate


def _past(value: Any) -> Any:
    if isinstance(value, dict) and value:
        years = sorted(int(year) if re.fullmatch(r"(19|20)\d\d", str(year)) else 0 for year in value)
        if not years[0] or years != list(range(years[0], years[0] + len(years))):
            raise ValueError(
                "must give a rate for each year, with none left out, as in {2023: 0.1, 2024: 0.04}."
            )
        rates = {int(year): _rate(rate) for year, rate in value.items()}
        if not all(isinstance(rate, float) for rate in rates.values()):
            raise ValueError("must give each year a rate, such as 0.05 or 5%.")
        return dict(sorted(rates.items()))
    return value if value == OBSERVED else _rate(value)


def _periods(value: Any) -> Any:
    if not isinstance(value, dict) or not all(str(reason or "").strip() for reason in value.values()):
        raise ValueError("must give each period with its reason, as in {2020: Lockdown}.")
    return {str(period_label(period)): reason for period, reason in value.items()}


def _row(origin: Any, cells: Any) -> tuple[float | None, ...]:
    if isinstance(cells, list | tuple) and 0 < len(cells) <= MAX_AGES:
        row = tuple(None if cell is None else number(cell) for cell in cells)
        if not any(cell is not None and math.isnan(cell) for cell in row):
            return row
    raise ValueError(f"{origin} must list its cumulative amount at each age, with null for one not known.")


def _pattern(value: Any) -> Any:
    if isinstance(value, list | tuple):
        factors = tuple(map(number, value))
        if len(factors) > MAX_AGES or not all(factor > 0 for factor in factors):
            raise ValueError("must list the factors from each age to the next, such as [1.4, 1.1, 1.02].")
        return factors
    if isinstance(value, dict) and value:
        return {str(origin): _row(origin, cells) for origin, cells in value.items()}
    if value in (CHAIN_LADDER, FINAL) or re.fullmatch(_TRIANGLE_FILE, str(value)):
        return str(value)
    raise ValueError(
        f"cannot be {value!r}. Write {CHAIN_LADDER}, a list of factors, a triangle, a CSV file of one, or "
        f"{FINAL}."
    )


def _triangles_file(pattern: Any, info: ValidationInfo) -> Any:
    is_file = isinstance(pattern, str) and pattern not in (CHAIN_LADDER, FINAL)
    return from_its_folder(pattern, info) if is_file else pattern


def _tail(value: Any) -> Any:
    if value != FITTED and not 0 < number(value) <= 10:
        raise ValueError(
            f"cannot be {value!r}. Give a factor of at most 10, such as 1.05, or write {FITTED}."
        )
    return value if value == FITTED else number(value)


Day = Annotated[date | None, BeforeValidator(as_day)]
Rate = Annotated[
    float | Literal["fitted"] | None, BeforeValidator(_rate, json_schema_input_type=float | str | None)
]
Pattern = Annotated[
    str | tuple[float, ...] | dict[str, tuple[float | None, ...]],
    BeforeValidator(
        _pattern, json_schema_input_type=str | list[float] | dict[str, list[float | None]] | None
    ),
    AfterValidator(_triangles_file),
]
"""`chain_ladder`, `final`, a triangle's file, link ratios, or a triangle's rows by origin."""


class Development(Section):
    """Where the development of the number of claims, and of their whole cost, comes from."""

    short_form = ("string", "array")

    counts: Pattern = setting(
        CHAIN_LADDER,
        "For the number of claims: `chain_ladder`, which is used where the claims have a history; a list of "
        "link ratios; a triangle or its file; or `final`, if no more will be reported.",
    )
    costs: Pattern = setting(
        CHAIN_LADDER, "The same, for their cost. `final` says that a reported claim's cost will not change."
    )
    tail: Annotated[float | Literal["fitted"], BeforeValidator(_tail)] = setting(
        FITTED,
        "The cost's factor beyond the last age, up to 10. `fitted` carries on the decay of the link ratios. "
        "After a list of link ratios, the default is 1.",
    )
    months: Literal[1, 3, 12] | None = setting(
        None,
        "The months in a step of given factors, or of a triangle whose labels do not say. In a book of years "
        "the default is 12.",
    )

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, data: Any) -> Any:
        if data == NONE:
            data = {"counts": FINAL, "costs": FINAL}
        elif not isinstance(data, dict):
            data = {} if data in (None, CHAIN_LADDER) else {"costs": _pattern(data)}
        data = {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}
        return data | {"months": int(data["months"])} if data.get("months") in ("1", "3", "12") else data

    @model_validator(mode="after")
    def _selected_costs_have_no_tail(self) -> Self:
        if self.leaves_out("tail") and (isinstance(self.costs, tuple) or self.costs == FINAL):
            object.__setattr__(self, "tail", 1.0)
        return self

    @property
    def is_measured(self) -> bool:
        """Whether any of it is to come from the claims' own history."""
        return CHAIN_LADDER in (self.counts, self.costs)

    @property
    def is_given(self) -> bool:
        """Whether any of it comes from outside the claims' own history."""
        return any(pattern not in (FINAL, CHAIN_LADDER) for pattern in (self.counts, self.costs))

    @property
    def is_set(self) -> bool:
        return self.is_measured or self.is_given or self.tail != 1


class TwoStep(Section):
    """A trend whose past is not its future."""

    short_form = ("string", "number")

    past: Annotated[
        float | Literal["fitted", "observed"] | dict[int, float],
        BeforeValidator(_past, json_schema_input_type=float | str | dict[str, float | str]),
    ] = setting(
        FITTED,
        "`observed`, for each period at its own level; `fitted`; a yearly rate up to `valued_at`; or a rate "
        "for each calendar year, as in `{2023: 0.1, 2024: 0.04}`.",
    )
    future: Annotated[
        float | Literal["fitted"], BeforeValidator(_rate, json_schema_input_type=float | str)
    ] = setting(FITTED, "The yearly rate from where the past ends, or `fitted`.")


def _trend(value: Any, _: Any) -> Any:
    """Each form is checked by itself, so that a fault is not reported once for every form."""
    if isinstance(value, dict | TwoStep):
        return TwoStep.model_validate(value)
    return value if value == NONE else _rate(value)


Trend = float | Literal["fitted", "none"] | TwoStep
"""One measure's trend: a yearly rate, a fitted one, a past and a future, or none."""


class Trends(Section):
    """Each measure's yearly rate of change. One that is left out is fitted, or for a peril is the book's."""

    short_form = ("string",)

    frequency: Annotated[Trend | None, WrapValidator(_trend)] = setting(
        None,
        "`fitted`, as by default; a yearly rate, such as `0.05` or `5%`; a block with `past` and `future`; "
        "or `none`, which leaves each period as it was, with any shock.",
    )
    severity: Annotated[Trend | None, WrapValidator(_trend)] = setting(
        None, "The same, for the cost of the average claim."
    )
    large_losses: Rate = setting(
        None,
        "For the cost above the cap: a yearly rate, or `fitted`. Left out, it is fitted if severity's past "
        "is taken from the claims, and otherwise follows severity.",
    )

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, data: Any) -> Any:
        if data in (FITTED, NONE):
            return {"frequency": data, "severity": data}
        if data is not None and not isinstance(data, dict | Trends):
            raise ValueError("must say which measure moves, as in {frequency: 0, severity: 0.05}.")
        return data

    def of(self, measure: Measure) -> Trend:
        """One measure's trend. With no counts it is severity's, with any given rate of frequency too."""
        frequency, severity = self.frequency or 0.0, self.severity or 0.0
        if measure is not Measure.PURE_PREMIUM:
            return frequency if measure is Measure.FREQUENCY else severity
        if severity == NONE and frequency != NONE:
            return frequency
        if not frequency or isinstance(frequency, str):
            return severity
        if isinstance(frequency, TwoStep) or isinstance(severity, TwoStep):
            raise ConfigError(
                "With no claim counts there is one trend. Give it as projection.trend.severity alone."
            )
        return severity if isinstance(severity, str) else (1 + frequency) * (1 + severity) - 1


class Event(Section):
    """One catastrophe."""

    name: Text = setting(REQUIRED, "What it is called.")
    first: Annotated[date, BeforeValidator(as_day)] = setting(REQUIRED, "Its first day.", alias="from")
    last: Annotated[date, BeforeValidator(as_day)] = setting(REQUIRED, "Its last day.", alias="to")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.last < self.first:
            raise ValueError(f"{self.name} ends before it starts. Swap from and to.")
        return self


class Catastrophes(Section):
    """Events that are too rare for the history to show how often they come."""

    events: tuple[Event, ...] = setting((), "The claims that were lost on these days are taken out.")
    load: float = setting(
        REQUIRED,
        "The share of the remaining cost that is added for all such events. It may be 0.",
        ge=0,
        le=100,
    )


def overlaps(label: str, first_month: int, months: int) -> bool:
    """Whether the period of this `label` holds any of these months, counted from the start of year 0."""
    first, last = months_of(label)
    return first < first_month + months and first_month <= last


class PerilProjection(Section):
    """What may differ from one peril to another."""

    development: Development | None = setting(
        None,
        "`chain_ladder`, as by default; a list of link ratios, or a triangle's file, for the costs; a block; "
        "or `none`.",
    )
    trend: Trends = setting(
        Trends(), "Each measure's yearly rate of change; or `fitted` or `none`, for both."
    )
    exclude: Annotated[dict[str, Text], BeforeValidator(_periods)] = setting(
        {}, "Years, quarters or months that set neither the level nor the trend, each with its reason."
    )
    lasting: Annotated[dict[str, Text], BeforeValidator(_periods)] = setting(
        {}, "Years, quarters or months that began a change which will stay, each with its reason."
    )
    catastrophes: Catastrophes | None = setting(
        None, "Events to take out, and the load that stands for them."
    )

    def excludes(self, first_month: int, months: int) -> bool:
        """Whether any of these months is excluded. They are counted from the start of year 0."""
        return any(overlaps(label, first_month, months) for label in self.exclude)


class ProjectionSettings(PerilProjection):
    """The book's projection. The dates are the same for every peril."""

    short_form = ("string",)

    to: Day = setting(
        None,
        "A fixed average date of the losses that the price is for. For annual policies written through 2026, "
        "it is 2027-01-01. Once it has passed, runs stop.",
    )
    months_ahead: int | None = setting(
        None,
        f"In place of `to`: so many months after `valued_at`. With neither, it is {MONTHS_AHEAD}, unless "
        "`trend` is `none`.",
        ge=0,
        le=120,
    )
    valued_at: Day = setting(
        None,
        "A fixed date of the extract. Leave it out: a run finds it from the data, or from `--as-at`, and "
        "stores it here. Later transactions, valuations, losses, periods and cover are left out.",
    )
    segment_drift: bool = setting(
        True,
        "Move each factor's effect to the date that is priced for, as far as the claims show it to drift.",
    )
    period_offset: int | None = setting(
        None, "With no terms, the months by which periods start after their labels.", ge=-11, le=11
    )

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, data: Any) -> Any:
        if isinstance(data, str) and data != NONE:
            raise ValueError(f"cannot be {data!r}. Write {NONE}, or a block of settings, or leave it out.")
        return {"development": NONE, "trend": NONE} if data == NONE else data

    @model_validator(mode="after")
    def _one_date(self) -> Self:
        if self.to and self.months_ahead is not None:
            raise ValueError("to and months_ahead both set the date that is priced for. Keep one.")
        return self

    def completed(self, has_periods: bool) -> Self:
        """With its defaults written in: a book with periods is developed and trended."""
        trend = FITTED if has_periods else NONE
        development = Development.model_validate({} if has_periods else NONE)
        trends = self.trend.defaulting(frequency=trend, severity=trend)
        return self.defaulting(development=development).settled(trend=trends)

    @property
    def developing(self) -> Development:
        return self.development or Development()

    @property
    def looks_ahead(self) -> bool:
        """Whether the price is for a date."""
        is_trended = any(trend not in (None, NONE) for _, trend in self.trend)
        return is_trended or self.to is not None or self.months_ahead is not None

    @property
    def is_set(self) -> bool:
        """Whether the claims are to be restated in any way."""
        return bool(self.looks_ahead or self.developing.is_set or self.exclude or self.catastrophes)

    @property
    def priced_for(self) -> date | None:
        """The average loss date that is priced for. Without `to`, there is one once `valued_at` is known."""
        if self.to or not (self.valued_at and self.looks_ahead):
            return self.to
        return months_after(self.valued_at, MONTHS_AHEAD if self.months_ahead is None else self.months_ahead)

    def merged(self, own: PerilProjection) -> Self:
        """These settings, with a peril's own in their place. Its periods are added to the book's."""
        return self.changed(
            development=own.development or self.development,
            trend=self.trend.changed(**{measure: rate for measure, rate in own.trend if rate is not None}),
            exclude=self.exclude | own.exclude,
            lasting=self.lasting | own.lasting,
            catastrophes=own.catastrophes or self.catastrophes,
        )
