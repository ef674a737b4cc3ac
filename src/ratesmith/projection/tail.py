"""The development beyond a triangle's last age, from the way in which its link ratios die away."""

from __future__ import annotations

import numpy as np

# A decay is the ratio of one year's development to the year before's. These are judgements, which
# benchmarks/histories.py sets against US triangles.
SLOWING = 1.5  # the decay to come, over the last that was seen
SLOWEST = {0.0: 0.85, 0.01: 0.78, 0.04: 0.6, 0.1: 0.5}  # by the last development: only a thin tail runs on
NOISY_DECAY = 0.4  # the most after a link that may be all noise
TAIL_ERROR = 0.6  # of the log of a fitted tail, as a share of it


def fitted_tail(links: np.ndarray, months: int, errors: np.ndarray | None = None) -> float:
    """The tail after `links` that are `months` apart, and have these standard `errors`.

    The last year's development goes on, and dies away somewhat more slowly than it has. The usual curves
    follow the first few links, which say little of the last: an inverse power often doubles a true tail.

    >>> round(fitted_tail(np.array([1.6, 1.2, 1.1]), 12), 3), fitted_tail(np.array([1.4, 1.1, 1]), 12)
    (1.103, 1.0)
    """
    per_year = max(12 // months, 1)
    if len(links) < 2 * per_year:
        return 1.0
    before, last = links[-2 * per_year :].reshape(2, per_year).prod(axis=1) - 1
    if (last := min(last, before)) <= 0:
        return 1.0
    decay = min(SLOWING * last / before, np.interp(last, list(SLOWEST), list(SLOWEST.values())))
    noise = 0.0 if errors is None else (errors[-per_year:] ** 2).sum()
    credibility = last**2 / (last**2 + noise)
    decay -= (1 - credibility**2) * max(decay - NOISY_DECAY, 0)
    return float(np.prod(1 + credibility * last * decay ** np.arange(1, 101)))
