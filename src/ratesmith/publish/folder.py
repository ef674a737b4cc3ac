"""The folder that `ratesmith fit` writes, and the reading of it or of a job's export."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from ratesmith.book.rows import Book
from ratesmith.config import Config, load_config
from ratesmith.config.load import dump_config
from ratesmith.errors import ConfigError, DataError, GateError
from ratesmith.experience.measures import Measure
from ratesmith.publish.export.manifest import MANIFEST, checksum_fault, read_manifest, seal
from ratesmith.publish.swap import finish_swap, refuse_clashes, swapped_in
from ratesmith.publish.writing import replacing, writing_to
from ratesmith.study.results import SCHEMAS, EarlierRun, Study, result_table
from ratesmith.tariff.frame import read_tariff_csv, tariff_from_frame
from ratesmith.tariff.table import Tariff

_LOG = "validation_log.csv"
_FAILED_LOG = "failed_validation_log.csv"
_CONFIG = "run_config.yml"
_FILES = (
    *(f"{table}.csv" for table in SCHEMAS),
    *(
        "report.html",
        "tariff.xlsx",
        "sample_quotes.csv",
        "quarantined.csv",
        _CONFIG,
        "sql/spark.sql",
        "sql/duckdb.sql",
    ),
    *(f"radar/{model}.csv" for model in Measure),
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
) -> pl.DataFrame:
    """Write the whole result, or nothing. Return the validation log, with the export gate's rows added."""
    # Imported here, so that scoring starts without the workbook's and the report's libraries.
    from ratesmith.publish.export.writer import beside_tariff, write_export
    from ratesmith.publish.report import render_report

    folder, tables = Path(folder), study.tables
    if study.export_blocked:
        raise GateError(
            "Drift was flagged, and drift.action is block, so nothing was exported. "
            "Review the moves in the validation log, then set drift.action: alert to accept them.",
            tables["validation_log"],
        )
    check_folder(folder)
    with writing_to(folder), swapped_in(folder, _is_failed_log) as aside:
        try:
            gate = write_export(
                aside, study.tariff, study.config, book, **beside_tariff(tables), lineage=lineage
            )
        except GateError as error:
            logs = [tables["validation_log"], *([] if error.log is None else [error.log])]
            raise GateError(str(error), result_table("validation_log", logs)) from None
        log = result_table("validation_log", [tables["validation_log"], gate])
        study = replace(study, tables={**tables, "validation_log": log})
        for name in SCHEMAS.keys() - {"tariff"}:
            study.tables[name].write_csv(aside / f"{name}.csv")
        if quarantined is not None and quarantined.height:
            quarantined.write_csv(aside / "quarantined.csv")
        (aside / "report.html").write_text(render_report(study, lineage=lineage), encoding="utf-8")
        (aside / _CONFIG).write_text(dump_config(study.config), encoding="utf-8")
        for peril, part in study.parts.items():
            part.models.save(aside / "models" / peril)
            part.shap_state.save(aside / "shap_state" / peril)
        seal(aside)
    for stale in filter(_is_failed_log, folder.glob(f"*{_FAILED_LOG}")):
        stale.unlink(missing_ok=True)
    return log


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
    return pl.read_csv(path.read_bytes(), schema_overrides=stored).with_columns(added)


def read_tariff(folder: str | Path) -> tuple[Tariff, Config]:
    """The tariff of a `fit` folder or a job's export, and the config that derives its factors."""
    folder = Path(folder)
    manifest = _open(folder)
    return read_tariff_csv(_intact(folder, "tariff.csv", manifest)), load_config(manifest["config"])


def read_earlier_run(folder: str | Path) -> EarlierRun:
    """A folder's tariff and relativities, to compare a run with."""
    manifest = _open(Path(folder))
    relativities, adequacy = (
        read_table(folder, name) if f"{name}.csv" in manifest["checksums"] else result_table(name)
        for name in ("relativities", "adequacy")
    )
    version = manifest["lineage"].get("model_version", Path(folder).resolve().name)
    return EarlierRun(version, tariff_from_frame(read_table(folder, "tariff")), relativities, adequacy)
