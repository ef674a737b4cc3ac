"""Read a sheet of an Excel workbook as text, and note which cells hold numbers and not text."""

from __future__ import annotations

import io
from collections.abc import Collection

import fastexcel
import polars as pl
import python_calamine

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
    rivals = [name for name, header in headers.items() if header.merit[0] == headers[best].merit[0] > 0]
    if len(rivals) > 1:
        raise DataError(
            f"{file} has the same columns on the sheets {rivals[0]!r} and {rivals[1]!r}. "
            "Name one in data.sheet (data.claims.sheet for claims), or save it as a file of its own."
        )
    return best, headers[best]


def _read_cells(workbook: fastexcel.ExcelReader, sheet: str) -> tuple[list[pl.Series], list[pl.Series]]:
    """Every column of a sheet twice: as text, and as numbers (null where a cell holds no number).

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
    return texts, numbers


def _merged_cells(raw: bytes, sheet: str, height: int) -> list[tuple[range, range]]:
    """The rows and columns of each merged cell, numbered as `_read_cells` numbers them."""
    cells = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw)).get_sheet_by_name(sheet)
    first = cells.start[1] if cells.start else 0  # the first column in use
    return [
        (range(top, min(bottom + 1, height)), range(left - first, right + 1 - first))
        for (top, left), (bottom, right) in cells.merged_cell_ranges or []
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


def read_workbook(
    raw: bytes, wanted: Collection[str], sheet: str | None, file: str, amounts: Collection[str]
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """The table as text, and each column's number cells. The sheet's row r is at index r - 1 of those."""
    try:
        workbook = fastexcel.read_excel(raw)
        sheet, header = _choose_sheet(workbook, wanted, sheet, file)
        texts, numbers = _read_cells(workbook, sheet)
        merged = _merged_cells(raw, sheet, len(texts[0]))
    except (fastexcel.FastExcelError, python_calamine.CalamineError):
        raise DataError(
            f"{file} is not a workbook that can be opened: it may be damaged, or have a password. "
            "Save it again as xlsx or CSV."
        ) from None
    heading = [text[header.position] for text in texts]
    for rows, columns in merged:
        if header.position in rows and len(columns) == 1 and columns[0] < len(texts):
            heading[columns[0]] = texts[columns[0]][rows[0]]
    names = column_names(heading, wanted, file)
    # Repeating a merged exposure or cost on each row would multiply it.
    summed = set(map(fold_name, amounts))
    labels = {number for number, name in enumerate(names) if fold_name(name) not in summed}
    body = [cell for cell in merged if cell[0][0] > header.position]
    texts, numbers = _unmerged(texts, body, labels), _unmerged(numbers, body, labels)
    table = pl.DataFrame(dict(zip(names, texts, strict=True)))
    table = table.with_columns(pl.int_range(1, table.height + 1).alias(ROW)).slice(header.position + 1)
    return table, dict(zip(names, numbers, strict=True))
