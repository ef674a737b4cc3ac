"""What one model is fitted to: its rows, their outcomes and their weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book.rows import KEY, PERIOD
from ratesmith.book.sample import stands_for
from ratesmith.experience.measures import Family, Measure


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

    @property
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
        if self.power == 1:
            return replace(self, weight=self.weight * multipliers)
        return replace(self, actual=self.actual / multipliers)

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
    def _policies(self) -> np.ndarray:
        return np.unique(self.rows[KEY].to_numpy(), return_inverse=True)[1]

    def by_policy(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` for each policy. Policies are independent of each other; their rows are not."""
        return np.bincount(self._policies, values)

    def dispersion(self, rates: np.ndarray, parameters: float = 1) -> float:
        """How much noisier the outcomes are than the variance function alone says; at least 1 for counts.

        It is a ratio of sums over policies. Pearson's mean of ratios would be ruled by the few one-day
        terms that had a claim, and would miss a policy that claims year after year.
        """
        scores = self.by_policy(self.score(rates))
        spare = max(len(scores) - parameters, len(scores) / 4)
        estimate = float((scores**2).sum() / self.information(rates).sum() * len(scores) / spare)
        return max(estimate, 1.0 if self.measure is Measure.FREQUENCY else 1e-9)


Adjustment = Callable[[Experience], Experience]
"""A step that restates experience before it is modelled, such as capping its claims."""
