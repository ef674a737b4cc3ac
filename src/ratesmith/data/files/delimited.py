"""Read a CSV or other delimited file as columns of text, noting the line on which each row starts."""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice

import polars as pl

from ratesmith.data.files.layout import ROWS_SEARCHED, TOTAL, column_names, find_header
from ratesmith.data.prepare.contract import LINE
from ratesmith.errors import DataError

log = logging.getLogger("ratesmith")

SEPARATORS = ",;\t|"
_CHUNK_ROWS = 2000  # held as Python text at one time; it bounds memory, and changes no result
# Matches a note below the table: words such as "(40 rows affected)", a code fence or an end-of-file mark.
# It must not match the first value of a row that was cut short.
_NOTE = re.compile(r"[^\W\d_]{3}\S*\s|\s[^\W\d_]{3}|^[`\x1a]")

Record = tuple[int, list[str]]


def _records(text: bytes, separator: str, file: str, skip: int = 0, *, strict: bool) -> Iterator[Record]:
    """Yield each row's first line and its cells, after skipping `skip` lines."""
    lines = islice(io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=""), skip, None)
    spaced = f'{separator} "'.encode() in text
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced, strict=strict)
    line = skip + 1
    try:
        for cells in reader:
            yield line, cells
            line = skip + 1 + reader.line_num
    except csv.Error:
        if strict:
            raise DataError(
                f"{file} has a quote that is not closed properly in the row that starts on line {line}. "
                "Close it, and double any quote inside a quoted value."
            ) from None


def _even_rows(records: Iterator[Record], header: list[str], file: str) -> Iterator[list[str]]:
    """Yield each row's cells, followed by its line number.

    A row with too many or too few values is refused, because its values may be in the wrong columns.
    """
    width = len(header)
    named = max((number for number, name in enumerate(header, 1) if name.strip()), default=1)
    usual: int | None = None  # a separator may end each row and not the header, or the other way round
    footer: Record | None = None
    for line, cells in records:
        if usual is None and len(cells) >= named and any(map(str.strip, cells)):
            usual = len(cells)
        if footer or len(cells) != usual or (len(cells) > width and any(map(str.strip, cells[width:]))):
            if not any(map(str.strip, cells)):
                if len(cells) != width > 1:
                    continue
            elif len(cells) == 1 < named and _NOTE.search(cells[0]):
                footer = footer or (line, cells)
                continue
            elif footer or len(cells) >= named or not any(re.match(TOTAL, cell) for cell in cells):
                line, cells = footer or (line, cells)
                raise DataError(
                    f"{file} has {len(cells)} values on line {line}, where {min(usual or width, width)} are "
                    "due. Put quotes round any value that holds the separator, and check that the file is "
                    "whole."
                )
        if len(cells) != width:
            cells = (cells + [""] * width)[:width]
        cells.append(str(line))
        yield cells
    if footer:
        log.warning("%s: the note on line %d, below the table, was left out.", file, footer[0])


def _gathered(rows: Iterator[list[str]], names: list[str]) -> pl.DataFrame:
    cells, chunks = chain.from_iterable(rows), [pl.Series(dtype=pl.String)]
    while chunk := list(islice(cells, _CHUNK_ROWS * len(names))):
        chunks.append(pl.Series(chunk, dtype=pl.String))
    flat = pl.concat(chunks)
    return pl.DataFrame({name: flat.gather_every(len(names), at) for at, name in enumerate(names)})


def _full_lines(text: bytes, separator: str, names: list[str], skip: int) -> pl.DataFrame | None:
    """The rows, if each line after the first `skip` is a full one. Polars reads those three times as fast.

    It cannot serve for the rest: it fills out a row that was cut short, and takes 17" alloy to open a quote.
    """
    body = text.split(b"\n", skip)[-1]
    lines, width = body.count(b"\n") + (not body.endswith(b"\n")), len(names) - 1
    is_even = body.count(separator.encode()) == lines * (width - 1) and text.count(b"\n") >= skip
    if is_even and text.count(b"\r") == text.count(b"\r\n") and b' "' not in body:
        with suppress(pl.exceptions.PolarsError):
            rows = pl.read_csv(body, has_header=False, separator=separator, infer_schema=False)
            holds_one = pl.any_horizontal(pl.all().str.contains(separator, literal=True)).any()
            if rows.shape == (lines, width) and not (b'"' in body and rows.select(holds_one).item()):
                rows = rows.with_columns(pl.int_range(skip + 1, skip + 1 + lines).alias(LINE))
                return rows.rename(dict(zip(rows.columns, names, strict=True)))
    return None


def read_delimited(text: bytes, wanted: Collection[str], file: str) -> tuple[pl.DataFrame, str]:
    """The table in some UTF-8 text, and its separator."""
    samples = {s: list(islice(_records(text, s, file, strict=False), ROWS_SEARCHED)) for s in SEPARATORS}
    headers = {s: find_header([cells for _, cells in sample], wanted) for s, sample in samples.items()}
    separator = max(SEPARATORS, key=lambda candidate: headers[candidate].merit)
    if not headers[separator].merit[1]:
        raise DataError(f"{file} is empty. Export it again.")
    line, header = samples[separator][headers[separator].position]
    names = [*column_names(header, wanted, file), LINE]
    last_line = line + sum(len(re.findall(r"\r\n?|\n", cell)) for cell in header)
    rows = _full_lines(text, separator, names, last_line)
    if rows is None:
        rows = _gathered(
            _even_rows(_records(text, separator, file, last_line, strict=True), header, file), names
        )
    return rows.with_columns(pl.exclude(LINE).replace("", None), pl.col(LINE).cast(pl.Int64)), separator
