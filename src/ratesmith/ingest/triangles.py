"""A triangle that the user gives: in the config, or as a file."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ratesmith.book.columns import TypedColumns
from ratesmith.config.data import Data
from ratesmith.errors import DataError
from ratesmith.ingest.opening import open_table
from ratesmith.ingest.reading import drop_padding, type_columns
from ratesmith.ingest.uses import Uses

Rows = Mapping[str, Sequence[float | None]]
ORIGIN = "origin"
_LAYOUT = (
    f"Give a column named {ORIGIN}, then one of cumulative amounts for each age, "
    "headed 1, 2, 3 or 12, 24, 36."
)


def _read(path: str, settings: Data) -> Rows:
    settings = settings.model_copy(update={"decimal": None})  # which describes the book's files
    table = drop_padding(open_table(Path(path), [ORIGIN], settings))
    origin, *ages = table.columns
    if len(ages) < 2 or not all(re.fullmatch(r"[0-9]+", age) for age in ages):
        raise DataError(f"{path} is not a triangle. {_LAYOUT}")
    steps = np.diff([int(age) for age in ages])
    if steps[0] <= 0 or (steps != steps[0]).any() or int(ages[0]) not in (0, steps[0]):
        raise DataError(f"The ages in {path} are not the ends of whole periods, in order. {_LAYOUT}")
    uses: Uses = {age: {"number"} for age in ages}
    typed = TypedColumns(type_columns(table, uses | {origin: {"category"}}, settings), {}, settings)
    origins, cells = typed.category(origin), [typed.number(age) for age in ages]
    if typed.faults or origins.has_nulls() or origins.is_duplicated().any():
        raise DataError(
            f"{path} has a cell that is no number, or an origin that is empty or repeated. {_LAYOUT}"
        )
    return dict(zip(origins, zip(*cells, strict=True), strict=True))


def given_triangle(given: str | Rows, key: str, settings: Data) -> tuple[list[str], np.ndarray]:
    """The origins, and their cumulative amounts by age, with NaN where unknown. `key` names the setting."""
    rows = _read(given, settings) if isinstance(given, str) else given
    rows = {origin: row for origin, row in rows.items() if any(cell is not None for cell in row)}
    triangle = np.full((len(rows), max(map(len, rows.values()), default=0)), np.nan)
    for cells, row in zip(triangle, rows.values(), strict=True):
        cells[: len(row)] = np.array(row, float)
    # No claims are ever taken back in full, so a nil at the end of a row is a spreadsheet's empty cell.
    triangle[np.nan_to_num(np.abs(triangle))[:, ::-1].cumsum(axis=1)[:, ::-1] == 0] = np.nan
    held = ~np.isnan(triangle).all(axis=1)
    if np.isnan(np.diff(triangle)).all():
        raise DataError(f"{key}: no origin has amounts at two ages in a row, so it shows no development.")
    width = np.flatnonzero(~np.isnan(triangle).all(axis=0))[-1] + 1
    return [origin for origin, kept in zip(rows, held, strict=True) if kept], triangle[held, :width]
