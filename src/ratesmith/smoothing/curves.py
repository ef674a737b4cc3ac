"""Fit every factor's curve for one model or loading, with each period's level taken out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.grid import categories_for, level_sums
from ratesmith.book.levels import Bands, Levels
from ratesmith.book.rows import PERIOD
from ratesmith.config import Config, Factor
from ratesmith.errors import ConfigError
from ratesmith.experience.levelling import Levelling, period_levels
from ratesmith.experience.measures import Measure
from ratesmith.experience.outcomes import Experience
from ratesmith.models.loglinear import term_codes
from ratesmith.smoothing.credibility import Credibility, Map
from ratesmith.smoothing.evidence import Prior
from ratesmith.smoothing.grids import curve_grid, mean_values
from ratesmith.smoothing.joint import FittedTable, Joint, LongTable, ShortTable, fit_jointly
from ratesmith.smoothing.shapes import OWN_VALUES, for_categories, for_ordered
from ratesmith.smoothing.turns import without_weak_turns

MANY_LEVELS = 100  # with more, a factor's table is a long one, and the GBM sees it in zones
MOST_UNZONED = 1000  # beyond it, CatBoost's own SHAP values take hours
FINE_BANDS, FEWEST_FINE_BANDS = 120, 24
ALL_FINE_BANDS = 3000  # over all the numeric factors, which keeps the equations under 100 MB
# The evidence that a factor needs, beyond its shapes' prices. Noise alone pays the first about one time in
# fifteen. The loadings are three more chances for noise to reach the price, so they ask for more.
FACTOR_PRICE, LOADING_PRICE = 2.0, 4.0
LEAST_LEVEL_EVENTS = (
    5  # that a category must have, or expect, for a loading of its own: the usual rule for a count
)
PERIOD_SIZE = 1.0  # the prior size of a period's level: free, yet finite for a period with no claims
OPENING_VARIANCE = 0.01  # of a long table's levels, until it is fitted


def _is_loading(data: Experience) -> bool:
    return data.measure is Measure.PURE_PREMIUM


@dataclass(frozen=True, eq=False)
class Grid:
    """One factor's fine levels. `values` places them in order, and `places` on a map."""

    levels: Levels
    values: np.ndarray | None = None
    places: Map | None = None
    is_control: bool = False

    @property
    def is_long(self) -> bool:
        return self.values is None and (self.levels.missing > MANY_LEVELS or self.places is not None)

    def table(self, data: Experience, *, plain: bool = False) -> ShortTable | LongTable:
        """The table to be fitted to `data`. A `plain` one is an ordinary GAM's: no jumps, and no map."""
        expected = data.information(np.full(len(data.weight), data.rate))
        claims = level_sums(self.levels, data.rows, expected * data.claims.sum() / expected.sum())
        allowed = np.ones(len(claims), bool)
        # A loading rests on a few large amounts. In a thin level, one of them could pass for an effect.
        if _is_loading(data):
            claims = np.maximum(claims, level_sums(self.levels, data.rows, data.claims))
            allowed = claims >= LEAST_LEVEL_EVENTS
        if self.is_long:
            places = None if plain or _is_loading(data) else self.places
            return LongTable((self.levels,), Credibility(OPENING_VARIANCE, 0, places, allowed))
        choice = for_categories(claims * allowed) if self.values is None else for_ordered(self.values, claims)
        return ShortTable((self.levels,), choice.plain if plain else choice, is_control=self.is_control)

    def finished(self, effect: FittedTable) -> np.ndarray:
        """The log effects that a tariff takes from a fitted table of this factor."""
        if isinstance(effect.prior, Credibility):
            return effect.prior.restored(effect.log, effect.information)
        if self.values is None or effect.is_flat or OWN_VALUES in effect.prior.shapes:
            return effect.log
        log, held = effect.log.copy(), np.flatnonzero(np.isfinite(self.values))
        log[held] = without_weak_turns(log[held], effect.information[held] + 1e-9)
        return log


def _categorical_grid(rows: pl.DataFrame, name: str, factor: Factor, places: pl.DataFrame | None) -> Grid:
    levels = categories_for(rows, name, factor, () if places is None else places["level"])
    if factor.zones == 0 and (count := rows[name].drop_nulls().n_unique()) > MOST_UNZONED:
        raise ConfigError(
            f"factors.{name} has {count:,} levels, and the GBM can take at most {MOST_UNZONED:,} one by one. "
            "Remove `zones: 0`: the tariff will still rate each level."
        )
    if factor.order:
        return Grid(levels, np.arange(levels.missing) - levels.missing / 2)
    if places is None:
        return Grid(levels)
    degrees = np.full((levels.missing, 2), np.nan)
    degrees[levels.locate(places["level"])] = places.select("latitude", "longitude").to_numpy()
    return Grid(levels, places=Map.of(degrees))


def grids_for(
    rows: pl.DataFrame, config: Config, kept: Mapping[str, Bands], places: Mapping[str, pl.DataFrame]
) -> dict[str, Grid]:
    """Every factor's grid. A numeric factor's is cut at least wherever its `kept` bands are."""
    numeric = sum(factor.numeric for factor in config.factors.values())
    count, grids = int(np.clip(ALL_FINE_BANDS // max(numeric, 1), FEWEST_FINE_BANDS, FINE_BANDS)), {}
    for name, factor in config.factors.items():
        if factor.numeric:
            bands = curve_grid(rows, name, count, kept[name].edges if name in kept else ())
            grid = Grid(bands, mean_values(bands, rows))
        else:
            grid = _categorical_grid(rows, name, factor, places.get(name))
        grids[name] = replace(grid, is_control=factor.control)
    return grids


@dataclass(frozen=True, eq=False)
class Curves:
    """One model or loading, fitted to `data` on the fine grids."""

    data: Experience
    joint: Joint

    @classmethod
    def fit(cls, data: Experience, grids: Mapping[str, Grid], *, plain: bool = False) -> Curves:
        periods = period_levels(data.rows)
        free = Prior({"levels": np.eye(0)}, PERIOD_SIZE * np.eye(len(periods))[:, :-1], np.inf)
        tables = [
            ShortTable((periods,), prior=free),
            *(grid.table(data, plain=plain) for grid in grids.values()),
        ]
        price = LOADING_PRICE if _is_loading(data) else FACTOR_PRICE
        return cls(data, fit_jointly(data, tables, price=-np.inf if plain else price))

    @property
    def factors(self) -> dict[str, FittedTable]:
        """The one-way effects, by factor."""
        return {key[0]: e for key, e in self.joint.effects.items() if len(key) == 1 and key != (PERIOD,)}

    @property
    def levelling(self) -> Levelling:
        """Each period's level, net of the mix of factors in it, against the average of all the periods."""
        effect, rows = self.joint.effects[(PERIOD,)], self.data.rows
        index = np.exp(effect.log[term_codes(effect.term, rows)])
        expected = self.data.weight * self.joint.rates
        index *= (expected / index).sum() / expected.sum()
        return Levelling(dict(pl.DataFrame([rows[PERIOD], pl.Series("index", index)]).unique(PERIOD).rows()))
