"""Write every form of the tariff into one folder, and gate what was written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
import yaml

from ratesmith.checks import enforce, validation_log
from ratesmith.config import Config
from ratesmith.config.load import dump_config
from ratesmith.data.book.levels import Categories
from ratesmith.data.book.rows import Book
from ratesmith.model_id import with_peril
from ratesmith.price import engine
from ratesmith.price.engine import file_stems
from ratesmith.price.frame import listed_levels, tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.publish.export import premium
from ratesmith.publish.export.dialects import DIALECTS
from ratesmith.publish.export.gate import export_checks
from ratesmith.publish.export.manifest import training_ranges, write_manifest
from ratesmith.publish.export.quotes import sample_quotes
from ratesmith.publish.export.radar import write_radar
from ratesmith.publish.export.sql import rating_query
from ratesmith.publish.export.workbook import write_workbook
from ratesmith.publish.price import priced_for
from ratesmith.results import Results
from ratesmith.review.peril_results import results_of
from ratesmith.spreadsheet import write_csv

# The results that an export states.
BESIDE_TARIFF = ("adjustments", "zones", "added_levels", "combined_error", "ranges")


def _write_zones(folder: Path, tariff: Price, config: Config, results: Results) -> dict[str, str]:
    """A lookup for each factor that is rated by zone, or that the GBM alone sees in zones.

    Each peril has zones of its own, and its name is then put before the factor's.
    """
    lookups = {}
    for peril, own in tariff.tariffs.items():
        drawn = results_of(results, peril).zones
        for factor, axis in own.levels.items():
            if isinstance(axis, Categories) and axis.grouped:
                lookup = [(row.level, row.group) for row in listed_levels(axis) if row.group]
            else:
                lookup = drawn.filter(factor=factor).select("level", "zone").rows()
            if lookup:
                mapped = config.export.of(factor).levels
                lookups[with_peril(peril, factor)] = [
                    (mapped.get(level, level), zone) for level, zone in lookup
                ]
    files = {name: f"zones/{stem}.csv" for name, stem in file_stems(lookups).items()}
    for name, rows in lookups.items():
        (folder / "zones").mkdir(exist_ok=True)
        write_csv(pl.DataFrame(rows, schema=["Level", "Zone"], orient="row"), folder / files[name])
    return files


def _sum(tariff: Price, config: Config, error: pl.DataFrame) -> dict[str, Any]:
    """What the manifest says of a price that is a sum. Nothing, if it is one product."""
    if not tariff.perils:
        return {}
    return {
        "perils": tariff.perils,
        "pure_premium_is_the_sum_of": tariff.summed,
        "covers": config.covers,
        "combined_error": error.select("percentile", "error").to_dicts(),
    }


def write_export(
    folder: str | Path,
    tariff: Price,
    config: Config,
    book: Book,
    results: Results,
    *,
    lineage: Mapping[str, str],
) -> pl.DataFrame:
    """Write the export, and return the validation-log rows of its gate, or raise GateError.

    The manifest covers any file already in `folder`. A failure leaves files behind, so give a scratch
    folder, and publish it once this returns.
    """
    folder, exported = Path(folder), engine.as_exported(tariff, config)
    fitted = engine.without_levels(tariff, results.added_levels)
    adjustments = results.adjustments
    (folder / "sql").mkdir(parents=True, exist_ok=True)
    plan = RatingPlan(exported, Formula.in_table(results.premium))
    scope = Scope.of(results.ranges, exported, config)
    radar = write_radar(folder, plan, config)
    write_csv(tariff_to_frame(exported), folder / "tariff.csv")
    write_workbook(folder / "tariff.xlsx", plan, config, adjustments, lineage)
    write_csv(sample_quotes(plan, config, scope), folder / "sample_quotes.csv")
    for dialect in DIALECTS:
        query = rating_query(exported, config, dialect, plan.formula, scope)
        (folder / "sql" / f"{dialect}.sql").write_bytes(query.encode())
    manifest = {
        "name": config.name,
        "ratesmith_version": version("ratesmith"),
        "base_rates": {model: float(rating.base_rate) for model, rating in exported.ratings.items()},
        **_sum(exported, config, results.combined_error),
        **premium.stated(plan, config),
        "priced_for": (to := priced_for(results) or config.projection.priced_for) and to.isoformat(),
        "exposure_unit": config.data.exposure_unit,
        "base_levels": {factor: axis.labels[axis.base] for factor, axis in exported.levels.items()},
        "unknown": {n: f.placeholders for n in config.rated_factors if (f := config.factors[n]).unknown},
        "ranges": training_ranges(results.ranges),
        "refer": scope.to_json(),
        "loadings": adjustments.select("model", "adjustment", "value", "message").fill_nan(None).to_dicts(),
        "lineage": {key: str(value) for key, value in lineage.items()},
        "radar": radar,
        "zones": _write_zones(folder, exported, config, results),
        "added_levels": [asdict(level) for level in engine.added_levels(fitted, config)],
        "config": yaml.safe_load(dump_config(config)),
    }
    write_manifest(folder, manifest)
    checks = export_checks(folder, exported, config, book, plan.formula)
    enforce(checks)
    return validation_log(checks)
