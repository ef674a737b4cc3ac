"""What one model is fitted to: its rows, their outcomes and weights, and their likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.config.modelling import LargeLosses
from ratesmith.data.book.levels import Bands, Located
from ratesmith.data.book.rows import AMOUNTS, CLAIMS, EXPOSURE, INCURRED, KEY, PERIOD
from ratesmith.data.book.sample import has_claim, stands_for, thin
from ratesmith.model_id import Measure

CLAIM_FREE_PER_CLAIM = 5  # keeps about five sixths of the information in the whole book
NEVER_THIN_BELOW = 60_000  # claim-free rows: fewer than this train in a second or two anyway


@dataclass(frozen=True, eq=False)
class Experience:
    """The rows that one model learns from, each with its outcome and weight.

    `actual` is a row's total (claims, or cost), and `weight` is its exposure, or its claims for severity.
    A prediction is always a rate: the expected total per unit of weight.
    """

    model: str
    measure: Measure
    family: Family
    rows: pl.DataFrame
    actual: np.ndarray
    weight: np.ndarray
    claims: np.ndarray

    @property
    def power(self) -> float:
        return self.family.power

    @property
    def rate(self) -> float:
        """The outcome per unit of weight, over all the rows."""
        return float(self.actual.sum() / self.weight.sum())

    @cached_property
    def total(self) -> float:
        return float(self.actual.sum())

    @cached_property
    def count(self) -> float:
        """The number of the book's rows that these represent."""
        return float(stands_for(self.rows).sum())

    def where(self, keep: np.ndarray) -> Self:
        """The experience of the rows where `keep` is true."""
        arrays = {name: getattr(self, name)[keep] for name in ("actual", "weight", "claims")}
        return replace(self, rows=self.rows.filter(keep), **arrays)

    def reweighted(self, times: np.ndarray) -> Self:
        """The same rates, with each row counting `times` as much."""
        return replace(self, actual=self.actual * times, weight=self.weight * times)

    def relative_to(self, multipliers: np.ndarray) -> Self:
        """The experience that is left once each row's rate is divided by a known multiplier: an offset."""
        weight = self.weight * multipliers ** (2 - self.power)
        return replace(self, weight=weight, actual=self.actual / multipliers ** (self.power - 1))

    def score(self, rates: np.ndarray) -> np.ndarray:
        """Each row's slope of the log-likelihood in the log of its rate."""
        return (self.actual - self.weight * rates) * rates ** (1 - self.power)

    def information(self, rates: np.ndarray) -> np.ndarray:
        """Each row's Fisher information about the log of its rate: its expected claims, for frequency."""
        return self.weight * rates ** (2 - self.power)

    def deviances(self, rates: np.ndarray) -> np.ndarray:
        """Each row's deviance."""
        return self.weight * self.family.unit_deviances(self.actual / self.weight, rates)

    def deviance(self, rates: np.ndarray) -> float:
        """The mean deviance per row."""
        return float(self.deviances(rates).sum() / self.count)

    def balanced(self, rates: np.ndarray) -> np.ndarray:
        """`rates` scaled to reproduce the actual total."""
        return rates * (self.actual.sum() / (self.weight * rates).sum())

    def balanced_by_period(self, rates: np.ndarray) -> np.ndarray:
        """`rates` scaled to reproduce the actual total of each period that has any."""
        period = np.unique(self.rows[PERIOD].to_numpy(), return_inverse=True)[1]
        scales = np.bincount(period, self.actual) / np.bincount(period, self.weight * rates)
        return rates * np.where(scales > 0, scales, 1)[period]

    @cached_property
    def located(self) -> Located:
        """The rows' positions on each axis that has been asked for, kept for rating them many times."""
        return Located(self.rows)

    @cached_property
    def _policies(self) -> np.ndarray:
        return np.unique(self.rows[KEY].to_numpy(), return_inverse=True)[1]

    def by_policy(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` for each policy. Policies are independent of each other; their rows are not."""
        return np.bincount(self._policies, values)

    @property
    def is_of_totals(self) -> bool:
        """Whether claims are not counted and nearly every row has a cost, so that each holds many."""
        return self.measure is Measure.PURE_PREMIUM and len(self.claims) > 1 and 0.9 < self.claims.mean() <= 1

    def dispersion(self, rates: np.ndarray, parameters: float = 1) -> float:
        """How much noisier the outcomes are than the variance function alone says; at least 1 for counts.

        It is a ratio of sums over policies. Pearson's mean of ratios would be ruled by the few one-day
        terms that had a claim, and would miss a policy that claims year after year.
        """
        scores = self.by_policy(self.score(rates))
        spare = max(len(scores) - parameters, len(scores) / 4)
        estimate = float((scores**2).sum() / self.information(rates).sum() * len(scores) / spare)
        return max(estimate, 1.0 if self.measure is Measure.FREQUENCY else 1e-9)


@dataclass(frozen=True, eq=False)
class CostedClaims:
    """The claims with a positive cost. With no claims table, a row's claims each take its average cost."""

    row: np.ndarray
    amount: np.ndarray
    count: np.ndarray  # how many claims each entry stands for
    rows: int

    @classmethod
    def of(cls, rows: pl.DataFrame) -> CostedClaims:
        if AMOUNTS in rows.columns:
            row = np.repeat(np.arange(rows.height), rows[AMOUNTS].list.len().to_numpy())
            amount = rows[AMOUNTS].explode().drop_nulls().to_numpy()
            return cls(row[amount > 0], amount[amount > 0], np.ones(int((amount > 0).sum())), rows.height)
        claims, incurred = rows[CLAIMS].to_numpy(), rows[INCURRED].to_numpy()
        row = np.flatnonzero((claims > 0) & (incurred > 0))
        return cls(row, incurred[row] / claims[row], claims[row], rows.height)

    def counts(self) -> np.ndarray:
        """The number of costed claims on each row."""
        return np.bincount(self.row, self.count, self.rows)

    def costs(self, limit: float = np.inf) -> np.ndarray:
        """Each row's cost, counting no claim for more than `limit`."""
        return np.bincount(self.row, np.minimum(self.amount, limit) * self.count, self.rows)


@dataclass(frozen=True)
class Cap:
    """Counts no claim for more than `limit`. None leaves every claim whole."""

    limit: float | None = None

    @classmethod
    def of(cls, rows: pl.DataFrame, settings: LargeLosses) -> Cap:
        """The configured cap, or the configured quantile of the costed claims in `rows`."""
        claims = CostedClaims.of(rows)
        if settings.quantile is None or not len(claims.amount):
            return cls(settings.cap)
        quantile = np.quantile(claims.amount, settings.quantile, weights=claims.count, method="inverted_cdf")
        return cls(float(quantile))

    def __call__(self, data: Experience) -> Experience:
        return (
            data if self.limit is None else replace(data, actual=CostedClaims.of(data.rows).costs(self.limit))
        )


@dataclass(frozen=True)
class Family:
    """Outcomes whose variance goes as the mean to `power`: 1 is Poisson, 2 is Gamma, between is Tweedie."""

    power: float

    def unit_deviances(self, observed: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The deviance of each observed rate from its predicted one, for one unit of weight."""
        p = self.power
        if p == 1:
            half = observed * np.log(np.where(observed > 0, observed / rates, 1)) - observed + rates
        elif p == 2:
            half = observed / rates - np.log(observed / rates) - 1
        else:
            saturated = observed ** (2 - p) / ((1 - p) * (2 - p))
            half = saturated - observed * rates ** (1 - p) / (1 - p) + rates ** (2 - p) / (2 - p)
        return 2 * half


POISSON, GAMMA = Family(1), Family(2)
TWEEDIE = Family(1.5)  # the usual power for a pure premium: that of exponential claim sizes


def thinned(data: Experience, seed: int, purpose: str) -> Experience:
    """Every claim, and enough claim-free rows, drawn in proportion to their exposure and reweighted."""
    if data.measure is not Measure.FREQUENCY:
        return data
    claim_free = ~has_claim(data.rows)
    wanted = max(CLAIM_FREE_PER_CLAIM * int((~claim_free).sum()), NEVER_THIN_BELOW)
    if claim_free.sum() < 1.5 * wanted:
        return data
    chances = data.weight * wanted / data.weight[claim_free].sum()
    rows = thin(
        data.rows.with_columns(_weight=data.weight / data.rows[EXPOSURE].to_numpy()), chances, seed, purpose
    )
    claims, weight = rows[CLAIMS].to_numpy(), (rows[EXPOSURE] * rows["_weight"]).to_numpy()
    return replace(data, rows=rows.drop("_weight"), actual=claims, weight=weight, claims=claims)


def period_levels(rows: pl.DataFrame) -> Bands:
    """A level for each period in `rows`."""
    return Bands(PERIOD, tuple(map(float, rows[PERIOD].unique().sort()[1:])))


@dataclass(frozen=True)
class Levelling:
    """Restates every period at the average level. `index` is each one's, by ordinal."""

    index: Mapping[int, float]

    def of_rows(self, rows: pl.DataFrame) -> np.ndarray:
        """Each row's index. It is 1 in a period that has none."""
        return rows[PERIOD].replace_strict(self.index, default=1.0, return_dtype=pl.Float64).to_numpy()

    def __call__(self, data: Experience) -> Experience:
        return data.relative_to(self.of_rows(data.rows))
