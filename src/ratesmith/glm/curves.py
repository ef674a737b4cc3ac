"""Fit every factor's curve for one model or loading, adjusted for period."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from scipy.optimize import isotonic_regression

from ratesmith.config import Config, Factor
from ratesmith.data.book.data_levels import categories_for, level_sums
from ratesmith.data.book.experience import Experience, Levelling, period_levels
from ratesmith.data.book.levels import MANY_LEVELS, Bands, Levels
from ratesmith.data.book.loadings import LOADINGS
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, PERIOD
from ratesmith.errors import ConfigError
from ratesmith.glm.cells import term_codes
from ratesmith.glm.credibility import Credibility, Map
from ratesmith.glm.fine_bands import curve_grid, mean_values
from ratesmith.glm.fit import Fit, FittedTable, Table, fit_tables
from ratesmith.glm.shapes import EXCEPTION, LEAST_INFORMATION, OWN_VALUES, for_categories, for_ordered

MOST_UNZONED = 1000  # beyond it, CatBoost's own SHAP values take hours
FINE_BANDS, FEWEST_FINE_BANDS = 120, 24
ALL_FINE_BANDS = 3000  # over all the numeric factors, which keeps the equations under 100 MB
# The events that a category must have, or expect, for a loading of its own: the usual rule for a count.
LEAST_LEVEL_EVENTS = 5
PERIOD_SIZE = 1.0  # the prior size of a period's effect: free, yet finite for a period with no claims
OPENING_VARIANCE = 0.01  # of a long table's levels, until it is fitted

# Expected claims. To see none where fewer were due is no evidence of a discount: it is the rule of three.
THIN_END = 3.0
LEAST_TURN = 2.0  # the deviance that a turn must be worth: what Akaike's criterion asks of one more parameter


@dataclass(frozen=True, eq=False)
class Grid:
    """One factor's fine levels. `values` places them in order, and `places` on a map."""

    levels: Levels
    values: np.ndarray | None = None
    places: Map | None = None
    offsets: Mapping[str, np.ndarray] = field(default_factory=dict)  # by model: log effects that are expected
    expected: np.ndarray | None = None  # each band's claims, if it had its peril's average frequency

    @property
    def is_long(self) -> bool:
        return self.values is None and (self.levels.missing > MANY_LEVELS or self.places is not None)

    def for_peril(self, rows: pl.DataFrame) -> Grid:
        """A number's grid, knowing how thin its ends are in one peril's `rows`."""
        if not isinstance(self.levels, Bands):
            return self
        exposure = level_sums(self.levels, rows, rows[EXPOSURE].to_numpy())
        return replace(self, expected=exposure * rows[CLAIMS].to_numpy().sum() / exposure.sum())

    def table(self, data: Experience, *, plain: bool = False) -> Table:
        """The table to be fitted to `data`. A `plain` one is an ordinary GAM's: no jumps, and no map."""
        expected = data.information(np.full(len(data.weight), data.rate))
        claims = level_sums(self.levels, data.rows, expected * data.claims.sum() / expected.sum())
        allowed = np.ones(len(claims), bool)
        # A loading rests on a few large amounts. In a thin level, one of them could pass for an effect.
        if data.model in LOADINGS:
            claims = np.maximum(claims, level_sums(self.levels, data.rows, data.claims))
            allowed = claims >= LEAST_LEVEL_EVENTS
        if self.is_long:
            places = None if plain or data.model in LOADINGS else self.places
            chances = 0.0 if plain else EXCEPTION * (claims >= LEAST_INFORMATION)
            return Table((self.levels,), Credibility(OPENING_VARIANCE, 0, places, allowed, chances))
        choice = for_categories(claims * allowed) if self.values is None else for_ordered(self.values, claims)
        if plain:
            return Table.learned((self.levels,), choice.plain)
        return Table.learned((self.levels,), choice, self.offsets.get(data.model, 0.0))

    def finished(self, effect: FittedTable) -> np.ndarray:
        """The log effects that a tariff takes from a fitted table of this factor."""
        if self.values is None:
            return effect.log
        offset = np.broadcast_to(effect.offset, len(effect.log))
        log, held = effect.log - offset, np.flatnonzero(np.isfinite(self.values))
        if OWN_VALUES not in effect.prior.shapes:
            log[held] = without_weak_turns(log[held], effect.information[held] + 1e-9)
        if self.expected is not None:
            log[held] = without_unearned_discounts(log[held], self.expected[held])
        if self.offsets and len(held):  # a level with no rows departs from its offset as its neighbours do
            log[:-1] = np.interp(np.arange(len(self.values)), held, log[held])
            if not effect.information[-1]:
                log[-1] = log[np.abs(offset[:-1] - offset[-1]).argmin()]
        return np.asarray(log + offset)


def _categorical_grid(
    rows: pl.DataFrame, name: str, factor: Factor, places: pl.DataFrame | None, also: Iterable[str]
) -> Grid:
    levels = categories_for(rows, name, factor, also if places is None else places["level"])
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
    rows: pl.DataFrame,
    config: Config,
    kept: Mapping[str, Bands],
    places: Mapping[str, pl.DataFrame],
    also: Mapping[str, Iterable[str]] | None = None,
) -> dict[str, Grid]:
    """Every factor's grid. A number's is cut wherever its `kept` bands are, and a category's has `also`."""
    numeric = sum(factor.numeric for factor in config.factors.values())
    count, grids = int(np.clip(ALL_FINE_BANDS // max(numeric, 1), FEWEST_FINE_BANDS, FINE_BANDS)), {}
    for name, factor in config.factors.items():
        if factor.numeric:
            bands = curve_grid(rows, name, count, kept[name].edges if name in kept else ())
            grids[name] = Grid(bands, mean_values(bands, rows))
        else:
            grids[name] = _categorical_grid(rows, name, factor, places.get(name), (also or {}).get(name, ()))
    return grids


@dataclass(frozen=True, eq=False)
class Curves:
    """One model or loading, fitted on the fine grids."""

    joint: Fit

    @classmethod
    def fit(cls, data: Experience, grids: Mapping[str, Grid], *, plain: bool = False) -> Curves:
        periods = period_levels(data.rows)
        free = Table.of((periods,), PERIOD_SIZE * np.eye(len(periods))[:, :-1])
        tables = [free, *(grid.table(data, plain=plain) for grid in grids.values())]
        return cls(fit_tables(data, tables, plain=plain))

    @property
    def data(self) -> Experience:
        return self.joint.data

    @property
    def factors(self) -> dict[str, FittedTable]:
        """The one-way effects, by factor."""
        return {key[0]: e for key, e in self.joint.effects.items() if len(key) == 1 and key != (PERIOD,)}

    @property
    def period_adjusting(self) -> Levelling:
        """Each period's index, net of the mix of factors in it, against the average of all the periods."""
        effect, rows = self.joint.effects[(PERIOD,)], self.data.rows
        index = np.exp(effect.log[term_codes(effect.term, rows)])
        expected = self.data.weight * self.joint.rates
        index *= (expected / index).sum() / expected.sum()
        return Levelling(dict(pl.DataFrame([rows[PERIOD], pl.Series("index", index)]).unique(PERIOD).rows()))


def _turns(log: np.ndarray) -> list[int]:
    """The first place, each peak and trough, and the last place."""
    moving = np.flatnonzero(np.abs(np.diff(log)) > 1e-12)
    rising = np.diff(log)[moving] > 0
    return [0, *moving[1:][rising[1:] != rising[:-1]].tolist(), len(log) - 1]


def without_weak_turns(log: np.ndarray, information: np.ndarray) -> np.ndarray:
    """`log` with each dip or hump flattened, cheapest first, for as long as that costs little deviance.

    >>> without_weak_turns(np.array([0, 0.2, 0.18, 0.5, 0.1]), np.full(5, 1000)).round(2).tolist()
    [0.0, 0.19, 0.19, 0.5, 0.1]
    """
    fitted = log
    while len(turns := _turns(fitted)) > 2:
        options = []
        for run in range(len(turns) - 1):  # this rise or fall is overruled by those on each side of it
            span = slice(turns[max(run - 1, 0)], turns[min(run + 2, len(turns) - 1)] + 1)
            falls, option = fitted[turns[run + 1]] < fitted[turns[run]], fitted.copy()
            option[span] = isotonic_regression(fitted[span], weights=information[span], increasing=falls).x
            options.append(option)
        costs = [information @ ((option - log) ** 2 - (fitted - log) ** 2) for option in options]
        if min(costs) >= LEAST_TURN:
            break
        fitted = options[int(np.argmin(costs))]
    return fitted


def without_unearned_discounts(log: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`log`, which may rise but not fall on its way out through each end that expects under THIN_END claims.

    A line that is carried on past the claims is a guess, and an insurer is chosen for its cheapest guesses.

    >>> without_unearned_discounts(np.array([0.5, 0.2, 0, -0.2, -0.9]), np.array([1, 50, 50, 5, 1])).tolist()
    [0.5, 0.2, 0.0, -0.2, -0.2]
    """
    log = log.copy()
    for outward in (slice(None), slice(None, None, -1)):
        from_here_on = expected[outward][::-1].cumsum()[::-1]
        end = log[outward][max(np.count_nonzero(from_here_on >= THIN_END) - 1, 0) :]
        end[:] = np.maximum.accumulate(end)
    return log
