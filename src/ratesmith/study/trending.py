"""Settle each measure's trend from the periods' levels, and say how sound it is."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from ratesmith.book.periods import Periods
from ratesmith.checks import Check
from ratesmith.config.projection import FITTED
from ratesmith.experience.measures import Measure
from ratesmith.experience.projection import DECIMALS
from ratesmith.experience.runoff import Runoff
from ratesmith.experience.trend import Points, Trend
from ratesmith.explain.intervals import Z
from ratesmith.models.folds import MIN_VALIDATION_CLAIMS

GIVEN, NONE, TO = "given", "none", "(to)"
LEAST_PERIODS = 4  # two to draw the line, and two to show the scatter about it
LEAST_YEARS = 2  # of quarters or months, so that each season can be compared with itself
# These are judgements.
WILD = {Measure.FREQUENCY: 0.15, Measure.SEVERITY: 0.2}  # a year
WIDE = 0.1  # of the price


@dataclass(frozen=True, eq=False)
class Trended:
    """One measure's trend, with the evidence for it. `points` are in years from the valuation."""

    measure: Measure
    setting: float | str | None
    periods: Periods  # those that have a point
    points: Points
    used: np.ndarray  # which of them are fitted to
    fit: Trend | None

    @classmethod
    def unseen(cls, measure: Measure, setting: float | str | None) -> Trended:
        """That of a measure with too few claims to show any period's level."""
        none = np.zeros(0)
        return cls(measure, setting, (), Points(none, none, none, none, none, False), none > 0, None)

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
        if not self.periods:
            return f"There are under {MIN_VALIDATION_CLAIMS} claims to fit a trend to."
        grain, count = self.periods[0].grain, int(self.used.sum())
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
        years = np.r_[points.years, runoff.years_to(to)]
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
