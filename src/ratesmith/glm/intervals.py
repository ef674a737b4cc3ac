"""How well the claims determine each level of a curve.

A shrunk estimate's own posterior is too sure of itself wherever it has shrunk a true effect. So the curves
are fitted again under a loose prior: whatever was found, and beside it every smooth shape at a large size.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels, parent_positions
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.curves import Curves, Grid
from ratesmith.glm.joint import FittedTable, ShortTable, fit_jointly
from ratesmith.glm.priors import Prior

LOOSE = 0.4  # the prior size of each smooth shape: more than all but the strongest factors have
UNSEEN = 0.1  # the size of effect that a long table may have, though its claims do not show one


@dataclass(frozen=True, eq=False)
class Estimate:
    """One factor's log relativities against its base level, with their variances."""

    log: np.ndarray
    variance: np.ndarray

    def __add__(self, other: Estimate) -> Estimate:
        """That of the product of two independent models."""
        return Estimate(self.log + other.log, self.variance + other.variance)


def loosely_fitted(curves: Curves, grids: Mapping[str, Grid], data: Experience) -> Curves:
    """The tables of `curves` fitted to `data`, which is all or some of their rows, under the loose prior."""
    tables = []
    for (name,), effect in curves.joint.effects.items():
        table = effect.resumed()
        fresh = grids[name].table(curves.data, plain=True) if name in grids else None
        if isinstance(fresh, ShortTable) and fresh.choice and isinstance(effect.prior, Prior):
            columns = [effect.prior.columns, *(LOOSE * shape.columns for shape in fresh.choice.shapes)]
            table = ShortTable(effect.term, None, Prior({}, np.hstack(columns)), effect.log, effect.offset)
        tables.append(table)
    return Curves(data, fit_jointly(data, tables, with_errors=True))


def _estimate(effect: FittedTable, axis: Levels) -> Estimate:
    weight, holder = effect.information + 1e-9, parent_positions(effect.term[0], axis)
    share = weight / np.bincount(holder, weight)[holder]
    means = sparse.csr_array((share, (holder, np.arange(len(holder)))), (len(axis), len(holder)))
    log = means @ effect.log
    if isinstance(prior := effect.prior, Credibility):  # each level is judged on its own claims
        size = prior.variances + prior.field + UNSEEN**2
        variance = means.power(2) @ (size / (1 + size * effect.information))
        variance = (variance + variance[axis.base]) * (np.arange(len(axis)) != axis.base)
    else:
        spread = means @ effect.spread
        variance = ((spread - spread[axis.base]) ** 2).sum(axis=1)
    return Estimate(log - log[axis.base], variance)


def estimates(loose: Curves, axes: Mapping[str, Levels]) -> dict[str, Estimate]:
    """Each factor's Estimate at the levels in `axes`. The largest costs count in full towards the errors."""
    unwinsorised = max(loose.data.dispersion(loose.joint.rates) / loose.joint.dispersion, 1)
    found = {name: _estimate(effect, axes[name]) for name, effect in loose.factors.items()}
    return {name: replace(each, variance=unwinsorised * each.variance) for name, each in found.items()}
