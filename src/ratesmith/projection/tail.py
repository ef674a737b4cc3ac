"""The development beyond a triangle's last age, from the way in which its link ratios die away."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LEAST_LINKS = 3  # two to draw a curve, and one to choose between the curves
DEVELOPING = 1.00001  # a link ratio below this is left out of the fit
SETTLED = 0.01  # a judgement: two last links that come to less than this show that the claims have settled
HORIZON = 100  # steps beyond the last age, as in the chainladder package
# A short triangle seldom tells the curves apart, and a tail that is too short is the costlier mistake.
CLEARLY_BETTER = 0.5  # the share of the inverse power's squared error that exponential decay must be under


@dataclass(frozen=True)
class Tails:
    """The tail under each of the two usual curves, and whether the links clearly decay exponentially.

    Each is a straight line through log(link - 1): against the age, or for Sherman's inverse power, its log.

    >>> round(Tails.of(1 + 0.4 * 0.5 ** np.arange(4), 12).fitted, 4)
    1.0508
    """

    exponential: float
    inverse_power: float
    is_exponential: bool

    @classmethod
    def of(cls, links: np.ndarray, months: int) -> Tails | None:
        """From link ratios that are `months` apart. None if they are too few, or do not die away."""
        per_year = max(12 // months, 1)
        if (years := len(links) // per_year) > LEAST_LINKS:  # a year's links together are the steadier
            links = links[-years * per_year :].reshape(years, per_year).prod(axis=1)
        ages, lately = np.flatnonzero(links > DEVELOPING) + 1.0, max(links[-1], links[-2:].prod())
        if len(ages) < LEAST_LINKS or lately < DEVELOPING:
            return cls(1.0, 1.0, True) if len(links) > 1 and abs(lately - 1) < SETTLED else None
        logs, later = np.log(links[links > DEVELOPING] - 1), len(links) + np.arange(1.0, HORIZON + 1)
        tails, errors = [], []
        for scale in (np.positive, np.log):
            line = np.polyfit(scale(ages), logs, 1)
            tails.append(float(np.exp(np.log1p(np.exp(np.polyval(line, scale(later)).clip(max=0))).sum())))
            errors.append(((np.polyval(line, scale(ages)) - logs) ** 2).sum())
        # An inverse power of 1 or less never adds up to a limit.
        is_exponential = bool(errors[0] < CLEARLY_BETTER * errors[1] or line[0] >= -1)
        found = cls(tails[0], tails[1], is_exponential)
        return found if line[0] < 0 and found.fitted < 10 else None

    @property
    def fitted(self) -> float:
        return self.exponential if self.is_exponential else self.inverse_power
