"""Copy what the editor needs of a version into a folder, in which it can then work without Spark."""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import LocalBook, quoted
from ratesmith.data.prepare.keys import anonymous_order
from ratesmith.price.premium.today import Today, policy_columns
from ratesmith.publish.export.manifest import read_manifest, write_manifest
from ratesmith.publish.export.writer import BESIDE_TARIFF, write_export
from ratesmith.publish.writing import writing_to
from ratesmith.results import Results, result_table
from ratesmith.store.approval import live_runs
from ratesmith.store.folder import LIVE, OF_VERSION, POLICIES, write_tables
from ratesmith.store.results import WorkspaceVersion, quickest_book
from ratesmith.store.row_files import EDITING_PACK, keep_row_files
from ratesmith.store.runs import all_runs, find_version, limiting_run
from ratesmith.store.workspace import Workspace
from ratesmith.study.api.amending import Parent
from ratesmith.study.study import COMPARED, WALKED


def _write_results(version: WorkspaceVersion, results: Results, folder: Path) -> None:
    """A version's export, whether or not drift held it up, with these results."""
    no_rows = LocalBook(pl.DataFrame())
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(folder, results.filled())
    write_export(folder, version.price, version.config, no_rows, results, lineage=version.run.lineage)


def _todays(rows: pl.DataFrame, today: Today, config: Config) -> pl.DataFrame:
    return policy_columns(today.holds(rows), config)


def write_editing_pack(workspace: Workspace, number: int, folder: Path) -> None:
    """Fill the new `folder`. It holds policies' rows, so it is as private as the source table."""
    runs = all_runs(workspace)
    run = find_version(runs, number)
    version, book = WorkspaceVersion(workspace, run), quickest_book(workspace, run)
    parent = Parent.of(version, book, None)
    # Its drift was from the tariff that was live then, which the folder does not hold.
    _write_results(version, replace(parent.results, drift=result_table("drift")), folder)
    today = Today.of(book, run.settings).compute()
    book.collect(partial(_todays, today=today, config=run.settings)).write_parquet(folder / POLICIES)
    for peril, stored in parent.perils.items():
        (folder / "shap_state" / peril).mkdir(parents=True, exist_ok=True)
        rows = parent.balancing[peril].rows.with_columns(pl.col(n).alias(quoted(n)) for n in stored.zones)
        order, keys = anonymous_order(rows)
        rows[order].with_columns(keys).write_parquet(folder / "shap_state" / peril / "rows.parquet")
        with version.models_folder(peril) as saved:
            shutil.copytree(saved, folder / "models" / peril, dirs_exist_ok=True)
    if limiting := limiting_run(runs, run, live_runs(workspace, runs).get(run.name)):
        live = WorkspaceVersion(workspace, limiting)
        _write_results(live, live.results([*COMPARED, *WALKED, *BESIDE_TARIFF]), folder / LIVE)
    write_manifest(folder, read_manifest(folder) | {OF_VERSION: number})


def fetch(workspace: Workspace, version: int) -> Path:
    """Keep that folder as one archive, for `ratesmith fetch` to download. Returns its path."""
    target = workspace.rows_folder(version) / EDITING_PACK
    with tempfile.TemporaryDirectory() as scratch, writing_to(Path(scratch)):
        pack, packed = Path(scratch, "pack"), Path(scratch, "packed")
        write_editing_pack(workspace, version, pack)
        shutil.make_archive(str(packed / target.stem), "zip", pack)
        keep_row_files(workspace, packed, target.parent)
    return target
