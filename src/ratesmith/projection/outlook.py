"""The expected cost as a range, and a back-test of the method at earlier valuations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from ratesmith.checks import Z
from ratesmith.config.projection import FITTED, months_after
from ratesmith.data.book.periods import span
from ratesmith.model_id import Measure
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.development import AS_COUNTS, HISTORY, Developed
from ratesmith.projection.large_losses import LargeLosses
from ratesmith.projection.restatement import in_years
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended
from ratesmith.results import Results

# These are judgements.
UNKNOWN = 0.35  # the error in a mean that has too few claims to be measured
BETWEEN_PERILS = 0.5  # the correlation of what is to come: they share inflation and a claims department
LEAST_YEARS, MOST_TESTS = 3, 8  # of history before a back-test, and the most valuations that are tested


@dataclass(frozen=True)
class Outlook:
    """How the cost may differ from the price. The last four are standard deviations of its log."""

    gap: float  # the log of the time model's own forecast over the price, where a trend is given
    development: float
    trend: float
    future: float  # from a bend that is too new to see, or is still to come
    scatter: float  # of one year about its expected cost

    @classmethod
    def of(cls, trends: Sequence[Trended], tail: float, to: float) -> Outlook:
        """`tail` is the standard error of the log of the tail."""
        gap, variances = 0.0, np.array([tail**2, 0, 0, 0], float)
        for each in trends:
            if (model := each.model) is None:
                variances[1] += UNKNOWN**2
                continue
            exact = replace(each.points, errors=0 * each.points.errors).where(each.used)
            mean, whole = model.forecast(to)
            known = min(model.forecast(to, with_new_bends=False)[1], whole)
            settled = known
            if each.points.errors.any():
                at_ultimate = replace(model, variances=model.variances - each.points.errors[each.used])
                settled = min(at_ultimate.forecast(to, with_new_bends=False)[1], known)
            last_year = exact.where(exact.years > exact.years[-1] - 0.99)
            noise = 1 / (1 / last_year.variances(np.full(len(last_year.years), np.exp(mean)))).sum()
            variances += [known**2 - settled**2, settled**2, whole**2 - known**2, model.scatter + noise]
            gap += 0 if each.setting == FITTED else mean - np.log(each.mean_at(to))
        return cls(float(gap), *np.sqrt(variances).tolist())

    def with_large_losses(self, large: LargeLosses, years: float) -> Outlook:
        """With the uncertainty in the cost above the cap, which was measured on so many `years`."""
        trend = np.sqrt(self.trend**2 + large.noise + (large.share * large.years * large.error) ** 2)
        scatter = np.sqrt(self.scatter**2 + large.noise * years)
        return replace(self, trend=float(trend), scatter=float(scatter))

    def ends(self, *, of_one_year: bool = False) -> tuple[float, float]:
        """The 95% range, as multiples of the price. It is stretched to cover the model's own forecast too."""
        reach = Z * np.linalg.norm([self.development, self.trend, self.future, self.scatter * of_one_year])
        return float(np.exp(min(self.gap, 0) - reach)), float(np.exp(max(self.gap, 0) + reach))

    def row(self, model: str) -> pl.DataFrame:
        """Its row of the table `cost_range`."""
        lower, upper = self.ends()
        return pl.DataFrame({"model": model, "lower": lower, "upper": upper, **vars(self)})


def summed(ranges: pl.DataFrame, shares: np.ndarray, model: str) -> pl.DataFrame:
    """The row of `cost_range` for a sum of perils, from their rows and their shares of the premium."""
    parts = shares * ranges.select("development", "trend", "future", "scatter").fill_null(0).to_numpy().T
    shared = np.array([0, 0, BETWEEN_PERILS, BETWEEN_PERILS])  # the first two come of each one's own claims
    variances = shared * parts.sum(axis=1) ** 2 + (1 - shared) * (parts**2).sum(axis=1)
    gap = float(np.log(shares @ np.exp(ranges["gap"].to_numpy())))
    return Outlook(gap, *np.sqrt(variances).tolist()).row(model)


def _as_it_seemed(developed: Developed, back: int) -> np.ndarray:
    """For each period `back` diagonals ago: its ultimate then over its ultimate now.

    Links that the triangle did not yet reach are today's. With no history, the ultimates are today's too.
    """
    count, ladder = len(developed.factors), developed.ladder
    ratios = np.ones(count)
    if developed.source == HISTORY and ladder:
        ages, rows = ladder.ages - back, np.arange(count)
        was_known = np.arange(len(developed.ages)) <= ages[:, None]
        then = ChainLadder.of(np.where(was_known, ladder.triangle, np.nan))
        then = replace(ladder, links=np.where(then.volumes > 0, then.links, ladder.links))
        with np.errstate(all="ignore"):
            factors = then.to_ultimate[ages.clip(0)]
            ratios = ladder.triangle[rows, ages.clip(0)] * factors / ladder.ultimates
    return np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1)


def _earlier(timeline: Timeline, trends: Sequence[Trended], back: int, day: date) -> Iterator[Trended]:
    """Each trend as it would have been on `day`, which is `back` periods ago."""
    periods, counts = timeline.runoff.periods, _as_it_seemed(timeline.counts, back)
    costs = counts if timeline.costs.source == AS_COUNTS else _as_it_seemed(timeline.costs, back)
    valued_at = in_years(day)
    mature, training = (
        np.r_[mask[back:], np.zeros(back, bool)] for mask in (timeline.mature, timeline.training)
    )
    for each in trends:
        at = np.array([periods.index(period) for period in each.periods], int)
        ratios = counts if each.measure is Measure.FREQUENCY else costs / counts
        errors = np.interp(at + back, at, each.points.errors)  # those of the periods that are now at that age
        points = replace(each.points, means=each.points.means * ratios[at], errors=errors)
        trained = (training & ~timeline.excluded)[at]
        yield replace(each, points=points, used=each.used & mature[at], trained=trained, valued_at=valued_at)


def _back_test(timeline: Timeline, trends: Sequence[Trended]) -> pl.DataFrame:
    """For each earlier valuation: its forecast of the next year's capped cost, and what that came to."""
    runoff, per_year, rows = timeline.runoff, 12 // timeline.runoff.step, []
    backs = range(per_year, len(runoff.periods) - LEAST_YEARS * per_year + 1, per_year)[:MOST_TESTS]
    for back in reversed(backs) if all(each.periods for each in trends) else ():
        day = months_after(runoff.valued_at, -back * runoff.step)
        following, then = runoff.periods[-back:][:per_year], list(_earlier(timeline, trends, back, day))
        came = [each.points.where(each.among(following)) for each in trends]
        if not all(each.used.any() for each in then) or not all(len(points.years) for points in came):
            continue
        to = float(np.average(came[0].years, weights=came[0].weights))
        lower, upper = Outlook.of(then, 0, to).ends(of_one_year=True)
        forecast = np.prod([each.mean_at(to) for each in then])
        actual = np.prod([points.average(np.ones(len(points.years))) for points in came])
        figures = forecast, forecast * lower, forecast * upper, actual
        rows.append((timeline.models[-1], day.isoformat(), span(following), *figures))
    columns = ["model", "valued_at", "period", "forecast", "lower", "upper", "actual"]
    return pl.DataFrame(rows, columns, orient="row")


def range_and_back_test(timeline: Timeline, trends: Sequence[Trended], large: LargeLosses) -> Results:
    """The tables `cost_range` and `back_test`."""
    outlook = Outlook.of(trends, timeline.costs.tail_error, timeline.to)
    outlook = outlook.with_large_losses(large, timeline.training_years)
    return Results(cost_range=outlook.row(timeline.models[-1]), back_test=_back_test(timeline, trends))
