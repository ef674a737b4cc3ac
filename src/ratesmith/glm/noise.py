"""Intervals for the relativities, from the claims themselves.

SHAP values say how a GBM shares credit, which is not always how the factors truly share it: the GBM shrinks
weak effects, and correlated factors trade credit. So each level is estimated again by a GLM that has every
factor and the period in it. The interval is centred on that estimate, and stretched if need be to hold
SHAP's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ratesmith.data.book.experience import Experience, period_levels
from ratesmith.data.book.levels import Bands, Levels, parent_positions
from ratesmith.data.book.sample import draws
from ratesmith.glm.cells import Cells
from ratesmith.glm.fine_bands import curve_grid, mean_values
from ratesmith.glm.plain import ALIASED, CLAIM_FREE, NO_DATA, Effect
from ratesmith.glm.solver import project, solve
from ratesmith.model_id import Measure

NO_EVIDENCE = 2.0  # the standard error, on the log scale, at which an interval says only "unknown"
FREE = 20.0  # the prior size of the intercept and of each period's level, which leaves them free
SLOPE_SIZE = 0.5  # the prior size of the rise within one band: more than all but the widest bands have
LEAST_ERROR = 1e-5  # in the whole book's rate. Fixed benefits have no scatter, and none cannot be inverted
SLOPE_BANDS = 30  # fine bands, over which those rises are measured
TOLERANCE = 1e-4  # of the log-likelihood: a hundredth of a standard error


@dataclass(frozen=True, eq=False)
class Noise:
    """The claims' own estimate of one factor's log effects, with its covariance."""

    centre: np.ndarray
    covariance: np.ndarray
    claim_free: np.ndarray

    @classmethod
    def of(cls, effect: Effect) -> Noise:
        """The noise in a GLM's effect. A level that it cannot estimate is judged on its own claims."""
        unknown = np.isin(effect.flags, [ALIASED, NO_DATA])
        alone = 1 / np.maximum(effect.information, NO_EVIDENCE**-2)
        against_base = alone + alone[effect.information.argmax()]
        covariance = effect.covariance + np.diag(np.where(unknown, against_base, 0))
        return cls(effect.log, covariance, effect.flags == CLAIM_FREE)

    def __add__(self, other: Noise) -> Noise:
        """The noise in a product of two independent models."""
        either = self.claim_free | other.claim_free
        return Noise(self.centre + other.centre, self.covariance + other.covariance, either)

    def against(self, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's estimate and standard error, relative to a weighted mean of the levels."""
        across = self.covariance @ reference
        variance = np.diag(self.covariance) - 2 * across + reference @ across
        return self.centre - reference @ self.centre, np.sqrt(np.clip(variance, 0, NO_EVIDENCE**2))


Noises = Mapping[str, Mapping[str, Noise]]
"""By model, then by factor."""


def _columns(axis: Levels, data: Experience) -> tuple[Levels, np.ndarray]:
    """A factor's fine levels, and on them a column for each of its levels, then for any slope within a band.

    Without the slopes, what a band hides of age would be credited to the years that a licence has been held.
    """
    if not isinstance(axis, Bands):
        return axis, NO_EVIDENCE * np.eye(len(axis))
    fine = curve_grid(data.rows, axis.factor, SLOPE_BANDS, axis.edges)
    inside = np.eye(len(axis))[parent_positions(fine, axis)]
    values = np.nan_to_num(np.r_[mean_values(fine, data.rows), 0])
    values /= max(np.abs(values).max(), 1e-300)
    weight = np.bincount(fine.locate(data.rows[axis.factor]), data.weight, len(fine))
    means = (weight * values) @ inside / np.maximum(weight @ inside, 1e-300)
    slopes = (values[:, None] - means) * inside * (weight > 0)[:, None]
    rises = np.ptp(slopes, axis=0)
    return fine, np.c_[NO_EVIDENCE * inside, SLOPE_SIZE * slopes[:, rises > 1e-9] / rises[rises > 1e-9]]


def level_noise(
    data: Experience, levels: Mapping[str, Levels], refits: int = 0, seed: int = 0
) -> dict[str, Noise]:
    """Each factor's Noise in one model. With `refits`, the covariance is measured and not calculated.

    Each refit gives every policy an exponential weight (the Bayesian bootstrap), so no level ever drops out.
    """
    periods, designs = period_levels(data.rows), [_columns(axis, data) for axis in levels.values()]
    cells = Cells.of([(periods,), *((fine,) for fine, _ in designs)], data)
    blocks = [np.ones((1, 1)), FREE * np.eye(len(periods)), *(columns for _, columns in designs)]
    basis = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    prior = np.r_[FREE**-2, np.ones(basis.shape[1] - 1)]
    flat = data.balanced_by_period(np.ones(len(data.weight)))
    least = LEAST_ERROR**2 * data.information(flat).sum()
    rough = max(data.dispersion(flat), least)
    step, _ = solve(cells, basis, rough * prior, tolerance=TOLERANCE * rough)
    theta, cell_rates = step.parameters, cells.rates(step.effects)
    rates, information = cell_rates[cells.of_row], project(cells.gram(cells.information(cell_rates)), basis)
    fitted = np.trace(linalg.solve(information + np.diag(rough * prior), information, assume_a="pos"))
    dispersion = data.dispersion(rates, fitted)
    covariance = linalg.inv(information / max(dispersion, least) + np.diag(prior))
    if refits:
        times = (1e-9 - np.log1p(-draws(data.rows, seed, f"bootstrap {refit}")) for refit in range(refits))
        resampled = (cells.holding(data.reweighted(by)) for by in times)
        again = (solve(each, basis, rough * prior, (), step.effects, TOLERANCE * rough) for each in resampled)
        found = [refit.parameters for refit, _ in again]
        # Resampling cannot vary what the claims say nothing of, so that part comes from the formula.
        covariance = np.cov(found, rowvar=False) + covariance * prior @ covariance

    noises, firsts = {}, np.cumsum([block.shape[1] for block in blocks])[1:]
    for (name, axis), first in zip(levels.items(), firsts, strict=False):
        at, position = slice(first, first + len(axis)), axis.locate(data.rows[name])
        claims, known, spread = (
            np.bincount(position, by_row, len(axis))
            for by_row in (data.claims, data.information(rates), data.score(rates) ** 2)
        )
        # A level whose costs are more scattered than the book's is that much less certain.
        extra = np.maximum(spread - dispersion * known, 0) / np.maximum(known, 1e-100) ** 2
        is_count = data.measure is Measure.FREQUENCY
        own = NO_EVIDENCE**2 * covariance[at, at] + np.diag(extra * (not is_count and not refits))
        noises[name] = Noise(NO_EVIDENCE * theta[at], own, is_count & (claims == 0))
    return noises
