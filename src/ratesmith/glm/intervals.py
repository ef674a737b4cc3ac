"""How well the claims determine each level of the exported tables.

A shrunk estimate's own posterior is too sure of itself wherever it has shrunk a true effect, and a GBM has
none. So an interval comes from the fit under a loose prior, and is stretched if need be to hold the estimate.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ratesmith.checks import Z
from ratesmith.data.book.levels import Levels, parent_positions
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.curves import Curves, Grid
from ratesmith.glm.fit import Fit, FittedTable, Table, fit_tables, winsorised
from ratesmith.glm.priors import Prior
from ratesmith.glm.quadratic import Matrix

NO_EVIDENCE = 2.0  # the standard error, on the log scale, at which an interval says only "unknown"
LOOSE = 0.4  # the prior size of each smooth shape: more than all but the strongest factors have
UNSEEN = 0.1  # the size of effect that a long table may have, though its claims do not show one


@dataclass(frozen=True, eq=False)
class Estimate:
    """The claims' own estimate of one factor's log effects, with its covariance."""

    log: np.ndarray
    covariance: Matrix

    @classmethod
    def of(cls, fit: Fit, factor: str, contrasts: Matrix) -> Estimate:
        """That of `contrasts` times the effects of a factor's table."""
        return cls(contrasts @ fit.effects[(factor,)].log, fit.covariance({(factor,): contrasts}))

    def __add__(self, other: Estimate) -> Estimate:
        """That of the product of two independent models."""
        return Estimate(self.log + other.log, self.covariance + other.covariance)

    def against(self, reference: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Each level's estimate and standard error, relative to one level or to a weighted mean of them."""
        weights = reference if isinstance(reference, np.ndarray) else np.eye(1, len(self.log), reference)[0]
        across = self.covariance @ weights
        variance = self.covariance.diagonal() - 2 * across + weights @ across
        return self.log - weights @ self.log, np.sqrt(np.clip(variance, 0, NO_EVIDENCE**2))


def widened(log: np.ndarray, correction: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 95% bounds of a relativity, from its `log` and how far the claims would move that."""
    correction = np.clip(correction, -Z * NO_EVIDENCE, Z * NO_EVIDENCE)
    lower, upper = np.minimum(correction - Z * error, 0), np.maximum(correction + Z * error, 0)
    return np.exp(log + lower), np.exp(log + upper)


def averaging(effect: FittedTable, axis: Levels) -> sparse.csr_array:
    """The contrasts that average a table's fine levels, by information, into the levels of `axis`."""
    weight, holder = effect.information + 1e-9, parent_positions(effect.term[0], axis)
    share = weight / np.bincount(holder, weight)[holder]
    return sparse.csr_array((share, (holder, np.arange(len(holder)))), (len(axis), len(holder)))


def fit_about(
    exported: Mapping[str, tuple[Levels, np.ndarray]],
    ragged: Collection[str],
    curves: Curves,
    grids: Mapping[str, Grid],
    offset: np.ndarray,
) -> Fit:
    """The fit whose prior means are the `exported` log relativities, which follow `curves` within a band.

    A table may depart from its mean by the shapes of its curve, and by any smooth shape at a large size.
    In the `ragged` ones, which were not smoothed, so may each level. `offset` multiplies each row's rate.
    """
    data, rates, tables = curves.data, curves.joint.rates, []
    for (name,), effect in curves.joint.effects.items():
        table: Table = effect
        if isinstance(effect.prior, Credibility):  # it is exported as it was fitted
            table = replace(effect, prior=replace(effect.prior, apart=effect.prior.apart + UNSEEN**2))
        elif name in exported and (choice := grids[name].table(data, plain=True).choice):
            axis, log = exported[name]
            inside = np.eye(len(axis))[parent_positions(effect.term[0], axis)]
            gap = inside @ (log - averaging(effect, axis) @ effect.log)
            gap -= np.average(gap, weights=effect.information)
            columns = [effect.prior.columns, gap[:, None], *(LOOSE * s.columns for s in choice.shapes)]
            if name in ragged:
                columns.append(LOOSE * inside)
            table = Table(effect.term, Prior({}, np.hstack(columns)), offset=effect.log + gap)
        tables.append(table)
    dispersion = max(data.dispersion(rates), curves.joint.dispersion)  # the largest costs count in full
    return fit_tables(winsorised(data, rates).relative_to(offset), tables, dispersion)
