"""Rate a file of quotes or policies from an exported tariff."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ratesmith.book.levels import MISSING, OTHER, Categories
from ratesmith.book.lookalikes import describe_misspelt
from ratesmith.book.prepare import prepare_factors
from ratesmith.config import Config
from ratesmith.errors import ConfigError
from ratesmith.ingest.reading import read_quotes
from ratesmith.publish.export.manifest import MANIFEST, read_manifest
from ratesmith.publish.folder import read_table, read_tariff
from ratesmith.publish.writing import replacing
from ratesmith.study.results import Study
from ratesmith.tariff.names import examples
from ratesmith.tariff.table import Tariff

_BATCH_ROWS = 100_000  # a judgement of what fits the processor's cache


@dataclass(frozen=True)
class Scored:
    """What `score_file` did: how many rows it rated, for which models, and what the user should know."""

    n_rows: int
    models: list[str]
    warnings: list[str]


def _check_output(out: Path, data: Path, folder: Path) -> None:
    if out.is_dir():
        raise ConfigError(f"{out} is a folder. Give --out a file name, such as {out / 'rated.csv'}.")
    if out.exists():
        if not out.is_file():
            raise ConfigError(f"{out} is not an ordinary file. Give --out a file name, such as rated.csv.")
        inputs = [data, *(folder / name for name in (MANIFEST, *read_manifest(folder)["checksums"]))]
        if any(path.exists() and out.samefile(path) for path in inputs):
            raise ConfigError(f"{out} is the data, or part of the tariff. Give --out another file.")
    if out.suffix.lower() in (".parquet", ".xlsx", ".xls", ".gz", ".tsv"):
        raise ConfigError(
            f"The rates are written as CSV, not {out.suffix}. Give --out a name that ends in .csv."
        )


def _relativities(source: Study | Path) -> pl.DataFrame | None:
    if isinstance(source, Study):
        return source.tables["relativities"]
    has_them = "relativities.csv" in read_manifest(source)["checksums"]
    return read_table(source, "relativities") if has_them else None


def unknowns(tariff: Tariff, config: Config, factors: pl.DataFrame, source: Study | Path) -> list[str]:
    """A warning for each factor with levels that the tariff does not list, or nulls that training lacked.

    `source` is the study or folder that `tariff` came from.
    """
    warnings, total, trained = [], f"of {factors.height:,} rows", None
    if any(column.has_nulls() for column in factors) and (seen := _relativities(source)) is not None:
        trained = set(seen.filter(pl.col("n_obs") > 0, level=MISSING)["feature"])
    for factor, axis in tariff.levels.items():
        values = factors[factor]
        if isinstance(axis, Categories) and (axis.locate(values.unique()) == axis.other).any():
            unlisted = axis.locate(values) == axis.other
            found = values.filter(unlisted).unique(maintain_order=True).to_list()
            warnings.append(
                f"{factor}: {unlisted.sum():,} {total} hold an unseen level ({examples(found)}), "
                f"and are rated as {OTHER}.{describe_misspelt(found, axis.members)}"
            )
        if values.has_nulls() and factor in config.covers:
            warnings.append(
                f"{factor}: the rows have no column {config.covers[factor]!r}, so all pay for that cover."
            )
        elif values.has_nulls() and factor not in (trained or ()):
            untrained = "" if trained is None else ", which had no training data"
            warnings.append(
                f"{factor}: {values.null_count():,} {total} are empty, and are rated as {MISSING}{untrained}."
            )
    return warnings


def _rate(tariff: Tariff, factors: pl.DataFrame) -> pl.DataFrame:
    """Rate the rows in batches, on every core. Threads are enough, as NumPy and Polars release the GIL."""
    batches = list(factors.iter_slices(_BATCH_ROWS)) or [factors]
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return pl.concat(pool.map(tariff.rate, batches))


def score_file(folder: Path, data: Path, out: Path) -> Scored:
    """Write the rows of `data`, as they are and in order, with a column of rates for each model."""
    tariff, config = read_tariff(folder)
    _check_output(out, data, folder)
    quotes = read_quotes(data, config)
    factors = prepare_factors(quotes.typed, config)
    rows, rates, warnings = (
        quotes.as_written,
        _rate(tariff, factors),
        unknowns(tariff, config, factors, folder),
    )
    for model in rates.columns:
        if model in rows.columns:
            kept = f"{model}_input"
            while kept in rows.columns:
                kept += "_"
            rows = rows.rename({model: kept})
            warnings.append(f"{data.name} already has a column {model}. It is kept as {kept}.")
    if unwritable := [c.name for c in rows if c.dtype.is_nested() or c.dtype in (pl.Binary, pl.Duration)]:
        rows = rows.drop(unwritable)
        warnings.append(f"CSV cannot hold {examples(unwritable)}, so the output leaves that out.")
    with replacing(out) as scratch, scratch.open("wb") as file:
        rows.hstack(rates).write_csv(file)
    return Scored(rows.height, rates.columns, warnings)
