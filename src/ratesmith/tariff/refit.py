"""Read fitted curves at a tariff's levels: its bands, its categories or its zones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ratesmith.book.levels import Levels, parent_positions
from ratesmith.models.loglinear import Term, shape_of, term_codes
from ratesmith.smoothing.curves import Curves, Grid
from ratesmith.smoothing.joint import FittedTable, ShortTable, fit_jointly
from ratesmith.smoothing.shapes import for_pair
from ratesmith.tariff.two_way import cell_sums

LEAST_HIDDEN = 0.03  # of the log rate. Found bands hide less, so only wide given ones are allowed for
SWEEPS = 5  # of moving each table to match the curves' totals; later ones move it by under 0.1%


def with_pairs(curves: Curves, pairs: Sequence[Term]) -> Curves:
    """`curves` refitted beside two-way tables. The one-way tables keep their shapes."""
    if not pairs:
        return curves
    data, tables = curves.data, [effect.resumed() for effect in curves.joint.effects.values()]
    for term in pairs:
        information = cell_sums(term, term_codes(term, data.rows), data.information(curves.joint.rates))
        tables.append(ShortTable(term, for_pair(term, information)))
    return Curves(data, fit_jointly(data, tables))


def _means(effect: FittedTable, log: np.ndarray, axis: Levels, power: float) -> np.ndarray:
    """The log of the mean relativity at each level of `axis`, given the `log` of each fine level's."""
    holder = parent_positions(effect.term[0], axis)
    weight = effect.information * np.exp((power - 2) * effect.log)
    weight += 1e-9 * weight.sum() * (log != 0) + 1e-100  # a curve also covers bands that have no claims
    total, held = (np.bincount(holder, values, len(axis)) for values in (weight * np.exp(log), weight))
    return np.log(np.divide(total, held, out=np.ones(len(axis)), where=held > 0))


def on_levels_of(
    curves: Curves, axes: Mapping[str, Levels], grids: Mapping[str, Grid]
) -> dict[str, np.ndarray]:
    """Each factor's log effects at the levels in `axes`. A factor that `curves` leaves out is flat."""
    data, logs = curves.data, {name: np.zeros(len(axis)) for name, axis in axes.items()}
    at, hidden = {}, np.zeros(len(data.weight))
    for name, effect in curves.factors.items():
        if not effect.is_flat:
            fine, at[name] = grids[name].finished(effect), axes[name].locate(data.rows[name])
            logs[name] = _means(effect, fine, axes[name], data.power)
            hidden += fine[term_codes(effect.term, data.rows)] - logs[name][at[name]]

    # A wide band hides part of its factor's effect. The factors that go with it must then carry that part,
    # so each table is moved until its levels bring in what the curves would.
    expected = data.weight * curves.joint.rates
    if np.average(hidden**2, weights=expected) > LEAST_HIDDEN**2:
        banded = expected * np.exp(-hidden)
        for name in [name for name in at if not grids[name].is_long] * SWEEPS:
            wanted, found = (np.bincount(at[name], values, len(axes[name])) for values in (expected, banded))
            step = np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
            logs[name] += np.log(step)
            banded *= step[at[name]]
    return logs


def two_way_logs(curves: Curves) -> list[tuple[Term, np.ndarray]]:
    """The log effects of each two-way table that is not flat."""
    pairs = (effect for effect in curves.joint.effects.values() if len(effect.term) == 2)
    return [
        (effect.term, effect.log.reshape(shape_of(effect.term))) for effect in pairs if not effect.is_flat
    ]
