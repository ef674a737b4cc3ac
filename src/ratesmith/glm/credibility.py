"""Credibility for a factor with many levels, such as postcodes, and smoothing over a map.

Each level has an effect of its own, drawn from a normal distribution. Where the levels have places, it also
shares a field that changes smoothly from each place to its neighbours. No matrix here is dense, so the work
grows about as fast as the number of levels.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree

from ratesmith.glm.shapes import CURVED, OWN_VALUES
from ratesmith.glm.sizes import SCALES, SHOWN, SIZES, SizePrior, exception_variances

_MAP_STRIDE = 4  # with a map, only every fourth of the sizes is tried, and a spline gives the rest
NEIGHBOURS = 6  # as many as the average region on a map has
REACH = 0.02  # the field forgets a place over about 1 / sqrt(REACH) = 7 steps from neighbour to neighbour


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
        """From each level's latitude and longitude, or NaN where unknown. None if too few are known."""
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
        # It is scaled so that the variance is 1 at a typical place, of a few that are probed.
        precision = sparse.csc_array(roughness @ roughness)
        probes = 1.0 * (np.arange(len(placed)) == np.linspace(0, len(placed) - 1, 16).round()[:, None])
        typical = np.median((probes.T * _factorised(precision).solve(probes.T)).sum(axis=0))
        return cls(placed, precision * typical)

    @cached_property
    def log_determinant(self) -> float:
        return _log_determinant(_factorised(self.precision))


@dataclass(frozen=True, eq=False)
class Credibility:
    """A long table's normal prior: the variances of its levels' own effects, and of any map's field."""

    own: float
    field: float = 0.0
    places: Map | None = None
    allowed: np.ndarray | bool = True  # by level: whether it may have an effect of its own
    chances: np.ndarray | float = 0.0  # by level: that it stands apart
    apart: np.ndarray | float = 0.0  # by level: the variance that its standing apart adds
    by_scale: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(len(SCALES)))

    @property
    def variances(self) -> np.ndarray | float:
        return self.own * self.allowed + self.apart

    @property
    def shapes(self) -> list[str]:
        """What the table is made of, in words. Empty if it is nearly flat."""
        sizes = {OWN_VALUES: np.mean(self.variances), "map": self.field}
        return [name for name, size in sizes.items() if size >= (3 * SHOWN) ** 2]

    def shrinker(self, information: np.ndarray) -> Shrinker:
        """What turns levels' scores into their effects, given the information in each."""
        kept = 1 / (1 + self.variances * information)
        if not (self.places and self.field):
            return Shrinker(self, kept, None)
        known = sparse.diags_array((information * kept)[self.places.placed])
        return Shrinker(self, kept, _factorised(self.places.precision / self.field + known))

    def evidence(self, information: np.ndarray, score: np.ndarray) -> float:
        """Twice the log marginal likelihood, over that of no effect at all."""
        shrinker = self.shrinker(information)
        evidence = score @ shrinker(score) + np.log(shrinker.kept).sum()
        if self.places and shrinker.field:
            prior = self.places.log_determinant - len(self.places.placed) * np.log(self.field)
            evidence += prior - _log_determinant(shrinker.field)
        return float(evidence)

    def refitted(self, information: np.ndarray, score: np.ndarray, sizes: SizePrior) -> Credibility:
        """This prior with each variance in turn at its posterior mean, given the others."""
        tried = SIZES[1 :: _MAP_STRIDE if self.places else 1]  # with a map, each takes a factorisation

        def likelihood(at: Callable[[float], Credibility]) -> np.ndarray:
            """The log-likelihood of each of SIZES, given the prior `at` each variance."""
            none, *found = (at(size**2).evidence(information, score) / 2 for size in (0, *tried))
            return np.r_[none, CubicSpline(np.log(tried), found)(np.log(SIZES[1:]))] - none

        field, of_field = 0.0, np.zeros(len(SCALES))
        if self.places:
            by_size = likelihood(lambda v: replace(self, field=v))
            posterior, of_field = sizes.posterior(by_size, CURVED, of_field)
            field = float(posterior @ SIZES**2)
        by_size = likelihood(lambda v: replace(self, own=v, field=field))
        posterior, of_own = sizes.posterior(by_size, 1, of_field)
        prior = replace(self, own=float(posterior @ SIZES**2), field=field)
        shrinker = replace(prior, apart=0.0).shrinker(information)
        left = score - information * shrinker(score)
        apart, _ = exception_variances(information * shrinker.kept, left, self.chances)
        return replace(prior, apart=apart, by_scale=of_field + of_own)


@dataclass(frozen=True, eq=False)
class Shrinker:
    """The posterior covariance of the levels' effects. Applied to their scores, it gives the effects."""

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
