"""Gather what the editor needs of a version into a folder, so that it can then work without Spark."""

from __future__ import annotations

import shutil
from functools import partial
from pathlib import Path

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.peril_views import peril_book
from ratesmith.data.book.rows import Book, LocalBook, quoted
from ratesmith.price.frame import price_from_frame
from ratesmith.price.premium.today import Today, policy_columns
from ratesmith.publish.export.manifest import read_manifest, write_manifest
from ratesmith.publish.export.writer import BESIDE_TARIFF, write_export
from ratesmith.results import SCHEMAS
from ratesmith.store.approval import all_approvals, in_force
from ratesmith.store.folder import LIVE, OF_VERSION, POLICIES
from ratesmith.store.parents import limiting_version, stored_version
from ratesmith.store.registry import saved_folder
from ratesmith.store.results import complete, fetch_results, quickest_book
from ratesmith.store.runs import Run, all_runs, find_version
from ratesmith.store.served import FITTED
from ratesmith.store.workspace import Workspace
from ratesmith.study.amending import balancing_data_in_book
from ratesmith.study.study import COMPARED

_NO_ROWS = LocalBook(pl.DataFrame())


def _write_result(workspace: Workspace, run: Run, names: list[str], folder: Path) -> None:
    """A version's export, whether or not drift held it up, with these tables of its results."""
    results = fetch_results(
        workspace, complete(run), dict.fromkeys(["tariff", "premium", *BESIDE_TARIFF, *names])
    )
    price = price_from_frame(results.tariff, run.settings.covers)
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        results.by_name()[name].write_csv(folder / f"{name}.csv")
    write_export(folder, price, run.settings, _NO_ROWS, results, lineage=run.lineage)


def _todays(rows: pl.DataFrame, today: Today, config: Config) -> pl.DataFrame:
    return policy_columns(today.holds(rows), config)


def _write_rows(workspace: Workspace, run: Run, book: Book, folder: Path) -> None:
    """Today's policies, and each peril's models and training rows."""
    config = run.settings
    today = Today.of(book, config).compute()
    book.collect(partial(_todays, today=today, config=config)).write_parquet(folder / POLICIES)
    for peril, stored in stored_version(workspace, run).items():
        rows = balancing_data_in_book(stored, peril_book(book, config, peril)).rows
        (folder / "shap_state" / peril).mkdir(parents=True, exist_ok=True)
        rows = rows.with_columns(pl.col(name).alias(quoted(name)) for name in stored.zones)
        rows.write_parquet(folder / "shap_state" / peril / "rows.parquet")
        with workspace.tracking() as tracker, saved_folder(tracker, run, run.first_gbm(peril)) as saved:
            shutil.copytree(saved / FITTED, folder / "models" / peril, dirs_exist_ok=True)


def write_editing_pack(workspace: Workspace, version: int, folder: Path) -> None:
    """Fill the new `folder`. It holds policies' rows, so it is as private as the source table."""
    runs = all_runs(workspace)
    run = complete(find_version(runs, version))
    book = quickest_book(workspace, run)
    _write_result(workspace, run, [name for name in SCHEMAS if name not in ("tariff", "drift")], folder)
    _write_rows(workspace, run, book, folder)
    approval = in_force(all_approvals(workspace)).get(run.name)
    if limiting := limiting_version(runs, run, approval.model_version if approval else None):
        _write_result(workspace, find_version(runs, limiting), list(COMPARED), folder / LIVE)
    write_manifest(folder, read_manifest(folder) | {OF_VERSION: version})
