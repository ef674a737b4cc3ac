"""Fit a tariff."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, date, datetime
from pathlib import Path

from ratesmith.config import load_config
from ratesmith.data.book.rows import LocalBook
from ratesmith.data.prepare.in_memory import prepare_book
from ratesmith.data.prepare.valuation import as_at_day, dated_for_a_run
from ratesmith.store.folder import check_folder, logging_failure_to, read_earlier_run, write_study
from ratesmith.study.api.sources import Settings, Source, lineage_of, source_books
from ratesmith.study.method import run_study
from ratesmith.study.study import Study
from ratesmith.version import code_version


def fit(
    data: Source,
    config: Settings,
    *,
    claims: Source | None = None,
    out: str | Path | None = None,
    live: str | Path | None = None,
    as_at: date | str | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Study:
    """Run the whole study. A failed gate raises GateError, after writing its log to `out`.

    Args:
        data: the policies, as a Polars or pandas frame, or the path of a file.
        config: a config, a mapping of its settings, or the path of its YAML file.
        claims: a table of the claims, if they are listed apart from the policies.
        out: a folder in which to write what `ratesmith fit` writes.
        live: the folder of the approved result. Its bands, base levels and selection are kept, and every
            change is measured from it.
        as_at: an earlier date at which to value the book. Left out, the date comes from the data.
        progress: called with a line of text as each step begins.
    """
    config = load_config(config)
    day = as_at_day(as_at, config)
    if out is not None:
        check_folder(out, live)
    approved = None if live is None else read_earlier_run(live)
    policies, listed = source_books(data, config, claims)
    config = dated_for_a_run(config, policies, listed, day)
    book = prepare_book(policies.rows, config, listed.rows if listed else None)
    del policies, listed  # they are as large as the book
    if book.strays:
        progress(book.strays)
    rows = LocalBook(book.rows)
    with logging_failure_to(out):
        study = run_study(rows, config, reconciliation=book.reconciliation, live=approved, progress=progress)
        if out is None:
            return study
        progress("Writing the results")
        lineage = lineage_of("data", data) | lineage_of("claims", claims)
        lineage |= {"code_version": code_version(), "run_date": datetime.now(UTC).date().isoformat()}
        return write_study(study, out, rows, lineage=lineage, quarantined=book.quarantined)
