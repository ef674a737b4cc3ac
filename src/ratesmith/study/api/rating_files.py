"""Rate a file of quotes or policies from an exported tariff."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.levels import OTHER, Categories
from ratesmith.data.book.rows import CHARGED
from ratesmith.data.files.reading import read_quotes
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import ConfigError
from ratesmith.model_id import REFER, RENEWAL_PREMIUM
from ratesmith.price.engine import examples
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope, counted_reasons
from ratesmith.privacy import private_file
from ratesmith.publish.export.manifest import MANIFEST, read_manifest
from ratesmith.publish.trace import trace
from ratesmith.publish.writing import replacing
from ratesmith.spreadsheet import write_csv
from ratesmith.store.folder import read_rating_plan, read_scope
from ratesmith.study.study import Study

_BATCH_ROWS = 100_000  # a judgement of what fits the processor's cache


@dataclass(frozen=True)
class Scored:
    """What `score_file` did: how many rows it rated, for which models, and what the user should know."""

    n_rows: int
    models: list[str]
    warnings: list[str]
    trace: pl.DataFrame | None = None  # of one row, if that was asked for


def rating_plan_of(source: Study | str | Path) -> tuple[RatingPlan, Config]:
    return (source.rating_plan, source.config) if isinstance(source, Study) else read_rating_plan(source)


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


def scope_of(source: Study | str | Path, price: Price, config: Config) -> Scope:
    return source.scope if isinstance(source, Study) else read_scope(source, price, config)


def _assumed(tariff: Price, config: Config, factors: pl.DataFrame) -> list[str]:
    """A warning for each thing that was assumed of rows that have a price."""
    warnings, total = [], f"of {factors.height:,} rows"
    for factor, axis in tariff.levels.items():
        values = factors[factor]
        if isinstance(axis, Categories) and (axis.locate(values.unique()) == axis.other).any():
            unlisted = axis.locate(values) == axis.other
            found = values.filter(unlisted).unique(maintain_order=True).to_list()
            warnings.append(
                f"{factor}: {unlisted.sum():,} {total} hold an unseen level ({examples(found)}), "
                f"and are rated as {OTHER}."
            )
        if values.has_nulls() and factor in config.covers:
            warnings.append(
                f"{factor}: the rows have no column {config.covers[factor]!r}, so all pay for that cover."
            )
    if (name := config.renews_from) and (new := factors.get_column(CHARGED, default=None)) is None:
        warnings.append(
            f"The rows have no column {name!r}, so all are new business, with no {RENEWAL_PREMIUM}."
        )
    elif name and new is not None and new.has_nulls():
        warnings.append(
            f"{name}: {new.null_count():,} {total} are empty, so are new business, with no {RENEWAL_PREMIUM}."
        )
    return warnings


def _rate(plan: RatingPlan, factors: pl.DataFrame) -> pl.DataFrame:
    """Rate the rows in batches, on every core. Threads are enough, as NumPy and Polars release the GIL."""
    batches = list(factors.iter_slices(_BATCH_ROWS)) or [factors]
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return pl.concat(pool.map(plan.rate, batches))


def quote(
    plan: RatingPlan, scope: Scope, config: Config, rows: pl.DataFrame, *, refer: bool
) -> tuple[pl.DataFrame, pl.DataFrame, list[str]]:
    """The typed factors of the user's `rows`, their rates with the column `refer`, and any warnings."""
    factors = prepare_factors(rows, config)
    reasons = scope.reasons(rows, factors, plan.price, config)
    rates = scope.referred(_rate(plan, factors), reasons, refer=refer)
    priced = factors.filter(rates[REFER].is_null()) if rates[REFER].count() else factors
    warnings = _assumed(plan.price, config, priced)
    if count := reasons.count():
        found = listed([f"{said} ({n:,})" for said, n in counted_reasons(reasons).items()])
        outcome = "are referred, and have no price" if rates[REFER].count() else "are priced blind"
        warnings.insert(0, f"{count:,} of {rows.height:,} rows {outcome}. Their reasons are {found}.")
    return factors, rates, warnings


def score_file(
    folder: Path, data: Path, out: Path, traced: int | None = None, *, refer: bool = True
) -> Scored:
    """Write the rows of `data`, as they are and in order, with a column of rates for each model.

    `traced` is the number, from 1, of a row whose price is to be shown step by step.
    """
    plan, config = read_rating_plan(folder)
    _check_output(out, data, folder)
    quotes = read_quotes(data, config)
    scope = read_scope(folder, plan.price, config)
    factors, rates, warnings = quote(plan, scope, config, quotes.typed, refer=refer)
    if traced is not None and not 1 <= traced <= factors.height:
        raise ConfigError(f"There is no row {traced} to trace. Give one from 1 to {factors.height:,}.")
    if traced and (why := rates[REFER][traced - 1]):
        raise ConfigError(f"Row {traced} is referred ({why}), so has no price to trace. Add --no-refer.")
    rows = quotes.as_written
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
    with replacing(out) as scratch:
        write_csv(rows.hstack(rates), private_file(scratch))
    return Scored(
        rows.height,
        rates.columns[:-1],
        warnings,
        trace(plan, factors.slice(traced - 1, 1)) if traced else None,
    )
