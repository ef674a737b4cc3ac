"""The model that is in use today, as a benchmark on the scorecard."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import INCUMBENT
from ratesmith.data.book.targets import Peril
from ratesmith.errors import ConfigError, DataError
from ratesmith.price.assemble import balanced
from ratesmith.price.rates_file import RatesFile
from ratesmith.review.scorecard import Predictor


def _column(name: str) -> Predictor:
    return lambda rows: rows[name].to_numpy()


def incumbents(config: Config, book: pl.DataFrame, train: pl.DataFrame, peril: Peril) -> dict[str, Predictor]:
    """The incumbent's predictor for each model that it has, checked against every row of `book`.

    A table is balanced to `train`, as its candidates are. A column of predictions is taken as it stands.
    """
    targets = {target.name: target for target in peril.targets}
    if config.review.incumbent.table is None:
        found = {model: INCUMBENT[model] for model in targets if INCUMBENT.get(model) in book.columns}
        for model, column in found.items():
            if bad := book.height - (book[column] > 0).sum():
                raise DataError(f"review.incumbent.{model}: {bad:,} rows have no rate above 0. Fill them in.")
        return {model: _column(column) for model, column in found.items()}
    file = RatesFile(Path(config.review.incumbent.table), "review.incumbent.table", config)
    if not (ratings := {model: rating for model, rating in file.models(book).items() if model in targets}):
        raise ConfigError(f"{file.key} has no rows for {' or '.join(targets)}. Check its `model` column.")
    for rating in ratings.values():
        file.require_rated(rating, book)
    return {
        model: balanced(rating, targets[model].experience(train)).rate for model, rating in ratings.items()
    }
