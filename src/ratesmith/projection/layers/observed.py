"""Claims with their policies' excesses and limits, and what they show of each layer with no model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

AT_THE_LIMIT = 0.999  # a claim that is this share of its limit has reached it, but for rounding


@dataclass(frozen=True, eq=False)
class LayeredClaims:
    """Each claim's cost, net of its excess and up to its limit. With no limit, that is infinite."""

    amounts: np.ndarray
    excesses: np.ndarray
    limits: np.ndarray

    @property
    def is_censored(self) -> np.ndarray:
        return self.amounts >= AT_THE_LIMIT * self.limits

    def limited_averages(self, limits: Sequence[float]) -> np.ndarray:
        """The average claim under each limit, layer by layer, from the policies whose limit covers it.

        It is NaN beyond the highest limit that was sold.
        """
        layers = []
        for lower, upper in pairwise([0, *limits]):
            amounts = self.amounts[self.limits >= upper]
            layers.append((amounts - lower).clip(0, upper - lower).mean() if len(amounts) else np.nan)
        return np.cumsum(layers)

    def excess_steps(self, excesses: Sequence[float]) -> np.ndarray:
        """The cost under each excess over that under the one before, on the policies that could show both.

        It is NaN below the lowest excess that was sold.
        """
        steps = []
        for lower, higher in pairwise(excesses):
            losses = (self.amounts + self.excesses)[self.excesses <= lower]
            before, after = ((losses - excess).clip(0).sum() for excess in (lower, higher))
            steps.append(after / before if before else np.nan)
        return np.array(steps)
