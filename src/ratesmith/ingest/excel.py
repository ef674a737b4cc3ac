"""Read a sheet of an Excel workbook as text, and note which cells hold numbers and not text."""

from __future__ import annotations

from collections.abc import Collection

import fastexcel
import polars as pl

from ratesmith.book.contract import ROW
from ratesmith.book.values import as_category, only_where
from ratesmith.config.section import nearest
from ratesmith.errors import DataError
from ratesmith.ingest.header import ROWS_SEARCHED, Header, column_names, find_header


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


def read_workbook(
    raw: bytes, wanted: Collection[str], sheet: str | None, file: str
) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    """The table as text, and each column's number cells. The sheet's row r is at index r - 1 of those."""
    try:
        workbook = fastexcel.read_excel(raw)
        sheet, header = _choose_sheet(workbook, wanted, sheet, file)
        texts, numbers = _read_cells(workbook, sheet)
    except fastexcel.FastExcelError:
        raise DataError(
            f"{file} is not a workbook that can be opened: it may be damaged, or have a password. "
            "Save it again as xlsx or CSV."
        ) from None
    names = column_names([text[header.position] for text in texts], wanted, file)
    rows = pl.DataFrame(dict(zip(names, texts, strict=True)))
    rows = rows.with_columns(pl.int_range(1, rows.height + 1).alias(ROW)).slice(header.position + 1)
    return rows, dict(zip(names, numbers, strict=True))
