"""Read a CSV or other delimited file as columns of text, noting the line on which each row starts."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator
from itertools import islice

import polars as pl

from ratesmith.data.files.layout import ROWS_SEARCHED, TOTAL, column_names, find_header
from ratesmith.data.prepare.contract import LINE
from ratesmith.errors import DataError

log = logging.getLogger("ratesmith")

SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 20  # searched for the header: room for ROWS_SEARCHED rows of 10 kB
_CHUNK_ROWS = 50_000  # held as Python lists at one time; it bounds memory, and changes no result
# Matches a note below the table: words such as "(40 rows affected)", a code fence or an end-of-file mark.
# It must not match the first value of a row that was cut short.
_NOTE = re.compile(r"[^\W\d_]{3}\S*\s|\s[^\W\d_]{3}|^[`\x1a]")

Record = tuple[int, list[str]]


def _lines(text: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", errors="ignore", newline="")


def _records(text: bytes, separator: str, first_line: int, *, strict: bool) -> Iterator[Record]:
    spaced = f'{separator} "'.encode() in text
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=spaced, strict=strict)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error:
        if strict:
            raise DataError(
                f"has a quote that is not closed properly in the row that starts on line {line}. "
                "Close it, and double any quote inside a quoted value."
            ) from None


def _plain_rows(body: bytes, separator: str, names: list[str], first_line: int) -> pl.DataFrame | None:
    """Read the rows with Polars, which is fast, if every line is one full row. Otherwise return None."""
    lines = body.count(b"\n") + (not body.endswith(b"\n"))
    regular = body.count(separator.encode()) == lines * (len(names) - 1)
    if not regular or body.count(b"\r") != body.count(b"\r\n") or f'{separator} "'.encode() in body:
        return None
    try:
        rows = pl.read_csv(body, has_header=False, separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    if rows.shape != (lines, len(names)):
        return None
    rows.columns = names
    return rows.with_columns(pl.int_range(first_line, first_line + lines).alias(LINE))


def _even_rows(records: Iterator[Record], header: list[str], file: str) -> Iterator[list[str | None]]:
    """Yield each row's cells, followed by its line number.

    A row with too many or too few values is refused, because its values may be in the wrong columns.
    """
    width = len(header)
    named = max((number for number, name in enumerate(header, 1) if name.strip()), default=1)
    usual: int | None = None
    footer: Record | None = None
    for line, cells in records:
        filled = [cell for cell in cells if cell.strip()]
        if not filled and len(cells) != width and width > 1:
            continue
        if len(cells) == 1 < named and _NOTE.search(cells[0]):
            footer = footer or (line, cells)
            continue
        is_total = len(cells) < named and any(re.match(TOTAL, cell) for cell in filled)
        if filled and usual is None and len(cells) >= named:
            usual = len(cells)
        uneven = filled and not is_total and (len(cells) != usual or any(map(str.strip, cells[width:])))
        if uneven or (footer and filled):
            line, cells = footer or (line, cells)
            raise DataError(
                f"has {len(cells)} values on line {line}, where {min(usual or width, width)} are due. "
                "Put quotes round any value that holds the separator, and check that the file is whole."
            )
        yield [*cells[:width], *[None] * (width - len(cells)), str(line)]
    if footer:
        log.warning("%s: the note on line %d, below the table, was left out.", file, footer[0])


def read_delimited(text: bytes, wanted: Collection[str], file: str) -> tuple[pl.DataFrame, str]:
    """The table in some UTF-8 text, and its separator."""
    head = text[:_HEAD_BYTES]
    samples = {s: list(islice(_records(head, s, 1, strict=False), ROWS_SEARCHED)) for s in SEPARATORS}
    headers = {s: find_header([cells for _, cells in sample], wanted) for s, sample in samples.items()}
    separator = max(SEPARATORS, key=lambda candidate: headers[candidate].merit)
    if not headers[separator].merit[1]:
        raise DataError(f"{file} is empty. Export it again.")
    line, header = samples[separator][headers[separator].position]
    names = column_names(header, wanted, file)
    last_line = line + sum(len(re.findall(r"\r\n?|\n", cell)) for cell in header)
    body = text[sum(len(above.encode()) for above in islice(_lines(head), last_line)) :]
    rows = _plain_rows(body, separator, names, last_line + 1)
    if rows is None:
        schema = dict.fromkeys([*names, LINE], pl.String)
        cells = _even_rows(_records(body, separator, last_line + 1, strict=True), header, file)
        chunks = [pl.DataFrame(schema=schema)]
        try:
            while chunk := list(islice(cells, _CHUNK_ROWS)):
                chunks.append(pl.DataFrame(dict(zip(schema, zip(*chunk, strict=True), strict=True)), schema))
        except DataError as error:
            raise DataError(f"{file} {error}") from None
        rows = pl.concat(chunks).with_columns(pl.col(LINE).cast(pl.Int64))
    return rows.with_columns(pl.col(pl.String).replace("", None)), separator
