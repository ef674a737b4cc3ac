"""What each column of an unknown file looks like."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from ratesmith.config.section import name_words
from ratesmith.data.files.layout import TOTAL
from ratesmith.data.files.opening import RawTable
from ratesmith.data.prepare.values import as_answer, as_category, as_date, as_number, is_blank, only_where

NEARLY_ALL = 0.99  # a judgement: a few stray cells do not change what a column is
_MANY_LEVELS, MOST_ROWS_TO_A_KEY = 50, 5  # judgements of what tells an identifier from an attribute
_SAMPLED = 200  # values that are tried as numbers or dates before the whole column is
IDENTIFIER = (
    r"\b(id|no|nb|nr|num|number|ref|reference|key|vin|uuid)$|^id\b"
    r"|^id ?pol|^(policy|contract) ?(id|no|num|number|code)?$"
)
CLAIM = "claim|clm"


@dataclass(frozen=True, eq=False)
class Profile:
    """One column. `values` are typed by its `kind`, and `reading` is how its numbers or dates are written.

    `spelled` holds the values as categories, which is how keys and labels are compared.
    """

    name: str
    kind: Literal["number", "date", "text"]
    values: pl.Series
    spelled: pl.Series
    reading: str | None = None

    @cached_property
    def levels(self) -> int:
        return self.values.drop_nulls().n_unique()

    @cached_property
    def amounts(self) -> np.ndarray:
        """The values as numbers: 1 for yes, and 0 for no or for a cell that holds no number."""
        numbers = self.values if self.kind == "number" else as_answer(self.spelled)
        return np.nan_to_num(numbers.to_numpy(), posinf=0, neginf=0)

    @property
    def nil_share(self) -> float:
        return float((self.amounts == 0).mean())

    @property
    def is_row_number(self) -> bool:
        """Whether the column is named as an exported index is, or counts up by one."""
        if self.named(r"^(column \d+|unnamed.*|index|level 0|rownames?|row ?(id|no|num|number)?|obs)$"):
            return self.kind == "number" or self.levels == len(self.values)
        counts_up = self.kind == "number" and bool((self.values.diff().drop_nulls() == 1).all())
        return counts_up and len(self.values) > 2 and self.values[0] in (0, 1)

    @property
    def may_identify(self) -> bool:
        """Whether it has many values, and is named as an identifier or is text that few rows share."""
        rows = len(self.values)
        if self.named(IDENTIFIER):
            return self.kind != "date" and self.levels > min(_MANY_LEVELS, rows / 2) and not self.named(CLAIM)
        return self.kind == "text" and self.levels > max(_MANY_LEVELS, rows / MOST_ROWS_TO_A_KEY)

    def named(self, pattern: str) -> bool:
        """Whether the name, as lower-case words with spaces between, matches."""
        return bool(re.search(pattern, name_words(self.name)))

    def whole_between(self, lowest: float, highest: float) -> bool:
        if self.kind != "number":
            return False
        return bool((self.values.is_between(lowest, highest) & (self.values == self.values.floor())).all())


def share(holds: pl.Series) -> float:
    """The share of the rows with an answer in which it is true."""
    return int(holds.sum()) / max(holds.count(), 1)


def _profile(raw: pl.Series) -> Profile:
    name, text = raw.name, as_category(raw)
    if raw.dtype in (pl.Date, pl.Datetime):
        return Profile(name, "date", as_date(raw), text)
    if raw.dtype.is_numeric():
        return Profile(name, "number", as_number(raw), text)
    filled = only_where(text, ~is_blank(text) & ~text.str.contains(TOTAL))
    enough, sample = NEARLY_ALL * filled.count(), filled.drop_nulls().head(_SAMPLED)
    is_text = filled.str.contains(r"^0[0-9]+$").any() or not sample.str.contains("[0-9]").any()
    readers: list[tuple[Literal["number", "date"], Callable[..., pl.Series], tuple[str, str]]] = [
        ("number", as_number, ("point", "comma")),
        ("date", as_date, ("day_first", "month_first")),
    ]
    for kind, convert, readings in readers if enough and not is_text else []:
        if any(convert(sample, reading).count() for reading in readings):
            one, other = (convert(filled, reading) for reading in readings)
            best = max(one, other, key=pl.Series.count)
            if best.count() >= enough:
                reading = None if one.count() == other.count() else readings[best is other]
                return Profile(name, kind, best, as_category(best) if kind == "date" else text, reading)
    return Profile(name, "text", text, text)


def _dated(column: Profile) -> Profile:
    """A column of numbers such as 20240131 is one of dates, if its name agrees."""
    if column.named("date|dob|birth|start|end|incept|expir") and column.whole_between(19e6, 21e6):
        return Profile(column.name, "date", as_date(column.spelled), column.spelled)
    return column


def profile_table(table: RawTable) -> list[Profile]:
    """Every column that holds plain values. A last row that says Total is ignored."""
    rows = table.rows
    if rows.height > 1 and any(isinstance(cell, str) and re.match(TOTAL, cell) for cell in rows.row(-1)):
        rows = rows.head(-1)
    plain = (column for column in map(rows.get_column, table.columns) if not column.dtype.is_nested())
    return [_dated(_profile(column)) for column in plain if column.dtype not in (pl.Binary, pl.Duration)]
