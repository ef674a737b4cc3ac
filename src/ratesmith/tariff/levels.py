"""Settle every factor's levels and base level for a fit."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.book.grid import based, categories_for
from ratesmith.book.levels import Bands, Levels, spell_number
from ratesmith.config import Config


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
