"""Rate rows with a tariff."""

from __future__ import annotations

import warnings
from pathlib import Path

import polars as pl

from ratesmith.data.files.reading import read_quotes
from ratesmith.data.prepare.in_memory import prepare_factors
from ratesmith.study.api.rating_files import rating_plan_of, unknowns
from ratesmith.study.api.sources import Source, as_frame
from ratesmith.study.study import Study


def score(tariff: Study | str | Path, data: Source) -> pl.DataFrame:
    """Rate each row, in order. The result has one column of rates for each model.

    With perils, `pure_premium` is the sum of theirs, and a policy pays 0 for a cover that it lacks.
    With a `premium` in the config there is one here too, and with `renewal` a `renewal_premium`.

    It warns of levels that the tariff does not list, of numbers far beyond those in training, and of empty
    values where training had none.

    Args:
        tariff: a Study, the folder that `fit` wrote, or a job's export.
        data: the rows to rate, as a Polars or pandas frame, or the path of a file.
    """
    source = tariff if isinstance(tariff, Study) else Path(tariff)
    plan, config = rating_plan_of(source)
    rows = as_frame(data, config, lambda path, settings: read_quotes(path, settings).typed)
    factors = prepare_factors(rows, config)
    for warning in unknowns(plan.price, config, factors, source):
        warnings.warn(warning, stacklevel=2)
    return plan.rate(factors)
