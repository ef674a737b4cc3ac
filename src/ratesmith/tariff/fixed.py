"""Relativities that the business fixes, such as a no-claims scale."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Bands, Levels
from ratesmith.book.rows import EXPOSURE
from ratesmith.checks import listed
from ratesmith.errors import ConfigError


def fixed_logs(axis: Levels, fixed: Mapping[str, float], rows: pl.DataFrame) -> np.ndarray:
    """The log of the fixed relativity at each level, and NaN at a level that has none and no rows."""
    key, logs = f"factors.{axis.factor}.fixed", np.full(len(axis), np.nan)
    for level, relativity in fixed.items():
        if (position := axis.find(level)) is None:
            known = "bands" if isinstance(axis, Bands) else "order"
            raise ConfigError(f"{key} names {level!r}, which is not in its {known}: {listed(axis.labels)}.")
        if not np.isnan(logs[position]):
            raise ConfigError(f"{key} gives the band {axis.labels[position]} two relativities. Keep one.")
        logs[position] = np.log(relativity)
    exposure = level_sums(axis, rows, rows[EXPOSURE].to_numpy())
    if unfixed := [axis.labels[i] for i in np.flatnonzero(np.isnan(logs) & (exposure > 0))]:
        raise ConfigError(f"{key} has no relativity for {listed(unfixed)}, which the data has. Add each.")
    return logs
