"""One pass over a book that sets its claims against a tariff, by peril, period and level."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np
import polars as pl

from ratesmith.checks import ALL
from ratesmith.data.book.experience import CostedClaims
from ratesmith.data.book.levels import Levels, Located
from ratesmith.data.book.rows import CHARGED, CLAIMS, EXPOSURE, INCURRED, KEY, PERIOD, Sums
from ratesmith.model_id import PREMIUM, Measure, price_among
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.price.table import Tariff
from ratesmith.review.actual_expected import Sum, by_level, by_position, by_row, clustering, squared_errors

# Severity is tested with no claim counting for more than this many times its expected cost. In theory that
# keeps about 85% of the power to see a change of scale, whether costs are gamma or as skewed as a lognormal.
CLAIM_LIMIT = 2.0
# Rates are ranked in bins of 2%, from 1e-6 to 1e8.
RANK_STEP, LOWEST_RATE, RANK_BINS = 0.02, 1e-6, 1612
_MARKUP = "_markup"  # a row's premium over its pure premium


class Line(IntEnum):
    """What is set against its expected value: the first axis of every array of sums."""

    CLAIMS = 0
    AVERAGE_COST = 1  # the net cost, against what the claims that there were should have cost
    COST = 2  # net and uncapped
    LIMITED_COST = 3  # each costed claim over its expected cost, up to CLAIM_LIMIT, against their number
    PREMIUM = 4  # which has only an actual. Each peril has its share of the policy's


SHOWN = {Measure.FREQUENCY: Line.CLAIMS, Measure.SEVERITY: Line.AVERAGE_COST, Measure.PURE_PREMIUM: Line.COST}
TESTED = SHOWN | {Measure.SEVERITY: Line.LIMITED_COST}


@dataclass(frozen=True)
class Stage:
    """Where one period stands: its frequency and severity beside the price's, and any factors to ultimate."""

    frequency: float = 1.0  # over that of the date that is priced for
    severity: float = 1.0
    counts: float = 1.0  # the factors to ultimate
    costs: float = 1.0
    develops_counts: bool = False  # whether those factors are known
    develops_costs: bool = False
    count_error: float = 0.0  # the standard error that trend and development leave in its total, as a share
    cost_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Watched:
    """One peril: its ordinary tariff, its view of a batch of rows, and its periods' stages."""

    tariff: Tariff
    view: Callable[[pl.DataFrame], pl.DataFrame] = pl.DataFrame.clone
    stages: Mapping[int, Stage] = field(default_factory=dict)  # by ordinal


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums of a book."""

    levels: Mapping[tuple[str, int], Mapping[str, np.ndarray]]  # by peril and period, then by factor
    ranks: Mapping[tuple[str, int], Mapping[str, np.ndarray]]  # the same, then by measure
    clustering: Mapping[str, np.ndarray]  # by peril: how much noisier each line is by policy than by row

    @classmethod
    def of(cls, totals: Sums) -> Tally:
        """From what `summarise` gave for all the batches."""
        found: dict[str, dict[tuple[str, int], dict[str, np.ndarray]]] = {"levels": {}, "ranks": {}}
        clustered = {}
        for (kind, peril, period, name), sums in totals.items():
            if kind == "clustering":
                clustered[peril] = clustering(sums)
            else:
                found[kind].setdefault((peril, period), {})[name] = sums
        return cls(found["levels"], found["ranks"], clustered)


def _lines(rows: pl.DataFrame, rates: pl.DataFrame, stage: Stage) -> np.ndarray:
    """Each row's part in every Line and Sum."""
    exposure, claims = rows[EXPOSURE].to_numpy(), rows[CLAIMS].to_numpy()
    parts, counts, costs = np.zeros((len(Line), len(Sum), rows.height)), stage.counts, stage.costs
    if _MARKUP in rows.columns:
        parts[Line.PREMIUM, Sum.ACTUAL] = exposure * (rates[Measure.PURE_PREMIUM] * rows[_MARKUP]).to_numpy()
    if Measure.FREQUENCY not in rates.columns:  # with no counts, a row that has a cost stands for a claim
        parts[Line.CLAIMS] = by_row(rows, claims, np.zeros(rows.height))
        due = exposure * rates[Measure.PURE_PREMIUM].to_numpy() * stage.severity
        parts[Line.COST] = by_row(rows, rows[INCURRED].to_numpy(), due, costs)
        return parts
    frequency = rates[Measure.FREQUENCY].to_numpy()
    parts[Line.CLAIMS] = by_row(rows, claims, exposure * frequency * stage.frequency, counts)
    if Measure.PURE_PREMIUM in rates.columns:
        cost, costed = rows[INCURRED].to_numpy(), CostedClaims.of(rows)
        average = rates[Measure.PURE_PREMIUM].to_numpy() / frequency * stage.severity
        parts[Line.AVERAGE_COST] = by_row(rows, cost, claims * average, costs / counts)
        parts[Line.COST] = by_row(rows, cost, parts[Line.CLAIMS, Sum.ULTIMATE] * average, costs)
        so_far = rates[Measure.SEVERITY].to_numpy()[costed.row] * stage.severity * counts / costs
        limited = replace(costed, amount=costed.amount / so_far).costs(CLAIM_LIMIT)
        parts[Line.LIMITED_COST] = by_row(rows, limited, costed.counts() * costs / counts, costs / counts)
    return parts


def _ranks(rows: pl.DataFrame, rates: pl.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """For any frequency and pure premium in `rates`: the exposure, actual and squared error in each bin."""
    exposure = rows[EXPOSURE].to_numpy()
    for measure, column in ((Measure.FREQUENCY.value, CLAIMS), (Measure.PURE_PREMIUM.value, INCURRED)):
        if measure in rates.columns:
            rate, actual = rates[measure].to_numpy(), rows[column].to_numpy()
            bins = np.log(np.maximum(rate, LOWEST_RATE) / LOWEST_RATE) // RANK_STEP
            parts = np.array([exposure, actual, (actual - exposure * rate) ** 2])
            yield measure, by_position(parts, np.minimum(bins, RANK_BINS - 1).astype(np.intp), RANK_BINS)


def summarise(
    batch: pl.DataFrame, perils: Mapping[str, Watched], axes: Mapping[str, Levels], plan: RatingPlan
) -> Sums:
    """One batch's sums on `axes`, for a Tally. The peril ALL is the only one, or the sum of the rest."""
    if plan.formula:  # the premium is what was charged, or else what the live tariff would have charged
        rated = plan.rate(batch)
        markup = batch.get_column(CHARGED, default=rated[PREMIUM]) / rated[Measure.PURE_PREMIUM]
        batch = batch.with_columns(markup.alias(_MARKUP))
    totals: Sums = {}
    keys: dict[str, list[np.ndarray]] = {}
    errors: dict[str, list[np.ndarray]] = {}
    for peril, watched in perils.items():
        for (period,), rows in watched.view(batch).group_by(PERIOD):
            rates = watched.tariff.rate(rows)
            parts = _lines(rows, rates, watched.stages.get(period, Stage()))
            for name, sums in by_level(parts, Located(rows), axes).items():
                totals["levels", peril, period, name] = sums
            totals |= {("ranks", peril, period, name): sums for name, sums in _ranks(rows, rates)}
            for name in {peril, ALL}:  # one accident may be a claim in several perils
                keys.setdefault(name, []).append(rows[KEY].to_numpy())
                errors.setdefault(name, []).append(parts[:, Sum.ACTUAL] - parts[:, Sum.EXPECTED])
    for (period,), rows in batch.group_by(PERIOD) if ALL not in perils else ():
        rates = plan.price.rate(rows)
        for name, sums in _ranks(rows, rates.select(price_among(rates.columns))):
            totals["ranks", ALL, period, name] = sums
    for name in keys:
        totals["clustering", name, None, None] = squared_errors(keys[name], errors[name])
    return totals
