"""Each period's mean, with its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    """What a trend is fitted to, with an entry for each period."""

    years: np.ndarray  # its average loss date, `in_years`
    seasons: np.ndarray  # its quarter or month; the same for every year
    means: np.ndarray  # its developed frequency or severity, at the book's average mix
    weights: np.ndarray  # the precision of its log mean, or for counts, that for each unit of its mean
    errors: np.ndarray  # the variance that development adds to its log mean
    are_counts: bool

    def where(self, keep: np.ndarray) -> Self:
        names = ("years", "seasons", "means", "weights", "errors")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def variances(self, means: np.ndarray) -> np.ndarray:
        """The variance of each log mean, if `means` are the true ones."""
        return 1 / (self.weights * (means if self.are_counts else 1)) + self.errors

    def average(self, index: np.ndarray) -> float:
        """The average of the means once each is multiplied by its `index`, as restated rows would give it."""
        if self.are_counts:
            return float(self.weights @ self.means / (self.weights / index).sum())
        return float(np.average(self.means * index, weights=self.weights))
