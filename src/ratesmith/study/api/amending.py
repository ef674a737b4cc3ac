"""Change the overrides or the premium of a stored version, with no retraining."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.checks import Stage
from ratesmith.config import Config, load_config
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, Book, LocalBook
from ratesmith.data.prepare.reconcile import steps_of
from ratesmith.data.prepare.valuation import valuation_in
from ratesmith.errors import ConfigError, DataError
from ratesmith.model_id import UNNAMED, Measure
from ratesmith.price.phasing import Phasing
from ratesmith.price.premium.current_rates import CurrentRates
from ratesmith.publish.export.manifest import MANIFEST, checksum
from ratesmith.results import Results
from ratesmith.spreadsheet import unescaped
from ratesmith.store.folder import (
    OF_VERSION,
    POLICIES,
    QUARANTINED,
    FolderVersion,
    check_folder,
    logging_failure_to,
    read_earlier_run,
    write_study,
)
from ratesmith.store.migrations import migrated_rows
from ratesmith.store.stored_version import StoredVersion
from ratesmith.study.amending import (
    AmendedPeril,
    amended_config,
    balancing_data_in_book,
    balancing_data_in_rows,
    needs_preparing,
    still_named,
)
from ratesmith.study.api.sources import Settings, Source, prepared
from ratesmith.study.findings import Findings
from ratesmith.study.finish_and_review import finish_and_review
from ratesmith.study.pricing import BalancingData, all_rows
from ratesmith.study.stored import Stored
from ratesmith.study.study import EarlierRun, PerilFit, Study, phasing_from
from ratesmith.version import code_version


def _trained_files(version: FolderVersion) -> dict[str, Path]:
    """The folder's models and SHAP state, by their names in it."""
    trained = [name for name in version.manifest["checksums"] if name.startswith(("models/", "shap_state/"))]
    if not trained:
        raise ConfigError(
            f"{version.folder} is a job's export, which holds no rows. Amend its version, by number."
        )
    return {name: version.intact(name) for name in trained}


def _require_same_totals(given: pl.DataFrame, own: pl.DataFrame, title: str) -> None:
    totals = [name for name in (EXPOSURE, CLAIMS, INCURRED) if name in own.columns]
    if not np.allclose(given.select(totals).sum().row(0), own.select(totals).sum().row(0), rtol=1e-9):
        raise DataError(
            f"The data is not what {title} was fitted to: its exposure or claims differ. "
            "Give the same files, or leave the data out. For a newer book, fit again."
        )


def _of_the_whole_book(results: Results, config: Config) -> Results:
    """With perils, what the parent found of the book before its claims were divided."""
    if not config.perils:
        return Results()
    log = results.validation_log.filter(stage=Stage.TRAINING, model=Measure.PURE_PREMIUM.value)
    return Results(validation_log=log, reconciliation=steps_of(results.reconciliation, UNNAMED))


@dataclass(frozen=True, eq=False)
class Parent:
    """A stored version, with all that an amendment of it needs, whether a folder or a workspace holds it."""

    version: StoredVersion
    results: Results
    perils: Mapping[str, Stored]
    balancing: Mapping[str, BalancingData]
    book: Book | None  # the whole prepared book, if it is at hand
    policies: pl.DataFrame | None  # what a folder keeps of that book, if it is not
    live: EarlierRun | None  # the run from which `max_move` and today's rates are taken

    @property
    def config(self) -> Config:
        return self.version.config

    @cached_property
    def phasing(self) -> Phasing:
        return phasing_from(self.live, valuation_in(self.results, self.config))

    def current_rates(self, config: Config, rows: pl.DataFrame) -> CurrentRates | None:
        return CurrentRates.of(config, self.live.rates if self.live else None, rows, self.phasing.day)

    @property
    def _policies(self) -> Book | None:
        return self.book if self.policies is None else LocalBook(self.policies)

    @classmethod
    def of(cls, version: StoredVersion, book: Book, live: EarlierRun | None) -> Parent:
        """`version`, with the whole prepared `book` that it was fitted to."""
        perils = version.perils(results := version.results())
        balancing = {
            p: balancing_data_in_book(perils[p], peril_book(book, version.config, p)) for p in perils
        }
        return cls(version, results, perils, balancing, book, None, live)

    @classmethod
    def open(
        cls, folder: Path, config: Config, live: str | Path | None, data: Source | None, claims: Source | None
    ) -> Parent:
        """A folder, with its own rows or with `data`. `config` is the amendment's, from `amended_config`."""
        version = FolderVersion(folder)
        _trained_files(version)
        if live is None and "live" in version.table("drift")["against"]:
            raise ConfigError(
                f"{folder} was compared with a live tariff. Give that tariff's folder as --live."
            )
        approved = None if live is None else read_earlier_run(live)
        own = {
            peril: pl.read_parquet(folder / "shap_state" / peril / "rows.parquet", glob=False)
            for peril in version.config.peril_names
        }
        if data is not None:
            parent = cls.of(version, LocalBook(prepared(data, config, claims).rows), approved)
            for peril, rows in own.items():
                _require_same_totals(parent.balancing[peril].rows, rows, version.title)
            return parent
        policies = pl.read_parquet(version.intact(POLICIES), glob=False) if version.holds(POLICIES) else None
        if config.premium and (policies is None or needs_preparing(config, version.config, policies.columns)):
            raise ConfigError(
                f"The premium reads columns that {folder} did not keep. Give the fitted book as --data."
            )
        policies = None if policies is None else policies.select(still_named(policies.columns, config))
        perils = version.perils(results := version.results())
        balancing = {
            p: balancing_data_in_rows(perils[p], *migrated_rows(own[p], perils[p].zones)) for p in perils
        }
        return cls(version, results, perils, balancing, None, policies, approved)

    def study(self, config: Config, live: EarlierRun | None, previous: EarlierRun | None = None) -> Study:
        """The version as it would have been under `config`, with its drift from `live` and `previous`."""
        findings, perils, fits = Findings(), {}, {}
        findings.add(UNNAMED, _of_the_whole_book(self.results, config))
        for name, stored in self.perils.items():
            balancing = self.balancing[name]
            perils[name] = AmendedPeril(stored, stored.extracted(), balancing, config, self.book is not None)
            fits[name] = PerilFit(stored.facts(balancing.rows), stored.record.levels, stored.glm)
            findings.add(name, perils[name].inherited())
        rows = all_rows(self.balancing)
        current = self.current_rates(config, rows.rows)
        price = finish_and_review(
            perils, self.book or rows, config, findings, current, self.phasing, live, previous, self._policies
        )
        return Study(config, price, findings.published(), fits, {}, live.tariff if live else None)

    def amended(self, config: Config, out: Path) -> Study:
        """Amend a folder into the folder `out`."""
        assert isinstance(self.version, FolderVersion)
        folder = self.version.folder
        lineage = self.version.manifest["lineage"] | {
            "parent": folder.resolve().name,
            "parent_manifest_sha256": checksum(folder / MANIFEST),
            "code_version": code_version(),
            "run_date": datetime.now(UTC).date().isoformat(),
        }
        aside = folder / QUARANTINED
        quarantined = pl.read_csv(aside.read_bytes(), infer_schema=False) if aside.is_file() else None
        if quarantined is not None and self.version.is_escaped:
            quarantined = unescaped(quarantined)
        with logging_failure_to(out):
            return write_study(
                self.study(config, self.live),
                out,
                self._policies or all_rows(self.balancing),
                lineage=lineage,
                quarantined=quarantined,
                copied=_trained_files(self.version),
                keeps_policies=self._policies is not None,
            )


def check_apart(folder: Path, out: Path, live: str | Path | None) -> None:
    """Refuse a folder for an amendment that cannot take it, or that would change its parent."""
    if out.resolve().is_relative_to(folder.resolve()) or folder.resolve().is_relative_to(out.resolve()):
        raise ConfigError(f"An amendment leaves {folder} as it is. Give --out a folder beside it.")
    check_folder(out, live)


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
    check_apart(folder, out, live)
    stored = FolderVersion(folder)
    if version := stored.manifest.get(OF_VERSION):
        raise ConfigError(
            f"{folder} holds only what the editor needs. Amend version {version} in its workspace."
        )
    config = amended_config(given, stored.config, str(folder))
    return Parent.open(folder, config, live, data, claims).amended(config, out).tables
