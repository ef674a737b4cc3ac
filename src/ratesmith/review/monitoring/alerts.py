"""Find the segments whose claims have left the price behind, with few false alarms in a year of weekly looks.

A year's allowance of false alarms is shared out among every test that is made: by peril, measure, window of
periods, factor and segment. A test's share is the chance that it may pass its limit by luck.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri, xlogy

from ratesmith.checks import ALL
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.periods import span
from ratesmith.model_id import Measure
from ratesmith.review.actual_expected import Sum
from ratesmith.review.monitoring.cohorts import IMMATURE, UNKNOWN_LEVEL, Cohort, Pool
from ratesmith.review.monitoring.sums import SHOWN, TESTED, Line
from ratesmith.review.scorecard import IMMATURE_LEVEL, MATERIAL_LEVEL

WORSE, BETTER = "worse", "better"
# A year's, over all the tests. Looking every week raises each test's chance of a false alarm several times,
# and the overlap between tests takes about as much off their sum. benchmarks/monitoring.py measures it.
FALSE_ALARMS = 0.5
# Shares of the allowance. Most goes to where money is lost, and the whole book needs little.
WORSE_LEVELS, BETTER_LEVELS, WHOLE_BOOK = 0.85, 0.1, 0.05
LARGE_SEGMENT = 0.1  # of the claims. A segment's share of the allowance grows with its size, up to here
SEASON = 0.25  # a judgement: how far a few weeks may be from their year's average
SETTLED = 0.1  # a judgement: with more than this still to come, a segment may only be slow to develop
_TINY = 1e-12

# Both are judgements.
FORGOTTEN_AFTER = timedelta(weeks=26)  # an alert that has been clear for this long is news if it returns
WIDENED = 0.1  # and so is one whose ratio has moved this much further from 1 than was announced

Alerts = Iterator[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Segments:
    """A factor's levels and, if they have an order, every run of neighbours."""

    name: str
    axis: Levels
    is_ordered: bool

    @cached_property
    def bounds(self) -> np.ndarray:
        """The first and last position of each."""
        singles = np.tile(np.arange(len(self.axis)), (2, 1))
        runs = np.array(np.triu_indices(self.axis.missing if self.is_ordered else 0, 1))
        return np.concatenate([singles, runs], axis=1)

    def add(self, by_level: np.ndarray) -> np.ndarray:
        running = np.concatenate([np.zeros((len(by_level), 1)), by_level.cumsum(axis=1)], axis=1)
        return running[:, self.bounds[1] + 1] - running[:, self.bounds[0]]

    def label(self, at: int) -> str:
        return " to ".join(dict.fromkeys(self.axis.labels[end] for end in self.bounds[:, at]))

    def allowances(self, shares: np.ndarray) -> np.ndarray:
        """Each one's part of the factor's allowance. Of runs of k levels, k overlap and count as one."""
        length = self.bounds[1] - self.bounds[0] + 1
        size = np.clip(np.minimum(shares, 1 - shares), 0, LARGE_SEGMENT) * ((length == 1) | (shares <= 0.5))
        return size / max((size / length).sum(), _TINY)


def _surprise(*pairs: tuple[np.ndarray, np.ndarray], dispersion: np.ndarray) -> np.ndarray:
    """The signed root of the deviance of (actual, expected) pairs: a z-score that holds for few claims."""
    deviance = sum(2 * (xlogy(a, a / np.maximum(e, _TINY)) - a + e) for a, e in pairs)
    return np.sign(pairs[0][0] - pairs[0][1]) * np.sqrt(np.maximum(deviance, 0) / dispersion)


@dataclass(frozen=True, eq=False)
class Contrast:
    """Segments against the rest of their periods."""

    actual: np.ndarray
    expected: np.ndarray
    total: float
    dispersion: np.ndarray

    @classmethod
    def of(cls, pool: Pool, sums: np.ndarray, line: Line) -> Contrast:
        """`sums` holds a column for each segment, added up from `pool.against_the_rest`."""
        total = sum(max(cohort.total(line, Sum.ACTUAL), 0) for cohort in pool.cohorts) or _TINY
        actual, expected = np.clip(sums[[Sum.ACTUAL, Sum.EXPECTED]], 0, total)
        return cls(actual, expected, total, pool.dispersion(sums, line))

    @property
    def ratio(self) -> np.ndarray:
        """A segment's actual over expected, divided by that of the rest."""
        rest = np.maximum(self.total - self.actual, _TINY) / np.maximum(self.total - self.expected, _TINY)
        return self.actual / np.maximum(self.expected, _TINY) / rest

    def variance(self, dispersion: np.ndarray) -> np.ndarray:
        """That of the log of `ratio`."""
        return dispersion / np.maximum(self.expected * (1 - self.expected / self.total), _TINY)

    def surprise(self, usual: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """How surprising the actual is, if the true ratio is `usual`."""
        raised = self.expected * usual
        expected = self.total * raised / (raised + self.total - self.expected)
        rest = self.total - self.actual, self.total - expected
        return _surprise((self.actual, expected), rest, dispersion=dispersion)


def _alert(pool: Pool, measure: Measure, sign: int, **found: Any) -> dict[str, Any]:
    direction = WORSE if sign > 0 else BETTER
    return {"measure": measure.value, "periods": span(pool.periods), "direction": direction, **found}


def _amounts(claims: np.ndarray, shown: np.ndarray) -> dict[str, float]:
    return {"claim_count": claims[Sum.ACTUAL], "actual": shown[Sum.ACTUAL], "expected": shown[Sum.EXPECTED]}


def _level_alerts(pool: Pool, segments: Segments, measure: Measure, sign: int, allowance: float) -> Alerts:
    """The segments of one factor that are worse than the rest (`sign` 1), or better (-1)."""
    line, name, training = TESTED[measure], segments.name, pool.training
    now, then = (Contrast.of(p, segments.add(p.against_the_rest(name, line)), line) for p in (pool, training))
    dispersion = np.maximum(now.dispersion, then.dispersion)
    # Training leaves an error in each relativity. It may also show a gap that was known at approval, from
    # an override or from smoothing, and only what goes beyond that is news.
    credibility = UNKNOWN_LEVEL**2 / (UNKNOWN_LEVEL**2 + then.variance(then.dispersion))
    known = 1 + credibility * (np.minimum(then.ratio, 1 / UNKNOWN_LEVEL) - 1)
    usual = np.maximum(known, 1) if sign > 0 else np.minimum(known, 1)
    error = UNKNOWN_LEVEL**2 * (1 - credibility)
    z = now.surprise(usual, dispersion) / np.sqrt(1 + error / now.variance(dispersion))
    limit = -ndtri(allowance * segments.allowances(now.expected / now.total))
    material = sign * (now.ratio / usual - 1) > MATERIAL_LEVEL
    if not (found := np.flatnonzero((sign * z > limit) & material)).size:
        return
    claims, shown = (segments.add(pool.sums(name, each)) for each in (Line.CLAIMS, SHOWN[measure]))
    for at in found.tolist():
        # When one segment worsens, the others look better beside it, though they still cost their price.
        if sign > 0 or shown[Sum.ACTUAL, at] < (1 - MATERIAL_LEVEL) * shown[Sum.EXPECTED, at]:
            first, last = segments.bounds[:, at].tolist()
            where = {"feature": name, "level": segments.label(at), "first_level": first, "last_level": last}
            test = {"ratio": now.ratio[at], "z": z[at], "threshold": limit[at]}
            yield _alert(pool, measure, sign, **where, **test, **_amounts(claims[:, at], shown[:, at]))


def _book_alerts(pool: Pool, measure: Measure, sign: int, allowance: float, margin: float = 1) -> Alerts:
    """The whole book, if it is beyond `margin` times what is expected, and beyond what seasons explain."""
    line, training = TESTED[measure], pool.training
    now, then = pool.sums(ALL, line), training.sums(ALL, line)
    expected, trained = now[Sum.EXPECTED], np.maximum(then[Sum.EXPECTED], _TINY)
    if line is Line.LIMITED_COST:  # which the tariff does not predict, so each peril's training must say
        by_peril = {peril: own.sums(ALL, line) for peril, own in training.by_peril.items()}
        usual = {peril: own[Sum.ACTUAL] / np.maximum(own[Sum.EXPECTED], 1) for peril, own in by_peril.items()}
        expected = sum(cohort.total(line, Sum.EXPECTED) * usual[cohort.peril] for cohort in pool.cohorts)
    if expected[0] <= 0:
        return
    actual = np.maximum(now[Sum.ACTUAL], 0)
    bound = expected * (margin * (1 + SEASON * max(1 - pool.years, 0))) ** sign
    dispersion = np.maximum(pool.dispersion(now, line), training.dispersion(then, line))
    error = dispersion / trained + (sum(cohort.level_error(line) for cohort in pool.cohorts) / expected) ** 2
    z = _surprise((actual, bound), dispersion=dispersion) / np.sqrt(1 + error * bound / dispersion)
    if sign * z[0] > (limit := -ndtri(allowance)) and sign * (actual / bound - 1)[0] > MATERIAL_LEVEL:
        where = {"feature": ALL, "level": ALL, "first_level": 0, "last_level": 0}
        test = {"ratio": (actual / expected)[0], "z": z[0], "threshold": limit}
        amounts = _amounts(*(pool.sums(ALL, each)[:, 0] for each in (Line.CLAIMS, SHOWN[measure])))
        yield _alert(pool, measure, sign, **where, **test, **amounts)


def _windows(unseen: Pool, cohorts: Sequence[Cohort]) -> Iterator[tuple[Pool, float]]:
    """The last year of `cohorts`, the last two, and all, each with its share of the allowance.

    A window of a few weeks has little power and is soon replaced, so its share grows with its length.
    """
    if not cohorts:
        return
    newest = max(cohort.period for cohort in cohorts)
    since = [newest.ordinal - years * newest.grain.per_year for years in (1, 2, np.inf)]
    windows = dict.fromkeys(tuple(c for c in cohorts if c.period.ordinal > start) for start in since)
    for pool in map(unseen.where, windows):
        yield pool, min(pool.years, 1) / len(windows)


def _is_settled(cohort: Cohort) -> bool:
    stage = cohort.stage
    return cohort.is_mature and all(abs(factor - 1) <= SETTLED for factor in (stage.counts, stage.costs))


def _measure_alerts(unseen: Pool, factors: Sequence[Segments], measure: Measure, allowance: float) -> Alerts:
    line, cohorts = TESTED[measure], unseen.cohorts
    settled = list(filter(_is_settled, cohorts))  # slow claims make a segment look better until they come
    for sign, share, judged in ((1, WORSE_LEVELS, cohorts), (-1, BETTER_LEVELS, settled)):
        for pool, part in _windows(unseen, judged):
            for segments in factors:
                chance = allowance * share * part / len(factors)
                yield from _level_alerts(pool, segments, measure, sign, chance)
    allowance *= WHOLE_BOOK / 3  # for worse, better and immature
    for pool, part in _windows(unseen, [cohort for cohort in cohorts if cohort.maturity(line) != IMMATURE]):
        for sign in (1, -1):
            yield from _book_alerts(pool, measure, sign, allowance * part)
    # Counts only rise as a period matures, so too many is news already. Reserves may be released.
    margin = 1 if measure is Measure.FREQUENCY else 1 / IMMATURE_LEVEL
    for pool, part in _windows(unseen, [c for c in cohorts if c.maturity(line) == IMMATURE and not c.seen]):
        yield from _book_alerts(pool, measure, 1, allowance * part, margin)


def _overlap(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    """Whether two alerts are about levels that they share, and in the same direction."""
    same = all(a[key] == b[key] for key in ("feature", "direction"))
    return same and a["first_level"] <= b["last_level"] and b["first_level"] <= a["last_level"]


def find_alerts(
    pools: Mapping[str, Pool], factors: Sequence[Segments], measures: Collection[Measure]
) -> pl.DataFrame:
    """The alerts, strongest first, from each peril's unseen experience."""
    alerts = []
    for (peril, unseen), measure in product(pools.items(), measures):
        found = _measure_alerts(unseen, factors, measure, FALSE_ALARMS / len(pools) / len(measures))
        kept: list[dict[str, Any]] = []
        for alert in sorted(found, key=lambda alert: -abs(alert["z"])):
            if not any(_overlap(alert, stronger) for stronger in kept):
                kept.append(alert)
        alerts += [alert | {"peril": peril} for alert in kept]
    return pl.DataFrame(sorted(alerts, key=lambda alert: -abs(alert["z"])))


def _same_matter(a: Mapping[str, Any], b: Mapping[str, Any]) -> bool:
    """A peril is part of the whole price, and frequency and severity are parts of the pure premium."""
    wholes = {"peril": ALL, "measure": Measure.PURE_PREMIUM}
    is_shared = all(a[key] == b[key] or whole in (a[key], b[key]) for key, whole in wholes.items())
    return is_shared and _overlap(a, b)


def mark_news(alerts: pl.DataFrame, earlier: pl.DataFrame, today: date) -> pl.DataFrame:
    """`alerts` with `is_new` set. `earlier` has the same version's earlier alerts, with their `run_date`."""
    history = earlier.to_dicts()

    def is_new(alert: Mapping[str, Any]) -> bool:
        same = [other for other in history if _same_matter(alert, other)]
        if all(today - other["run_date"] > FORGOTTEN_AFTER for other in same):
            return True
        announced = max((abs(other["ratio"] - 1) for other in same if other["is_new"]), default=None)
        return announced is None or abs(alert["ratio"] - 1) > announced + WIDENED

    return alerts.with_columns(is_new=pl.Series(list(map(is_new, alerts.to_dicts())), dtype=pl.Boolean))
