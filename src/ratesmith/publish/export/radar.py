"""The files that Radar, Earnix or another rating engine loads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.engine import RADAR_COLUMNS
from ratesmith.errors import ConfigError
from ratesmith.model_id import PREMIUM
from ratesmith.price import engine as names
from ratesmith.price.engine import as_exported
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating
from ratesmith.publish.export.cells import listed_relativities, table_of_cells
from ratesmith.publish.export.premium import RADAR_FILE, constant_rows


def _places(relativity: float, decimals: int) -> int:
    """The decimal places to write a relativity with. Below 0.1 it gets more, to keep its precision."""
    return decimals if not 0 < relativity < 0.1 else decimals - 1 - math.floor(math.log10(relativity))


def rounding_error(rating: Rating, decimals: int) -> float:
    """The most that rounding the Radar files can move any price, as a share of it."""
    worst = [
        max(0.5 * 10.0 ** -_places(value, decimals) / value for value in table.relativities.flat if value)
        for table in rating.tables
    ]
    return float(np.prod(1 + np.array(worst)) - 1)


def _table_rows(table: FactorTable, config: Config) -> pl.DataFrame:
    levels, *second = (names.level_names(axis, config) for axis in table.axes)
    if second:
        columns = [names.escape_part(level) for level in second[0]]
        levels = [
            row + names.SEPARATOR + column for row in map(names.escape_part, levels) for column in columns
        ]
    values = listed_relativities(table).ravel().tolist()
    spelled = {value: f"{value:.{_places(value, config.export.decimals)}f}" for value in set(values)}
    rows = pl.DataFrame({"Level": levels, "Relativity": [spelled[value] for value in values]})
    return rows.select(pl.lit(names.factor_name(table.factors, config)).alias("FactorName"), pl.all())


def _rows_by_table(rating: Rating, config: Config) -> list[pl.DataFrame]:
    tables = [_table_rows(table, config) for table in rating.tables]
    key = "export.factors.<factor>.name"
    faults = names.name_faults([rows["FactorName"][0] for rows in tables], "The export's factors", key)
    for rows in tables:
        what = f"The levels of {rows['FactorName'][0]}"
        faults += names.name_faults(rows["Level"].to_list(), what, "export.factors.<factor>.levels")
    if faults:
        raise ConfigError("\n".join(faults))
    return tables


def radar_rows(tariff: Price, config: Config, formula: Formula | None = None) -> pl.DataFrame:
    """The rows of the Radar files, rounded as written: model, FactorName, Level, Relativity."""
    ratings = as_exported(tariff, config).ratings
    tables = [(model, rows) for model, rating in ratings.items() for rows in _rows_by_table(rating, config)]
    return pl.concat(
        rows.select(
            pl.lit(model).alias("model"), "FactorName", "Level", pl.col("Relativity").cast(pl.Float64)
        )
        for model, rows in tables + ([(PREMIUM, constant_rows(formula))] if formula else [])
    )


def write_radar(folder: Path, plan: RatingPlan, config: Config) -> list[dict[str, Any]]:
    """Write an exported plan under `radar/`, and say for the manifest where each table went."""
    files = {RADAR_FILE: [constant_rows(plan.formula)]} if plan.formula else {}
    index = []
    for model, rating in plan.price.ratings.items():
        stems = names.file_stems(names.factor_name(table.factors, config) for table in rating.tables)
        for table, rows in zip(rating.tables, _rows_by_table(rating, config), strict=True):
            name, long = rows["FactorName"][0], config.export.layout == "long"
            file = f"radar/{model}.csv" if long else f"radar/{model}/{stems[name]}.csv"
            files.setdefault(file, []).append(rows if long else rows.drop("FactorName"))
            index.append({"model": model, "name": name, "factors": list(table.factors), "file": file})
    header = dict(zip(RADAR_COLUMNS, config.export.header, strict=True))
    for file, parts in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        pl.concat(parts).rename(header.__getitem__).write_csv(folder / file)
    return index


def read_radar(folder: Path, manifest: Mapping[str, Any], config: Config) -> Price:
    """The tariff that an engine would hold after loading the files and the manifest's base rates."""
    factor_column, level_column, relativity_column = config.export.header
    index = manifest["radar"]
    files = {
        f: pl.read_csv((folder / f).read_bytes(), infer_schema=False) for f in {t["file"] for t in index}
    }
    tables: dict[str, list[FactorTable]] = {model: [] for model in manifest["base_rates"]}
    unread = sum(rows.height for rows in files.values())
    for entry in index:
        rows, factors = files[entry["file"]], entry["factors"]
        if config.export.layout == "long":
            rows = rows.filter(rows[factor_column] == entry["name"])
        unread -= rows.height
        levels = rows[level_column].fill_null("").to_list()
        sides = [levels] if len(factors) == 1 else list(zip(*map(names.split_compound, levels), strict=True))
        labels = []
        for factor, side in zip(factors, sides, strict=True):
            spelled = {name: level for level, name in config.export.of(factor).levels.items()}
            labels.append([spelled.get(name, name) for name in side])
        relativities = rows[relativity_column].cast(pl.Float64).to_numpy()
        tables[entry["model"]].append(table_of_cells(factors, labels, relativities, config))
    if unread:
        raise ValueError(f"{unread} rows belong to no table")
    ratings = {model: Rating(rate, tuple(tables[model])) for model, rate in manifest["base_rates"].items()}
    return Price.read(ratings, config.covers)
