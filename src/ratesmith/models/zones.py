"""Group a factor with very many levels, such as postcodes, into rating zones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.grid import categories_in, plain_levels
from ratesmith.book.levels import Categories
from ratesmith.config import Config
from ratesmith.errors import ConfigError
from ratesmith.experience.targets import Peril
from ratesmith.models.folds import PARTS, parts
from ratesmith.models.glm import fit_glm

ZONE_ABOVE = 100  # levels; a factor with more is zoned unless the config says otherwise
DEFAULT_ZONES = 10
MAX_UNZONED = 1000


@dataclass(frozen=True, eq=False)
class Zoned:
    """Training rows made safe to learn zone effects from, and the lookups that rate all other rows."""

    rows: pl.DataFrame
    zones: Mapping[str, Categories]


def _zone_counts(rows: pl.DataFrame, config: Config) -> dict[str, int]:
    counts = {}
    for name, factor in config.factors.items():
        if factor.numeric:
            continue
        levels = rows[name].drop_nulls().n_unique()
        if factor.zones == 0 and levels > MAX_UNZONED:
            raise ConfigError(
                f"factors.{name} has {levels:,} levels, and at most {MAX_UNZONED:,} can be rated one by one. "
                "Remove `zones: 0`, so that they are grouped into rating zones."
            )
        if levels and (factor.zones or (factor.zones is None and levels > ZONE_ABOVE)):
            counts[name] = factor.zones or DEFAULT_ZONES
    return counts


def _credible_ratios(actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each level's actual over expected claims, shrunk to 1 by Bühlmann-Straub credibility."""
    seen = expected > 0
    excess = ((actual[seen] - expected[seen]) ** 2 / expected[seen]).sum() - seen.sum()
    k = 1 / max(excess / max(expected.sum(), 1e-9), 1e-4)
    return (actual + k) / (expected + k)


def _zone(
    rows: pl.DataFrame, name: str, count: int, actual: np.ndarray, expected: np.ndarray, seed: int
) -> tuple[pl.Series, Categories]:
    values = categories_in(rows, name)
    position, part = values.locate(rows[name]), parts(rows, seed, "zones")

    def ratios(keep: np.ndarray) -> np.ndarray:
        sums = (
            np.bincount(position[keep], v[keep], len(values))[: values.missing] for v in (actual, expected)
        )
        return _credible_ratios(*sums)

    listed = position < values.missing
    ratio = ratios(listed)
    shares = np.arange(1, count) / count
    cuts = np.unique(
        np.quantile(ratio[position[listed]], shares, weights=expected[listed], method="inverted_cdf")
    )
    cuts = cuts[cuts < ratio.max()]
    zone = np.searchsorted(cuts, ratio)
    names = tuple(f"Zone {i + 1:02}" for i in range(len(cuts) + 1))
    lookup = Categories(name, names, dict(zip(values.groups, zone.tolist(), strict=True)))

    # A row's own claims must not choose its zone, or the zones would seem to predict them. So each row is
    # zoned by the other parts' claims, and takes the name of some value which lies in that zone.
    stand_in = np.unique(zone, return_index=True)[1]
    chosen = np.full(rows.height, values.missing)
    for i in range(PARTS):
        here = listed & (part == i)
        chosen[here] = stand_in[np.searchsorted(cuts, ratios(listed & (part != i))[position[here]])]
    return pl.Series(name, [*values.groups, None], pl.String).gather(chosen), lookup


def zone_rows(rows: pl.DataFrame, config: Config) -> Zoned:
    """Rank each many-levelled factor by claim frequency, net of the other factors, and cut it into zones."""
    counts = _zone_counts(rows, config)
    if not counts:
        return Zoned(rows, {})
    data = Peril.of(rows, config).frequency.experience(rows)
    others = {name: plain_levels(rows, name, f) for name, f in config.factors.items() if name not in counts}
    expected = data.weight * fit_glm(data, others).predict(rows)
    found = {name: _zone(rows, name, n, data.actual, expected, config.seed) for name, n in counts.items()}
    crossed = rows.with_columns([column for column, _ in found.values()])
    return Zoned(crossed, {name: lookup for name, (_, lookup) in found.items()})
