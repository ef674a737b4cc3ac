"""The noise in SHAP's relativities, from the claims themselves.

SHAP values say how a GBM shares credit, which is not always how the factors truly share it: the GBM shrinks
weak effects, and correlated factors trade credit. So each level is estimated again by a GLM that has every
factor and the period in it. It needs only the rows, so a stored ShapState can be banded afresh.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ratesmith.data.book.experience import Experience, period_levels
from ratesmith.data.book.levels import Bands, Levels, parent_positions
from ratesmith.data.book.sample import draws
from ratesmith.glm.fine_bands import curve_grid, mean_values
from ratesmith.glm.fit import Table, fit_tables
from ratesmith.glm.intervals import NO_EVIDENCE, Estimate
from ratesmith.model_id import Measure

PERIOD_SIZE = 20.0  # the prior size of each period's effect, which leaves it free
SLOPE_SIZE = 0.5  # the prior size of the rise within one band: more than all but the widest bands have
SLOPE_BANDS = 30  # fine bands, over which those rises are measured

Noises = Mapping[str, Mapping[str, Estimate]]
"""By model, then by factor."""


def _with_slopes(axis: Levels, data: Experience) -> tuple[Table, np.ndarray]:
    """A table with a value for each level and a slope within each band, and the contrasts for the values.

    Without the slopes, what a band hides of age would be credited to the years that a licence has been held.
    """
    if not isinstance(axis, Bands):
        return Table.of((axis,), NO_EVIDENCE * np.eye(len(axis))), np.eye(len(axis))
    fine = curve_grid(data.rows, axis.factor, SLOPE_BANDS, axis.edges)
    inside = np.eye(len(axis))[parent_positions(fine, axis)]
    values = np.nan_to_num(np.r_[mean_values(fine, data.rows), 0])
    values /= max(np.abs(values).max(), 1e-300)
    weight = np.bincount(fine.locate(data.rows[axis.factor]), data.weight, len(fine))
    means = inside.T * (weight + 1e-100)
    means /= means.sum(axis=1, keepdims=True)
    slopes = (values[:, None] - means @ values) * inside * (weight > 0)[:, None]
    rises = np.ptp(slopes, axis=0)
    columns = np.c_[NO_EVIDENCE * inside, SLOPE_SIZE * slopes[:, rises > 1e-9] / rises[rises > 1e-9]]
    return Table.of((fine,), columns), means


def level_noise(
    data: Experience, levels: Mapping[str, Levels], refits: int = 0, seed: int = 0
) -> dict[str, Estimate]:
    """Each factor's Estimate in one model. With `refits`, the covariance is measured and not calculated.

    Each refit gives every policy an exponential weight (the Bayesian bootstrap), so no level ever drops out.
    """
    periods, designs = period_levels(data.rows), {n: _with_slopes(axis, data) for n, axis in levels.items()}
    tables = [Table.of((periods,), PERIOD_SIZE * np.eye(len(periods))), *(t for t, _ in designs.values())]
    fit = fit_tables(data, tables, data.dispersion(data.balanced_by_period(np.ones(len(data.weight)))))
    times = (1e-9 - np.log1p(-draws(data.rows, seed, f"bootstrap {refit}")) for refit in range(refits))
    resampled = [fit.refitted(data.reweighted(by)).effects for by in times]
    fit = replace(fit, dispersion=data.dispersion(fit.rates, fit.parameters))

    found, by_row = {}, (data.information(fit.rates), data.score(fit.rates) ** 2)
    for name, axis in levels.items():
        means = designs[name][1]
        estimate = Estimate.of(fit, name, means)
        covariance = estimate.covariance
        if refits:  # resampling cannot vary what the claims say nothing of, so the formula gives that part
            measured = np.cov([means @ effects[(name,)].log for effects in resampled], rowvar=False)
            covariance = measured + covariance @ covariance / NO_EVIDENCE**2
        elif data.measure is not Measure.FREQUENCY:  # a level whose costs scatter more is less certain
            position = axis.locate(data.rows[name])
            known, spread = (np.bincount(position, values, len(axis)) for values in by_row)
            extra = np.maximum(spread - fit.dispersion * known, 0) / np.maximum(known, 1e-100) ** 2
            covariance = covariance + np.diag(extra)
        found[name] = Estimate(estimate.log, covariance)
    return found
