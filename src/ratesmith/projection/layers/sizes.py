"""The size of a loss from the ground up, from claims that excesses truncate and limits censor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, log_softmax, logsumexp, ndtr

MOST_COMPONENTS = 3
GRID = 400  # points on the log scale, to which amounts are rounded so that the fit's cost is that of the grid
# Weak priors, which matter only where no claim can be seen: below every excess, or above every limit.
MEAN_SPREAD, LOG_SIGMA_SPREAD = 2.0, 0.5
LEAST_SIGMA = 0.15  # so that no component is a spike on a round amount
_FAR = 1e30  # in place of no limit


@dataclass(frozen=True, eq=False)
class Sizes:
    """A mixture of lognormal distributions."""

    weights: np.ndarray
    means: np.ndarray  # of the log
    sigmas: np.ndarray

    def _standard(self, amounts: np.ndarray | float) -> np.ndarray:
        return (np.log(np.clip(amounts, 1 / _FAR, _FAR))[..., None] - self.means) / self.sigmas

    def survival(self, amounts: np.ndarray | float) -> np.ndarray:
        """The chance that a loss is above each amount."""
        return np.asarray(ndtr(-self._standard(amounts)) @ self.weights).clip(1e-200)

    def _above(self, amounts: np.ndarray | float) -> np.ndarray:
        """The expected part of a loss that is above each amount."""
        whole = np.exp(self.means + self.sigmas**2 / 2) * ndtr(self.sigmas - self._standard(amounts))
        reaching = ndtr(-self._standard(amounts)) @ self.weights
        return np.asarray(whole @ self.weights - np.minimum(amounts, _FAR) * reaching)

    def severity(self, excess: np.ndarray | float, limit: np.ndarray | float) -> np.ndarray:
        """The average claim: the loss less the `excess`, up to the `limit`, where there is anything to pay.

        >>> standard = Sizes(np.ones(1), np.zeros(1), np.ones(1))
        >>> round(float(standard.severity(0, np.inf)), 4), round(float(standard.severity(0, 1)), 4)
        (1.6487, 0.7616)
        """
        layer = self._above(excess) - self._above(np.add(excess, limit))
        return np.asarray(layer.clip(1e-200) / self.survival(excess))

    @classmethod
    def fit(cls, losses: np.ndarray, truncated_at: np.ndarray, is_censored: np.ndarray) -> Sizes:
        """By maximum likelihood, with as many components as the Bayesian information criterion allows.

        A loss is seen only because it is above `truncated_at`. One that `is_censored` is at least as given.
        """
        logs, floors = np.log(losses), np.log(truncated_at[truncated_at > 0])
        ends = np.r_[logs, floors]
        grid = np.linspace(ends.min(), ends.max() + 1e-6, GRID)

        def counts(values: np.ndarray) -> np.ndarray:
            """Each value is shared between the points on either side, which keeps the mean."""
            below, part = np.divmod((values - grid[0]) / (grid[1] - grid[0]), 1)
            return np.bincount(np.r_[below, below + 1].astype(int), np.r_[1 - part, part], GRID + 1)[:GRID]

        exact, beyond = counts(logs[~is_censored]), counts(logs[is_censored]) - counts(floors)
        centre, spread = logs.mean(), max(logs.std(), 2 * LEAST_SIGMA)

        def loss(parameters: np.ndarray) -> float:
            shares, means, log_sigmas = parameters.reshape(3, -1)
            standard, log_weights = (grid[:, None] - means) / np.exp(log_sigmas), log_softmax(shares)
            density = logsumexp(log_weights - standard**2 / 2 - log_sigmas, axis=1)
            likelihood = exact @ density + beyond @ logsumexp(log_weights + log_ndtr(-standard), axis=1)
            unusual = np.r_[
                shares / 2, (means - centre) / MEAN_SPREAD, (log_sigmas - np.log(spread)) / LOG_SIGMA_SPREAD
            ]
            return float(unusual @ unusual / 2 - likelihood) / len(logs)

        fits: list[tuple[float, np.ndarray]] = []
        for count in range(1, MOST_COMPONENTS + 1):
            means = centre + spread * (np.arange(count) - (count - 1) / 2)
            start = np.r_[np.zeros(count), means, np.full(count, np.log(spread))]
            bounds = [(None, None)] * 2 * count + [(np.log(LEAST_SIGMA), np.log(4 * spread))] * count
            found = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-11})
            fits.append((2 * len(logs) * found.fun + 3 * count * np.log(len(logs)), found.x))
            if len(fits) > 1 and fits[-1][0] > fits[-2][0]:
                break
        shares, means, log_sigmas = min(fits, key=lambda fit: fit[0])[1].reshape(3, -1)
        return cls(np.exp(log_softmax(shares)), means, np.exp(log_sigmas))
