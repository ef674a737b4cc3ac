"""Read the period that a user's value names, such as 2019/20, FY21, 2022Q4 or a date."""

from __future__ import annotations

from datetime import timedelta

import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import months_of
from ratesmith.data.book.periods import Grain, first_day_of, grain_of, ordinal_of
from ratesmith.data.prepare.values import (
    as_category,
    as_date,
    as_number,
    each_value,
    first_of,
    month_numbers,
    only_where,
)

_YEAR, _ANY_YEAR = r"(?P<year>(?:19|20)[0-9]{2})", r"(?P<year>(?:19|20)?[0-9]{2})"
_KIND = r"(?:fy|ay|uy|uwy|py|cy|yoa) ?"  # financial, accident, underwriting, policy or calendar year
_NEXT = r" ?[-/\u2013] ?(?P<next>(?:19|20)?[0-9]{2})"
# How periods are labelled: the months in one, and its pattern once month names have become m1 to m12.
_LABELS = (
    (1, rf"{_YEAR}(?:[-/ _]|[-/ _]?m)(?P<part>[0-9]{{1,2}})"),
    (1, rf"{_YEAR}(?P<part>[0-9]{{2}})"),
    (1, rf"(?P<part>[0-9]{{1,2}})[-/]{_YEAR}"),
    (1, rf"m(?P<part>[0-9]{{1,2}})[-/ ]{_ANY_YEAR}"),
    (3, rf"(?:{_KIND})?{_ANY_YEAR}[-/ _]?[qt](?P<part>[0-9])"),
    (3, rf"[qt](?P<part>[0-9])[-/ _]?(?:{_KIND})?{_ANY_YEAR}"),
    (3, rf"(?P<part>[0-9])q[-/ _]?{_ANY_YEAR}"),
    (12, rf"{_YEAR}{_NEXT}"),
    (12, rf"{_KIND}{_ANY_YEAR}{_NEXT}"),
    (12, rf"{_KIND}{_ANY_YEAR}"),
)
_FIRST_YEAR = 1900  # a smaller number is a count of periods, and no date
_FIRST_SHORT_YEAR = 69  # FY69 is 1969 and FY68 is 2068, as in POSIX


def is_outside(first: pl.Expr, last: pl.Expr, config: Config) -> pl.Expr:
    """Whether the periods from ordinal `first` to ordinal `last` have no part within `data.periods`."""
    bounds, months = config.data.periods, grain_of(config).months
    early = pl.lit(False) if bounds.first is None else last < months_of(bounds.first)[0] // months
    late = pl.lit(False) if bounds.last is None else first > months_of(bounds.last)[1] // months
    return (early | late).fill_null(False)


def _read_labels(labels: pl.Series, grain: Grain) -> pl.Series:
    """The ordinal for each label such as 2019/20, FY21, 2022Q4 or 202211, if it fits within one period."""
    text = month_numbers(labels.str.to_lowercase(), "m{}").str.replace_all(r"\s+", " ")
    found = []
    for months, pattern in _LABELS:
        if months > grain.months:
            continue
        parts = text.str.extract_groups(f"^{pattern}$").struct.unnest().cast(pl.Int64)
        year = parts["year"]
        year = year.zip_with(year >= 100, year + 1900 + 100 * (year < _FIRST_SHORT_YEAR).cast(pl.Int64))
        part = parts["part"] if "part" in parts.columns else year * 0 + 1
        sound = part.is_between(1, 12 // months)
        if "next" in parts.columns:
            sound &= parts["next"] % 100 == (year + 1) % 100
        found.append(only_where((12 * year + months * (part - 1)) // grain.months, sound))
    return first_of(*found)


def as_period(values: pl.Series, grain: Grain = Grain.YEAR, order: str | None = None) -> pl.Series:
    """The ordinal of the period that each value names or falls in, with null where there is none.

    A split year is known by its first. So `2011-12` is 2011 in a book of years, whichever was meant.

    >>> as_period(pl.Series(["2019/20", "FY21", "2022Q4", "202211", "2023-01-31", "soon"])).to_list()
    [2019, 2021, 2022, 2022, 2023, None]
    """

    def of_days(days: pl.Series) -> pl.Series:
        return pl.select(ordinal_of(pl.lit(days), grain)).to_series()

    if values.dtype in (pl.Date, pl.Datetime):
        return of_days(values)
    numbers = as_number(values)
    is_year = numbers.is_between(0, 9999) & (numbers == numbers.floor()) & (grain is Grain.YEAR)
    years = only_where(numbers, is_year).cast(pl.Int64)
    if years.count() == values.count():
        return years
    labelled = each_value(as_category(values), lambda labels: _read_labels(labels, grain))
    return first_of(years, of_days(as_date(values, order)), labelled)


def as_closing_day(values: pl.Series, order: str | None = None) -> pl.Series:
    """Dates, where the label of a month, quarter or year stands for its last day.

    >>> as_closing_day(pl.Series(["2022-02-03", "202202", "2022Q2", "2022", "12"])).cast(str).to_list()
    ['2022-02-03', '2022-02-28', '2022-06-30', '2022-12-31', None]
    """
    days = as_date(values, order)
    if days.count() == values.count():
        return days
    ends = [
        first_day_of(pl.lit(as_period(values, grain)) + 1, grain) - timedelta(1) for grain in reversed(Grain)
    ]
    labelled = pl.select(pl.coalesce(ends)).to_series()
    return first_of(days, only_where(labelled, labelled.dt.year() >= _FIRST_YEAR))
