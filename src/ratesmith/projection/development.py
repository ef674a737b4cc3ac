"""Each period's factor to ultimate: from the claims' own history, or from a given triangle or factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.optimize import brentq

from ratesmith.config import Config
from ratesmith.config.projection import CHAIN_LADDER, FINAL, Pattern
from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.data.book.rows import INCURRED, LOST_ON, MOVED_BY, OPENED, Book
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.given import given_triangle
from ratesmith.projection.restatement import DECIMALS, Maturity
from ratesmith.projection.runoff import ROW, Runoff
from ratesmith.projection.tail import TAIL_ERROR, fitted_tail

# Where a pattern comes from.
HISTORY, TRIANGLE, FACTORS, AS_COUNTS, UNDEVELOPED = "history", "triangle", "factors", "counts", "none"
ALIKE = 0.02  # a judgement: with less of its cover in other months than is usual, a period is like the rest
_SAME_AGE = 0.02  # of a period: a week in a year, which is more than leap days and rounding can make


@dataclass(frozen=True, eq=False)
class Developed:
    """The development of the number of claims, or of their cost. `factors` has one for each period."""

    source: str
    factors: np.ndarray
    errors: np.ndarray  # Mack's, as shares of the ultimate; 0 where none is known
    ladder: ChainLadder | None = None
    origins: Sequence[str] = ()  # the ladder's rows
    ages: Sequence[int] = ()  # its columns, in months
    links: Sequence[float] = ()  # the ladder's, or those that were given
    tail: float = 1.0
    left_out: Sequence[str] = ()  # of a given triangle, in words

    @classmethod
    def as_reported(cls, runoff: Runoff) -> Developed:
        return cls(UNDEVELOPED, np.ones(len(runoff.periods)), np.zeros(len(runoff.periods)))

    @property
    def fitted_tail(self) -> float:
        if not len(self.links):
            return 1.0
        errors = self.ladder.link_errors if self.ladder else None
        return round(fitted_tail(np.array(self.links), self.ages[1] - self.ages[0], errors), DECIMALS)

    @property
    def tail_error(self) -> float:
        """The standard error of the log of the tail. It is more where a given one is far from the fitted."""
        return TAIL_ERROR * float(np.abs(np.log([self.fitted_tail, self.fitted_tail / self.tail])).max())

    def with_tail(self, tail: float) -> Developed:
        """The same development, which must have had no tail, with one."""
        ladder = self.ladder and replace(self.ladder, tail=tail)
        return replace(self, factors=self.factors * tail, ladder=ladder, tail=tail)


def _like_for_like(runoff: Runoff, changes: pl.Expr, period: int, whole: ChainLadder) -> tuple[float, float]:
    """One period's factor and its relative error, allowing for when in the period its cover fell.

    A year that is half earned has only its early losses, which are further on than a whole year's. So the
    triangle is rebuilt as if earlier periods' cover had been spread over the months as this one's was.
    """
    own, earlier = runoff.cover[period], runoff.cover[:period].sum(axis=0)
    ladder, earned = whole, 1.0
    if period and np.abs(own / own.sum() - earlier / earlier.sum()).sum() / 2 > ALIKE:
        if runoff.movements["month"].has_nulls():  # then all that is known is how much has been earned
            earned = earlier[: runoff.ages[period]].sum() / earlier.sum() or 1.0
        elif (shared := own * earlier > 0).any():
            weights = np.where(shared, own / np.where(shared, earlier, 1), 0)
            weights *= earlier[shared].sum() / own[shared].sum()
            ladder = ChainLadder.of(runoff.triangle(changes, weights))
    factor, ultimate = ladder.to_ultimate[runoff.columns[period]], ladder.ultimates[period]
    return factor * earned, ladder.errors[period] / ultimate if ultimate > 0 else 0.0


def _from_history(runoff: Runoff, changes: pl.Expr) -> Developed | None:
    """None if the history shows no period at two ages."""
    ladder = ChainLadder.of(runoff.triangle(changes))
    if not ladder.volumes.any():
        return None
    by_period = [_like_for_like(runoff, changes, at, ladder) for at in range(len(runoff.periods))]
    factors, errors = np.array(by_period).T
    origins, ages = [period.label for period in runoff.periods], runoff.column_ages.tolist()
    return Developed(HISTORY, factors, errors, ladder, origins, ages, ladder.links.tolist())


def below_a_cap(runoff: Runoff, costs: Developed, limits: np.ndarray) -> Developed:
    """`costs` from their history again, with no claim counting for more than its period's limit."""
    moves = runoff.movements
    claim = ROW, LOST_ON  # a row's claims share their limits, where no date tells them apart
    standing = pl.col(MOVED_BY).cum_sum().over(claim)
    limit = pl.col(OPENED).sum().over(claim).clip(1) * pl.Series(limits[moves["origin"].to_numpy()])
    changes = standing.clip(upper_bound=limit) - (standing - pl.col(MOVED_BY)).clip(upper_bound=limit)
    capped = _from_history(runoff, pl.lit(moves.select(changes).to_series()))
    return capped.with_tail(costs.tail) if capped else costs


def share_at(shares: np.ndarray, ages: np.ndarray, age: float) -> float:
    """The share of the ultimate that has emerged when the average loss is `age` years old.

    It has `shares` at `ages`. In between, what is still to emerge is taken to decay at a steady rate.

    >>> [round(share_at(np.array([0.6, 0.9, 1]), np.arange(0.5, 3), age), 3) for age in (0.25, 0.5, 1, 2, 7)]
    [0.397, 0.6, 0.8, 0.95, 1.0]
    """
    if abs(ages - age).min() < _SAME_AGE * 2 * ages[0] or age > ages[-1]:
        return float(shares[abs(ages - age).argmin()])
    if age > ages[0]:
        position = np.interp(age, ages, np.arange(len(ages)))
        (before, after), part = shares[int(position) :][:2], position % 1
        if max(before, after) >= 1:
            return float(before + (after - before) * part)
        return float(1 - (1 - before) ** (1 - part) * (1 - after) ** part)
    if not 1e-6 < shares[0] < 1 - 1e-6:
        return float(shares[0])

    def emerged(decay: float) -> float:
        """The share that has emerged of losses whose ages run evenly from 0 to `decay` time constants."""
        return float(1 + np.expm1(-decay) / decay)

    return emerged(age / ages[0] * brentq(lambda decay: emerged(decay) - shares[0], 1e-7, 1e7))


def _with_tail(developed: Developed, setting: float | str) -> Developed:
    return developed.with_tail(developed.fitted_tail if isinstance(setting, str) else setting)


def _given(runoff: Runoff, pattern: Pattern, key: str, tail: float | str, config: Config) -> Developed:
    settings, nil = config.projection, np.zeros(len(runoff.ages))
    if isinstance(pattern, tuple):
        months = settings.developing.months or runoff.step
        column_ages = months * np.arange(1, len(pattern) + 2)
        developed = Developed(FACTORS, nil, nil, ages=column_ages.tolist(), links=pattern)
    else:
        dating = settings.developing.months, runoff.valued_at, settings.period_offset or 0
        given = given_triangle(pattern, f"projection.development.{key}", config.data, *dating)
        ladder, months = ChainLadder.of(given.cells), given.origin_months
        labels = given.origins, given.ages.tolist()
        developed = Developed(
            TRIANGLE, nil, nil, ladder, *labels, ladder.links.tolist(), left_out=given.left_out
        )
    developed = _with_tail(developed, tail)
    # An origin that is not yet over has had only some of its losses.
    ages, to_ultimate = np.array(developed.ages), np.cumprod([*developed.links, developed.tail][::-1])[::-1]
    elapsed = np.minimum(ages, months)
    shares, loss_ages = months / elapsed / to_ultimate, (ages - elapsed / 2) / 12
    # From the middle of the average day of loss to the end of the day of valuation.
    days = np.array([(runoff.valued_at - day).days + 0.5 for day in runoff.loss_dates])
    emerged = [share_at(shares, loss_ages, age) for age in days.clip(0.5) / DAYS_IN_A_YEAR]
    return replace(developed, factors=1 / np.array(emerged))


def develop(runoff: Runoff, config: Config) -> tuple[Developed, Developed]:
    """The development of the counts, and of the costs. Costs with none of their own follow the counts."""
    settings, undeveloped = config.projection.developing, Developed.as_reported(runoff)

    def one(key: str, measure: str, tail: float | str, has_history: bool) -> Developed | None:
        if (pattern := getattr(settings, key)) != CHAIN_LADDER:
            return None if pattern == FINAL else _given(runoff, pattern, key, tail, config)
        found = _from_history(runoff, pl.col(measure)) if has_history else None
        return found and _with_tail(found, tail)

    has_history = runoff.claimed.height > 0
    counts = one("counts", OPENED, 1.0, has_history) or undeveloped
    if INCURRED not in runoff.sums.columns:
        return counts, replace(counts, ladder=None)
    costs = one("costs", MOVED_BY, settings.tail, has_history and config.data.claims.rows != "claims")
    as_counts = Developed(UNDEVELOPED if counts is undeveloped else AS_COUNTS, counts.factors, counts.errors)
    costs = costs or _with_tail(as_counts, settings.tail)
    # With no counts, a period's exposure counts for the share of its cost that has emerged.
    return counts if runoff.is_counted else costs, costs


def maturities(runoff: Runoff, counts: Developed, costs: Developed) -> dict[int, Maturity]:
    """Each period's Maturity, by ordinal."""
    factors = np.round([counts.factors, costs.factors], DECIMALS).T.tolist()
    dated = zip(runoff.ordinals, runoff.loss_dates, factors, strict=True)
    return {period: Maturity(loss_date, *pair) for period, loss_date, pair in dated}


def maturities_of(book: Book, config: Config) -> dict[int, Maturity]:
    """How mature each period of one peril's prepared book is, by ordinal. It takes one pass."""
    runoff = Runoff.of(book, config)
    return maturities(runoff, *develop(runoff, config))
