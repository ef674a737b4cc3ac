"""Read a sheet of an Excel workbook as text, and note which cells hold numbers and not text."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection
from xml.etree import ElementTree

import fastexcel
import polars as pl
from xlsxwriter.utility import xl_cell_to_rowcol

from ratesmith.config.section import fold_name, nearest
from ratesmith.data.files.layout import ROWS_SEARCHED, Header, column_names, find_header
from ratesmith.data.prepare.contract import ROW
from ratesmith.data.prepare.values import as_category, only_where
from ratesmith.errors import DataError


def _choose_sheet(
    workbook: fastexcel.ExcelReader, wanted: Collection[str], sheet: str | None, file: str
) -> tuple[str, Header]:
    if sheet is not None and sheet not in workbook.sheet_names:
        raise DataError(f"{file} has no sheet {sheet!r}. {nearest(sheet, workbook.sheet_names)}")
    headers = {}
    for name in [sheet] if sheet else workbook.sheet_names:
        top = workbook.load_sheet(name, header_row=None, skip_rows=0, n_rows=ROWS_SEARCHED, dtypes="string")
        if top.width and (sheet or top.visible == "visible"):
            headers[name] = find_header(top.to_polars().rows(), wanted)
    if not headers:
        raise DataError(f"{file} is empty. Export it again.")
    best = max(headers, key=lambda name: headers[name].merit)
    tied = [name for name, header in headers.items() if header.merit[0] == headers[best].merit[0] > 0]
    if len(tied) > 1:
        raise DataError(
            f"{file} has the same columns on the sheets {tied[0]!r} and {tied[1]!r}. "
            "Name one in data.sheet (data.claims.sheet for claims), or save it as a file of its own."
        )
    return best, headers[best]


def _read_cells(workbook: fastexcel.ExcelReader, sheet: str) -> tuple[list[pl.Series], list[pl.Series], int]:
    """Every column in use as text, and as numbers (null where a cell holds none); and the first one's place.

    The text of a number is spelled here from the number itself, because fastexcel's text is rounded.
    """
    as_text, as_float, as_flag = (
        workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)
        for dtype in ("string", "float", "boolean")
    )
    texts, numbers = [], []
    for text, number, flag in zip(
        as_text.to_polars(), as_float.to_polars(), as_flag.to_polars(), strict=True
    ):
        # Only numbers and booleans can be read as booleans, which tells 1.234 from the text "1.234".
        numbers.append(only_where(number, flag.is_not_null() & ~text.is_in(["true", "false"])))
        text = text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "${1}")
        texts.append(as_category(numbers[-1]).zip_with(numbers[-1].is_not_null(), text))
    # A cell such as #DIV/0! reads as empty, and an empty cost would count as nil.
    _, failures = as_text.to_arrow_with_errors()
    errors: dict[int, dict[int, str]] = {}
    for failure in failures.errors if failures else []:
        row, column = failure.offset_position
        errors.setdefault(column, {})[row] = "#N/A" if "(NA)" in failure.detail else "#ERROR!"
    for column, cells in errors.items():
        texts[column] = texts[column].scatter(list(cells), list(cells.values()))
    return texts, numbers, as_text.selected_columns[0].absolute_index


def _merged_cells(raw: bytes, sheet: str, first: int, height: int) -> list[tuple[range, range]] | None:
    """The rows and columns of each merged cell, counted from the `first` column in use.

    fastexcel does not report them, but an xlsx file lists them. None means an xls or xlsb file.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    except (zipfile.BadZipFile, KeyError):
        return None
    entry = next(each for each in sheets if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}").decode()
    corners = re.findall(r"""mergeCell\s+ref=["']([A-Z]+\d+):([A-Z]+\d+)""", content)
    return [
        (range(top, min(bottom + 1, height)), range(left - first, right + 1 - first))
        for (top, left), (bottom, right) in (map(xl_cell_to_rowcol, pair) for pair in corners)
        if left >= first and top < height
    ]


def _unmerged(
    columns: list[pl.Series], merged: list[tuple[range, range]], among: set[int]
) -> list[pl.Series]:
    """The columns, with each merged cell's value repeated wherever it spans one of those `among`."""
    fills: dict[int, dict[int, object]] = {}
    for rows, spanned in merged:
        for number in among.intersection(spanned):
            fills.setdefault(number, {}).update(dict.fromkeys(rows, columns[spanned[0]][rows[0]]))
    return [
        column.clone().scatter(list(fills[n]), pl.Series(list(fills[n].values()), dtype=column.dtype))
        if n in fills
        else column
        for n, column in enumerate(columns)
    ]


def _refuse_gaps(table: pl.DataFrame, labels: set[str], file: str) -> None:
    """Where merged cells are not known, an empty label may be part of one."""
    empty = table.drop(ROW).select(pl.all_horizontal(pl.all().is_null())).to_series()
    for column in table:
        if fold_name(column.name) in labels and len(gaps := table[ROW].filter(column.is_null() & ~empty)):
            raise DataError(
                f"{file}: {column.name} is empty on row {gaps[0]}, and in an xls or xlsb file that cannot be "
                "told from a merged cell. Save it as xlsx."
            )


def read_workbook(
    raw: bytes, wanted: Collection[str], sheet: str | None, file: str, amounts: Collection[str]
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """The table as text, and each column's number cells. The sheet's row r is at index r - 1 of those."""
    try:
        workbook = fastexcel.read_excel(raw)
        sheet, header = _choose_sheet(workbook, wanted, sheet, file)
        texts, numbers, first = _read_cells(workbook, sheet)
    except fastexcel.FastExcelError:
        raise DataError(
            f"{file} is not a workbook that can be opened: it may be damaged, or have a password. "
            "Save it again as xlsx or CSV."
        ) from None
    merged = _merged_cells(raw, sheet, first, len(texts[0]))
    heading = [text[header.position] for text in texts]
    for rows, columns in merged or []:
        if header.position in rows and len(columns) == 1 and columns[0] < len(texts):
            heading[columns[0]] = texts[columns[0]][rows[0]]
    names = column_names(heading, wanted, file)
    # Repeating a merged exposure or cost on each row would multiply it.
    summed = set(map(fold_name, amounts))
    labels = {number for number, name in enumerate(names) if fold_name(name) not in summed}
    body = [cell for cell in merged or [] if cell[0][0] > header.position]
    texts, numbers = _unmerged(texts, body, labels), _unmerged(numbers, body, labels)
    table = pl.DataFrame(dict(zip(names, texts, strict=True)))
    table = table.with_columns(pl.int_range(1, table.height + 1).alias(ROW)).slice(header.position + 1)
    if merged is None:
        _refuse_gaps(table, set(map(fold_name, wanted)) - summed, file)
    return table, dict(zip(names, numbers, strict=True))
