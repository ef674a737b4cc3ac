"""Bring each row's premium to today's rates: by rerating it, or by the changes since it was written."""

from __future__ import annotations

import calendar
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.premium import SAY_PER, Premium
from ratesmith.data.book.levels import MISSING, OTHER
from ratesmith.data.book.periods import grain_of
from ratesmith.data.book.rows import CHARGED, EXPOSURE, PERIOD, SIZE, WRITTEN, of_peril
from ratesmith.data.book.sample import is_by_policy, stands_for
from ratesmith.errors import ConfigError
from ratesmith.model_id import PREMIUM, UNNAMED, Measure, ModelId
from ratesmith.price.dislocation import lost_factors
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.premium.formula import Formula, RatingPlan, sizes
from ratesmith.price.premium.selection import LiveRates, Selection
from ratesmith.price.price import Price
from ratesmith.price.rates_file import RatesFile
from ratesmith.price.table import Tariff

FLEET = 2.0  # a judgement: the mean exposure of a row, beyond what a projection makes of a policy year
CURRENT = "_current"  # Float64: the premium for a unit of exposure at today's rates; NaN if it is not known


def _in_years(day: date) -> float:
    """A date in years, with every month of one length: 1 July 2024 is 2024.5."""
    return day.year + (day.month - 1 + (day.day - 1) / calendar.monthrange(day.year, day.month)[1]) / 12


def parallelogram(changes: Mapping[date, float], start: float, end: float, term: float) -> float:
    """Today's rate level over the average earned from `start` to `end`, if terms are written evenly.

    All three are in years. A `term` of 0 is for the premium that was written in the period.

    >>> round(parallelogram({date(2024, 1, 1): 0.1}, 2024, 2025, term=1), 4)  # half was earned at each level
    1.0476
    """
    days = np.array([_in_years(day) for day in changes])
    if term:
        corners = (days[:, None] - [start - term, start, end - term, end]).clip(0)
        written_before = corners**2 @ [1, -1, -1, 1] / (2 * term * (end - start))
    else:
        written_before = ((days - start) / (end - start)).clip(0, 1)
    index = np.cumprod([1, *(1 + change for change in changes.values())])
    return float(index[-1] / (np.diff(np.r_[0, written_before, 1]) @ index))


def _are_fleets(rows: pl.DataFrame, config: Config) -> bool:
    """Whether the rows are single policies of several units, and not policy years or cells of them."""
    weights = stands_for(rows)
    years = np.average(rows[EXPOSURE].to_numpy() / weights, weights=weights)
    return bool(years > FLEET and (config.columns.policy_id or is_by_policy(rows)))


def _read_rates(path: str, config: Config, rows: pl.DataFrame) -> tuple[RatingPlan, str]:
    """The rates in a file, and a checksum of them that does not depend on how the file was saved."""
    rating, fee = RatesFile(Path(path), "premium.current_rates", config).premium(rows)
    price = Price.of(Tariff({Measure.PURE_PREMIUM.value: rating}))
    cells = tariff_to_frame(price).select("factor", "level", "relativity").sort(pl.all()).write_csv()
    return RatingPlan(price, Formula(1.0, fee)), hashlib.sha256(f"{cells}{fee}".encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class CurrentRates:
    """The rates in use. With no `plan` to rerate by, they are what is charged and `premium.rate_changes`."""

    config: Config
    selection: Selection
    plan: RatingPlan | None
    method: str  # in words
    times: float = 1.0  # for the changes since `plan`
    is_live: bool = False  # whether `plan` is a version that was approved
    rates_file: str | None = None  # the checksum of the rates in `current_rates`

    @property
    def settings(self) -> Premium:
        return self.selection.settings

    @classmethod
    def of(cls, config: Config, live: LiveRates | None, rows: pl.DataFrame, day: date) -> CurrentRates | None:
        """The live premium, unless there is a file of rates that it has not read.

        It is None for a config with no premium. `rows` are some of the book's, and `day` is its valuation.
        """
        if not (settings := config.premium):
            return None
        if (settings.fixed_expense or settings.minimum) and not settings.per and _are_fleets(rows, config):
            raise ConfigError(f"Policies have more than a year's exposure each, as fleets do. {SAY_PER}")
        selection = Selection(settings, live, day)
        filed, checksum = (
            _read_rates(settings.current_rates, config, rows) if settings.current_rates else (None, None)
        )
        # A version from before format 4 has no checksum, and is taken to have read the file as it is now.
        has_read = live and live.settings.current_rates and live.rates_file in (None, checksum)
        if live and (has_read or not filed) and not lost_factors(live.plan.price, config):
            outside = selection.on_top
            how = "each policy is rerated by the live tariff"
            how += f", with {outside - 1:+.1%} for changes that were made outside" if outside != 1 else ""
            return cls(config, selection, live.plan, how, outside, is_live=True, rates_file=checksum)
        if filed:
            own = math.prod(1 + change for _, change in selection.own_changes) if has_read else 1.0
            how = f"each policy is rerated by {Path(str(settings.current_rates)).name}"
            return cls(config, selection, filed, how, own, rates_file=checksum)
        if not settings.charged:
            return cls(config, selection, None, "not known, as premium.charged is not set")
        if not selection.every_change:
            return cls(config, selection, None, "what is charged, as no rate change is given")
        how = "since each term began" if config.columns.has_terms else "by the parallelogram"
        return cls(config, selection, None, f"what is charged, with the rate changes {how}")

    def _on_level_factors(self, rows: pl.DataFrame) -> np.ndarray:
        changes = self.selection.every_change
        if WRITTEN in rows.columns:
            index = np.cumprod([1, *(1 + change for change in changes.values())])
            days = np.array(list(changes), "datetime64[D]")
            return np.asarray(index[-1] / index[np.searchsorted(days, rows[WRITTEN].to_numpy(), "right")])
        periods, which = np.unique(rows[PERIOD].to_numpy(), return_inverse=True)
        length, term = 1 / grain_of(self.config).per_year, self.settings.term_months / 12
        starts = periods * length + (self.config.projection.period_offset or 0) / 12
        return np.array([parallelogram(changes, start, start + length, term) for start in starts])[which]

    def added_to(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`rows` with CURRENT, for the whole premium and for each peril's part of it, and with SIZE."""
        rows = rows.with_columns(pl.Series(SIZE, sizes(rows, grain_of(self.config).per_year)))
        rates, unknown = self.plan.rate(rows) if self.plan else pl.DataFrame(), np.full(rows.height, np.nan)
        charged = {
            peril: np.asarray(rows.get_column(of_peril(CHARGED, peril), default=unknown))
            for peril in (UNNAMED, *self.config.perils)
        }
        whole = (
            rates[PREMIUM].to_numpy() * self.times
            if self.plan
            else charged[UNNAMED] * self._on_level_factors(rows)
        )
        if self.plan and np.isnan(whole).any():
            raise ConfigError(
                f"premium.current_rates lacks a level of some policies. Add rows for {OTHER} and {MISSING}."
            )
        current = {CURRENT: whole}
        for peril in self.config.perils:
            share, model = charged[peril] / charged[UNNAMED], ModelId(peril, Measure.PURE_PREMIUM).name
            if model in rates.columns:
                share = (rates[model] / rates[Measure.PURE_PREMIUM]).fill_nan(0).to_numpy()
            current[of_peril(CURRENT, peril)] = whole * share
        return rows.with_columns(**current)
