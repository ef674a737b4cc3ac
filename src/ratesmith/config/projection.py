"""Settings that take the claims to their ultimate cost, and to the date that is priced for."""

from __future__ import annotations

import calendar
import math
import re
from datetime import date
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ratesmith.config.section import Section

CHAIN_LADDER: Final = "chain_ladder"
FITTED: Final = "fitted"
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


def _day(day: Any) -> Any:
    # Pydantic would read 20241231 as a count of seconds.
    if day is not None and not re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", str(day)):
        raise ValueError("must be a date, written as 2024-12-31.")
    return day


def _number(value: Any) -> float:
    """The value as a finite number, or else NaN."""
    try:
        return float(value) if math.isfinite(float(value)) and not isinstance(value, bool) else math.nan
    except (TypeError, ValueError):
        return math.nan


def _rate(value: Any) -> Any:
    if value is None or value == FITTED:
        return value
    in_percent = isinstance(value, str) and value.endswith("%")
    rate = _number(value[:-1]) / 100 if in_percent else _number(value)
    if not -1 < rate < 1:
        raise ValueError(f"cannot be {value!r}. Give a yearly rate, such as 0.05 or 5%, or write {FITTED}.")
    return rate


def _row(origin: Any, cells: Any) -> tuple[float | None, ...]:
    if isinstance(cells, list | tuple) and 0 < len(cells) <= MAX_AGES:
        row = tuple(None if cell is None else _number(cell) for cell in cells)
        if not any(cell is not None and math.isnan(cell) for cell in row):
            return row
    raise ValueError(f"{origin} must list its cumulative amount at each age, with null for one not known.")


def _pattern(value: Any) -> Any:
    if isinstance(value, list | tuple):
        factors = tuple(map(_number, value))
        if len(factors) > MAX_AGES or not all(factor > 0 for factor in factors):
            raise ValueError("must list the factors from each age to the next, such as [1.4, 1.1, 1.02].")
        return factors
    if isinstance(value, dict) and value:
        return {str(origin): _row(origin, cells) for origin, cells in value.items()}
    if value is None or value == CHAIN_LADDER or re.fullmatch(_TRIANGLE_FILE, str(value)):
        return value and str(value)
    raise ValueError(
        f"cannot be {value!r}. Write {CHAIN_LADDER}, a list of factors, a triangle, or a CSV file of one."
    )


Day = Annotated[date | None, BeforeValidator(_day)]
Rate = Annotated[float | Literal["fitted"] | None, BeforeValidator(_rate)]
Pattern = Annotated[
    str | tuple[float, ...] | dict[str, tuple[float | None, ...]] | None, BeforeValidator(_pattern)
]
"""`chain_ladder`, a triangle's file, factors from each age to the next, or a triangle's rows by origin."""


class Development(Section):
    """Where the development of the number of claims, and of their whole cost, comes from."""

    counts: Pattern = None
    costs: Pattern = None
    tail: float = Field(1.0, gt=0, le=10)  # of the cost, beyond the last age
    months: Literal[1, 3, 12] | None = None  # in a period of a given pattern, if not the book's

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            data = {} if data == CHAIN_LADDER else {"costs": _pattern(data)}
        if data.get("counts") is None and data.get("costs") is None:
            data = data | {"counts": CHAIN_LADDER, "costs": CHAIN_LADDER}
        return data | {"months": int(data["months"])} if data.get("months") in ("1", "3", "12") else data

    @property
    def is_measured(self) -> bool:
        """Whether any of it is to come from the claims' own history."""
        return CHAIN_LADDER in (self.counts, self.costs)

    @property
    def is_given(self) -> bool:
        """Whether any of it comes from outside the claims' own history."""
        return any(pattern not in (None, CHAIN_LADDER) for pattern in (self.counts, self.costs))


class Trends(Section):
    """Each measure's yearly rate of change. One that is left out does not change."""

    frequency: Rate = None
    severity: Rate = None

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, data: Any) -> Any:
        if data is not None and data != FITTED and not isinstance(data, dict | Trends):
            raise ValueError("must say which measure moves, as in {frequency: 0, severity: 0.05}.")
        return {"frequency": FITTED, "severity": FITTED} if data == FITTED else data


class PerilProjection(Section):
    """What may differ from one peril to another."""

    development: Development | None = None
    trend: Trends = Trends()


class ProjectionSettings(PerilProjection):
    """The book's projection. The dates are the same for every peril."""

    to: Day = None
    months_ahead: int | None = Field(None, ge=0, le=120)
    valued_at: Day = None
    period_offset: int | None = Field(None, ge=-11, le=11)  # months by which periods start after their labels

    @model_validator(mode="after")
    def _one_date(self) -> Self:
        if self.to and self.months_ahead is not None:
            raise ValueError("to and months_ahead both set the date that is priced for. Keep one.")
        return self

    @property
    def looks_ahead(self) -> bool:
        return self.to is not None or self.months_ahead is not None

    @property
    def is_set(self) -> bool:
        """Whether the claims are to be developed or moved to another date."""
        return self.looks_ahead or self.development is not None

    @property
    def priced_for(self) -> date | None:
        """The average loss date that is priced for. `months_ahead` gives one once `valued_at` is known."""
        if self.months_ahead is None or self.valued_at is None:
            return self.to
        return months_after(self.valued_at, self.months_ahead)

    def merged(self, own: PerilProjection) -> Self:
        """These settings, with a peril's own development, and each of its own trends, in their place."""
        trend = self.trend.model_copy(update=own.trend.model_dump(exclude_none=True))
        return self.model_copy(update={"development": own.development or self.development, "trend": trend})
