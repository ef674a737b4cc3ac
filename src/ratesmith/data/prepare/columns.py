"""Find the user's columns by name, compute the derived ones, and note what cannot be read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from operator import or_

import numpy as np
import polars as pl

from ratesmith.config.data import Claims, Data, Derived, lineage, sources
from ratesmith.config.section import fold_name, nearest
from ratesmith.data.book.levels import folded
from ratesmith.data.book.periods import Grain
from ratesmith.data.prepare import contract, reconcile
from ratesmith.data.prepare.contract import Fault
from ratesmith.data.prepare.period_labels import as_closing_day, as_period
from ratesmith.data.prepare.values import as_answer, as_category, as_date, as_number, is_blank, only_where
from ratesmith.data.prepare.working_columns import BETWEEN_KEYS
from ratesmith.errors import DataError

# A Float64 holds 15 to 16 digits, and arithmetic spoils the last two or three.
_SIGNIFICANT_DIGITS = 13
_DECIMALS_OF_A_DIFFERENCE = 9


def find_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of that name, or else the one that differs from it only by case or spacing."""
    if name in columns:
        return name
    matches = [column for column in columns if fold_name(column) == fold_name(name)]
    if len(matches) > 1:
        raise DataError(
            f"{name!r} could be {matches[0]!r} or {matches[1]!r}. Spell it exactly in the config."
        )
    return matches[0] if matches else None


def absent_columns(names: Iterable[str], derived: Mapping[str, Derived], columns: Sequence[str]) -> list[str]:
    """The source columns that `names` need and the table lacks."""
    needed = dict.fromkeys(source for name in names for source in sources(name, derived))
    return [name for name in needed if find_column(name, columns) is None]


def describe_absent(absent: Iterable[str], columns: Sequence[str], table: str = "The data") -> list[str]:
    own = [column for column in columns if column not in contract.READERS_COLUMNS]
    return [f"{table} has no column {name!r}. {nearest(name, own)}" for name in absent]


def is_among(levels: pl.Series, listed: Sequence[str | None]) -> pl.Series:
    """Whether each level is listed, in any case and spacing. A listed None stands for an empty cell."""
    wanted = {folded(level) for level in listed if level is not None}
    found = [level for level in levels.unique().drop_nulls() if folded(level) in wanted]
    return levels.is_in(pl.Series(found, dtype=pl.String).implode()).fill_null(None in listed)


def years_between(start: pl.Series, end: pl.Series) -> pl.Series:
    """Whole years to the last anniversary, plus the share of the next that has passed.

    Days / 365.25 would leave a driver aged 24.999 on some 25th birthdays.
    """

    def anniversary(years: pl.Series) -> pl.Series:
        return start.dt.offset_by(years.cast(pl.String) + "y")

    apart = end.dt.year() - start.dt.year()
    whole = apart - (anniversary(apart) > end).cast(pl.Int32)
    since, until = anniversary(whole), anniversary(whole + 1)
    return whole + (end - since).dt.total_days() / (until - since).dt.total_days()


def _tidy(numbers: pl.Series) -> pl.Series:
    """Drop the last digits' noise, so that 0.29 x 100 is 29 and not 28.999999999999996, a band below."""
    return numbers.round_sig_figs(_SIGNIFICANT_DIGITS)


def _difference(left: pl.Series, right: pl.Series | float) -> pl.Series:
    # The noise of a difference is relative to its terms, and not to the result.
    return _tidy((left - right).round(_DECIMALS_OF_A_DIFFERENCE))


class TypedColumns:
    """One batch's columns, typed on demand. What cannot be read becomes null and is noted in `faults`.

    A column that the table lacks is all null, so that the other columns' faults are still found.
    `amounts` names the counts and costs. Where one is derived, an empty part of a sum is nil.
    """

    def __init__(
        self, rows: pl.DataFrame, derived: Mapping[str, Derived], settings: Data, amounts: Iterable[str] = ()
    ) -> None:
        self._rows, self._derived, self._settings = rows, derived, settings
        self._amounts = {part for name in amounts for part in lineage(name, derived)}
        self._computed: dict[str, pl.Series] = {}
        self._faults: dict[tuple[str, str], Fault] = {}
        self.clipped: dict[str, pl.Series] = {}  # by derived column, how far its clip moved each value

    @property
    def faults(self) -> list[Fault]:
        return list(self._faults.values())

    def unchecked(self) -> TypedColumns:
        """A second reader of the same rows, whose faults are not added to this one's."""
        return TypedColumns(self._rows, self._derived, self._settings, self._amounts)

    def constant(self, value: object, dtype: type[pl.DataType]) -> pl.Series:
        return pl.Series([value], dtype=dtype).new_from_index(0, self._rows.height)

    def note(self, name: str, kind: str, rows: pl.Series, values: pl.Series | None = None) -> None:
        if rows.any():
            shown = self._column(name) if values is None else values
            self._faults[name, kind] = Fault(name, kind, rows.fill_null(False), shown)

    def spoiled(self, name: str) -> pl.Series:
        """The rows where a column is already at fault, or is computed from one that is."""
        absent = absent_columns([name], self._derived, self._rows.columns)
        names = lineage(name, self._derived)
        noted = (fault.rows for fault in self.faults if fault.column in names)
        return reduce(or_, noted, self.constant(bool(absent), pl.Boolean))

    def required(self, name: str, values: pl.Series) -> pl.Series:
        if values.null_count():
            self.note(name, contract.EMPTY, values.is_null() & ~self.spoiled(name))
        return values

    def category(self, name: str) -> pl.Series:
        return as_category(self._column(name))

    def key(self, names: Iterable[str]) -> pl.Series:
        """Several columns as one text value. Each is spelled as a category, so that 1552.0 matches 1552."""
        parts = [self.category(name) for name in names]
        known = pl.any_horizontal(part.is_not_null() for part in parts)
        joined = pl.concat_str([part.fill_null("") for part in parts], separator=BETWEEN_KEYS)
        return pl.select(pl.when(known).then(joined)).to_series()

    def _finite(self, name: str, numbers: pl.Series) -> pl.Series:
        self.note(name, contract.INFINITE, infinite := numbers.is_infinite())
        return only_where(numbers, ~infinite) if infinite.any() else numbers

    def number(self, name: str) -> pl.Series:
        return self._finite(name, self._numbers(name))

    def amount(self, name: str) -> pl.Series:
        """A cost, for which accountants write a dash to mean nil. It is null where it is not known.

        A sum is not known if its first part is empty and the rest add nothing: `n/a` paid, and no reserve.
        """
        if name not in self._derived:
            self._dashes_to_nil(name)
            return self.number(name)
        cost = self.number(name)
        return only_where(cost, (cost != 0) | ~is_blank(self._first_part(name)))

    def _first_part(self, name: str, reader: str | None = None) -> pl.Series:
        """The column that a derived one starts from. One that fills its own gaps starts from itself."""
        rule = self._derived.get(name) if name != reader else None
        if rule and rule.source and rule.fill is None:
            return self._first_part(rule.source, name)
        return self._column(name, reader)

    def count(self, name: str, nil_where: pl.Series | None = None) -> pl.Series:
        """A count of claims: a whole number, or yes or no. It may be empty only in the rows `nil_where`."""
        self._dashes_to_nil(name)
        counts = self._read(name, partial(as_answer, decimal=self._settings.decimal), contract.NOT_A_NUMBER)
        counts = self._finite(name, counts)
        if nil_where is not None:
            counts = counts.fill_null(0).zip_with(nil_where.fill_null(False), counts)
        counts = self.required(name, counts)
        self.note(name, contract.NEGATIVE, counts < 0)
        self.note(name, contract.FRACTIONAL, counts != counts.floor())
        return counts

    def yes_or_no(self, name: str) -> pl.Series:
        """True for yes or a number above 0, and false for no, any other number or an empty cell."""
        numbers = self._read(name, partial(as_answer, decimal=self._settings.decimal), contract.NOT_YES_OR_NO)
        return (numbers > 0).fill_null(False)

    def date(self, name: str, reader: str | None = None) -> pl.Series:
        return self._read(name, partial(as_date, order=self._settings.dates), contract.NOT_A_DATE, reader)

    def moment(self, name: str) -> pl.Series:
        """A date, or the last day of a period that is named in its place, as valuations often are."""
        return self._read(name, partial(as_closing_day, order=self._settings.dates), contract.NOT_A_DATE)

    def period(self, name: str, reader: str | None = None) -> pl.Series:
        """The ordinal of each row's period, of the length that `data.period_length` gives."""
        grain = Grain(self._settings.period_length)
        convert = partial(as_period, grain=grain, order=self._settings.dates)
        return self._read(name, convert, contract.not_a_period(grain), reader)

    def left_out(self, settings: Data | Claims) -> pl.Expr:
        """For each row, the step of the first filter that leaves it out, or else null.

        A row whose value is unreadable is not left out, so that it is reported as a fault.
        """
        steps: list[pl.Expr] = [pl.lit(None, pl.String)]
        for step, name, values, drops in reconcile.filters(settings):
            applies = is_among(self.category(name), values) == drops
            steps.append(pl.when(applies & ~self.spoiled(name)).then(pl.lit(step)))
        return pl.coalesce(steps)

    def _dashes_to_nil(self, name: str) -> None:
        found = find_column(name, self._rows.columns)
        if found is not None and (text := self._rows.get_column(found)).dtype == pl.String:
            self._rows = self._rows.with_columns(text.str.replace(r"^\s*[-\u2013\u2014]\s*$", "0"))

    def _column(self, name: str, reader: str | None = None) -> pl.Series:
        """A column, derived if need be but not yet typed.

        `reader` is the derived column that asks. If it asks for its own name, it gets the table's column.
        """
        if name in self._derived and name != reader:
            if name not in self._computed:
                self._computed[name] = self._derive(name, self._derived[name])
            return self._computed[name]
        found = find_column(name, self._rows.columns)
        return self.constant(None, pl.Float64) if found is None else self._rows.get_column(found)

    def _read(
        self, name: str, convert: Callable[[pl.Series], pl.Series], kind: str, reader: str | None = None
    ) -> pl.Series:
        raw = self._column(name, reader)
        typed = convert(raw)
        if typed.null_count() > raw.null_count():
            self.note(name, kind, typed.is_null() & ~is_blank(raw), raw)
        return typed

    def _numbers(self, name: str, reader: str | None = None) -> pl.Series:
        convert = partial(as_number, decimal=self._settings.decimal)
        return self._read(name, convert, contract.NOT_A_NUMBER, reader)

    def _start(self, name: str, rule: Derived) -> pl.Series:
        if rule.source is not None:
            return self._numbers(rule.source, name)
        if rule.period_of is not None:
            return self.period(rule.period_of, name) / Grain(self._settings.period_length).per_year
        dates = [self.date(source, name) for source in rule.dates]
        if rule.year_of:
            return dates[0].dt.year().cast(pl.Float64)
        if rule.days_between:
            return (dates[1] - dates[0]).dt.total_days().cast(pl.Float64)
        return years_between(*dates)

    def _compute(self, name: str, rule: Derived) -> pl.Series:
        if name in self._amounts:
            for source in rule.inputs:
                self._dashes_to_nil(source)
        numbers = self._start(name, rule)
        terms = [(1, source) for source in rule.plus] + ([(-1, rule.minus)] if rule.minus else [])
        for sign, source in terms:
            other = self._numbers(source, name)
            if name in self._amounts:  # or an empty reserve would wipe out what was paid
                # An excess on a row with no cost is no recovery, so an empty cost less anything stays empty.
                numbers = numbers.fill_null(other * 0) if sign > 0 else numbers
                other = other.fill_null(0)
            numbers = _difference(numbers, -sign * other)
        if rule.times is not None:
            numbers = _tidy(numbers * self._numbers(rule.times, name))
        if rule.per is not None:
            divisors = self._numbers(rule.per, name)
            numbers = _tidy(numbers / only_where(divisors, divisors != 0))
        if rule.fill is not None:
            numbers = numbers.fill_null(rule.fill)
        if rule.scale or rule.divide:
            numbers = _tidy(numbers * (rule.scale or 1) / (rule.divide or 1))
        if rule.floor:
            numbers = numbers.floor()
        if rule.clip not in (None, (None, None)):
            unclipped, numbers = numbers, numbers.clip(*rule.clip)
            self.clipped[name] = numbers - unclipped
        if rule.log:
            self.note(name, contract.NO_LOG, numbers <= 0, numbers)
            numbers = only_where(numbers, numbers > 0).log()
        if rule.centre is not None:
            numbers = _difference(numbers, rule.centre)
        return numbers.fill_nan(None)

    def _derive(self, name: str, rule: Derived) -> pl.Series:
        if rule.earliest:
            values = pl.select(pl.min_horizontal(self.date(day, name) for day in rule.earliest)).to_series()
        else:
            values = self._compute(name, rule) if rule.computes else self._column(rule.inputs[0], name)
        if rule.prefix:
            values = as_category(values).str.slice(0, rule.prefix)
        if rule.flag is None:
            return values
        if rule.flag.among is None:
            above = -np.inf if rule.flag.above is None else rule.flag.above
            below = np.inf if rule.flag.below is None else rule.flag.below
            return values.is_between(above, below, closed="none").cast(pl.Int8)
        levels = as_category(values)
        listed = is_among(levels, rule.flag.among)
        return only_where(listed, listed | levels.is_not_null() | (None in rule.flag.among)).cast(pl.Int8)
