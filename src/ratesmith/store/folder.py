"""The folder that `ratesmith fit` writes, and the reading of it or of a job's export."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import polars as pl

from ratesmith.config import Config, load_config
from ratesmith.config.load import dump_config
from ratesmith.data.book.rows import Book
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.model_id import PREMIUM, Measure
from ratesmith.price.frame import read_tariff_csv
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.premium.today import policy_columns
from ratesmith.price.price import Price
from ratesmith.publish.export.manifest import MANIFEST, checksum_fault, read_manifest, seal, verify_checksums
from ratesmith.publish.export.premium import formula_in
from ratesmith.publish.writing import finish_swap, refuse_clashes, replacing, swapped_in, writing_to
from ratesmith.results import SCHEMAS, Results, amended_log, following, result_table
from ratesmith.store.migrations import migrated_table
from ratesmith.study.study import COMPARED, EarlierRun, Study

_LOG = "validation_log.csv"
_FAILED_LOG = "failed_validation_log.csv"
_CONFIG = "run_config.yml"
POLICIES = "policies.parquet"  # what a premium needs of the book, so that it can be amended
# A folder that was gathered from a version names it in its manifest, and holds any live tariff.
OF_VERSION, LIVE = "editing_version", "live"
_FILES = (
    *(f"{table}.csv" for table in SCHEMAS),
    *(
        "report.html",
        "tariff.xlsx",
        "sample_quotes.csv",
        "quarantined.csv",
        _CONFIG,
        POLICIES,
        "sql/spark.sql",
        "sql/duckdb.sql",
    ),
    *(f"radar/{model}.csv" for model in (*Measure, PREMIUM)),
)


def _is_failed_log(path: Path) -> bool:
    """Whether a file is a failed run's log. With no manifest to list it, its name and header must show it."""
    if path.name.replace("failed_", "") != _LOG or not path.is_file():
        return False
    header = ",".join(SCHEMAS["validation_log"]).encode()
    with path.open("rb") as file:
        return file.readline(len(header) + len(b"\r\n")).strip() == header


def check_folder(folder: str | Path) -> None:
    """Refuse, before any training, a folder that cannot take a result. It creates nothing."""
    folder = Path(folder)
    with writing_to(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise ConfigError(f"{existing} is not a folder. Give a folder for the results.")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise ConfigError(f"{existing} is read-only. Give a folder that you can write to.")
        finish_swap(folder)
        refuse_clashes(folder, _FILES, _is_failed_log)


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
        for name in SCHEMAS.keys() - {"tariff"}:
            study.tables[name].write_csv(aside / f"{name}.csv")
        if quarantined is not None and quarantined.height:
            quarantined.write_csv(aside / "quarantined.csv")
        (aside / "report.html").write_text(render_report(study, lineage=lineage), encoding="utf-8")
        (aside / _CONFIG).write_text(dump_config(study.config), encoding="utf-8")
        if keeps_policies:
            book.collect(partial(policy_columns, config=study.config)).write_parquet(
                aside / POLICIES, compression="lz4"
            )
        for peril, gbms in study.gbms.items():
            gbms.models.save(aside / "models" / peril)
            gbms.shap_state.save(aside / "shap_state" / peril)
        for name, source in (copied or {}).items():
            (aside / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, aside / name)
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
        result_table("validation_log", [log]).write_csv(scratch)
    return path


def _open(folder: Path) -> dict[str, Any]:
    """The folder's manifest, after finishing any write that was interrupted."""
    with writing_to(folder):
        finish_swap(folder)
    return read_manifest(folder)


def _intact(folder: Path, name: str, manifest: Mapping[str, Any]) -> Path:
    """The path of the file `name`, checked against its checksum in the manifest."""
    if fault := checksum_fault(folder, name, manifest):
        raise DataError(
            f"{folder}: {fault}. Restore the file, or run again. To change a price, use tariff.overrides."
        )
    return folder / name


def read_table(folder: str | Path, name: str) -> pl.DataFrame:
    """One of a result's tables, with its types. Levels stay the text that they are."""
    path = _intact(Path(folder), f"{name}.csv", _open(Path(folder)))
    rows = pl.read_csv(path.read_bytes(), infer_schema=False, n_rows=0)
    # A column that has been added since the folder was written is empty.
    stored = {column: dtype for column, dtype in SCHEMAS[name].items() if column in rows.columns}
    added = (pl.lit(None, dtype).alias(c) for c, dtype in SCHEMAS[name].items() if c not in stored)
    return migrated_table(name, pl.read_csv(path.read_bytes(), schema_overrides=stored).with_columns(added))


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


def read_tariff(folder: str | Path) -> tuple[Price, Config]:
    """The price in a `fit` folder or a job's export, and the config that derives its factors."""
    manifest = _open(Path(folder))
    config = load_config(manifest["config"])
    return read_tariff_csv(_intact(Path(folder), "tariff.csv", manifest), config.covers), config


def read_rating_plan(folder: str | Path) -> tuple[RatingPlan, Config]:
    """As `read_tariff`, with any premium."""
    price, config = read_tariff(folder)
    return RatingPlan(price, formula_in(read_manifest(folder))), config


def read_policies(folder: Path) -> pl.DataFrame | None:
    """The folder's POLICIES. A folder in format 1 or 2 has none."""
    manifest = _open(folder)
    return (
        pl.read_parquet(_intact(folder, POLICIES, manifest), glob=False)
        if POLICIES in manifest["checksums"]
        else None
    )


def unpack(archive: Path, folder: Path) -> None:
    """Make a new folder from a zip archive of one, whole or not at all."""
    with writing_to(folder), swapped_in(folder, _is_failed_log) as aside:
        try:
            with ZipFile(archive) as packed:
                packed.extractall(aside)
            faults = verify_checksums(aside)
        except BadZipFile as error:
            faults = [str(error)]
        if faults:
            raise DataError(f"The download is damaged: {faults[0]}. Fetch it again.")


def read_earlier_run(folder: str | Path) -> EarlierRun:
    """A folder's price and relativities, to compare a run with."""
    manifest = _open(Path(folder))
    kept = [name for name in COMPARED if f"{name}.csv" in manifest["checksums"]]
    version = manifest["lineage"].get("model_version", Path(folder).resolve().name)
    return EarlierRun(version, read_tariff(folder)[0], Results.of({n: read_table(folder, n) for n in kept}))
