"""The trend in the cost above the cap: measured against severity's, and given its credibility."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.checks import Note, Z
from ratesmith.config.projection import FITTED
from ratesmith.data.book.experience import CostedClaims
from ratesmith.model_id import Measure
from ratesmith.projection.departures import LARGE_LOSSES, LEAST_PERIODS, Histories
from ratesmith.projection.period_means import Measured
from ratesmith.projection.restatement import DECIMALS, TrendPath, in_years
from ratesmith.projection.time_model import TimeModel
from ratesmith.projection.timeline import Timeline

LEAST_CLAIMS = 20  # above the cap. A judgement: fewer show nothing of a trend


@dataclass(frozen=True, eq=False)
class LargeLosses:
    """The cost above the cap, or with none, above the largest few claims. Rates are against severity's."""

    share: float = 0.0  # of the training periods' cost
    noise: float = 0.0  # the variance of their whole cost that it brings, as a share
    years: float = 0.0  # from their average loss to the date that is priced for
    severity: float = 0.0  # severity's yearly rate over those years
    applied: float = 0.0
    slope: float = 0.0  # the yearly change in its log that the claims show, with credibility
    error: float = 0.0  # of that. It is 0 if they are too few to show any

    @classmethod
    def of(cls, rows: pl.DataFrame, timeline: Timeline, severity: Measured) -> LargeLosses:
        """From a sample of developed rows."""
        settings, held = timeline.config, timeline.priced_on
        trend_path = severity.trended.likeliest_trend_path
        claims = CostedClaims.of(rows)
        cap = severity.cap or np.inf
        index = trend_path.index(timeline.years, in_years(timeline.runoff.valued_at))
        period = timeline.periods_of(rows)[claims.row]
        above = (claims.amount * index[period] - cap).clip(0) * ~timeline.excluded[period]
        excess, capped = (severity.whole - severity.capped).clip(0) * index, severity.capped.clip(0) * index
        if not (excess[held].any() and above.any() and capped[held].any()):
            return cls()
        whole = (excess + capped)[held].sum()
        share, squares = excess[held].sum() / whole, claims.count * above**2
        centre = np.array([np.average(timeline.years[held], weights=(excess + capped)[held])])
        years = float(timeline.to - centre[0]) or 1e-9
        rate = float(trend_path.index(centre, timeline.to)[0] ** (1 / years) - 1)
        noise = float((squares + 2 * cap * claims.count * above)[held[period]].sum() / whole**2)

        weights = capped * timeline.emerged * (claims.count @ above) / squares.sum()
        ratios, errors = excess / capped.clip(1e-300), (timeline.costs.errors / share) ** 2
        trended = timeline.trended(Measure.SEVERITY, timeline.points(ratios, weights, errors, True))
        points = trended.points.where(trended.used)
        has_cap = bool(settings.large_losses.cap or settings.large_losses.quantile)
        slope, error = 0.0, 0.0
        if has_cap and claims.count[above > 0].sum() >= LEAST_CLAIMS and len(points.years) >= LEAST_PERIODS:
            lines = Histories(12 // timeline.runoff.step, may_depart=False)
            slope, error = TimeModel.of(points, TrendPath(), LARGE_LOSSES, lines).slope()
        setting, applied = settings.projection.trend.large_losses, 0.0
        if has_cap and isinstance(setting, float):
            applied = (1 + setting) / (1 + rate) - 1
        elif setting == FITTED or severity.trended.is_fitted:
            applied = float(np.expm1(slope))
        return cls(float(share), noise, years, rate, round(applied, DECIMALS), slope, error)

    def notes(self, model: str) -> list[Note]:
        """How the large losses have moved and how they are trended, if they are enough to show that."""
        if not self.error:
            return []
        rates = [*np.expm1(self.slope + Z * self.error * np.array([0, -1, 1])), self.applied]
        shown, lower, upper, applied = ((1 + rate) * (1 + self.severity) - 1 for rate in rates)
        message = (
            f"The cost above the cap, {self.share:.0%} of the whole, has moved {shown:+.1%} a year "
            f"({lower:+.1%} to {upper:+.1%}), against {self.severity:+.1%} below it. It is trended at "
            f"{applied:+.1%}."
        )
        return [Note(model, "large_loss_trend", message, applied)]
