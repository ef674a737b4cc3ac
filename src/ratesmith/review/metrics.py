"""How well rates fit and rank experience: Gini, lift, Lorenz curves, and differences with intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.experience.outcomes import Experience
from ratesmith.explain.intervals import Z

BINS = 10
LORENZ_POINTS = 50


@dataclass(frozen=True, eq=False)
class Ranking:
    """Rows in order of a key, with ties grouped, so that nothing depends on the order of the rows."""

    data: Experience
    group: np.ndarray

    @classmethod
    def by(cls, data: Experience, key: np.ndarray) -> Ranking:
        # Rounding keeps one rate, reached by multiplying in two orders, as a tie.
        return cls(data, np.unique(np.round(np.log(key), 10), return_inverse=True)[1])

    def running(self, values: np.ndarray) -> np.ndarray:
        return np.r_[0, np.cumsum(np.bincount(self.group, values))]

    def _midpoints(self, values: np.ndarray) -> np.ndarray:
        running = self.running(values)
        return ((running[1:] + running[:-1]) / 2 / running[-1])[self.group]

    def gini(self) -> tuple[float, np.ndarray]:
        """1 - twice the area under the Lorenz curve, and each row's influence on it. NaN with no claims."""
        actual, weight = self.data.actual, self.data.weight
        if not actual.any():
            return np.nan, np.zeros(len(actual))
        rank, passed = self._midpoints(weight), self._midpoints(actual)
        auc = round(float(actual @ rank / actual.sum()), 14)  # so that a constant's Gini is exactly 0
        return 2 * auc - 1, 2 * (
            actual * (rank - auc) / actual.sum() + weight * (1 - passed - auc) / weight.sum()
        )

    def at_shares(self, values: np.ndarray, steps: int) -> np.ndarray:
        """The running total of `values` at equal steps of weight. A tie that straddles a step is shared."""
        weight = self.running(self.data.weight)
        return np.interp(np.linspace(0, weight[-1], steps + 1), weight, self.running(values))

    def lift(self, rates: Mapping[str, np.ndarray]) -> pl.DataFrame:
        """The actual rate and each of `rates` in bins of equal weight."""
        weight = self.data.weight.sum() / BINS
        totals = {"actual": self.data.actual} | {name: self.data.weight * r for name, r in rates.items()}
        means = {name: np.diff(self.at_shares(values, BINS)) / weight for name, values in totals.items()}
        return pl.DataFrame({"bin": np.arange(1, BINS + 1), "weight": weight, **means})

    def lorenz(self) -> pl.DataFrame:
        reached = self.at_shares(self.data.actual, LORENZ_POINTS)
        shares = {
            "weight_share": np.linspace(0, 1, LORENZ_POINTS + 1),
            "actual_share": reached / (reached[-1] or 1),
        }
        return pl.DataFrame(shares)


def with_interval(data: Experience, difference: float, by_row: np.ndarray) -> dict[str, float]:
    """A paired 95% interval, from each row's part in the difference, taking policies as independent."""
    parts = data.by_policy(by_row)
    reach = Z * float(np.sqrt(((parts - parts.mean()) ** 2).sum()))
    return {"difference": difference, "lower_ci": difference - reach, "upper_ci": difference + reach}
