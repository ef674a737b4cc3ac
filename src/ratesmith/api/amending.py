"""Change the overrides of a `fit` folder, with no retraining."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.api.sources import Settings, Source, prepared
from ratesmith.book.levels import Categories, Levels
from ratesmith.book.perils import each_policy_once, peril_book
from ratesmith.book.rows import CLAIMS, EXPOSURE, INCURRED, Book, LocalBook, as_quoted, quoted
from ratesmith.book.sample import stands_for
from ratesmith.config import Config, load_config
from ratesmith.config.perils import for_peril, peril_names
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.explain.state import ShapState
from ratesmith.models.fitted import FittedModels
from ratesmith.publish.export.manifest import MANIFEST, checksum, checksum_fault, read_manifest
from ratesmith.publish.folder import (
    check_folder,
    read_earlier_run,
    read_table,
    read_tariff,
    write_failed_log,
    write_study,
)
from ratesmith.study.amending import Evidence, amend_study, amended_config
from ratesmith.study.perils import tables_of
from ratesmith.study.results import SCHEMAS, Facts, result_table
from ratesmith.study.stored import Stored
from ratesmith.version import code_version

_QUARANTINED = "quarantined.csv"


def _tables(folder: Path, manifest: Mapping[str, Any], config: Config) -> dict[str, pl.DataFrame]:
    """A folder's tables. One that has been tidied away is empty, unless the price depends on it."""
    needed = {"tariff", "extracted_tariff", *["overrides"] * bool(config.tariff.overrides)}
    tables = {name: result_table(name) for name in SCHEMAS}
    for name in SCHEMAS:
        if f"{name}.csv" in manifest["checksums"] and (name in needed or (folder / f"{name}.csv").exists()):
            tables[name] = read_table(folder, name)
    # A folder in format 1 lists the engine's own levels in its manifest alone.
    added = [(level["factor"], level["level"], level["like"]) for level in manifest["added_levels"]]
    listed = {
        "added_levels": pl.DataFrame(added, ["factor", "level", "rated_like"], orient="row"),
        "adjustments": pl.DataFrame(manifest["loadings"]),
    }
    return tables | {n: result_table(n, [rows]) for n, rows in listed.items() if tables[n].is_empty()}


def _facts(
    config: Config, tables: Mapping[str, pl.DataFrame], models: FittedModels, rows: pl.DataFrame
) -> Facts:
    """What the report says of the training, read back from the folds, the models and their rows."""
    test, parameters = tables["folds"].filter(role="test"), {}
    out_of_time = test["train_periods"][0] != "by policy" if test.height else len(models.periods) > 1
    for name, model in models.risk.items():
        stated = model.booster.get_all_params()
        parameters[name] = {
            key: stated[key] for key in ("depth", "learning_rate", "l2_leaf_reg") if key in stated
        }
        parameters[name]["trees"] = model.booster.tree_count_ // config.training.average
    return Facts(
        out_of_time=out_of_time,
        training_periods=list(models.periods) if out_of_time else [],
        test_fold=test["fold"][0] if test.height else "unknown",
        test_is_immature=out_of_time and config.validation.ibnr_buffer > 0,
        training_rows=round(stands_for(rows).sum()),
        sample_rate=float(1 / stands_for(rows).max()),
        parameters=parameters,
        large_loss_cap=models.peril.cap.limit,
        tweedie_power=None,
    )


def _check_trained(folder: Path, manifest: Mapping[str, Any]) -> None:
    trained = [name for name in manifest["checksums"] if name.startswith(("models/", "shap_state/"))]
    if not trained:
        raise ConfigError(f"{folder} is a job's export, which holds no rows. Amend its version, by number.")
    for name in trained:
        if fault := checksum_fault(folder, name, manifest):
            raise DataError(f"{folder}: {fault}. Restore the file, or run again.")


def _read(folder: Path, whole: Config, tables: Mapping[str, pl.DataFrame], peril: str) -> Stored:
    config, tables = for_peril(whole, peril), tables_of(tables, peril)
    models, state = (
        FittedModels.load(folder / "models" / peril),
        ShapState.load(folder / "shap_state" / peril),
    )
    facts = _facts(config, tables, models, state.explained.rows)
    return Stored(f"the folder {folder.resolve().name}", config, facts, tables, models, state)


def _shared_out(rows: pl.DataFrame, zones: Levels) -> pl.Series:
    """A factor's stand-ins, with each zone's rows dealt evenly among its members."""
    column = rows[zones.factor]
    values, zone = column.to_numpy().copy(), zones.locate(column)
    members = zones.members if isinstance(zones, Categories) else {}
    for position in set(members.values()):
        held = np.array([value for value, at in members.items() if at == position], object)
        values[zone == position] = np.resize(held, (zone == position).sum())
    return pl.Series(column.name, values.tolist(), pl.String)


def _own_rows(parent: Stored) -> Evidence:
    """The training rows in the SHAP state. In format 1, they have lost the values of any zoned factor."""
    rows = parent.shap_state.explained.rows
    lost = [name for name in parent.zones if quoted(name) not in rows.columns]
    rows = as_quoted(rows).with_columns(_shared_out(rows, parent.zones[name]) for name in lost)
    return Evidence(LocalBook(rows), rows, False, parent.facts.sample_rate < 1, lost)


def _given_rows(parent: Stored, book: Book) -> Evidence:
    evidence = Evidence.of(book, parent)
    own = parent.shap_state.explained.rows
    totals = [name for name in (EXPOSURE, CLAIMS, INCURRED) if name in own.columns]
    found, fitted = (rows.select(totals).sum().row(0) for rows in (evidence.rows, own))
    if not np.allclose(found, fitted, rtol=1e-9):
        raise DataError(
            f"The data is not what {parent.title} was fitted to: its exposure or claims differ. "
            "Give the same files, or leave the data out. For a newer book, fit again."
        )
    return evidence


def amend(
    folder: str | Path,
    config: Settings,
    *,
    out: str | Path,
    live: str | Path | None = None,
    data: Source | None = None,
    claims: Source | None = None,
) -> dict[str, pl.DataFrame]:
    """Apply changed overrides to a result, gate it again and write it anew. Returns its tables, by name.

    Args:
        folder: the folder that `fit` or `amend` wrote. It is not changed.
        config: its config, changed only in `tariff.overrides` or in settings that change no estimate.
        out: another folder, in which to write the amended result.
        live: the folder of the approved result. It is required if `folder` was compared with one.
        data: the policies that were fitted, to use in place of the training rows that `folder` keeps.
        claims: their claims, if they were listed apart.
    """
    folder, out, given = Path(folder), Path(out), load_config(config)
    if out.resolve().is_relative_to(folder.resolve()) or folder.resolve().is_relative_to(out.resolve()):
        raise ConfigError(f"An amendment leaves {folder} as it is. Give --out a folder beside it.")
    stored, manifest = read_tariff(folder)[1], read_manifest(folder)
    config = amended_config(given, stored, str(folder))
    check_folder(out)
    _check_trained(folder, manifest)
    tables = _tables(folder, manifest, stored)
    parents = {peril: _read(folder, stored, tables, peril) for peril in peril_names(stored)}
    if live is None and "live" in tables["drift"]["against"]:
        raise ConfigError(f"{folder} was compared with a live tariff. Give that tariff's folder as --live.")
    approved = None if live is None else read_earlier_run(live)
    if data is None:
        evidence = {peril: _own_rows(parent) for peril, parent in parents.items()}
        book = LocalBook(each_policy_once({peril: own.rows for peril, own in evidence.items()}))
    else:
        book = LocalBook(prepared(data, stored, claims).rows)
        evidence = {peril: _given_rows(p, peril_book(book, stored, peril)) for peril, p in parents.items()}
    lineage = manifest["lineage"] | {
        "parent": folder.resolve().name,
        "parent_manifest_sha256": checksum(folder / MANIFEST),
        "code_version": code_version(),
        "run_date": datetime.now(UTC).date().isoformat(),
    }
    aside = folder / _QUARANTINED
    quarantined = pl.read_csv(aside.read_bytes(), infer_schema=False) if aside.is_file() else None
    try:
        study = amend_study(
            parents, evidence, book, config, tables["reconciliation"], limits_from=approved, live=approved
        )
        log = write_study(study, out, book, lineage=lineage, quarantined=quarantined)
    except GateError as error:
        if error.log is None:
            raise
        raise GateError(
            f"{error}\nThe validation log is {write_failed_log(out, error.log)}.", error.log
        ) from None
    return {**study.tables, "validation_log": log}
