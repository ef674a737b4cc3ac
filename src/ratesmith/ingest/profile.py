"""What each column of an unknown file looks like, and which role it is likely to play."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from ratesmith.book.values import as_category, as_date, as_number, is_blank, only_where
from ratesmith.ingest.opening import RawTable
from ratesmith.ingest.totals import TOTAL

_HISTORY = r"histor|prior|previous|prev\b|past|free|ncd|bonus|last \d|\d ?y"
_NOT_THE_TERM = r"birth|dob|licen|vehicle|veh\b|car\b|model|manufact|matricul|regist|build|built|settl|lapse"


@dataclass(frozen=True, eq=False)
class Profile:
    """One column. `values` are typed by its `kind`, and `reading` is how its numbers or dates are written."""

    name: str
    kind: Literal["number", "date", "text"]
    values: pl.Series
    reading: str | None = None

    @property
    def levels(self) -> int:
        return self.values.drop_nulls().n_unique()

    def named(self, pattern: str, unless: str | None = None) -> bool:
        """Whether the name, as lower-case words with spaces between, matches."""
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", self.name).lower().strip()
        return bool(re.search(pattern, words)) and not (unless and re.search(unless, words))

    def whole_between(self, lowest: float, highest: float) -> bool:
        if self.kind != "number":
            return False
        return bool((self.values.is_between(lowest, highest) & (self.values == self.values.floor())).all())


def _profile(table: RawTable, name: str) -> Profile:
    raw = table.rows.get_column(name)
    if raw.dtype in (pl.Date, pl.Datetime):
        return Profile(name, "date", as_date(raw))
    if raw.dtype.is_numeric():
        return Profile(name, "number", as_number(raw))
    text = as_category(raw)
    filled = only_where(text, ~is_blank(text) & ~text.str.contains(TOTAL))
    # A few stray cells do not make a column text: preparing the book will point them out.
    enough = 0.99 * filled.count()
    sample = filled.drop_nulls().head(200)
    is_code = filled.str.contains(r"^0[0-9]+$|^(true|false)$").any()
    readers: list[tuple[Literal["number", "date"], Callable[..., pl.Series], tuple[str, str]]] = [
        ("number", as_number, ("point", "comma")),
        ("date", as_date, ("day_first", "month_first")),
    ]
    for kind, convert, readings in readers if enough and not is_code else []:
        if any(convert(sample, reading).count() for reading in readings):
            one, other = (convert(filled, reading) for reading in readings)
            best = max(one, other, key=pl.Series.count)
            if best.count() >= enough:
                return Profile(
                    name, kind, best, None if one.count() == other.count() else readings[best is other]
                )
    return Profile(name, "text", text)


def profile_table(table: RawTable) -> list[Profile]:
    schema = table.rows.schema
    plain = (name for name in table.columns if not schema[name].is_nested())
    return [_profile(table, name) for name in plain if schema[name] not in (pl.Binary, pl.Duration)]


def _first(columns: Sequence[Profile], *patterns: str, unless: str | None = None) -> Profile | None:
    """The first column that matches the likeliest pattern."""
    return next((c for pattern in patterns for c in columns if c.named(pattern, unless)), None)


def _of_kind(columns: Sequence[Profile], kind: str) -> list[Profile]:
    return [column for column in columns if column.kind == kind]


def guess_count(columns: Sequence[Profile]) -> Profile | None:
    counts = [column for column in columns if column.whole_between(-1, 1e7)]
    claim, number = r"(claims?|clms?)", r"(counts?|cnt|nb|num|number|no|n)"
    patterns = (
        rf"{claim} ?{number}\b",
        rf"\b{number} ?(of )?{claim}",
        rf"^{claim}$",
        rf"^{number}$",
        "sinist|schaden",
    )
    return _first(counts, *patterns, unless=_HISTORY)


def guess_cost(columns: Sequence[Profile]) -> Profile | None:
    patterns = (
        "incurred",
        r"(claim|clm|loss).*(cost|cst|amount|amt|charge|paid)",
        r"\b(costs?|loss(es)?|amount|paid)\b",
    )
    return _first(
        _of_kind(columns, "number"), *patterns, unless=_HISTORY + "|prem|insured|ratio|vehicle|count|excess"
    )


def guess_exposure(columns: Sequence[Profile]) -> Profile | None:
    patterns = (
        "expos|^expo?$",
        r"earned|(policy|vehicle|car|risk) years",
        r"on risk|on cover|^duration$|holders|^days$",
    )
    return _first(_of_kind(columns, "number"), *patterns, unless=r"prem|\blog\b")


def guess_term(columns: Sequence[Profile]) -> tuple[Profile | None, Profile | None]:
    """The dates on which each row's cover starts and ends."""
    dates = _of_kind(columns, "date")
    start = _first(
        dates, "last renewal", r"start|begin|incept|effective|from\b", "period|^date$", unless=_NOT_THE_TERM
    )
    return start, _first(dates, "next renewal", r"\bend|expir|\bto\b|until", unless=_NOT_THE_TERM)


def guess_year(columns: Sequence[Profile]) -> Profile | None:
    years = [column for column in columns if column.whole_between(1950, 2100)]
    return _first(years, "accident|^ay$", r"year|\byr\b|period|^uwy?$", unless=_NOT_THE_TERM)


def guess_birth(columns: Sequence[Profile]) -> Profile | None:
    return _first(_of_kind(columns, "date"), r"birth|\bdob\b")


def guess_policy_id(columns: Sequence[Profile]) -> Profile | None:
    return _first(columns, r"^(policy|pol|contract) ?(id|no|number|num|ref\w*|key)?$|^id ?pol", "^id$")
