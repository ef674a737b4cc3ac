"""Tables as lines for a terminal, in which a user's text cannot move the cursor."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence

import polars as pl

from ratesmith.publish.wording import spell_columns


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def aligned(rows: Sequence[Sequence[str]], left: Container[int]) -> list[str]:
    """Align cells: the columns numbered in `left` to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [f"{cell:{'<' if i in left else '>'}{widths[i]}}" for i, cell in enumerate(row)] for row in rows
    )
    return [printable("  " + "  ".join(row)).rstrip() for row in padded]


def table_lines(rows: pl.DataFrame, columns: Mapping[str, str]) -> list[str]:
    spelled = spell_columns(rows, columns)
    left = [at for at, (_, is_numeric) in enumerate(spelled.values()) if not is_numeric]
    return aligned([list(spelled), *zip(*(cells for cells, _ in spelled.values()), strict=True)], left)
