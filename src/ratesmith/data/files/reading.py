"""Read a user's file as a table that can be stored, prepared or rated. All input comes through here."""

from __future__ import annotations

import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import Data
from ratesmith.data.files.conventions import date_clues, decide, number_clues
from ratesmith.data.files.layout import find_totals
from ratesmith.data.files.opening import RawTable, open_table
from ratesmith.data.files.uses import Use, Uses, claim_uses, policy_uses, quote_uses
from ratesmith.data.prepare.columns import find_column
from ratesmith.data.prepare.contract import TOTALS_ROWS
from ratesmith.data.prepare.values import as_category, as_date, as_number, is_blank, only_where
from ratesmith.errors import DataError

log = logging.getLogger("ratesmith")

_DATES_SAMPLED = 100  # values of a key or a period that are looked at to see whether it may hold dates


@dataclass(frozen=True, eq=False)
class Quotes:
    """Rows to rate. `as_written` is the user's own columns, unchanged; `typed` is for prepare_factors."""

    as_written: pl.DataFrame
    typed: pl.DataFrame


def _found(table: RawTable, uses: Uses) -> Uses:
    """`uses`, keyed by the table's own spelling of each name. Columns that it lacks are left out."""
    found: Uses = defaultdict(set)
    for name, kinds in uses.items():
        if column := find_column(name, table.columns):
            found[column] |= kinds
    return dict(found)


def drop_padding(table: RawTable) -> RawTable:
    """Leave out empty rows, and the header where files that were joined together repeat it."""
    if table.typed or not table.columns:
        return table
    # Without their names, since Polars takes a name such as ^a$ for a pattern.
    columns = {name: table.rows.get_column(name).alias("") for name in table.columns}
    first_name, first = next(iter(columns.items()))
    suspects = first.str.strip_chars().is_in(["", first_name]).fill_null(True).arg_true()
    cells = [(name, text.gather(suspects).str.strip_chars().fill_null("")) for name, text in columns.items()]
    padding = pl.select(pl.all_horizontal(text.is_in(["", name]) for name, text in cells)).to_series()
    return _without(table, suspects.filter(padding).to_list())


def _without(table: RawTable, positions: list[int]) -> RawTable:
    if not positions:
        return table
    return replace(table, rows=table.rows.filter(~pl.int_range(pl.len()).is_in(positions)))


def drop_totals(table: RawTable, uses: Uses) -> RawTable:
    """Leave out the rows whose amounts are the sum of others, and note their number in TOTALS_ROWS."""
    if table.rows.is_empty() or not uses:
        return table

    def used_as(kind: Use) -> list[pl.Series]:
        return [table.rows.get_column(name) for name, used in uses.items() if kind in used]

    used, identifier = list(map(table.rows.get_column, uses)), next(iter(used_as("identifier")), None)
    found, doubtful = find_totals(table.rows.to_series(0), used_as("amount"), used, identifier)
    if doubtful:
        raise DataError(
            f"{table.name}, {table.place(doubtful[0])}, looks like a total, but its amounts are not the sum "
            "of the other rows. Check that no rows are missing, and delete it."
        )
    if not found:
        return table
    log.warning("%s: left out %d totals row(s) (first: %s).", table.name, len(found), table.place(found[0]))
    noted = pl.when(pl.int_range(pl.len()) == 0).then(pl.lit(len(found), pl.Int64)).alias(TOTALS_ROWS)
    return replace(table, rows=_without(table, found).rows.with_columns(noted))


def _text_cells(table: RawTable, column: str) -> pl.Series:
    text, numbers = table.rows.get_column(column).cast(pl.String), table.number_cells(column)
    return text if numbers is None else only_where(text, numbers.is_null())


def _retyped(text: pl.Series, typed: pl.Series, decimal: str | None = None) -> pl.Series:
    """The typed column. If some values are unreadable it stays text, so that the contract can quote them."""
    if typed.null_count() == text.null_count() or not (typed.is_null() & ~is_blank(text)).any():
        return typed.alias(text.name)
    spelled = as_category(typed)
    spelled = spelled.str.replace(".", ",", literal=True) if decimal == "comma" else spelled
    return spelled.zip_with(typed.is_not_null(), text).alias(text.name)


def type_columns(table: RawTable, uses: Uses, settings: Data) -> pl.DataFrame:
    """Read the text of number and date columns as this file writes them."""
    rows = table.rows
    textual = {name: used for name, used in uses.items() if rows.schema[name] in (pl.String, pl.Categorical)}
    numbers = {name: _text_cells(table, name) for name, used in textual.items() if "number" in used}
    dates = {
        name: _text_cells(table, name) for name, used in textual.items() if used & {"date", "period", "key"}
    }
    # In a file split by commas 1.234 is the plain spelling; and either order of day and month gives one year.
    clues = {name: number_clues(text) for name, text in numbers.items()}
    plain = table.typed or table.separator == ","
    usual = {name: "point" for name, found in clues.items() if plain and "," not in (found.doubtful or "")}
    marks = decide(table, clues, "decimal", settings.decimal, usual)
    by_year = settings.period_length == "year"
    years = {name: "day_first" for name in dates if by_year and not uses[name] & {"date", "key"}}
    orders = decide(
        table, {name: date_clues(text) for name, text in dates.items()}, "dates", settings.dates, years
    )
    columns = {name: rows.get_column(name) for name in rows.columns}
    for name, text in numbers.items():
        typed, cells = as_number(text, marks[name]), table.number_cells(name)
        typed = typed if cells is None else cells.zip_with(cells.is_not_null(), typed)
        written = columns[name].cast(pl.String)
        # A column that is also a category keeps its spelling, if preparation reads the same numbers in it.
        if uses[name] <= {"number", "amount"} or not as_number(written, settings.decimal).equals(typed):
            columns[name] = _retyped(written, typed, settings.decimal)
    for name, text in dates.items():
        # An identifier or a year may look like 20240131 by chance.
        if (
            "date" in uses[name]
            or text.drop_nulls().head(_DATES_SAMPLED).str.contains("[-/. ][0-9A-Za-z]+[-/., ]").any()
        ):
            typed = as_date(text, orders[name])
            if "date" in uses[name] or typed.count() * 2 > text.count():
                columns[name] = _retyped(columns[name].cast(pl.String), typed)
    if table.separator == ";" or any(found.proofs.keys() == {"comma"} for found in clues.values()):
        for name in textual.keys() - numbers.keys():
            if columns[name].dtype == pl.String:
                columns[name] = columns[name].str.replace(
                    r"^(\s*-?[0-9]+),([0-9]{1,2}|[0-9]{4,})$", "${1}.${2}"
                )
    return pl.DataFrame(columns)


def _storable(column: pl.Series) -> pl.Series:
    """The column in a type that Spark has. Times become text, or Spark would shift them to its zone."""
    if column.dtype == pl.Datetime:
        return column.dt.replace_time_zone(None).cast(pl.String)
    if column.dtype in (pl.UInt8, pl.UInt16, pl.UInt32):
        return column.cast(pl.Int64)
    as_text = (pl.Categorical, pl.Enum, pl.Null, pl.Time, pl.UInt64, pl.Int128)
    return column.cast(pl.String) if column.dtype in as_text else column


def _read(path: str | Path, uses: Uses, settings: Data, sheet: str | None) -> pl.DataFrame:
    amounts = [name for name, used in uses.items() if "amount" in used]
    table = drop_padding(open_table(Path(path), uses, settings, sheet, amounts))
    found = _found(table, uses)
    typed = type_columns(drop_totals(table, found), found, settings)
    return pl.DataFrame([_storable(column) for column in typed])


def read_policies(path: str | Path, config: Config) -> pl.DataFrame:
    """Every column of a policy file, with the line or row that each row came from."""
    return _read(path, policy_uses(config), config.data, config.data.sheet)


def read_claims(path: str | Path, config: Config) -> pl.DataFrame:
    """Every column of a file of claims, or of their transactions or valuations."""
    return _read(path, claim_uses(config), config.data, config.data.claims.sheet)


def read_lookup(path: str | Path, factor: str, location: tuple[str, str], settings: Data) -> pl.DataFrame:
    """Every column of a file that gives the `location` of each level of `factor`."""
    uses: Uses = {factor: {"category"}, location[0]: {"number"}, location[1]: {"number"}}
    return _read(path, uses, settings.changed(decimal=None), None)


def _quotes_mark(table: RawTable, needed: Uses, chosen: str | None) -> str | None:
    """The decimal mark of a quotes file. `chosen`, the config's, describes the training file.

    It stands only where this file shows nothing. None means that a value in doubt must be refused.
    """
    doubts = (
        number_clues(_text_cells(table, name)).doubtful for name, used in needed.items() if "number" in used
    )
    doubtful = next(filter(None, doubts), None)
    if doubtful is None:
        return chosen
    text = (name for name in table.columns if table.rows.schema[name] == pl.String)
    shown = {mark for name in text for mark in number_clues(_text_cells(table, name)).proofs}
    if len(shown) == 1:
        return shown.pop()
    if "." in doubtful and (table.typed or table.separator == ",") and not shown:
        return "point"
    return None if table.separator == ";" and chosen == "point" and "," in doubtful else chosen


def read_quotes(path: str | Path, config: Config) -> Quotes:
    """A file to rate. It needs only the columns behind the rated factors. No quote is ever left out."""
    rated = quote_uses(config)
    table = open_table(Path(path), rated, config.data)
    needed = _found(table, rated)
    if set(table.columns) != set(needed) or table.sheet_numbers:
        table = drop_padding(table)  # with factors alone, an empty row is a quote with every factor missing
    settings = config.data.changed(decimal=_quotes_mark(table, needed, config.data.decimal))
    typed = type_columns(table, needed, settings)
    return Quotes(pl.DataFrame([table.rows.get_column(name) for name in table.columns]), typed)
