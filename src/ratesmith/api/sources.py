"""Accept a book as a Polars or pandas frame, or as a file."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from ratesmith.book.prepare import Prepared, prepare_book
from ratesmith.config import Config
from ratesmith.errors import DataError
from ratesmith.ingest.reading import read_claims, read_policies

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


def prepared(data: Source, config: Config, claims: Source | None = None) -> Prepared:
    return prepare_book(
        as_frame(data, config), config, None if claims is None else as_frame(claims, config, read_claims)
    )


def lineage_of(name: str, source: Source | None) -> dict[str, str]:
    """A file's name and checksum. A frame has neither."""
    if not isinstance(source, str | Path):
        return {}
    with Path(source).open("rb") as file:
        return {name: Path(source).name, f"{name}_sha256": hashlib.file_digest(file, "sha256").hexdigest()}
