"""The volume-weighted chain ladder, with Mack's standard error.

The formulas are those of Mack (1993), "Distribution-free calculation of the standard error of chain ladder
reserve estimates".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class ChainLadder:
    """A cumulative triangle, with a row for each origin and a column for each age, taken to ultimate.

    A cell that is not known is NaN. The tail is taken to be certain.

    >>> ladder = ChainLadder.of(np.array([[100, 150, 165], [200, 300, np.nan], [80, np.nan, np.nan]]))
    >>> ladder.links.round(2).tolist(), ladder.ultimates.round().tolist()
    ([1.5, 1.1], [165.0, 330.0, 132.0])
    """

    triangle: np.ndarray
    links: np.ndarray  # the factor from each age to the next; 1 where no origin shows it
    variances: np.ndarray  # of each link, for one unit of volume: Mack's sigma squared
    volumes: np.ndarray  # that each link was measured on; 0 where no origin shows it
    tail: float

    @classmethod
    def of(cls, triangle: np.ndarray, tail: float = 1.0) -> ChainLadder:
        steps = triangle.shape[1] - 1
        links, variances, volumes = np.ones(steps), np.zeros(steps), np.zeros(steps)
        for age in range(steps):
            pairs = triangle[:, age : age + 2]
            before, after = pairs[~np.isnan(pairs).any(axis=1)].T
            if before.sum() <= 0 or after.sum() <= 0:
                continue
            links[age], volumes[age] = after.sum() / before.sum(), before.sum()
            held = before > 0
            if held.sum() > 1:
                squares = (after - links[age] * before)[held] ** 2 / before[held]
                variances[age] = squares.sum() / (held.sum() - 1)
            elif age:
                variances[age] = _extrapolated(variances[max(age - 2, 0)], variances[age - 1])
        return cls(triangle, links, variances, volumes, tail)

    @property
    def to_ultimate(self) -> np.ndarray:
        """The factor from each age to ultimate."""
        return np.cumprod(np.r_[self.links, self.tail][::-1])[::-1]

    @property
    def link_errors(self) -> np.ndarray:
        """The standard error of each link ratio."""
        return np.sqrt(self.variances / np.where(self.volumes > 0, self.volumes, np.inf))

    @property
    def ages(self) -> np.ndarray:
        """The column of each origin's latest cell."""
        return self.triangle.shape[1] - 1 - np.isnan(self.triangle)[:, ::-1].argmin(axis=1)

    @property
    def latest(self) -> np.ndarray:
        return self.triangle[np.arange(len(self.triangle)), self.ages]

    @property
    def ultimates(self) -> np.ndarray:
        return self.latest * self.to_ultimate[self.ages]

    @property
    def reserve(self) -> float:
        return float((self.ultimates - self.latest).sum())

    def _variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each origin's process variance, its ultimate at each link still to come, and the links' errors."""
        exposed = np.abs(self.ultimates)[:, None] * (np.arange(len(self.links)) >= self.ages[:, None])
        relative = self.variances / self.links**2
        estimation = (self.link_errors / self.links) ** 2
        return exposed @ (relative * self.to_ultimate[:-1]), exposed, estimation

    @property
    def errors(self) -> np.ndarray:
        """Mack's standard error of each origin's ultimate."""
        process, exposed, estimation = self._variances()
        return np.sqrt(process + exposed**2 @ estimation)

    @property
    def error(self) -> float:
        """Mack's standard error of the total. The origins share their links, so their errors add up."""
        process, exposed, estimation = self._variances()
        return float(np.sqrt(process.sum() + exposed.sum(axis=0) ** 2 @ estimation))


def _extrapolated(earlier: float, last: float) -> float:
    """Mack's rule for the variance of a link that only one origin shows, from the two before it."""
    return min(last**2 / earlier, earlier, last) if earlier > 0 else 0.0
