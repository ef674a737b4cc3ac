"""Find the header among the first rows of a sheet or a text file, and name the columns from it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ratesmith.config.section import fold_name
from ratesmith.errors import DataError

ROWS_SEARCHED = 100  # a judgement: far more than any title block above a table
# A judgement: a header may leave a few columns unnamed, while a title fills only a cell or two.
_NEARLY_FULL = 0.8


class Header(NamedTuple):
    """A row that may be the header.

    `merit` is the number of wanted names in it, then the number of filled cells. The separator or the sheet
    whose header has most merit is the one that is read.
    """

    merit: tuple[int, int]
    position: int


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> Header:
    """The row that holds the most of the `wanted` names. Failing any, the first that is nearly full."""
    names = {fold_name(name) for name in wanted}
    cells = [[fold_name(cell) for cell in row if cell and cell.strip()] for row in rows]
    merits = [(len(names.intersection(row)), len(row)) for row in cells]
    best = max(merits, default=(0, 0))
    if best[0]:
        return Header(best, merits.index(best))
    widths = sorted(width for _, width in merits if width)
    usual = widths[len(widths) // 2] if widths else 0
    # pandas and R leave the column of row numbers unnamed.
    unnamed = [len(row) > 2 and not (row[0] or "").strip() for row in rows]
    full = (i for i, (_, width) in enumerate(merits) if width and width + unnamed[i] >= _NEARLY_FULL * usual)
    return Header((0, usual), next(full, 0))


def column_names(header: Sequence[str | None], wanted: Collection[str], file: str) -> list[str]:
    """A distinct name for each column. Two of one name are refused only if that name is wanted."""
    needed = {fold_name(name) for name in wanted}
    names: dict[str, None] = {}
    for number, cell in enumerate(header, 1):
        name = (cell or "").strip() or f"column {number}"
        if name in names and fold_name(name) in needed:
            raise DataError(
                f"{file} has two columns named {name!r}. Rename or remove the one that is not meant."
            )
        while name in names:
            name += f" {number}"
        names[name] = None
    return list(names)
