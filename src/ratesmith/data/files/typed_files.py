"""Read the formats that have types of their own: Parquet files and folders, Delta tables and SAS files."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from ratesmith.errors import DataError, SetupError

# The bytes with which each format's files start.
SAS_TABLE = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
SAS_TRANSPORT = b"HEADER RECORD*******LIB"
_LEAST_CELL_BYTES = 4  # a value in memory, taken as a 32-bit number
_EMPTY_PARTITION = "__HIVE_DEFAULT_PARTITION__"

Limit = Callable[[int], None]
"""Raises an error if a table of that many bytes is too large to read."""


def files_in(folder: Path) -> list[Path]:
    """The files of a folder and its subfolders, in order, without markers such as _SUCCESS and checksums."""

    def is_marker(name: str) -> bool:
        return name.startswith((".", "_")) and "=" not in name

    files = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path for path in files if not any(map(is_marker, path.relative_to(folder).parts)))


def _collect(table: pl.LazyFrame, name: str, limit: Limit) -> pl.DataFrame:
    try:
        limit(table.select(pl.len()).collect().item() * len(table.collect_schema()) * _LEAST_CELL_BYTES)
        return table.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{name} is damaged or cut short ({cause}). Export it again.") from None


def read_parquet(source: Path | bytes, name: str, limit: Limit) -> pl.DataFrame:
    return _collect(pl.scan_parquet(source, glob=False), name, limit)


def _read_parts(folder: Path, limit: Limit) -> pl.DataFrame:
    """Every part, stacked. A subfolder such as year=2021 gives its parts a column, as in Spark."""
    parts: list[pl.LazyFrame] = []
    for path in files_in(folder):
        name = path.relative_to(folder)
        pairs = (unquote(part).split("=", 1) for part in name.parts[:-1] if "=" in part)
        values = {key: pl.lit(None if text == _EMPTY_PARTITION else text, pl.String) for key, text in pairs}
        parts.append(pl.scan_parquet(path, glob=False, hive_partitioning=False).with_columns(**values))
        try:
            same = set(parts[-1].collect_schema()) == set(parts[0].collect_schema())
        except pl.exceptions.PolarsError:
            raise DataError(
                f"{folder.name} holds {name}, which is not a whole Parquet file. A folder must hold the "
                "Parquet parts of one table, or a Delta table. Remove it, or name one file."
            ) from None
        if not same:
            raise DataError(f"{name} has other columns than the rest of {folder.name}. Move it elsewhere.")
    if not parts:
        raise DataError(f"{folder.name} is an empty folder. Name a file, or a folder of Parquet parts.")
    return _collect(pl.concat(parts, how="diagonal_relaxed"), folder.name, limit)


def _read_delta(folder: Path, limit: Limit) -> pl.DataFrame:
    """The newest version. The folder also holds older versions' files, so only its log says what stands."""
    try:
        from deltalake import DeltaTable, QueryBuilder
    except ImportError:
        raise SetupError(f"{folder.name} is a Delta table. To read it, install ratesmith[formats].") from None
    try:
        # By a query, since the plain readers know nothing of deletion vectors or renamed columns.
        query = QueryBuilder().register("book", DeltaTable(folder.resolve()))
        ((height,),) = pl.DataFrame(query.execute("SELECT count(*) FROM book").read_all()).rows()
        width = len(query.execute("SELECT * FROM book LIMIT 0").schema)
        limit(height * width * _LEAST_CELL_BYTES)
        return pl.DataFrame(query.execute("SELECT * FROM book").read_all())
    except DataError:
        raise
    except Exception as error:  # its query engine raises a bare Exception
        cause = str(error).strip().splitlines()[0]
        raise DataError(f"Cannot read the Delta table {folder.name} ({cause}). Export it again.") from None


def read_folder(folder: Path, limit: Limit) -> pl.DataFrame:
    return (_read_delta if (folder / "_delta_log").is_dir() else _read_parts)(folder, limit)


def read_sas(raw: bytes, name: str, encoding: str | None) -> pl.DataFrame:
    """A sas7bdat or transport file. Columns with a date format become dates."""
    try:
        import pyreadstat
    except ImportError:
        raise SetupError(f"{name} is a SAS file. To read it, install ratesmith[formats].") from None
    read = pyreadstat.read_sas7bdat if raw.startswith(SAS_TABLE) else pyreadstat.read_xport
    try:
        rows, _ = read(io.BytesIO(raw), encoding=encoding, output_format="polars")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"Cannot read the SAS file {name} ({error}). Export it again, or name its code page in "
            "data.encoding."
        ) from None
    return rows
