"""Measure each period's level net of the mix of risks, and settle each measure's trend."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from ratesmith.book.dependence import follows
from ratesmith.book.periods import Periods, tells_the_time
from ratesmith.book.rows import PERIOD
from ratesmith.book.terms import DAYS_IN_A_YEAR
from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.config.projection import FITTED
from ratesmith.experience.costs import CostedClaims
from ratesmith.experience.measures import Measure
from ratesmith.experience.projection import DECIMALS
from ratesmith.experience.runoff import Runoff
from ratesmith.experience.targets import Peril, Target
from ratesmith.experience.trend import Points, Trend
from ratesmith.explain.intervals import Z
from ratesmith.models.folds import MIN_VALIDATION_CLAIMS
from ratesmith.review.timing import is_whole
from ratesmith.smoothing.curves import Curves, Grid, grids_for

GIVEN, NONE, TO = "given", "none", "(to)"
LEAST_PERIODS = 4  # two to draw the line, and two to show the scatter about it
LEAST_YEARS = 2  # of quarters or months, so that each season can be compared with itself
# These are judgements.
WILD = {Measure.FREQUENCY: 0.15, Measure.SEVERITY: 0.2}  # a year
WIDE = 0.1  # of the price
_CAP_ROUNDS = 6  # of moving the cap by the trend and refitting. Each leaves a small part of the last's error


def years_between(earlier: date, later: date) -> float:
    return (later - earlier).days / DAYS_IN_A_YEAR


@dataclass(frozen=True, eq=False)
class Trended:
    """One measure's trend, with the evidence for it. `points` are in years from the valuation."""

    measure: Measure
    setting: float | str | None
    periods: Periods  # those that have a point
    points: Points
    used: np.ndarray  # which of them are fitted to
    fit: Trend | None

    @property
    def rate(self) -> float:
        """The yearly rate that is applied."""
        if isinstance(self.setting, str):
            return round(self.fit.rate, DECIMALS) if self.fit else 0.0
        return self.setting or 0.0

    def rate_from(self, periods: Periods) -> float:
        """The rate that would have been applied if only `periods` had been seen."""
        if self.setting != FITTED:
            return self.rate
        fit = Trend.of(self.points.where(self.used & np.array([p in periods for p in self.periods])))
        return round(fit.rate, DECIMALS) if fit else 0.0

    def _shortage(self) -> str | None:
        """Why there are too few periods to fit a trend to, if there are."""
        grain, count = self.periods[0].grain if self.periods else None, int(self.used.sum())
        if grain is None:
            return f"There are under {MIN_VALIDATION_CLAIMS} claims to fit a trend to."
        least = max(LEAST_PERIODS, LEAST_YEARS * grain.per_year)
        if count >= least and self.fit:
            return None
        return f"A fitted trend needs {least} whole {grain}s outside the IBNR buffer, and there are {count}."

    def checks(self, ahead: float) -> list[Check]:
        """A gate on a fitted trend, or a flag on any other. The price is `ahead` years from the valuation."""
        model, fit, shortage = self.measure.value, self.fit, self._shortage()
        key, limit, shown = f"projection.trend.{model}", WILD[self.measure], ""
        if fit:
            shown = f" The claims show {fit.rate:+.1%} a year ({fit.lower:+.1%} to {fit.upper:+.1%})."
        if self.setting is None:
            return [Check(model, "trend", False, 0, None, f"No trend is applied: set {key}.{shown}")]
        if self.setting != FITTED:
            agrees = bool(shortage) or not fit or fit.lower <= self.rate <= fit.upper
            return [
                Check(model, "trend", agrees, self.rate, None, f"{self.rate:+.1%} a year is given.{shown}")
            ]
        if shortage or not fit or abs(fit.rate) > limit:
            fault = (
                shortage or f"A trend beyond {limit:.0%} a year may be a fault in the data, or may not last."
            )
            message = f"{fault}{shown}\nDecide on a yearly rate, and give it as {key}, such as 0.03 or 0."
            return [Check(model, "trend", False, self.rate, limit, message, True)]
        years = abs(ahead - fit.centre)
        reach = (((1 + fit.upper) / (1 + fit.lower)) ** (years / 2)) - 1
        message = (
            f"Carried for {years:.1f} years, the trend's interval moves the price by {reach:.0%} either way."
        )
        message += f" Consider giving {key}." * (reach > WIDE)
        return [
            Check(model, "trend", True, fit.rate, limit, f"Fitted net of the mix of risks.{shown}", True),
            Check(model, "trend_interval", reach <= WIDE, reach, WIDE, message),
        ]

    def table(self, runoff: Runoff, to: date) -> pl.DataFrame:
        """A row for each point, and one for the date that is priced for."""
        points, fit, rate = self.points, self.fit, self.rate
        days = [*(runoff.loss_dates[runoff.periods.index(period)] for period in self.periods), to]
        years = np.r_[points.years, years_between(runoff.valued_at, to)]
        typical = points.levels.mean() if self.periods else np.nan
        reach = np.exp(Z * np.sqrt(points.variances(np.where(points.levels > 0, points.levels, typical))))
        centre, level = (fit.centre, fit.level) if fit else (years[0], typical)
        columns = {
            "model": self.measure.value,
            "period": [*(period.label for period in self.periods), TO],
            "source": FITTED if self.setting == FITTED else NONE if self.setting is None else GIVEN,
            "loss_date": [day.isoformat() for day in days],
            "level": np.r_[points.levels, np.nan],
            "lower_ci": np.r_[points.levels / reach, np.nan],
            "upper_ci": np.r_[points.levels * reach, np.nan],
            "line": level * (1 + rate) ** (years - centre),
            "index": (1 + rate) ** (years[-1] - years),
            "rate": rate,
            "rate_lower": fit and fit.lower,
            "rate_upper": fit and fit.upper,
            "is_used": [*self.used.tolist(), False],
        }
        return pl.DataFrame(columns).fill_nan(None)


def _trended(
    target: Target,
    rows: pl.DataFrame,
    grids: Mapping[str, Grid],
    runoff: Runoff,
    errors: np.ndarray,
    config: Config,
) -> Trended:
    data, counts = target.experience(rows), target.measure is Measure.FREQUENCY
    setting = getattr(config.projection.trend, target.measure)
    if data.claims.sum() < MIN_VALIDATION_CLAIMS:
        none = np.zeros(0)
        return Trended(
            target.measure, setting, (), Points(none, none, none, none, none, counts), none > 0, None
        )
    curves = Curves.fit(data, grids)
    mix = curves.joint.rates / curves.levelling.of_rows(data.rows)
    mix /= np.average(mix, weights=data.weight)

    ordinals, period = np.unique(data.rows[PERIOD].to_numpy(), return_inverse=True)
    at = np.searchsorted([each.ordinal for each in runoff.periods], ordinals)
    periods = tuple(runoff.periods[i] for i in at)
    years = np.array([years_between(runoff.valued_at, runoff.loss_dates[i]) for i in at])
    seasons, mature = (
        ordinals % periods[0].grain.per_year,
        at < len(runoff.periods) - config.validation.ibnr_buffer,
    )
    used = mature & np.array([is_whole(runoff, each) for each in periods])

    costed, limit, rate = None if counts else CostedClaims.of(data.rows), target.cap.limit, 0.0
    for _ in range(_CAP_ROUNDS if limit else 1):
        if costed and limit:  # a cap that stood still would hide some of the inflation
            limits = limit * (1 + rate) ** years[period[costed.row]]
            data = replace(data, actual=costed.costs(limits))
        even = data.relative_to(mix)
        weights = np.bincount(period, even.weight)
        levels = np.bincount(period, even.actual) / weights
        dispersion = data.dispersion(mix * np.maximum(levels, 1e-12)[period], len(levels))
        points = Points(years, seasons, levels, weights / dispersion, errors[at], counts)
        found = Trended(target.measure, setting, periods, points, used, Trend.of(points.where(used)))
        rate = found.rate
    return found


def find_trends(
    rows: pl.DataFrame, runoff: Runoff, errors: tuple[np.ndarray, np.ndarray], config: Config
) -> dict[Measure, Trended]:
    """Each modelled measure's trend, from a sample of developed rows.

    `errors` are the relative errors of each period's ultimate counts, and of its costs.
    """
    # A factor that tells the time would take the trend for its own effect.
    factors = {
        name: factor
        for name, factor in config.factors.items()
        if not (tells_the_time(name, config) or follows(rows[name], rows[PERIOD]))
    }
    grids = grids_for(rows, config.model_copy(update={"factors": factors}), {}, {})
    counts, costs = np.square(errors)
    variances = {Measure.FREQUENCY: counts, Measure.SEVERITY: (costs - counts).clip(0)}
    return {
        target.measure: _trended(target, rows, grids, runoff, variances[target.measure], config)
        for target in Peril.of(rows, config).targets
    }
