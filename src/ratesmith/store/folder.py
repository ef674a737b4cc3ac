"""The folder that `ratesmith fit` writes, and the reading of it or of a job's export."""

from __future__ import annotations

import io
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import polars as pl

from ratesmith.config import Config
from ratesmith.config.load import dump_config
from ratesmith.data.book.rows import Book
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.model_id import PREMIUM, Measure
from ratesmith.price.frame import read_tariff_csv
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.premium.today import policy_columns
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.privacy import private_file
from ratesmith.publish.export.manifest import MANIFEST, checksum_fault, read_manifest, seal, verify_checksums
from ratesmith.publish.export.premium import formula_in
from ratesmith.publish.writing import finish_swap, refuse_clashes, replacing, swapped_in, writing_to
from ratesmith.results import SCHEMAS, amended_log, following, result_table
from ratesmith.spreadsheet import unescaped, write_csv
from ratesmith.store.migrations import LOG_HEADERS, STORED_SCHEMAS, listed_in_manifest, migrated_config
from ratesmith.store.stored_version import StoredVersion
from ratesmith.study.study import COMPARED, EarlierRun, Study

_LOG = "validation_log.csv"
_FAILED_LOG = "failed_validation_log.csv"
_LONGEST_HEADER = 1000  # bytes, so that a large file of the user's is not read
_CONFIG = "run_config.yml"
POLICIES = "policies.parquet"  # what a premium needs of the book, so that it can be amended
QUARANTINED = "quarantined.csv"
# A folder that was gathered from a version names it in its manifest, and holds any live tariff.
OF_VERSION, LIVE = "editing_version", "live"
_FILES = (
    *(f"{table}.csv" for table in SCHEMAS),
    *("report.html", "tariff.xlsx", "sample_quotes.csv", QUARANTINED, _CONFIG, POLICIES),
    *(f"sql/{dialect}.sql" for dialect in ("spark", "duckdb")),
    *(f"radar/{model}.csv" for model in (*Measure, PREMIUM)),
)


def _is_failed_log(path: Path) -> bool:
    """Whether a file is a failed run's log. With no manifest to list it, its name and header must show it."""
    if path.name.replace("failed_", "") != _LOG or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(_LONGEST_HEADER).strip().decode(errors="replace") in LOG_HEADERS


def check_folder(folder: str | Path, live: str | Path | None = None) -> None:
    """Refuse, before any training, a folder that cannot take a result. It creates nothing."""
    folder = Path(folder)
    with writing_to(folder):
        if live is not None and folder.exists() and Path(live).exists() and folder.samefile(live):
            raise ConfigError(
                f"{folder} holds the live tariff, which a new result would replace before it is approved. "
                "Give --out another folder."
            )
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise ConfigError(f"{existing} is not a folder. Give a folder for the results.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise ConfigError(f"{existing} is read-only. Give a folder that you can write to.")
        finish_swap(folder)
        refuse_clashes(folder, _FILES, _is_failed_log)


def write_tables(folder: Path, tables: Mapping[str, pl.DataFrame]) -> None:
    """Write each result table as a CSV, but for `tariff`, which is part of the export."""
    for name in tables.keys() - {"tariff"}:
        write_csv(tables[name], folder / f"{name}.csv")


def write_study(
    study: Study,
    folder: str | Path,
    book: Book,
    *,
    lineage: Mapping[str, str],
    quarantined: pl.DataFrame | None = None,
    copied: Mapping[str, Path] | None = None,
    keeps_policies: bool = True,
) -> Study:
    """Write the whole result, or nothing. Returns the study with the export's gates in its log.

    `copied` holds files to be put in the folder as they are, by their names in it. If it
    `keeps_policies`, then `book` is the whole prepared book.
    """
    # Imported here, so that scoring starts without the workbook's and the report's libraries.
    from ratesmith.publish.export.writer import write_export
    from ratesmith.publish.report import render_report

    folder, log = Path(folder), study.results.validation_log
    if study.export_blocked:
        raise GateError(
            "Drift was flagged, and drift.action is block, so nothing was exported. "
            "Review the moves in the validation log, then set drift.action: alert to accept them.",
            log,
        )
    check_folder(folder)
    with writing_to(folder), swapped_in(folder, _is_failed_log) as aside:
        with following(log):
            gates = write_export(aside, study.tariff, study.config, book, study.results, lineage=lineage)
        study = study.with_log(amended_log(log, gates))
        write_tables(aside, study.tables)
        if quarantined is not None and quarantined.height:
            write_csv(quarantined, private_file(aside / QUARANTINED))
        (aside / "report.html").write_text(render_report(study, lineage=lineage), encoding="utf-8")
        (aside / _CONFIG).write_text(dump_config(study.config), encoding="utf-8")
        if keeps_policies:
            policies = book.collect(partial(policy_columns, config=study.config))
            policies.write_parquet(private_file(aside / POLICIES), compression="lz4")
        for peril, gbms in study.gbms.items():
            gbms.models.save(aside / "models" / peril)
            gbms.shap_state.save(aside / "shap_state" / peril)
        for name, source in (copied or {}).items():
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(
                source, private_file(aside / name) if source.suffix == ".parquet" else aside / name
            )
        seal(aside)
    for stale in filter(_is_failed_log, folder.glob(f"*{_FAILED_LOG}")):
        stale.unlink(missing_ok=True)
    return study


def write_failed_log(folder: str | Path, log: pl.DataFrame) -> Path:
    """Write a failed run's log, under a name that sets it apart from an earlier result. Returns its path."""
    folder = Path(folder)
    finish_swap(folder)
    path = folder / (_FAILED_LOG if (folder / MANIFEST).exists() else _LOG)
    while os.path.lexists(path) and not _is_failed_log(path):
        path = path.with_name(f"failed_{path.name}")
    with replacing(path) as scratch:
        write_csv(result_table("validation_log", [log]), scratch)
    return path


@contextmanager
def logging_failure_to(folder: str | Path | None) -> Iterator[None]:
    """If a gate fails in this block, write its log to `folder`, and say where in the error."""
    try:
        yield
    except GateError as error:
        if folder is None or error.log is None:
            raise
        path = write_failed_log(folder, error.log)
        raise GateError(f"{error}\nThe validation log is {path}.", error.log) from None


def unpack(archive: bytes, folder: Path) -> None:
    """Make a new folder, its owner's alone, from a zip archive of one: whole or not at all."""
    with writing_to(folder), swapped_in(folder, _is_failed_log) as aside:
        aside.chmod(0o700)
        try:
            with ZipFile(io.BytesIO(archive)) as packed:
                packed.extractall(aside)
            faults = verify_checksums(aside)
        except BadZipFile as error:
            faults = [str(error)]
        if faults:
            raise DataError(f"The download is damaged: {faults[0]}. Fetch it again.")


class FolderVersion(StoredVersion):
    """The folder of a fit, an amendment or a job's export. Each file is checked against its checksum."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        with writing_to(self.folder):
            finish_swap(self.folder)
        self.manifest = read_manifest(self.folder)
        own = self.folder.resolve().name
        name = self.manifest["lineage"].get("model_version", own)
        super().__init__(name, f"the folder {own}", migrated_config(self.manifest["config"]))

    @property
    def is_escaped(self) -> bool:
        """Whether its CSV files escape what a spreadsheet would run. Before format 4, they did not."""
        return bool(self.manifest["format_version"] >= 4)

    def holds(self, file: str) -> bool:
        return file in self.manifest["checksums"]

    def intact(self, file: str) -> Path:
        """The path of one of its files, if that is as it was written."""
        if fault := checksum_fault(self.folder, file, self.manifest):
            raise DataError(
                f"{self.folder}: {fault}. Restore the file, or run again. "
                "To change a price, use tariff.overrides."
            )
        return self.folder / file

    def _is_kept(self, name: str) -> bool:
        """Whether a table is to be read. One that has been tidied away is empty, unless it is needed."""
        overrides = ["overrides"] if self.config.tariff.overrides else []
        is_needed = name in ("tariff", "extracted_tariff", *COMPARED, *overrides)
        return self.holds(f"{name}.csv") and (is_needed or (self.folder / f"{name}.csv").exists())

    def _read(self, name: str) -> pl.DataFrame:
        schema = STORED_SCHEMAS[name]
        if self._is_kept(name):
            content = self.intact(f"{name}.csv").read_bytes()
            stored = pl.read_csv(content, infer_schema=False, n_rows=0).columns
            rows = pl.read_csv(content, schema_overrides={c: schema[c] for c in schema if c in stored})
            rows = unescaped(rows) if self.is_escaped else rows
        else:
            rows = listed_in_manifest(name, self.manifest)
        return pl.concat([pl.DataFrame(schema=schema), rows], how="diagonal_relaxed").select(list(schema))

    def models_folder(self, peril: str) -> AbstractContextManager[Path]:
        return nullcontext(self.folder / "models" / peril)


def read_table(folder: str | Path, name: str) -> pl.DataFrame:
    """One of a result's tables, with its types. Levels stay the text that they are."""
    return FolderVersion(folder).table(name)


def read_earlier_run(folder: str | Path) -> EarlierRun:
    """A folder as the live version."""
    return FolderVersion(folder).earlier_run(is_live=True)


def read_rating_plan(folder: str | Path) -> tuple[RatingPlan, Config]:
    """A folder's price and any premium, from tariff.csv and the manifest alone, with its config."""
    version = FolderVersion(folder)
    price = read_tariff_csv(
        version.intact("tariff.csv"), version.config.covers, is_escaped=version.is_escaped
    )
    return RatingPlan(price, formula_in(version.manifest)), version.config


def read_scope(folder: str | Path, price: Price, config: Config) -> Scope:
    """The rows that a folder's `price` can rate. Before format 4, a manifest had only numbers' ranges."""
    manifest = read_manifest(folder)
    if "refer" in manifest:
        return Scope.from_json(manifest["refer"])
    ends = [
        {"factor": n, "lowest": low, "highest": high} for n, (low, high) in manifest.get("ranges", {}).items()
    ]
    return Scope.of(result_table("ranges", [pl.DataFrame(ends, SCHEMAS["ranges"])]), price, config)


def read_tariff(folder: str | Path) -> tuple[Price, Config]:
    """As `read_rating_plan`, without the premium."""
    plan, config = read_rating_plan(folder)
    return plan.price, config
