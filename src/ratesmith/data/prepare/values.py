"""Convert a column of any type to categories, numbers or dates.

Every rule here looks at one value alone, so the result is the same in any batch and any file format.
"""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from ratesmith.config.section import RESPELLED, WHOLE_CODE
from ratesmith.data.book.levels import MISSING
from ratesmith.errors import DataError

NO_VALUE = ("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", ".", "\\n", MISSING)
"""Text that means an empty cell where a number or a date is due. In a category, NA is a level."""

YES, NO = ("yes", "y", "true"), ("no", "n", "false")
THOUSANDS_OR_DECIMAL = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|EUR|GBP|USD|CHF|AUD|CAD|SEK|NOK|DKK|PLN|kr\.?|zł"
_WIDE = [chr(ord(char) + 0xFEE0) for char in "0123456789.,-"]  # as East Asian keyboards type them
_TIME = r"(?:[T ]+[0-9]{1,2}:[0-9]{2}.*)?$"
DAY_AND_MONTH = r"^([0-9]{1,2})[-/]([0-9]{1,2})[-/]([0-9]{4})" + _TIME
MIDNIGHT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]00:00:00(?:\.0+)?$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def each_value(values: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Convert each distinct value once: a column has far fewer of them than rows."""
    distinct = values.unique().drop_nulls()
    converted = convert(distinct)
    if converted.dtype == distinct.dtype and converted.equals(distinct):
        return values
    if distinct.is_empty():
        return pl.repeat(None, len(values), dtype=converted.dtype, eager=True)
    return values.replace_strict(distinct, converted, default=None, return_dtype=converted.dtype)


def first_of(*candidates: pl.Series) -> pl.Series:
    return pl.select(pl.coalesce(candidates)).to_series()


def only_where(values: pl.Series, holds: pl.Series) -> pl.Series:
    """The values, with null wherever `holds` is false or null."""
    return pl.select(pl.when(holds).then(values)).to_series()


def as_text(values: pl.Series) -> pl.Series:
    if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise DataError(
            f"{values.name} holds {values.dtype}, which is not text, a number or a date. "
            "Convert it to one of those, or use another column."
        )
    return values.alias("").cast(pl.String)


def _spell(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFC").str.replace_all("[\xa0\x00]", " ")
    text = text.str.strip_chars().str.replace(WHOLE_CODE, "${1}")
    text = text.str.replace(MIDNIGHT, "${1}")
    return only_where(text.replace(RESPELLED), ~text.is_in(["", "NaN", MISSING]))


def as_category(values: pl.Series) -> pl.Series:
    """Each value as text, spelled the same way whatever type or format it came in.

    >>> as_category(pl.Series(["01", "1.0", " NA ", "TRUE", "", "1.10"])).to_list()
    ['01', '1', 'NA', 'true', None, '1.10']
    """
    if values.dtype.is_integer() or values.dtype == pl.Boolean:
        return values.cast(pl.String)
    if values.dtype.is_numeric():
        whole = values.cast(pl.Int64, strict=False)
        exact = 2**24 if values.dtype == pl.Float32 else 10**15  # above this, digits differ from the value
        if (
            (whole.cast(values.dtype, strict=False) == values) & (whole.abs() < exact)
        ).sum() == values.count():
            return whole.cast(pl.String)
        text = values.cast(pl.String).str.replace(r"\.0+$", "").replace("-0", "0")
        return only_where(text, text != "NaN")
    return each_value(as_text(values), _spell)


def is_blank(values: pl.Series) -> pl.Series:
    """Where a number or a date is absent, as against present but unreadable."""
    if values.dtype.is_float():
        return values.is_nan().fill_null(True)
    if values.dtype.is_numeric() or values.dtype.is_temporal():
        return values.is_null()
    return as_text(values).str.strip_chars().str.to_lowercase().is_in(NO_VALUE).fill_null(True)


def bare_numbers(text: pl.Series) -> pl.Series:
    """Text without its currency, and with a leading hyphen for any way of writing a minus."""
    text = text.str.replace_many(_WIDE, list("0123456789.,-"))
    text = text.str.replace(
        rf"^\s*(?:(?:{_CURRENCY})\s*-|-\s*(?:{_CURRENCY}))\s*$", "0"
    )  # an accountant's nil
    text = text.str.replace(_CURRENCY, " ").str.replace_all("[\u2212\u2013]", "-").str.strip_chars()
    text = text.str.replace(r"^\(\s*(.*?)\s*\)$", "-${1}").str.replace(r"^([0-9.,].*?)\s*-$", "-${1}")
    return text.str.replace(r"^([-+])\s+", "${1}")


def _parse_numbers(text: pl.Series, decimal: str | None) -> pl.Series:
    mark, group = (",", r"[.'\u2019\s]") if decimal == "comma" else (".", r"[,'\u2019\s]")
    whole = rf"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}|[0-9]*"
    text = bare_numbers(text).str.to_lowercase().replace({"true": "1", "false": "0"})
    sound = text.str.contains(rf"^[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?(?:e[-+]?[0-9]+)?|inf|infinity)$")
    if decimal is None:
        sound &= ~(text.str.contains(THOUSANDS_OR_DECIMAL) & text.str.contains(",", literal=True))
    digits = text.str.replace_all(group, "").str.replace(",", ".", literal=True)
    return only_where(digits, sound).cast(pl.Float64, strict=False)


def as_number(values: pl.Series, decimal: str | None = None) -> pl.Series:
    """Float64, with null for NaN and for what is not a number.

    >>> as_number(pl.Series(["£1,200.50", "(30)", "NA", "1,200"])).to_list()
    [1200.5, -30.0, None, None]
    >>> as_number(pl.Series([0.7], dtype=pl.Float32)).to_list()
    [0.7]
    """
    if values.dtype.is_integer() or values.dtype in (pl.Float64, pl.Boolean, pl.Null):
        numbers = values.cast(pl.Float64)
    elif values.dtype.is_numeric():
        # Widening a Float32 0.7 gives 0.69999999, which falls below a band edge of 0.7. Its digits do not.
        numbers = values.cast(pl.String).cast(pl.Float64)
    else:
        text = as_text(values)
        numbers = text.cast(pl.Float64, strict=False)
        if decimal == "comma":
            numbers = each_value(text, lambda distinct: _parse_numbers(distinct, decimal))
        elif numbers.null_count() > text.null_count():
            rest = only_where(text, numbers.is_null())
            numbers = first_of(numbers, each_value(rest, lambda distinct: _parse_numbers(distinct, decimal)))
    return numbers.fill_nan(None)


def month_numbers(text: pl.Series, spelling: str) -> pl.Series:
    """Lower-case text with each month's name replaced by its number, which goes at the {} in `spelling`."""
    short = text.str.replace(rf"({'|'.join(_MONTHS)})[a-z]*", "${1}")
    return short.str.replace_many(list(_MONTHS), [spelling.format(month) for month in range(1, 13)])


def _parse_dates(text: pl.Series, order: str | None) -> pl.Series:
    text = text.str.strip_chars().str.to_lowercase()
    day_first, month_first = "${3}-${2}-${1}", "${3}-${1}-${2}"
    name = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
    forms = {
        r"^([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})": "${1}-${2}-${3}",
        r"^((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})": "${1}-${2}-${3}",
        r"^([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4})": month_first if order == "month_first" else day_first,
        rf"^([0-9]{{1,2}})[-/ ]?{name}[-/, ]*([0-9]{{4}})": day_first,
        rf"^{name} ([0-9]{{1,2}}),? ([0-9]{{4}})": month_first,
    }
    forms = {f"(?i){form}{_TIME}": parts for form, parts in forms.items()}
    if order:
        forms[DAY_AND_MONTH] = day_first if order == "day_first" else month_first
    spelled = first_of(
        *(only_where(text.str.replace(f, to), text.str.contains(f)) for f, to in forms.items())
    )
    return month_numbers(spelled, "{}").str.to_date("%Y-%m-%d", strict=False)


def as_date(values: pl.Series, order: str | None = None) -> pl.Series:
    """Dates, with null for what is not one. 01/02/2024 is one only once `order` says how to read it."""
    if values.dtype in (pl.Date, pl.Datetime):
        return values.dt.date()
    return each_value(as_category(values), lambda distinct: _parse_dates(distinct, order))


def as_answer(values: pl.Series, decimal: str | None = None) -> pl.Series:
    """Numbers, where yes is 1 and no is 0.

    >>> as_answer(pl.Series(["Y", "no", "true", "12.5", "maybe"])).to_list()
    [1.0, 0.0, 1.0, 12.5, None]
    """
    if not values.dtype.is_numeric():
        words = as_category(values).str.to_lowercase()
        values = words.replace(dict.fromkeys(YES, "1") | dict.fromkeys(NO, "0"))
    return as_number(values, decimal)
