"""The words and plain-text tables in which the report, its charts and the terminal give the results."""

from __future__ import annotations

import calendar
from collections.abc import Mapping
from datetime import date
from textwrap import indent

import polars as pl

from ratesmith.data.book.loadings import LARGE_LOSSES, NIL_CLAIMS, RECOVERIES
from ratesmith.model_id import Measure

LEAST_SHOWN = 0.0005  # any smaller change would print as 0.0%
CANDIDATES = {
    "tariff": "Tariff",
    "live": "Live tariff",
    "glm": "GLM",
    "gam": "GAM",
    "gbm": "GBM",
    "incumbent": "Incumbent",
    "ebm": "EBM",
    "tariff_shap": "SHAP table",
    "tariff_refit": "Refitted table",
    "curves": "Curves alone",
    "constant": "Constant",
}
_ACRONYMS = {word.lower(): word for word in ("GLM", "GAM", "GBM", "EBM", "SHAP", "MLflow", "ID")}
_TO_THE_PENNY = {"amount": 100, "money": 1}  # the least value that each format gives to two decimals
EARLIER = {"live": "live tariff", "previous": "last run"}
SHAP_METHODS = {"path": "path-dependent TreeSHAP", "interventional": "interventional TreeSHAP"}
UNITS = {
    Measure.FREQUENCY: "Claims per unit of exposure",
    Measure.SEVERITY: "Cost per claim",
    Measure.PURE_PREMIUM: "Cost per unit of exposure",
}
STEPS = {  # of the bridge, where the step's own name is not enough
    "reported": "Reported cost",
    "set aside": "Loadings taken out",
    NIL_CLAIMS: "Nil-claim loading",
    LARGE_LOSSES: "Large-loss loading",
    RECOVERIES: "Recoveries loading",
    "Cape Cod development": "Cape Cod",
    "base levels": "To base levels",
}


def in_words(name: str) -> str:
    """One of ratesmith's own names, as a reader would say it. Never use it on a factor or a level."""
    words = " ".join(_ACRONYMS.get(word, word) for word in name.split("_"))
    return CANDIDATES.get(name) or words[:1].upper() + words[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def spell_day(day: date) -> str:
    return f"{day.day} {calendar.month_name[day.month]} {day.year}"


def spell_cell(value: object, spec: str = "") -> str:
    """A value as text for a table.

    `spec` is a Python format, or `words` to apply `in_words`, or `amount` for about five significant figures.
    `money` is like `amount`, but keeps to two decimals for longer, so that a column of prices lines up.
    """
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else ""
    if spec in _TO_THE_PENNY and isinstance(value, int | float):
        return f"{value:,.2f}" if abs(value) >= _TO_THE_PENNY[spec] else f"{value:#.5g}"
    return in_words(str(value)) if spec == "words" else format(value, spec)


def spell_change(change: float) -> str:
    """A change as a signed percentage. One that rounds to nothing has no minus sign."""
    return f"{round(change, 3) + 0.0:+.1%}"


def spell_columns(rows: pl.DataFrame, columns: Mapping[str, str]) -> dict[str, tuple[list[str], bool]]:
    """By heading, each column's cells as text, and whether they are set to the right, as numbers are.

    `columns` maps each heading to `column` or `column:spec`, where the spec `>` sets text to the right.
    A column with nothing in it is left out.
    """
    spelled = {}
    for heading, source in columns.items():
        column, _, spec = source.partition(":")
        if any(cells := [spell_cell(value, spec) for value in rows[column]]):
            spelled[heading] = cells, rows[column].dtype.is_numeric() or spec == ">"
    return spelled


def model_named_once(rows: pl.DataFrame) -> pl.DataFrame:
    """`rows` with the model left blank where it repeats that of the row above."""
    model = pl.col("model")
    return rows.with_columns(pl.when(model.ne_missing(model.shift())).then(model))


def printable(text: str) -> str:
    """`text` with a space for each control character, which could act on a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def text_table(rows: pl.DataFrame, columns: Mapping[str, str] | None = None) -> str:
    """An aligned table of the `columns` that `spell_columns` takes, or else of every column, set left."""
    if columns:
        spelled = spell_columns(rows, columns)
    else:
        spelled = {
            c.name: ([spell_cell(v, ".5g" if c.dtype.is_float() else "") for v in c], False) for c in rows
        }
    padded = []
    for heading, (cells, is_right) in spelled.items():
        width = max(map(len, [heading, *cells]))
        padded.append([cell.rjust(width) if is_right else cell.ljust(width) for cell in (heading, *cells)])
    return "\n".join(printable("  ".join(line)).rstrip() for line in zip(*padded, strict=True))


def section(title: str, body: str) -> str:
    return f"{title}\n{indent(body, '  ')}"
