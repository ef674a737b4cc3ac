"""Take each period's level out of the experience, so that inflation cannot pass for a factor's effect."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.levels import Bands
from ratesmith.book.rows import PERIOD
from ratesmith.experience.outcomes import Experience


def period_levels(rows: pl.DataFrame) -> Bands:
    """A level for each period in `rows`."""
    return Bands(PERIOD, tuple(map(float, rows[PERIOD].unique().sort()[1:])))


@dataclass(frozen=True)
class Levelling:
    """The adjustment that restates every period at the average level. `index` is each one's, by ordinal."""

    index: Mapping[int, float]

    def of_rows(self, rows: pl.DataFrame) -> np.ndarray:
        """Each row's index. It is 1 in a period that has none."""
        return rows[PERIOD].replace_strict(self.index, default=1.0, return_dtype=pl.Float64).to_numpy()

    def __call__(self, data: Experience) -> Experience:
        return data.relative_to(self.of_rows(data.rows))
