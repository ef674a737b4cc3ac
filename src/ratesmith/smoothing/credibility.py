"""Credibility for a factor with many levels, such as postcodes, and smoothing over a map.

Each level has an effect of its own, drawn from a normal distribution. Where the levels have places, it also
shares a field that changes smoothly from each place to its neighbours. No matrix here is dense, so the work
grows about as fast as the number of levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree

from ratesmith.smoothing.evidence import RAMP, VARIANCES

NEIGHBOURS = 6  # as many as the average region on a map has
REACH = 0.02  # the field forgets a place over about 1 / sqrt(REACH) = 7 steps from neighbour to neighbour
MOST_RESTORED = 0.05  # which adds at most about 1% to the error of a level's effect
LEAST_EVIDENCE = 4.0  # for the levels' own effects, and again for the field: noise seldom gives as much


def _factorised(matrix: sparse.sparray) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _log_determinant(factors: SuperLU) -> float:
    return float(np.log(np.abs(factors.U.diagonal())).sum())


@dataclass(frozen=True, eq=False)
class Map:
    """The levels that have a place, and the precision of a smooth field of unit size over them."""

    placed: np.ndarray
    precision: sparse.csc_array

    @classmethod
    def of(cls, degrees: np.ndarray) -> Map | None:
        """From each level's latitude and longitude, which are NaN where unknown.

        None if too few are known.
        """
        placed = np.flatnonzero(np.isfinite(degrees).all(axis=1))
        if len(placed) <= NEIGHBOURS:
            return None
        north, east = np.radians(degrees[placed]).T
        points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        nearest = KDTree(points).query(points, NEIGHBOURS + 1)[1]
        pairs = np.repeat(np.arange(len(placed)), NEIGHBOURS + 1), nearest.ravel()
        links = sparse.coo_array((np.full(nearest.size, 0.5 / NEIGHBOURS), pairs), shape=(len(placed),) * 2)
        links = sparse.csr_array(links + links.T)
        roughness = sparse.diags_array(links.sum(axis=1) + REACH) - links
        return cls(placed, sparse.csc_array(roughness @ roughness))

    @cached_property
    def log_determinant(self) -> float:
        return _log_determinant(_factorised(self.precision))


@dataclass(frozen=True, eq=False)
class Credibility:
    """The variance of the levels' own effects, and the size of any field over `places`."""

    own: float
    field: float = 0.0
    places: Map | None = None
    allowed: np.ndarray | bool = True  # by level: whether it may have an effect of its own

    @property
    def variances(self) -> np.ndarray | float:
        return self.own * self.allowed

    @property
    def shapes(self) -> list[str]:
        """What the table is made of, in words. Empty if it is flat."""
        return [name for name, size in (("credibility", self.own), ("map", self.field)) if size]

    def shrinker(self, information: np.ndarray) -> Shrinker:
        """What turns levels' scores into their effects, given the information in each."""
        kept = 1 / (1 + self.variances * information)
        if not (self.places and self.field):
            return Shrinker(self, kept, None)
        known = sparse.diags_array((information * kept)[self.places.placed])
        return Shrinker(self, kept, _factorised(self.places.precision / self.field + known))

    def restored(self, effects: np.ndarray, information: np.ndarray) -> np.ndarray:
        """`effects` with a little of their shrinkage undone, unless they lean on a map.

        Shrinking by a credibility Z is right on average, but leaves the truly dear levels underpriced as a
        group. Shrinking by its root keeps the levels' true spread. That is noisy where Z is low, so no effect
        grows by more than MOST_RESTORED, and none ever passes the level's own experience.
        """
        credibility = 1 - 1 / (1 + self.variances * information)
        return effects if self.field else effects / np.maximum(np.sqrt(credibility), 1 / (1 + MOST_RESTORED))

    def evidence(self, information: np.ndarray, score: np.ndarray) -> float:
        """Twice the log marginal likelihood, over that of no effect at all."""
        shrinker = self.shrinker(information)
        evidence = score @ shrinker(score) + np.log(shrinker.kept).sum()
        if self.places and shrinker.field:
            prior = self.places.log_determinant - len(self.places.placed) * np.log(self.field)
            evidence += prior - _log_determinant(shrinker.field)
        return float(evidence)

    def refitted(self, information: np.ndarray, score: np.ndarray) -> Credibility:
        """The likeliest variances, each faded to 0 unless the claims clearly need it."""

        def evidence(own: float, field: float) -> float:
            return replace(self, own=own, field=field).evidence(information, score)

        own, alone = _likeliest(lambda own: evidence(own=own, field=0.0))
        if self.places:
            field, _ = _likeliest(
                lambda field: evidence(own=self.own if self.field else own / 2, field=field)
            )
            beside, both = _likeliest(lambda own: evidence(own=own, field=field))
            if share := _share(both - alone):
                return replace(self, own=share * beside + (1 - share) * own, field=share * field)
        return replace(self, own=own * _share(alone), field=0.0)


def _share(evidence: float) -> float:
    return float(np.clip((evidence - LEAST_EVIDENCE) / RAMP, 0, 1))


def _likeliest(evidence: Callable[[float], float]) -> tuple[float, float]:
    """The variance with most evidence, and that evidence."""
    bounds = np.log(VARIANCES[[0, -1]])
    found = optimize.minimize_scalar(
        lambda log: -evidence(np.exp(log)), bounds=bounds, options={"xatol": 0.05}
    )
    return float(np.exp(found.x)), -float(found.fun)


@dataclass(frozen=True, eq=False)
class Shrinker:
    """The covariance of the levels' effects, given the claims.

    Applied to their scores, it gives the effects.
    """

    prior: Credibility
    kept: np.ndarray  # by level: 1 less its credibility
    field: SuperLU | None

    def __call__(self, score: np.ndarray) -> np.ndarray:
        effects = self.prior.variances * self.kept * score
        if self.prior.places and self.field:
            placed = self.prior.places.placed
            effects[placed] += self.kept[placed] * self.field.solve((self.kept * score)[placed])
        return effects

    def absorbed(self, shared: sparse.csr_array) -> np.ndarray:
        """The information that these levels take from others, given the information `shared` with each."""
        taken = (shared @ sparse.diags_array(self.prior.variances * self.kept) @ shared.T).toarray()
        if self.prior.places and self.field:
            placed = self.prior.places.placed
            across = sparse.csr_array(shared[:, placed] @ sparse.diags_array(self.kept[placed]))
            taken += across @ self.field.solve(across.T.toarray())
        return taken
