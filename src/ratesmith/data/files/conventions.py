"""Work out a file's decimal mark, and whether its dates put the day or the month first.

Only values that can be read in one way, such as 0,5 or 31/01/2024, count as evidence. Nothing is guessed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from ratesmith.data.files.opening import RawTable
from ratesmith.data.prepare.values import (
    DAY_AND_MONTH,
    THOUSANDS_OR_DECIMAL,
    as_date,
    as_number,
    bare_numbers,
)
from ratesmith.errors import DataError

# A column of plain numbers such as 12.5 can only prove the point, so a sample is enough. Any size would do.
_PLAIN_NUMBERS_SAMPLED = 1000


class Clues(NamedTuple):
    """What one column's text shows about how it is written.

    `proofs` maps a reading, such as "comma", to a value that can be read only that way. `doubtful` is a
    value that the two readings would read differently, if there is one.
    """

    proofs: dict[str, str]
    doubtful: str | None


def _weigh(values: pl.Series, readings: Mapping[str, pl.Series]) -> Clues:
    """The clues in `values`, given what each of two readings makes of them (null where it cannot)."""
    (one, first), (other, second) = readings.items()
    alone = {one: first.is_not_null() & second.is_null(), other: second.is_not_null() & first.is_null()}
    proofs = {reading: values.filter(rows)[0] for reading, rows in alone.items() if rows.any()}
    return Clues(proofs, next(iter(values.filter(first != second)), None))


def number_clues(text: pl.Series) -> Clues:
    """What a column of text shows about its decimal mark."""
    marked = text.filter(text.str.contains("[.,]"))
    if marked.cast(pl.Float64, strict=False).null_count() == 0:
        proof = marked.filter(~marked.str.contains(THOUSANDS_OR_DECIMAL)).head(1)
        marked = pl.concat([marked.head(_PLAIN_NUMBERS_SAMPLED), proof])
    marked = marked.unique(maintain_order=True)
    clues = _weigh(marked, {mark: as_number(marked, mark) for mark in ("point", "comma")})
    # Pounds and dollars are written with a decimal point.
    priced = marked.filter(
        marked.str.contains("[£$]") & bare_numbers(marked).str.contains(THOUSANDS_OR_DECIMAL)
    )
    return Clues({"point": priced[0]}, None) if len(priced) and not clues.proofs else clues


def date_clues(text: pl.Series) -> Clues:
    """What a column of text shows about the order of day and month."""
    distinct = text.filter(text.str.contains("[-/]")).unique(maintain_order=True)
    open_to_doubt = distinct.filter(distinct.str.strip_chars().str.contains(DAY_AND_MONTH))
    return _weigh(
        open_to_doubt, {order: as_date(open_to_doubt, order) for order in ("day_first", "month_first")}
    )


_SETTINGS = {"decimal": "point or comma", "dates": "day_first or month_first"}
_PLAINLY = {"decimal": "with commas between values such as 1234.5", "dates": "with dates such as 2024-01-31"}


def decide(
    table: RawTable, clues: Mapping[str, Clues], setting: str, chosen: str | None, usual: Mapping[str, str]
) -> dict[str, str | None]:
    """Choose how to read each column, or raise a DataError that quotes a value left in doubt.

    A column's own values decide first, then `chosen` (the config's `data.<setting>`), then the values of the
    other columns. `usual` gives a reading to fall back on, for the columns where one is safe.
    """

    def quote(column: str, value: str) -> str:
        return f"{value!r} ({table.place(table.rows.get_column(column).index_of(value) or 0)})"

    proven = {reading for found in clues.values() for reading in found.proofs}
    readings: dict[str, str | None] = {}
    faults = []
    for column, (proofs, doubtful) in clues.items():
        agreed = proven | {chosen} if chosen else proven
        if len(proofs) == 2 and not chosen:
            faults.append(
                f"{column} is written in two ways: {' and '.join(quote(column, v) for v in proofs.values())}."
            )
        elif len(proofs) == 1 and (not chosen or setting == "decimal"):
            # One mistyped date can prove the wrong order for a whole column, so there the config wins.
            readings[column] = next(iter(proofs))
        elif chosen and (proofs or chosen in proven or not proven):
            readings[column] = chosen
        elif len(agreed) == 1:
            readings[column] = next(iter(agreed))
        elif doubtful is None or (not agreed and column in usual):
            readings[column] = usual.get(column, _SETTINGS[setting].split()[0])
        else:
            faults.append(f"{column} holds {quote(column, doubtful)}, which can be read in two ways.")
    if faults:
        remedy = f"Set data.{setting}: {_SETTINGS[setting]}, or save {table.name} {_PLAINLY[setting]}."
        raise DataError("\n".join([*faults, remedy]))
    return readings
