"""What a model measures, and the likelihood that it is fitted by."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

COMBINED = "combined"  # the model that is the closest single table to a sum of perils


class Measure(StrEnum):
    """The rate that a model predicts. The value ends the model's name in tables and files."""

    FREQUENCY = "frequency"  # claims per unit of exposure
    SEVERITY = "severity"  # cost per claim
    PURE_PREMIUM = "pure_premium"  # cost per unit of exposure

    @classmethod
    def of(cls, model: str) -> Measure:
        """The measure of the model with this name.

        >>> Measure.of("severity"), Measure.of("glass_pure_premium")
        (<Measure.SEVERITY: 'severity'>, <Measure.PURE_PREMIUM: 'pure_premium'>)
        """
        return cls.PURE_PREMIUM if model == COMBINED else next(m for m in cls if model.endswith(m))


def price_among(models: Iterable[str]) -> str:
    """The model that stands for the whole price: the pure premium if there is one, else frequency."""
    return (Measure.PURE_PREMIUM if Measure.PURE_PREMIUM in list(models) else Measure.FREQUENCY).value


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
