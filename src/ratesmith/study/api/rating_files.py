"""Rate a file of quotes or policies from an exported tariff."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.levels import MISSING, OTHER, Categories, spell_number
from ratesmith.data.book.lookalikes import describe_misspelt
from ratesmith.data.book.rows import CHARGED
from ratesmith.data.files.reading import read_quotes
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.errors import ConfigError
from ratesmith.model_id import RENEWAL_PREMIUM
from ratesmith.price.engine import examples
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.price import Price
from ratesmith.publish.export.manifest import MANIFEST, read_manifest, training_ranges
from ratesmith.publish.trace import trace
from ratesmith.publish.writing import replacing
from ratesmith.store.folder import read_rating_plan, read_table
from ratesmith.study.study import Study

FAR = 0.25  # of a factor's range in training. A judgement: an age of 103, where the oldest was 85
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


def _relativities(source: Study | Path) -> pl.DataFrame | None:
    if isinstance(source, Study):
        return source.results.relativities
    has_them = "relativities.csv" in read_manifest(source)["checksums"]
    return read_table(source, "relativities") if has_them else None


def _far_beyond(factors: pl.DataFrame, source: Study | Path) -> list[str]:
    """A warning for each numeric factor with values that lie far outside those in training."""
    ranges = (
        training_ranges(source.results.ranges)
        if isinstance(source, Study)
        else read_manifest(source).get("ranges", {})
    )
    warnings = []
    for factor, (lowest, highest) in ranges.items():
        values, margin = factors[factor], FAR * (highest - lowest)
        # A positive amount has little room to fall, so it is also far at that share of the lowest.
        floor = max(lowest - margin, FAR * lowest) if lowest > 0 else lowest - margin
        if len(far := values.filter((values < floor) | (values > highest + margin))):
            found = listed([spell_number(value) for value in far.unique(maintain_order=True).head(5)])
            warnings.append(
                f"{factor}: {len(far):,} of {factors.height:,} rows ({found}) are far outside training's "
                f"{spell_number(lowest)} to {spell_number(highest)}, yet pay an end band's price. Refer them."
            )
    return warnings


def unknowns(tariff: Price, config: Config, factors: pl.DataFrame, source: Study | Path) -> list[str]:
    """A warning for each factor with unlisted levels, far values, or nulls that training lacked.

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
    if (name := config.renews_from) and (new := factors.get_column(CHARGED, default=None)) is None:
        warnings.append(
            f"The rows have no column {name!r}, so all are new business, with no {RENEWAL_PREMIUM}."
        )
    elif name and new is not None and new.has_nulls():
        warnings.append(
            f"{name}: {new.null_count():,} {total} are empty, so are new business, with no {RENEWAL_PREMIUM}."
        )
    return warnings + _far_beyond(factors, source)


def _rate(plan: RatingPlan, factors: pl.DataFrame) -> pl.DataFrame:
    """Rate the rows in batches, on every core. Threads are enough, as NumPy and Polars release the GIL."""
    batches = list(factors.iter_slices(_BATCH_ROWS)) or [factors]
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        return pl.concat(pool.map(plan.rate, batches))


def score_file(folder: Path, data: Path, out: Path, traced: int | None = None) -> Scored:
    """Write the rows of `data`, as they are and in order, with a column of rates for each model.

    `traced` is the number, from 1, of a row whose price is to be shown step by step.
    """
    plan, config = read_rating_plan(folder)
    _check_output(out, data, folder)
    quotes = read_quotes(data, config)
    factors = prepare_factors(quotes.typed, config)
    if traced is not None and not 1 <= traced <= factors.height:
        raise ConfigError(f"There is no row {traced} to trace. Give one from 1 to {factors.height:,}.")
    rows = quotes.as_written
    rates = _rate(plan, factors)
    warnings = unknowns(plan.price, config, factors, folder)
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
    return Scored(
        rows.height, rates.columns, warnings, trace(plan, factors.slice(traced - 1, 1)) if traced else None
    )
