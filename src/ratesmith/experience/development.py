"""Each period's factor to ultimate: from the claims' own history, or from a given triangle or factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.optimize import brentq

from ratesmith.book.rows import INCURRED, LOST_ON, MOVED_BY, OPENED, Book
from ratesmith.book.terms import DAYS_IN_A_YEAR
from ratesmith.config import Config
from ratesmith.config.projection import CHAIN_LADDER, Pattern
from ratesmith.experience.chain_ladder import ChainLadder
from ratesmith.experience.projection import DECIMALS, Maturity
from ratesmith.experience.runoff import ROW, Runoff
from ratesmith.ingest.triangles import given_triangle

# Where a pattern comes from.
HISTORY, TRIANGLE, FACTORS, AS_COUNTS, UNDEVELOPED = "history", "triangle", "factors", "counts", "none"
ALIKE = 0.02  # a judgement: with less of its cover in other months than is usual, a period is like the rest
DAYS_IN_A_MONTH = DAYS_IN_A_YEAR / 12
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
            ladder = ChainLadder.of(runoff.triangle(changes, weights), whole.tail)
    factor, ultimate = ladder.to_ultimate[runoff.columns[period]], ladder.ultimates[period]
    return factor * earned, ladder.errors[period] / ultimate if ultimate > 0 else 0.0


def _from_history(runoff: Runoff, changes: pl.Expr, tail: float) -> Developed | None:
    """None if the history shows no period at two ages."""
    ladder = ChainLadder.of(runoff.triangle(changes), tail)
    if not ladder.volumes.any():
        return None
    factors, errors = np.array(
        [_like_for_like(runoff, changes, at, ladder) for at in range(len(runoff.ages))]
    ).T
    origins = [period.label for period in runoff.periods]
    return Developed(HISTORY, factors, errors, ladder, origins, runoff.column_ages.tolist())


def below_a_cap(runoff: Runoff, costs: Developed, limits: np.ndarray) -> Developed:
    """`costs` from their history again, with no claim counting for more than its period's limit."""
    assert costs.ladder
    moves = runoff.movements
    claim = ROW, LOST_ON  # a row's claims share their limits, where no date tells them apart
    standing = pl.col(MOVED_BY).cum_sum().over(claim)
    limit = pl.col(OPENED).sum().over(claim).clip(1) * pl.Series(limits[moves["origin"].to_numpy()])
    changes = standing.clip(upper_bound=limit) - (standing - pl.col(MOVED_BY)).clip(upper_bound=limit)
    return _from_history(runoff, pl.lit(moves.select(changes).to_series()), costs.ladder.tail) or costs


def share_at(shares: np.ndarray, age: float) -> float:
    """The share of the ultimate that has emerged when the average loss is `age` periods old.

    `shares` are those at the end of an origin period, when that age is a half, and of each later period.
    In between, what is still to emerge is taken to decay at a steady rate.

    >>> [round(share_at(np.array([0.6, 0.9, 1.0]), age), 3) for age in (0.25, 0.5, 1.0, 2.0, 7.0)]
    [0.397, 0.6, 0.8, 0.95, 1.0]
    """
    position = min(age - 0.5, len(shares) - 1)
    if abs(position - round(position)) < _SAME_AGE:
        return float(shares[round(position)])
    if position > 0:
        (before, after), part = shares[int(position) :][:2], position % 1
        if max(before, after) >= 1:
            return float(before + (after - before) * part)
        return float(1 - (1 - before) ** (1 - part) * (1 - after) ** part)
    if not 1e-6 < shares[0] < 1 - 1e-6:
        return float(shares[0])

    def emerged(decay: float) -> float:
        """The share that has emerged of losses whose ages run evenly from 0 to `decay` time constants."""
        return float(1 + np.expm1(-decay) / decay)

    return emerged(2 * age * brentq(lambda decay: emerged(decay) - shares[0], 1e-7, 1e7))


def _given(runoff: Runoff, pattern: Pattern, key: str, tail: float, config: Config) -> Developed:
    assert config.projection.development and pattern is not None
    months = config.projection.development.months or runoff.step
    if isinstance(pattern, tuple):
        developed = Developed(FACTORS, np.cumprod([*pattern, tail][::-1])[::-1], np.zeros(len(runoff.ages)))
    else:
        origins, triangle = given_triangle(pattern, f"projection.development.{key}", config.data)
        ladder, ages = ChainLadder.of(triangle, tail), months * np.arange(1, triangle.shape[1] + 1)
        developed = Developed(
            TRIANGLE, ladder.to_ultimate, np.zeros(len(runoff.ages)), ladder, origins, ages.tolist()
        )
    # From the middle of the average day of loss to the end of the day of valuation.
    days = np.array([(runoff.valued_at - day).days + 0.5 for day in runoff.loss_dates])
    shares = [share_at(1 / developed.factors, age) for age in days.clip(0.5) / DAYS_IN_A_MONTH / months]
    return replace(developed, factors=1 / np.array(shares))


def develop(runoff: Runoff, config: Config) -> tuple[Developed, Developed]:
    """The development of the counts, and of the costs. Costs with none of their own follow the counts."""
    settings = config.projection.development
    nil = np.zeros(len(runoff.periods))
    undeveloped = Developed(UNDEVELOPED, nil + 1, nil)
    if settings is None:
        return undeveloped, undeveloped

    def one(key: str, measure: str, tail: float, has_history: bool) -> Developed | None:
        if (pattern := getattr(settings, key)) == CHAIN_LADDER:
            return _from_history(runoff, pl.col(measure), tail) if has_history else None
        return None if pattern is None else _given(runoff, pattern, key, tail, config)

    has_history = runoff.claimed is not None and runoff.claimed.height > 0
    counts = one("counts", OPENED, 1.0, has_history) or undeveloped
    if INCURRED not in runoff.sums.columns:
        return counts, replace(counts, ladder=None)
    costs = one("costs", MOVED_BY, settings.tail, has_history and config.data.claims.rows != "claims")
    source = UNDEVELOPED if counts is undeveloped else AS_COUNTS
    return counts, costs or Developed(source, counts.factors * settings.tail, counts.errors)


def maturities(runoff: Runoff, counts: Developed, costs: Developed) -> dict[int, Maturity]:
    """Each period's Maturity, by ordinal."""
    factors = np.round([counts.factors, costs.factors], DECIMALS).T.tolist()
    return {
        period.ordinal: Maturity(loss_date, *pair)
        for period, loss_date, pair in zip(runoff.periods, runoff.loss_dates, factors, strict=True)
    }


def maturities_of(book: Book, config: Config) -> dict[int, Maturity]:
    """How mature each period of one peril's prepared book is, by ordinal. It takes one pass."""
    runoff = Runoff.of(book, config)
    return maturities(runoff, *develop(runoff, config))
