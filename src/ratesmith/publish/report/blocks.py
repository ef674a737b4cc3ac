"""The parts that a page of the report is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from ratesmith.publish.charts.rows import NothingToChart
from ratesmith.publish.charts.svg import Chart
from ratesmith.publish.wording import spell_cell, spell_columns
from ratesmith.study.study import Study

_MOST_ROWS = 60  # a judgement: about one printed page


@dataclass(frozen=True)
class PageTable:
    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[tuple[list[str], str]]  # the cells, and the row's class: `flag`, `strong` or none
    note: str


@dataclass(frozen=True)
class Charts:
    charts: list[Chart]


@dataclass(frozen=True)
class Points:
    """A list of statements, each with a few words in bold to open it."""

    points: Mapping[str, str]


@dataclass(frozen=True)
class Bullets:
    bullets: Sequence[str]


@dataclass(frozen=True)
class Note:
    """A remark in small type."""

    remark: str


Block = str | PageTable | Charts | Points | Bullets | Note | None


@dataclass(frozen=True)
class Chapter:
    """A titled part of the page. One that is `folded` shows only its title and `gist` until it is opened."""

    title: str
    blocks: Sequence[Block]
    parts: Sequence[Chapter] = ()
    folded: bool = False
    gist: str = ""


def table(
    rows: pl.DataFrame,
    columns: Mapping[str, str],
    caption: str = "",
    *,
    flag: pl.Expr | None = None,
    strong: pl.Expr | None = None,
    most: int = _MOST_ROWS,
    grouped: bool = False,
) -> PageTable | None:
    """A table of a frame's first `most` rows, or None if it has none. `spell_columns` explains `columns`.

    If the rows are `grouped` by model, each model is named once. Rows that meet `flag` are amber, and those
    that meet `strong` are bold.
    """
    if rows.is_empty():
        return None
    shown = rows.head(most)
    written = spell_columns(shown, columns)
    spelled = {heading: cells for heading, (cells, _) in written.items()}
    numeric = [is_numeric for _, is_numeric in written.values()]
    if grouped and "Model" in spelled:
        spelled["Model"] = [
            (name if name != above else "") for above, name in pairwise(["", *spelled["Model"]])
        ]
    looks = [""] * shown.height
    for look, chosen in (("strong", strong), ("flag", flag)):
        for at in shown.select(chosen).to_series().arg_true() if chosen is not None else ():
            looks[at] = look
    lines = [([cells[at] for cells in spelled.values()], looks[at]) for at in range(shown.height)]
    note = (
        f"The first {most} of {rows.height:,} rows. The run's tables hold them all."
        if rows.height > most
        else ""
    )
    return PageTable(caption, list(spelled), numeric, lines, note)


def charts(draw: Callable[..., Chart], study: Study, choices: Iterable[Sequence[str]]) -> list[Chart]:
    """The chart for each choice of arguments that the study has rows for."""
    drawn = []
    for arguments in choices:
        with suppress(NothingToChart):
            drawn.append(draw(study, *arguments))
    return drawn


def interval(spec: str = ".3f", lower: str = "lower_ci", upper: str = "upper_ci") -> pl.Expr:
    """An expression that writes the two ends of an interval as text, such as `0.950 to 1.100`."""

    def spell(ends: Mapping[str, float | None]) -> str:
        low, high = (spell_cell(ends[end], spec) for end in (lower, upper))
        return f"{low}\u00a0to\u00a0{high}" if low and high and low != high else ""

    return pl.struct(lower, upper).map_elements(spell, return_dtype=pl.String)
