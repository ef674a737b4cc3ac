"""Plain text for a terminal or a notebook."""

from __future__ import annotations

import re
from textwrap import indent

import polars as pl


def _cell(value: object) -> str:
    text = "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f]+", " ", text
    )  # a control character in a level could act on a terminal


def text_table(rows: pl.DataFrame) -> str:
    """Every row and column, aligned."""
    lines = [rows.columns, *(list(map(_cell, row)) for row in rows.rows())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def section(title: str, body: str) -> str:
    return f"{title}\n{indent(body, '  ')}"
