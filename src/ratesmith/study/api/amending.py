"""Change the overrides or the premium of a `fit` folder, with no retraining."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config import Config, load_config
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, Book, LocalBook
from ratesmith.errors import ConfigError, DataError
from ratesmith.gbm.fitted import read_record
from ratesmith.publish.export.manifest import MANIFEST, checksum, checksum_fault, read_manifest
from ratesmith.results import SCHEMAS, Results
from ratesmith.store.folder import (
    OF_VERSION,
    check_folder,
    logging_failure_to,
    read_earlier_run,
    read_policies,
    read_table,
    read_tariff,
    write_study,
)
from ratesmith.study.amending import (
    amend_study,
    amended_config,
    balancing_data_in_book,
    balancing_data_in_rows,
    needs_preparing,
    still_named,
)
from ratesmith.study.api.sources import Settings, Source, prepared
from ratesmith.study.pricing import BalancingData, all_rows
from ratesmith.study.stored import Stored
from ratesmith.study.study import EarlierRun, Study
from ratesmith.version import code_version

_QUARANTINED = "quarantined.csv"


def _results(folder: Path, manifest: Mapping[str, Any], config: Config) -> Results:
    """A folder's results. A table that has been tidied away is empty, unless the price depends on it."""
    needed = {"tariff", "extracted_tariff", *(["overrides"] if config.tariff.overrides else [])}
    kept = (name for name in SCHEMAS if name in needed or (folder / f"{name}.csv").exists())
    tables = {name: read_table(folder, name) for name in kept if f"{name}.csv" in manifest["checksums"]}
    # A folder in format 1 lists the engine's own levels and the loadings in its manifest alone.
    added = [(level["factor"], level["level"], level["like"]) for level in manifest["added_levels"]]
    listed = Results(
        added_levels=pl.DataFrame(added, ["factor", "level", "rated_like"], orient="row"),
        adjustments=pl.DataFrame(manifest["loadings"]),
    )
    return Results.of(listed.filled() | Results.of(tables).filled())


def _trained_files(folder: Path, manifest: Mapping[str, Any]) -> dict[str, Path]:
    """The folder's models and SHAP state, by their names in it, checked against their checksums."""
    trained = [name for name in manifest["checksums"] if name.startswith(("models/", "shap_state/"))]
    if not trained:
        raise ConfigError(f"{folder} is a job's export, which holds no rows. Amend its version, by number.")
    for name in trained:
        if fault := checksum_fault(folder, name, manifest):
            raise DataError(f"{folder}: {fault}. Restore the file, or run again.")
    return {name: folder / name for name in trained}


def _given_rows(parent: Stored, book: Book, own: pl.DataFrame) -> BalancingData:
    """BalancingData from a book that the user gives, if it has the same totals as the folder's `own` rows."""
    balancing = balancing_data_in_book(parent, book)
    totals = [name for name in (EXPOSURE, CLAIMS, INCURRED) if name in own.columns]
    found, fitted = (rows.select(totals).sum().row(0) for rows in (balancing.rows, own))
    if not np.allclose(found, fitted, rtol=1e-9):
        raise DataError(
            f"The data is not what {parent.title} was fitted to: its exposure or claims differ. "
            "Give the same files, or leave the data out. For a newer book, fit again."
        )
    return balancing


@dataclass(frozen=True, eq=False)
class Parent:
    """A folder's result, with all that an amendment of it needs."""

    folder: Path
    config: Config
    results: Results
    perils: Mapping[str, Stored]
    balancing: Mapping[str, BalancingData]
    book: Book | None  # the whole prepared book, if it was given
    policies: pl.DataFrame | None  # what the folder keeps of that book, if it was not
    live: EarlierRun | None

    @classmethod
    def open(
        cls, folder: Path, config: Config, live: str | Path | None, data: Source | None, claims: Source | None
    ) -> Parent:
        """`config` is the amendment's, as `amended_config` gives it."""
        stored, manifest = read_tariff(folder)[1], read_manifest(folder)
        _trained_files(folder, manifest)
        results = _results(folder, manifest, stored)
        records = {p: read_record(folder / "models" / p, stored.training.average) for p in stored.peril_names}
        perils = Stored.by_peril(f"the folder {folder.resolve().name}", stored, results, records)
        if live is None and "live" in results.drift["against"]:
            raise ConfigError(
                f"{folder} was compared with a live tariff. Give that tariff's folder as --live."
            )
        approved = None if live is None else read_earlier_run(live)
        own = {p: pl.read_parquet(folder / "shap_state" / p / "rows.parquet", glob=False) for p in perils}
        if data is not None:
            book = LocalBook(prepared(data, config, claims).rows)
            balancing = {p: _given_rows(perils[p], peril_book(book, stored, p), own[p]) for p in perils}
            return cls(folder, stored, results, perils, balancing, book, None, approved)
        policies = read_policies(folder)
        if config.premium and (policies is None or needs_preparing(config, stored, policies.columns)):
            raise ConfigError(
                f"The premium reads columns that {folder} did not keep. Give the fitted book as --data."
            )
        policies = None if policies is None else policies.select(still_named(policies.columns, config))
        balancing = {p: balancing_data_in_rows(peril, own[p]) for p, peril in perils.items()}
        return cls(folder, stored, results, perils, balancing, None, policies, approved)

    def amended(self, config: Config, out: Path) -> Study:
        folder, manifest = self.folder, read_manifest(self.folder)
        lineage = manifest["lineage"] | {
            "parent": folder.resolve().name,
            "parent_manifest_sha256": checksum(folder / MANIFEST),
            "code_version": code_version(),
            "run_date": datetime.now(UTC).date().isoformat(),
        }
        aside = folder / _QUARANTINED
        quarantined = pl.read_csv(aside.read_bytes(), infer_schema=False) if aside.is_file() else None
        policies = self.book if self.policies is None else LocalBook(self.policies)
        with logging_failure_to(out):
            study = amend_study(
                self.perils,
                self.balancing,
                self.book,
                config,
                self.results.reconciliation,
                limits_from=self.live,
                live=self.live,
                policies=policies,
            )
            return write_study(
                study,
                out,
                policies or all_rows(self.balancing),
                lineage=lineage,
                quarantined=quarantined,
                copied=_trained_files(folder, manifest),
                keeps_policies=policies is not None,
            )


def check_apart(folder: Path, out: Path) -> None:
    """Refuse a folder for an amendment that cannot take it, or that would change its parent."""
    if out.resolve().is_relative_to(folder.resolve()) or folder.resolve().is_relative_to(out.resolve()):
        raise ConfigError(f"An amendment leaves {folder} as it is. Give --out a folder beside it.")
    check_folder(out)


def amend(
    folder: str | Path,
    config: Settings,
    *,
    out: str | Path,
    live: str | Path | None = None,
    data: Source | None = None,
    claims: Source | None = None,
) -> dict[str, pl.DataFrame]:
    """Change the overrides or the premium of a result, and write it anew. Returns its tables, by name.

    Args:
        folder: the folder that `fit` or `amend` wrote. It is not changed.
        config: its config, changed only in `tariff.overrides`, `premium` or settings that change no estimate.
        out: another folder, in which to write the amended result.
        live: the folder of the approved result. It is required if `folder` was compared with one.
        data: the policies that were fitted, to use in place of the training rows that `folder` keeps.
        claims: their claims, if they were listed apart.
    """
    folder, out, given = Path(folder), Path(out), load_config(config)
    check_apart(folder, out)
    if version := read_manifest(folder).get(OF_VERSION):
        raise ConfigError(
            f"{folder} holds only what the editor needs. Amend version {version} in its workspace."
        )
    config = amended_config(given, read_tariff(folder)[1], str(folder))
    return Parent.open(folder, config, live, data, claims).amended(config, out).tables
