"""The parts that a page of the report is made of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import polars as pl

from ratesmith.publish.charts.rows import NothingToChart
from ratesmith.publish.charts.svg import Chart
from ratesmith.publish.wording import model_named_once, spell_cell, spell_columns
from ratesmith.study.study import Study

_MOST_ROWS = 60  # a judgement: about one printed page

# Columns that many tables have.
MODEL = {"Model": "model:words"}
LEVEL = {"Factor": "feature", "Level": "level"}
EXPOSURE = {"Exposure": "exposure:,.0f"}
SIZE = EXPOSURE | {"Claims": "claim_count:,.0f"}
ADEQUACY = {"Actual / price": "cost_to_premium:.2f"}


@dataclass(frozen=True)
class PageTable:
    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]  # the row's class, which is `flag`, `strong` or none, and then its cells
    note: str


@dataclass(frozen=True)
class Note:
    """A remark in small type."""

    remark: str


# Text is a paragraph, a list of texts is bullets, and a mapping is statements under headings in bold.
Block = str | list[str] | Mapping[str, str] | list[Chart] | PageTable | Note | None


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
    flag: pl.Expr | bool = False,
    strong: pl.Expr | bool = False,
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
    look = pl.when(flag).then(pl.lit("flag")).when(strong).then(pl.lit("strong")).otherwise(pl.lit(""))
    spelled = spell_columns(model_named_once(shown) if grouped else shown, columns)
    lines = zip(shown.with_columns(look=look)["look"], *(cells for cells, _ in spelled.values()), strict=True)
    numeric = [is_numeric for _, is_numeric in spelled.values()]
    note = f"The first {most} of {rows.height:,} rows. The run's tables hold them all."
    return PageTable(caption, list(spelled), numeric, list(lines), note if rows.height > most else "")


def charts(draw: Callable[..., Chart], study: Study, *choices: Iterable[str]) -> list[Chart]:
    """A chart for each combination of the arguments' `choices` that the study has rows for."""
    drawn = []
    for arguments in product(*choices):
        with suppress(NothingToChart):
            drawn.append(draw(study, *arguments))
    return drawn


def interval(spec: str = ".3f", lower: str = "lower_ci", upper: str = "upper_ci") -> pl.Expr:
    """An expression that writes the two ends of an interval as text, such as `0.950 to 1.100`."""

    def spell(ends: Mapping[str, float | None]) -> str:
        low, high = (spell_cell(ends[end], spec) for end in (lower, upper))
        return f"{low}\u00a0to\u00a0{high}" if low and high and low != high else ""

    return pl.struct(lower, upper).map_elements(spell, return_dtype=pl.String)
