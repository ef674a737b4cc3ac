"""Read a given triangle by its labels: when each origin was, and how old each cell is."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.config.data import Data
from ratesmith.config.section import fold_name
from ratesmith.data.book.periods import Grain
from ratesmith.data.files.opening import open_table
from ratesmith.data.files.reading import drop_padding, type_columns
from ratesmith.data.files.uses import Uses
from ratesmith.data.prepare.columns import TypedColumns
from ratesmith.data.prepare.period_labels import as_closing_day, as_period
from ratesmith.errors import DataError
from ratesmith.projection.runoff import DATED_YEARS

Rows = Mapping[str, Sequence[float | None]]
ORIGIN = "origin"
_AGE = r"\D*?(?P<number>[0-9]{1,3})(?:\.0*)?\s*(?P<unit>[A-Za-z.]*)"  # as in 12, 12 months or Dev 1
_LAYOUT = (
    f"Give a column named {ORIGIN}, then one of cumulative amounts for each age, headed 1, 2, 3 or in "
    f"months. Or give three columns: {ORIGIN}, age and amount."
)


@dataclass(frozen=True, eq=False)
class GivenTriangle:
    """Cumulative amounts by origin and age, with NaN where unknown."""

    origins: list[str]
    ages: np.ndarray  # in months from the start of an origin
    cells: np.ndarray
    origin_months: int
    left_out: list[str]  # in words


def _read(path: str, settings: Data) -> tuple[list[str], Rows]:
    """The headings of the ages, and each origin's amounts under them, from a wide or a long table."""
    settings = settings.changed(decimal=None)  # which describes the book's files
    table = drop_padding(open_table(Path(path), [ORIGIN], settings))
    origin = next((name for name in table.columns if fold_name(name) == ORIGIN), table.columns[0])
    texts = {name: table.rows.get_column(name).cast(pl.String).str.strip_chars() for name in table.columns}
    others = [name for name, text in texts.items() if name != origin and (text != "").any()]
    ages = [name for name in others if re.search(r"\d", name)]
    is_long = len(others) == 2 and not ages
    if not is_long and len(ages) < 2:
        raise DataError(f"{path} is not a triangle. {_LAYOUT}")
    labels, amounts = ([origin, others[0]], others[1:]) if is_long else ([origin], ages)
    uses: Uses = {name: {"number"} for name in amounts}
    uses |= {name: {"category"} for name in labels}
    typed = TypedColumns(type_columns(table, uses, settings), {}, settings)
    keys = pl.DataFrame({str(at): typed.category(name) for at, name in enumerate(labels)})
    cells = [typed.number(name) for name in amounts]
    if typed.faults or keys.is_duplicated().any() or (is_long and keys.null_count().sum_horizontal()[0]):
        raise DataError(
            f"{path} has a cell that is no number, or an origin or age that is repeated. {_LAYOUT}"
        )
    if not is_long:
        return ages, dict(zip(keys["0"].fill_null("(blank)"), zip(*cells, strict=True), strict=True))
    found, ages = dict(zip(keys.rows(), cells[0], strict=True)), keys["1"].unique().sort().to_list()
    return ages, {name: [found.get((name, age)) for age in ages] for name in keys["0"].unique().sort()}


def _starts(origins: Sequence[str]) -> tuple[np.ndarray, int | None]:
    """The month in which each origin starts, or NaN; and their length, if most of them are dates."""
    for grain in Grain:
        ordinals = as_period(pl.Series(origins, dtype=pl.String), grain).cast(pl.Float64).to_numpy()
        dated = ordinals[np.isin(ordinals // grain.per_year, DATED_YEARS)]
        if len(set(dated)) == len(dated) > (1 if len(origins) > 1 else 0):
            return np.where(np.isin(ordinals, dated), ordinals * grain.months, np.nan), grain.months
    return np.full(len(origins), np.nan), None


def _by_valuation(cells: np.ndarray, starts: np.ndarray, days: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    """The ages and cells of a triangle whose columns are headed by their dates."""
    ages = (12 * days.dt.year() + days.dt.month() - (days.dt.day() == 1)).to_numpy() - starts[:, None]
    held = ~np.isnan(cells) & (ages > 0)
    distinct, columns = np.unique(ages[held], return_inverse=True)
    aligned = np.full((len(cells), len(distinct)), np.nan)
    aligned[np.nonzero(held)[0], columns] = cells[held]
    return distinct, aligned


def _in_months(numbers: np.ndarray, units: set[str], step: int) -> np.ndarray:
    """Ages that go up by 1 count steps, from 0 or 1, unless they are said to be months. Others are months."""
    gap = np.diff(np.sort(numbers)).min()
    if gap == 1 and not any(unit.lower().startswith("m") for unit in units):
        return np.asarray((numbers + (numbers.min() == 0)) * step)
    return np.asarray(numbers + gap * (numbers.min() == 0))


def _step(cells: np.ndarray, starts: np.ndarray, origin_months: int) -> int:
    """The months between columns that are only counted: by how much longer each origin is than the next."""
    lengths = np.isfinite(cells).cumsum(axis=1).argmax(axis=1)
    with np.errstate(all="ignore"):
        months = -np.diff(starts) / np.diff(lengths)
    usual = np.median(months[np.isfinite(months)]) if np.isfinite(months).any() else 0
    return int(usual) if usual in (1, 3, 6) and usual < origin_months else origin_months


def _not_origins(cells: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Rows that are not dated among those that are, or else one that is the sum of several others."""
    if np.isfinite(starts).any():
        return np.isnan(starts)
    filled = np.nan_to_num(cells)
    return np.isclose(2 * filled, filled.sum(axis=0), rtol=1e-3).all(axis=1) & (len(cells) > 2)


def _in_the_future(cells: np.ndarray, ends: np.ndarray, last: float) -> np.ndarray:
    """Cells that end after the month `last`, or whole diagonals that only repeat the one before."""
    moved = np.nan_to_num(np.diff(cells, prepend=0)) != 0
    return np.asarray((ends > min(last, np.max(ends[moved], initial=0))) & ~np.isnan(cells))


def given_triangle(
    given: str | Rows,
    key: str,
    settings: Data,
    months: int | None = None,
    valued_at: date | None = None,
    offset: int = 0,
) -> GivenTriangle:
    """A triangle as it stood at `valued_at`, from a file or from the setting `key`.

    `months` is the length of a step where the labels do not tell it. Origins start `offset` months late.
    """
    headings, rows = _read(given, settings) if isinstance(given, str) else ([], given)
    width = max(map(len, rows.values()), default=len(headings))
    padded = [[*row, *[None] * (width - len(row))] for row in rows.values()]
    cells = np.array(padded, float).reshape(-1, width)
    # No claims are ever taken back in full, so a nil at the end of a row is a spreadsheet's empty cell.
    cells[np.nan_to_num(np.abs(cells))[:, ::-1].cumsum(axis=1)[:, ::-1] == 0] = np.nan
    origins, (starts, length) = np.array(list(rows)), _starts(list(rows))
    strays = _not_origins(cells, starts) & ~np.isnan(cells).all(axis=1)
    left_out = [f"the row {name}" for name in origins[strays]]
    kept = np.flatnonzero(~strays & ~np.isnan(cells).all(axis=1))
    kept = kept[np.argsort(starts[kept], kind="stable")]
    origins, starts, cells = origins[kept], starts[kept] + offset, cells[kept]

    read = [re.fullmatch(_AGE, heading.strip()) for heading in headings or map(str, range(1, width + 1))]
    days = as_closing_day(pl.Series(headings, dtype=pl.String))
    if length and headings and not days.has_nulls():
        ages, cells = _by_valuation(cells, starts, days)
    elif all(read):
        numbers = np.array([int(each["number"]) for each in read if each])
        cells, numbers = cells[:, numbers.argsort()], np.sort(numbers)
        step = _step(cells, starts, length) if length and not months else months or 12
        ages = _in_months(numbers, {each["unit"] for each in read if each}, step) if width > 1 else numbers
    else:
        raise DataError(f"{key}: the headings are not all ages, nor all dates of valuation. {_LAYOUT}")
    if len(set(np.diff(ages).tolist())) > 1 or not np.diff(ages).all():
        raise DataError(f"{key}: the ages are not evenly spaced: {', '.join(headings[:8])}. {_LAYOUT}")

    if length:
        after = valued_at and valued_at + timedelta(1)
        last = 12 * after.year + after.month - 1 if after else np.inf
        if (future := _in_the_future(cells, starts[:, None] + ages, last)).any():
            cells[future] = np.nan
            left_out.append(f"{future.sum()} cells after the valuation")
    if np.isnan(np.diff(cells)).all():
        raise DataError(f"{key}: no origin has amounts at two ages in a row, so it shows no development.")
    held, width = ~np.isnan(cells).all(axis=1), np.flatnonzero(~np.isnan(cells).all(axis=0))[-1] + 1
    if not (length := length or months):  # each origin is shorter than the last by the months in one
        lost = -np.median(np.diff(np.isfinite(cells[held]).sum(axis=1))) if held.sum() > 1 else 1
        length = int(np.clip(abs(lost) * (ages[1] - ages[0]), ages[1] - ages[0], 12))
    return GivenTriangle(
        origins[held].tolist(), ages[:width].astype(int), cells[held, :width], length, left_out
    )
