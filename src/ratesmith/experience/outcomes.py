"""What each model is fitted to: its rows, their outcomes and their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book.rows import AMOUNTS, CLAIMS, EXPOSURE, INCURRED, KEY
from ratesmith.book.sample import stands_for
from ratesmith.config.method import LargeLosses

FREQUENCY, SEVERITY, PURE_PREMIUM = "frequency", "severity", "pure_premium"
USUAL_POWER = 1.5  # of a Tweedie pure premium, until one is chosen


@dataclass(frozen=True, eq=False)
class Experience:
    """Outcomes whose variance goes as the mean to `power`: 1 is Poisson, 2 is Gamma, between is Tweedie.

    `actual` is a row's total (claims, or cost), and `weight` is its exposure, or its claims for severity.
    A prediction is always a rate: the expected total per unit of weight.
    """

    model: str
    power: float
    rows: pl.DataFrame
    actual: np.ndarray
    weight: np.ndarray
    claims: np.ndarray

    @property
    def rate(self) -> float:
        return float(self.actual.sum() / self.weight.sum())

    @property
    def count(self) -> float:
        """The number of the book's rows that these represent."""
        return float(stands_for(self.rows).sum())

    def where(self, keep: np.ndarray) -> Self:
        arrays = {name: getattr(self, name)[keep] for name in ("actual", "weight", "claims")}
        return replace(self, rows=self.rows.filter(keep), **arrays)

    def reweighted(self, times: np.ndarray) -> Self:
        return replace(self, actual=self.actual * times, weight=self.weight * times)

    def score(self, rates: np.ndarray) -> np.ndarray:
        """Each row's slope of the log-likelihood in the log of its rate."""
        return (self.actual - self.weight * rates) * rates ** (1 - self.power)

    def information(self, rates: np.ndarray) -> np.ndarray:
        """Each row's Fisher information about the log of its rate: its expected claims, for frequency."""
        return self.weight * rates ** (2 - self.power)

    def deviances(self, rates: np.ndarray) -> np.ndarray:
        """Each row's deviance."""
        observed, p = self.actual / self.weight, self.power
        if p == 1:
            unit = observed * np.log(np.where(observed > 0, observed / rates, 1)) - observed + rates
        elif p == 2:
            unit = observed / rates - np.log(observed / rates) - 1
        else:
            saturated = observed ** (2 - p) / ((1 - p) * (2 - p))
            unit = saturated - observed * rates ** (1 - p) / (1 - p) + rates ** (2 - p) / (2 - p)
        return 2 * self.weight * unit

    def deviance(self, rates: np.ndarray) -> float:
        """The mean deviance per row."""
        return float(self.deviances(rates).sum() / self.count)

    def balanced(self, rates: np.ndarray) -> np.ndarray:
        """`rates` scaled to reproduce the actual total."""
        return rates * (self.actual.sum() / (self.weight * rates).sum())

    @cached_property
    def _policies(self) -> np.ndarray:
        return np.unique(self.rows[KEY].to_numpy(), return_inverse=True)[1]

    def by_policy(self, values: np.ndarray) -> np.ndarray:
        """Sums by policy, the unit that is independent of the others."""
        return np.bincount(self._policies, values)

    def dispersion(self, rates: np.ndarray, parameters: int = 1) -> float:
        """How much noisier the outcomes are than the variance function alone says; at least 1 for counts.

        It is a ratio of sums over policies. Pearson's mean of ratios would be ruled by the few one-day
        terms that had a claim, and would miss a policy that claims year after year.
        """
        scores = self.by_policy(self.score(rates))
        spare = max(len(scores) - parameters, len(scores) / 4)
        estimate = float((scores**2).sum() / self.information(rates).sum() * len(scores) / spare)
        return max(estimate, 1.0 if self.power == 1 else 1e-9)


def models_of(rows: pl.DataFrame) -> list[str]:
    """The models that get a GBM."""
    return [FREQUENCY, SEVERITY] if INCURRED in rows.columns else [FREQUENCY]


def _costed_claims(rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each positive cost: its row, its amount per claim, and how many claims it stands for."""
    if AMOUNTS in rows.columns:
        row = np.repeat(np.arange(rows.height), rows[AMOUNTS].list.len().to_numpy())
        amount = rows[AMOUNTS].explode().drop_nulls().to_numpy()
        return row[amount > 0], amount[amount > 0], np.ones(int((amount > 0).sum()))
    claims, incurred = rows[CLAIMS].to_numpy(), rows[INCURRED].to_numpy()
    row = np.flatnonzero((claims > 0) & (incurred > 0))
    return row, incurred[row] / claims[row], claims[row]


def costs(rows: pl.DataFrame, cap: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's positive cost, with each claim capped, and the number of claims that make it up."""
    row, amount, claims = _costed_claims(rows)
    capped = np.minimum(amount, cap or np.inf) * claims
    return np.bincount(row, capped, rows.height), np.bincount(row, claims, rows.height)


def largest_claim(rows: pl.DataFrame, cap: float | None) -> float:
    return min(float(_costed_claims(rows)[1].max()), cap or np.inf)


def large_loss_cap(rows: pl.DataFrame, settings: LargeLosses) -> float | None:
    """The cap per claim: as configured, or the configured quantile of the positive claims in `rows`."""
    if INCURRED not in rows.columns:
        return None
    _, amount, claims = _costed_claims(rows)
    if settings.quantile is None or not len(amount):
        return settings.cap
    return float(np.quantile(amount, settings.quantile, weights=claims, method="inverted_cdf"))


def experience(
    model: str, rows: pl.DataFrame, cap: float | None = None, power: float = USUAL_POWER
) -> Experience:
    """The experience of one model. `power` is used by the pure premium alone."""
    exposure = rows[EXPOSURE].to_numpy()
    if model == FREQUENCY:
        claims = rows[CLAIMS].to_numpy()
        return Experience(model, 1, rows, claims, exposure, claims)
    cost, claims = costs(rows, cap)
    if model == SEVERITY:
        return Experience(model, 2, rows, cost, claims, claims).where(claims > 0)
    return Experience(model, power, rows, cost, exposure, claims)
