"""Rate rows with a tariff."""

from __future__ import annotations

import warnings
from pathlib import Path

import polars as pl

from ratesmith.data.files.reading import read_quotes
from ratesmith.study.api.rating_files import quote, rating_plan_of, scope_of
from ratesmith.study.api.sources import Source, as_frame
from ratesmith.study.study import Study


def score(tariff: Study | str | Path, data: Source, *, refer: bool = True) -> pl.DataFrame:
    """Rate each row, in order. The result has one column of rates for each model, and `refer`.

    With perils, `pure_premium` is the sum of theirs, and a policy pays 0 for a cover that it lacks.
    With a `premium` in the config there is one here too, and with `renewal` a `renewal_premium`.

    A row that the tariff cannot know has no rates, and `refer` says why: a new value of a short list, an
    empty value where training had none, a number far beyond those in training, or a value that a filter left
    out.

    Args:
        tariff: a Study, the folder that `fit` wrote, or a job's export.
        data: the rows to rate, as a Polars or pandas frame, or the path of a file.
        refer: with False, every row is priced, at the nearest band or the average.
    """
    source = tariff if isinstance(tariff, Study) else Path(tariff)
    plan, config = rating_plan_of(source)
    rows = as_frame(data, config, lambda path, settings: read_quotes(path, settings).typed)
    _, rates, found = quote(plan, scope_of(source, plan.price, config), config, rows, refer=refer)
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return rates
