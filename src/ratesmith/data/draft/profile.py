"""What each column of an unknown file looks like."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from ratesmith.config.data import Data
from ratesmith.config.section import name_words
from ratesmith.data.book.periods import Grain
from ratesmith.data.files.layout import TOTAL
from ratesmith.data.files.opening import open_table
from ratesmith.data.files.reading import drop_padding
from ratesmith.data.prepare.period_labels import as_period
from ratesmith.data.prepare.values import as_answer, as_category, as_date, as_number, is_blank, only_where
from ratesmith.errors import DataError

# These are judgements.
NEARLY_ALL = 0.99  # a few stray cells do not change what a column is
FEW_AMOUNTS = 20  # a column with no more values is a tariff's options, such as excesses
_OFTEN_NIL, _RARE_FLAG = 0.4, 0.8  # shares of the rows that are 0
_MANY_LEVELS, _MOST_ROWS_TO_A_KEY = 50, 5  # what tells an identifier from an attribute
_YEARS = (1950, 2100)  # a number outside them is not taken for a year
_LONGEST_HISTORY = 15  # years. Those of births, buildings and vehicles spread wider
_SAMPLED = 200  # values that are tried as numbers or dates before the whole column is

IDENTIFIER = (
    r"\b(id|no|nb|nr|num|number|ref|reference|key|vin|uuid)$|^id\b"
    r"|^id ?pol|^(policy|contract) ?(id|no|num|number|code)?$"
)
CLAIM = "claim|clm"

Kind = Literal["number", "date", "text"]
_READERS: list[tuple[Kind, Callable[..., pl.Series], tuple[str, str]]] = [
    ("number", as_number, ("point", "comma")),
    ("date", as_date, ("day_first", "month_first")),
]


@dataclass(frozen=True, eq=False)
class Profile:
    """One column. `values` are typed by its `kind`, and `spelled` holds them as categories."""

    name: str
    kind: Kind
    values: pl.Series
    spelled: pl.Series

    @cached_property
    def levels(self) -> int:
        return self.values.drop_nulls().n_unique()

    @cached_property
    def amounts(self) -> np.ndarray:
        """The values as numbers: 1 for yes, and 0 for no or for a cell that holds no number."""
        numbers = self.values if self.kind == "number" else as_answer(self.spelled)
        return np.nan_to_num(numbers.to_numpy(), posinf=0, neginf=0)

    @property
    def repeats(self) -> bool:
        return self.levels < self.values.count()

    @property
    def looks_like_claims(self) -> bool:
        """Whether the values alone could be some peril's counts or costs, whatever the column is called."""
        is_often_nil = (self.amounts == 0).mean() >= (_OFTEN_NIL if self.levels > 2 else _RARE_FLAG)
        return self.kind == "number" and is_often_nil and (1 in self.amounts or self.levels > FEW_AMOUNTS)

    @cached_property
    def may_be_a_period(self) -> bool:
        """Whether it spans no more years than a book's experience does, or numbers them as months do."""
        if self.is_calendar():
            return self.periods().n_unique() <= _LONGEST_HISTORY
        return self.named(r"\b(year|yr|quarter|qtr|month|period)\b") and self.whole_between(0, 100)

    @property
    def may_identify(self) -> bool:
        """Whether it has many values, and is named as an identifier or is text that few rows share."""
        rows = len(self.values)
        if self.named(IDENTIFIER):
            return self.kind != "date" and self.levels > min(_MANY_LEVELS, rows / 2) and not self.named(CLAIM)
        return self.kind == "text" and self.levels > max(_MANY_LEVELS, rows / _MOST_ROWS_TO_A_KEY)

    def named(self, pattern: str) -> bool:
        """Whether the name, as lower-case words with spaces between, matches."""
        return bool(re.search(pattern, name_words(self.name)))

    def whole_between(self, lowest: float, highest: float) -> bool:
        if self.kind != "number":
            return False
        return bool((self.values.is_between(lowest, highest) & (self.values == self.values.floor())).all())

    def periods(self, grain: Grain = Grain.YEAR) -> pl.Series:
        return as_period(self.values if self.kind == "date" else self.spelled, grain)

    def is_calendar(self, grain: Grain = Grain.YEAR) -> bool:
        """Whether nearly every value names a plausible period of that length, or falls in one."""
        if self.kind == "number" and not self.whole_between(_YEARS[0], 100 * _YEARS[1]):
            return False
        if self.kind == "text" and not self.values.str.contains("[0-9]{2}").any():
            return False
        years = self.periods(grain) // grain.per_year
        return years.is_between(*_YEARS).sum() >= NEARLY_ALL * self.values.count() > 0


def share(holds: pl.Series) -> float:
    """The share of the rows with an answer in which it is true."""
    return int(holds.sum()) / max(holds.count(), 1)


def combinations(*columns: Profile) -> int:
    """How many distinct rows these columns have."""
    return pl.DataFrame({str(n): column.spelled for n, column in enumerate(columns)}).n_unique()


def _profile(raw: pl.Series) -> Profile:
    name, text = raw.name, as_category(raw)
    if raw.dtype in (pl.Date, pl.Datetime):
        return Profile(name, "date", as_date(raw), text)
    if raw.dtype.is_numeric():
        return Profile(name, "number", as_number(raw), text)
    filled = only_where(text, ~is_blank(text) & ~text.str.contains(TOTAL))
    enough, sample = NEARLY_ALL * filled.count(), filled.drop_nulls().head(_SAMPLED)
    is_text = filled.str.contains(r"^0[0-9]+$").any() or not sample.str.contains("[0-9]").any()
    for kind, convert, forms in _READERS if enough and not is_text else ():
        if any(convert(sample, form).count() for form in forms):
            best = max((convert(filled, form) for form in forms), key=pl.Series.count)
            if best.count() >= enough:
                return Profile(name, kind, best, as_category(best) if kind == "date" else text)
    return Profile(name, "text", text, text)


def _dated(column: Profile) -> Profile:
    """A column of numbers such as 20240131 is one of dates, if its name agrees."""
    if column.named("date|dob|birth|start|end|incept|expir") and column.whole_between(19e6, 21e6):
        return Profile(column.name, "date", as_date(column.spelled), column.spelled)
    return column


def profile_file(path: Path, settings: Data) -> list[Profile]:
    """Every column that holds plain values. A last row that says Total is ignored."""
    table = drop_padding(open_table(path, (), settings))
    if (rows := table.rows).is_empty():
        raise DataError(f"{path.name} has no rows. Check that it is the right file.")
    if rows.height > 1 and any(isinstance(cell, str) and re.match(TOTAL, cell) for cell in rows.row(-1)):
        rows = rows.head(-1)
    plain = (column for column in map(rows.get_column, table.columns) if not column.dtype.is_nested())
    return [_dated(_profile(column)) for column in plain if column.dtype not in (pl.Binary, pl.Duration)]
