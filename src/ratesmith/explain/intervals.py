"""Intervals that count the noise in the claims, and allow for the GBM's shrinkage.

A GLM on the claims, with the GBM as its offset, gives each level a correction and a standard error. The
interval is centred on the corrected value, and widened by the correction so that it holds the GBM's too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ratesmith.book.levels import Levels
from ratesmith.experience.targets import Peril
from ratesmith.explain.explained import Explained, LevelMeans
from ratesmith.models.glm import ALIASED, CLAIM_FREE, NO_DATA, Effect, fit_glm

Z = 1.959963984540054  # standard errors on each side of a normal 95% interval
NO_EVIDENCE = 2.0  # the standard error, on the log scale, at which an interval says only "unknown"


@dataclass(frozen=True, eq=False)
class Noise:
    """How far the claims would move each level of one factor, with the covariance, on the log scale."""

    correction: np.ndarray
    covariance: np.ndarray
    claim_free: np.ndarray

    @classmethod
    def of(cls, effect: Effect) -> Noise:
        """The noise in a GLM's effect. A level that it cannot estimate is judged on its own claims."""
        unknown = np.isin(effect.flags, [ALIASED, NO_DATA])
        alone = 1 / np.maximum(effect.information, NO_EVIDENCE**-2)
        against_base = alone + alone[effect.information.argmax()]
        covariance = effect.covariance + np.diag(np.where(unknown, against_base, 0))
        return cls(effect.log, covariance, effect.flags == CLAIM_FREE)

    def __add__(self, other: Noise) -> Noise:
        """The noise in a product of two independent models."""
        either = self.claim_free | other.claim_free
        return Noise(self.correction + other.correction, self.covariance + other.covariance, either)

    def against(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's correction and standard error, relative to a weighted mean of the levels."""
        across = self.covariance @ reference
        variance = np.diag(self.covariance) - 2 * across + reference @ across
        return self.correction - reference @ self.correction, np.sqrt(np.clip(variance, 0, NO_EVIDENCE**2))


Noises = Mapping[str, Mapping[str, Noise]]
"""By model, then by factor."""


def reference_weights(means: LevelMeans, normalise: str) -> np.ndarray:
    """The weights under which relativities average 1: all on the base level, or each level's share."""
    if normalise == "base" and means.present[means.levels.base]:
        return np.eye(1, len(means.levels), means.levels.base)[0]
    return means.weight / means.weight.sum()


def widened(estimate: np.ndarray, correction: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% bounds of a relativity, from its log `estimate`."""
    correction = np.clip(correction, -Z * NO_EVIDENCE, Z * NO_EVIDENCE)
    reach = np.hypot(Z * error, correction)
    return np.exp(estimate + np.minimum(correction - reach, 0)), np.exp(
        estimate + np.maximum(correction + reach, 0)
    )


def with_pure_premium(noises: dict[str, dict[str, Noise]], peril: Peril) -> Noises:
    """The noise of each of a peril's GBMs, and of their product if the peril has a pure premium."""
    if peril.pure_premium is None:
        return noises
    factors = noises[peril.frequency.name]
    product = {name: reduce(add, (by_factor[name] for by_factor in noises.values())) for name in factors}
    return noises | {peril.pure_premium.name: product}


def claims_noise(explained: Explained, levels: Mapping[str, Levels]) -> Noises:
    """Each level's correction and its covariance, from a GLM on the claims with the GBM as its offset."""
    noises = {}
    for target in explained.peril.targets:
        data, _, rates = explained.fitted(target)
        effects = fit_glm(data, levels, offset=rates).effects
        noises[target.name] = {name: Noise.of(effect) for name, effect in effects.items()}
    return with_pure_premium(noises, explained.peril)
