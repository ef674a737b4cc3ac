"""Accept a book as a Polars or pandas frame, or as a file."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.files.reading import read_claims, read_policies
from ratesmith.data.files.typed_files import files_in
from ratesmith.data.prepare.in_memory import Prepared, prepare_book
from ratesmith.data.prepare.valuation import dated
from ratesmith.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "pl.DataFrame | pd.DataFrame | str | Path"
Settings: TypeAlias = Config | Mapping[str, Any] | str | Path


def as_frame(
    source: Source, config: Config, read: Callable[[Path, Config], pl.DataFrame] = read_policies
) -> pl.DataFrame:
    if isinstance(source, str | Path):
        return read(Path(source), config)
    if isinstance(source, pl.DataFrame):
        return source
    try:
        return pl.from_pandas(source)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"Cannot read the data: {error}. Give a Polars or pandas DataFrame, or a path."
        ) from None


def source_books(data: Source, config: Config, claims: Source | None) -> tuple[LocalBook, LocalBook | None]:
    """The policies and any claims, as they were read."""
    policies = LocalBook(as_frame(data, config))
    return policies, None if claims is None else LocalBook(as_frame(claims, config, read_claims))


def prepared(data: Source, config: Config, claims: Source | None = None) -> Prepared:
    policies, listed = source_books(data, config, claims)
    return prepare_book(policies.rows, dated(config, policies, listed), listed.rows if listed else None)


def lineage_of(name: str, source: Source | None) -> dict[str, str]:
    """The name and checksum of a file, or of a folder's files together. A frame has neither."""
    if not isinstance(source, str | Path):
        return {}
    path, digest = Path(source), hashlib.sha256()
    # A Delta table's log names every file that is part of it.
    log = path / "_delta_log"
    for part in files_in(log if log.is_dir() else path) if path.is_dir() else [path]:
        with part.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return {name: path.name, f"{name}_sha256": digest.hexdigest()}
