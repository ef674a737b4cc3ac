"""Read fitted curves at a tariff's levels: its bands, its categories or its zones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ratesmith.book.levels import Levels, parent_positions
from ratesmith.models.loglinear import Term, shape_of, term_codes
from ratesmith.smoothing.credibility import Credibility
from ratesmith.smoothing.curves import Curves, Grid
from ratesmith.smoothing.joint import Effect, Table, fit_jointly
from ratesmith.smoothing.shapes import for_pair
from ratesmith.tariff.turns import without_weak_turns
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
        tables.append(Table(term, for_pair(term, information)))
    return Curves(data, fit_jointly(data, tables, selective=False))


def _shares(effect: Effect, axis: Levels, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The level of `axis` that holds each fine level, and the fine level's share in it."""
    holder = parent_positions(effect.term[0], axis)
    weight = effect.information * np.exp((power - 2) * effect.log)
    weight = weight + 1e-9 * weight.sum() * (effect.log != 0) + 1e-100  # a curve also covers claim-free bands
    return holder, weight / np.bincount(holder, weight, len(axis))[holder]


def on_levels_of(
    curves: Curves, axes: Mapping[str, Levels], grids: Mapping[str, Grid]
) -> dict[str, np.ndarray]:
    """Each factor's log effects at the levels in `axes`. A factor that `curves` leaves out is flat."""
    data, effects = curves.data, {name: e for name, e in curves.factors.items() if not e.is_flat}
    logs = {name: np.zeros(len(axis)) for name, axis in axes.items()}
    shares = {name: _shares(effect, axes[name], data.power) for name, effect in effects.items()}
    expected, at = data.weight * curves.joint.rates, {n: axes[n].locate(data.rows[n]) for n in effects}
    banded = expected.copy()
    for name, (holder, share) in shares.items():
        effect = effects[name]
        log = (
            effect.prior.restored(effect.log, effect.information)
            if isinstance(effect.prior, Credibility)
            else effect.log
        )
        means = np.bincount(holder, share * np.exp(log), len(axes[name]))
        logs[name] = np.log(np.where(means > 0, means, 1))
        banded *= np.exp(logs[name][at[name]] - log[term_codes(effect.term, data.rows)])

    # A wide band hides part of its factor's effect. Factors that go with it must then carry that part.
    hidden = np.sqrt(
        np.average(
            np.log(np.divide(banded, expected, out=np.ones(len(banded)), where=expected > 0)) ** 2,
            weights=expected,
        )
    )
    for name in (
        [name for name in effects if not grids[name].is_long] * SWEEPS if hidden > LEAST_HIDDEN else ()
    ):
        wanted, found = (np.bincount(at[name], values, len(axes[name])) for values in (expected, banded))
        step = np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
        logs[name] += np.log(step)
        banded *= step[at[name]]

    for name, (holder, share) in shares.items():
        effect, count = effects[name], axes[name].missing
        if (values := grids[name].values) is not None and effect.spread is not None:
            held = np.unique(holder[: len(values)][np.isfinite(values)])
            spread = (np.eye(len(axes[name]))[holder].T * share @ effect.spread)[held]
            weight = np.bincount(holder, effect.information, count)[held] + 1e-9
            logs[name][held] = without_weak_turns(logs[name][held], weight, spread)
    return logs


def two_way_logs(curves: Curves) -> list[tuple[Term, np.ndarray]]:
    """The log effects of each two-way table that is not flat."""
    pairs = (effect for effect in curves.joint.effects.values() if len(effect.term) == 2)
    return [
        (effect.term, effect.log.reshape(shape_of(effect.term))) for effect in pairs if not effect.is_flat
    ]
