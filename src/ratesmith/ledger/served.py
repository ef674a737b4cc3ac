"""How a registered model predicts once MLflow has loaded it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import polars as pl

from ratesmith.book.prepare import prepare_factors
from ratesmith.config import Config
from ratesmith.config.section import fold_name


def _cells(column: pd.Series) -> pl.Series:
    """A pandas column in Polars. One that mixes numbers and text becomes text, as it would be in a file."""
    try:
        return pl.Series(column)
    except (TypeError, ValueError):
        return pl.Series([None if pd.isna(value) else str(value) for value in column], dtype=pl.String)


def _readings(name: str, numeric: bool, config: Config) -> Iterator[tuple[str, bool]]:
    """Each source column behind a column, and whether it is read as a number."""
    if (rule := config.derived.get(name)) is None:
        yield name, numeric
        return
    for source in rule.inputs:
        is_date = source in (*rule.dates, rule.period_of)
        as_number = not is_date and (rule.computes or (numeric and not rule.prefix and not rule.flag))
        yield from [(name, as_number)] if source == name else _readings(source, as_number, config)


@dataclass(frozen=True)
class Served:
    """A registered model as MLflow loads it. `predict` takes the source table's own columns.

    It gives claims per unit of exposure for frequency, cost per claim for severity, and cost per unit of
    exposure for pure premium.
    """

    config: Config
    rate: Callable[[pl.DataFrame], pl.DataFrame]  # of rows whose factors are derived and typed
    factors: Sequence[str] | None = None  # those that `rate` needs. By default, the config's rated ones

    @property
    def inputs(self) -> dict[str, str]:
        """Each source column that it needs, and its type in MLflow. A date is text, read as in a file."""
        numeric: dict[str, bool] = {}
        for name in self.config.tariff_factors if self.factors is None else self.factors:
            behind = self.config.covers.get(name, name)
            for column, as_number in _readings(behind, self.config.is_numeric(name), self.config):
                numeric[column] = numeric.get(column, True) and as_number
        return {column: "double" if as_number else "string" for column, as_number in numeric.items()}

    def get_raw_model(self) -> Served:
        return self

    def predict(self, rows: Any, params: object = None) -> pd.DataFrame:
        """Rate a pandas frame, a list of records, or a mapping of columns or of one policy's values."""
        is_one_policy = isinstance(rows, Mapping) and not any(map(pd.api.types.is_list_like, rows.values()))
        frame = pd.DataFrame([rows] if is_one_policy else rows).rename(columns=str)
        # The other columns may be of any type, and are kept by name alone, for an error to suggest.
        wanted, nulls = set(map(fold_name, self.inputs)), pl.repeat(None, len(frame), eager=True)
        cells = {name: _cells(frame[name]) if fold_name(name) in wanted else nulls for name in frame.columns}
        factors = prepare_factors(pl.DataFrame(cells), self.config, self.factors)
        return self.rate(factors).to_pandas().set_axis(frame.index)
