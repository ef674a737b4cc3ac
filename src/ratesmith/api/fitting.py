"""Fit a tariff, and rate rows with one."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from ratesmith.api.sources import Settings, Source, as_frame, lineage_of, prepared
from ratesmith.book.prepare import prepare_factors
from ratesmith.book.rows import LocalBook
from ratesmith.book.valuation import dated
from ratesmith.config import load_config
from ratesmith.errors import GateError
from ratesmith.ingest.reading import read_claims, read_quotes
from ratesmith.publish.folder import (
    check_folder,
    read_earlier_run,
    read_tariff,
    write_failed_log,
    write_study,
)
from ratesmith.publish.scoring import unknowns
from ratesmith.study.method import run_study
from ratesmith.study.results import Study
from ratesmith.version import code_version


def fit(
    data: Source,
    config: Settings,
    *,
    claims: Source | None = None,
    out: str | Path | None = None,
    live: str | Path | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Study:
    """Run the whole study. A failed gate raises GateError, after writing its log to `out`.

    Args:
        data: the policies, as a Polars or pandas frame, or the path of a file.
        config: a config, a mapping of its settings, or the path of its YAML file.
        claims: a table of the claims, if they are listed apart from the policies.
        out: a folder in which to write what `ratesmith fit` writes.
        live: the folder of the approved result. Its bands and base levels are kept, and drift and
            dislocation are measured from it.
        progress: called with a line of text as each step begins.
    """
    config = load_config(config)
    if out is not None:
        check_folder(out)
    approved = None if live is None else read_earlier_run(live)
    frames = as_frame(data, config), None if claims is None else as_frame(claims, config, read_claims)
    config = dated(config, LocalBook(frames[0]), None if frames[1] is None else LocalBook(frames[1]))
    book = prepared(frames[0], config, frames[1])
    del frames  # they are as large as the book
    rows = LocalBook(book.rows)
    try:
        study = run_study(rows, config, reconciliation=book.reconciliation, live=approved, progress=progress)
        if out is None:
            return study
        progress("Writing the results")
        lineage = lineage_of("data", data) | lineage_of("claims", claims)
        lineage |= {"code_version": code_version(), "run_date": datetime.now(UTC).date().isoformat()}
        log = write_study(study, out, rows, lineage=lineage, quarantined=book.quarantined)
    except GateError as error:
        if out is None or error.log is None:
            raise
        raise GateError(
            f"{error}\nThe validation log is {write_failed_log(out, error.log)}.", error.log
        ) from None
    return replace(study, tables={**study.tables, "validation_log": log})


def score(tariff: Study | str | Path, data: Source) -> pl.DataFrame:
    """Rate each row, in order. The result has one column of rates for each model.

    With perils, `pure_premium` is the sum of theirs, and a policy pays 0 for a cover that it lacks.

    It warns of levels that the tariff does not list, and of empty values where training had none.

    Args:
        tariff: a Study, the folder that `fit` wrote, or a job's export.
        data: the rows to rate, as a Polars or pandas frame, or the path of a file.
    """
    rates, config = (tariff.tariff, tariff.config) if isinstance(tariff, Study) else read_tariff(tariff)
    rows = as_frame(data, config, lambda path, settings: read_quotes(path, settings).typed)
    factors = prepare_factors(rows, config)
    for warning in unknowns(rates, config, factors, tariff if isinstance(tariff, Study) else Path(tariff)):
        warnings.warn(warning, stacklevel=2)
    return rates.rate(factors)
