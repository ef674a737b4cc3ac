"""Settle every factor's levels and base level, and the relativities that the business fixes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from ratesmith.checks import listed
from ratesmith.config import Config
from ratesmith.data.book.data_levels import based, categories_for, level_sums
from ratesmith.data.book.levels import Bands, Levels, spell_number
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.errors import ConfigError


def _base_of(approved: Levels | None) -> str | None:
    if isinstance(approved, Bands) and 0 < approved.base < approved.missing:
        return spell_number(approved.edges[approved.base - 1])  # finds its band even if the bands changed
    return approved.labels[approved.base] if approved else None


def settle_levels(
    rows: pl.DataFrame,
    config: Config,
    grouped: Mapping[str, Levels],
    approved: Mapping[str, Levels],
    *,
    strict: bool = True,
) -> dict[str, Levels]:
    """Bands and zones from `grouped`, else the categories in `rows`. A factor with neither is left out.

    The base is the configured one, else one that is fixed at 1, else the approved tariff's, else the level
    with most exposure. A fit to fewer rows than the final one is not `strict`: it may lack that base.
    """
    levels = {}
    for name, factor in config.factors.items():
        if name in grouped or not factor.numeric:
            axis = grouped[name] if name in grouped else categories_for(rows, name, factor)
            at_one = next((level for level, value in (factor.fixed or {}).items() if value == 1), None)
            base = factor.base or at_one or _base_of(approved.get(name))
            levels[name] = based(axis, rows, base, required=strict and factor.base is not None)
    return levels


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
