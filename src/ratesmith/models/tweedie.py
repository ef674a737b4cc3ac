"""Choose the Tweedie power of the pure-premium GLM on held-out rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from ratesmith.book.levels import Levels
from ratesmith.experience.measures import TWEEDIE, Family
from ratesmith.experience.outcomes import Experience
from ratesmith.models.glm import fit_glm

POWERS = (1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9)


def log_likelihood(data: Experience, rates: np.ndarray) -> float:
    """The compound Poisson-Gamma log-likelihood of counts and costs together, at its best dispersion.

    Deviances at different powers are in different units. Likelihoods compare, and with the claim counts
    known this one needs no series.
    """
    p, costed = data.power, data.claims > 0
    shape = (2 - p) / (p - 1)
    poisson = data.weight * rates ** (2 - p) / (2 - p)
    gamma = data.actual * rates ** (1 - p) / (p - 1)
    dispersion = (poisson + gamma).sum() / ((1 + shape) * data.claims.sum())
    n = data.claims[costed]
    counts = n * np.log(poisson[costed] / dispersion) - gammaln(n + 1)
    amounts = (
        n * shape * np.log(gamma[costed] / dispersion) - gammaln(n * shape) - np.log(data.actual[costed])
    )
    return float((counts + amounts).sum() - (poisson + gamma).sum() / dispersion)


def choose_power(train: Experience, held_out: Experience, levels: Mapping[str, Levels]) -> float:
    """The power whose GLM best predicts `held_out`, found by stepping up or down from the usual one."""
    if not train.claims.any() or not held_out.claims.any():
        return TWEEDIE.power
    scores: dict[int, float] = {}
    best = POWERS.index(TWEEDIE.power)
    while untried := [i for i in (best, best - 1, best + 1) if 0 <= i < len(POWERS) and i not in scores]:
        for i in untried:
            rates = fit_glm(replace(train, family=Family(POWERS[i])), levels).predict(held_out.rows)
            scores[i] = log_likelihood(replace(held_out, family=Family(POWERS[i])), rates)
        best = max(scores, key=scores.__getitem__)
    return POWERS[best]
