"""The bands of a change in price, and whether an earlier price can still rate a book."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Bands
from ratesmith.price.price import Price

CHANGES = Bands("change", (-0.25, -0.15, -0.10, -0.05, -0.02, 0.02, 0.05, 0.10, 0.15, 0.25))


def band_of(change: np.ndarray) -> np.ndarray:
    """Each change's band of CHANGES. One that a cap or a collar holds at an edge is in the band within it.

    >>> [CHANGES.bounds[at] for at in band_of(np.array([-0.1, 0.15]))]
    [(-0.1, -0.05), (0.1, 0.15)]
    """
    return CHANGES.locate(pl.Series(change * (1 - 1e-9)))


def _label(lower: float | None, upper: float | None) -> str:
    if lower is None:
        return f"below {upper:+.0%}"
    return f"{lower:+.0%} or more" if upper is None else f"{lower:+.0%} to {upper:+.0%}"


def spread_rows(count: np.ndarray, exposure: np.ndarray) -> list[dict[str, Any]]:
    """A row for each band of CHANGES, from its number of policies and their exposure."""
    return [
        {"band": _label(lower, upper), "lower": lower, "upper": upper, "n_obs": int(n)}
        | {"exposure": held, "exposure_share": held / exposure.sum()}
        for (lower, upper), n, held in zip(CHANGES.bounds, count, exposure, strict=False)
    ]


def lost_factors(earlier: Price, config: Config) -> list[str]:
    """The factors of an earlier price that the book no longer has, or has with another type."""
    factors = [*config.factors, *config.covers]
    return [
        name
        for name, axis in earlier.levels.items()
        if name not in factors or config.is_numeric(name) != isinstance(axis, Bands)
    ]
