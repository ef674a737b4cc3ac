"""Open a file of any supported kind as a table. Its content says what kind it is, and not its name."""

from __future__ import annotations

import gzip
import io
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from ratesmith.config.data import Data
from ratesmith.config.decoding import decode
from ratesmith.data.files import typed_files
from ratesmith.data.files.delimited import read_delimited
from ratesmith.data.prepare.contract import LINE, READERS_COLUMNS, ROW, place_column
from ratesmith.errors import DataError

# The bytes with which each format's files start.
_PARQUET, _GZIP, _ZIP, _OLD_EXCEL = b"PAR1", b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_KINDS = "Give a CSV, TSV, Parquet, xlsx or SAS file, a folder of Parquet parts, or a Delta table."


@dataclass(frozen=True, eq=False)
class RawTable:
    """A file's rows as they were written, with the line or row of each."""

    name: str
    rows: pl.DataFrame
    typed: bool = False  # whether the format has types of its own, as Parquet does
    separator: str | None = None
    sheet_numbers: dict[str, pl.Series] = field(default_factory=dict)

    @property
    def places(self) -> pl.Series:
        return self.rows.get_column(place_column(self.rows.columns)[0] or ROW)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.rows.columns if name not in READERS_COLUMNS]

    def place(self, index: int) -> str:
        return f"{place_column(self.rows.columns)[1]} {self.places[index]}"

    def number_cells(self, column: str) -> pl.Series | None:
        """A workbook column's number cells, with null where a cell is text. None for other formats."""
        return self.sheet_numbers[column].gather(self.places - 1) if self.sheet_numbers else None


def _limit_size(size: int, name: str, settings: Data) -> None:
    if size > settings.max_unpacked_gb * 1e9:
        raise DataError(
            f"{name} unpacks to more than {settings.max_unpacked_gb:g} GB. "
            "Drop the columns that are not used, or raise data.max_unpacked_gb if there is the memory."
        )


def _gunzip(raw: bytes, name: str, settings: Data) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
        # Seeking measures the content without holding it in memory.
        _limit_size(stream.seek(int(settings.max_unpacked_gb * 1e9) + 1), name, settings)
    return gzip.decompress(raw)


def _unzip(raw: bytes, name: str, settings: Data) -> bytes:
    """The one file in an archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [f for f in archive.infolist() if not f.is_dir() and not f.filename.startswith("__MACOSX")]
        _limit_size(sum(file.file_size for file in files), name, settings)
        if len(files) == 1:
            return archive.read(files[0])
        if not any(file.filename.startswith("xl/") for file in files):
            raise DataError(f"{name} is an archive of {len(files)} files. Unpack it, and name one. {_KINDS}")
        if archive.testzip():  # the sizes that were checked above are true only if this passes
            raise zipfile.BadZipFile
    return raw


def _typed_table(rows: pl.DataFrame, name: str) -> RawTable:
    rows = rows.drop(LINE, ROW, strict=False)
    return RawTable(name, rows.with_columns(pl.int_range(1, rows.height + 1).alias(ROW)), typed=True)


def _unpacked(path: Path, settings: Data) -> bytes | None:
    """The file's content, or None for Parquet, which is read from the disk column by column."""
    name = path.name
    try:
        with path.open("rb") as file:
            raw = file.read(len(_PARQUET))
            if raw == _PARQUET and path.is_file():
                return None
            _limit_size(path.stat().st_size, name, settings)
            raw += file.read()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. {_KINDS}") from None
    try:
        if raw.startswith(_GZIP):
            raw = _gunzip(raw, name, settings)
        return _unzip(raw, name, settings) if raw.startswith(_ZIP) else raw
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise DataError(f"{name} is damaged, cut short or has a password. Export it again.") from None


def open_table(
    path: Path,
    wanted: Collection[str],
    settings: Data,
    sheet: str | None = None,
    amounts: Collection[str] = (),
) -> RawTable:
    """Read a file or a folder. `wanted` names the columns that are looked for, which finds the header.

    A workbook's merged cell gives its value to each row that it spans, except in the columns of `amounts`.
    """
    name, limit = path.name, partial(_limit_size, name=path.name, settings=settings)
    if path.is_dir():
        return _typed_table(typed_files.read_folder(path, limit), name)
    raw = _unpacked(path, settings)
    if raw is None or raw.startswith(_PARQUET):
        return _typed_table(typed_files.read_parquet(raw or path, name, limit), name)
    if raw.startswith((typed_files.SAS_TABLE, typed_files.SAS_TRANSPORT)):
        return _typed_table(typed_files.read_sas(raw, name, settings.encoding), name)
    if raw.startswith((_ZIP, _OLD_EXCEL)):
        from ratesmith.data.files.excel import read_workbook

        rows, numbers = read_workbook(raw, wanted, sheet, name, amounts)
        return RawTable(name, rows, sheet_numbers=numbers)
    if (text := decode(raw, name, settings.encoding)) is None:
        raise DataError(
            f"{name} is not a table in the UTF-8 or {settings.encoding or 'Windows-1252'} encoding. "
            "Save it as UTF-8, or name its encoding, such as cp1251 or utf-16-le, in data.encoding "
            f"(for init, --encoding). {_KINDS}"
        )
    rows, separator = read_delimited(text.encode(), wanted, name)
    return RawTable(name, rows, separator=separator)
