"""Fit all of a tariff's tables jointly, three ways, and blend them by how well each validates.

`distilled` follows the GBM's predictions. `claims` follows the claims, smoothed. `corrected` starts from
the distilled tables and moves towards the claims as far as they are credible.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ratesmith.experience.outcomes import Experience
from ratesmith.models.loglinear import Cells, Term, solve, term_codes
from ratesmith.tariff.smoothing import likeliest_strengths, roughness

WAYS = ("distilled", "corrected", "claims")
PRIOR_BLEND = np.array([0.15, 0.6, 0.25])
# What the GBM leaves unexplained is smaller than the whole effect, so it is smoothed harder.
CORRECTION_SMOOTHING = 2.0
_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Refit:
    """The tables `terms`, the claims, and the GBM's rates (`teacher`) on the same rows."""

    terms: Sequence[Term]
    data: Experience
    teacher: np.ndarray

    @cached_property
    def dispersion(self) -> float:
        return self.data.dispersion(self.teacher)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.terms, self.data)

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """By table: the information in each cell."""
        information = np.bincount(self.cells.of_row, self.data.information(self.teacher))
        return self.cells.tables(self.cells.sums(information) / self.dispersion)

    @cached_property
    def _forms(self) -> list[np.ndarray]:
        return [roughness(term, weight) for term, weight in zip(self.terms, self.weights, strict=True)]

    def _solve(self, cells: Cells, strengths: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        scaled = [
            sparse.coo_array(s * self.dispersion * f) for s, f in zip(strengths, self._forms, strict=True)
        ]
        penalty = sparse.csr_array(sparse.block_diag([sparse.coo_array((1, 1)), *scaled]))
        return solve(
            cells, sparse.eye_array(cells.size, format="csr"), penalty, start, _TOLERANCE * self.dispersion
        )

    @cached_property
    def distilled(self) -> np.ndarray:
        taught = self.cells.holding(replace(self.data, actual=self.data.weight * self.teacher))
        logs = np.bincount(self.cells.of_row, self.data.weight * np.log(self.teacher)) / self.cells.weight
        return self._solve(taught, np.ones(len(self.terms)), self._rough_start(logs, taught))

    def _rough_start(self, logs: np.ndarray, cells: Cells) -> np.ndarray:
        """A few sweeps of backfitting on the log scale, which spare the solver its costly first steps."""
        weight, start = cells.information(np.exp(logs)) / self.dispersion, np.zeros(cells.size)
        left = logs.copy()
        for _ in range(2):
            for codes, first, last in zip(cells.codes, cells.starts, cells.starts[1:], strict=False):
                total, size = (np.bincount(codes, values, last - first) for values in (weight * left, weight))
                step = total / (size + (first > 0))
                start[first:last] += step
                left -= step.take(codes)
        return start

    def strengths(self) -> np.ndarray:
        """How hard to smooth each table, from the claims."""
        rates = self.cells.rates(self.distilled)
        gram = self.cells.gram(self.cells.information(rates)) / self.dispersion
        target = gram @ self.distilled + self.cells.sums(self.cells.score(rates)) / self.dispersion
        return likeliest_strengths(self.cells, self._forms, gram, target)

    def estimates(self, strengths: np.ndarray) -> np.ndarray:
        """WAYS by level-space effects."""
        left = self.cells.holding(self.data, self.cells.rates(self.distilled)[self.cells.of_row])
        corrected = self.distilled + self._solve(left, CORRECTION_SMOOTHING * strengths, np.zeros(left.size))
        return np.array([self.distilled, corrected, self._solve(self.cells, strengths, corrected)])

    def held_out_deviances(self, strengths: np.ndarray, held_out: Experience) -> np.ndarray:
        """Each way's deviance over the dispersion, on other rows, with the overall level taken out."""
        codes = [term_codes(term, held_out.rows) for term in self.terms]
        deviances = []
        for effects in self.estimates(strengths):
            logs = sum(table.ravel()[at] for table, at in zip(self.cells.tables(effects), codes, strict=True))
            deviances.append(held_out.deviances(held_out.balanced(np.exp(logs))).sum())
        return np.array(deviances) / self.dispersion


def blend_weights(deviances: np.ndarray) -> np.ndarray:
    """Shares for WAYS. Half the likelihood's weight is used, so that noise cannot swing the blend."""
    weights = PRIOR_BLEND * np.exp(-(deviances - deviances.min()) / 4)
    return weights / weights.sum()
