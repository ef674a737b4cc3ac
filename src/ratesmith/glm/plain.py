"""The unpenalised GLM on the factors' levels: Poisson, Gamma, or Tweedie with a chosen power."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import linalg, sparse
from scipy.special import gammaln

from ratesmith.data.book.experience import TWEEDIE, Experience, Family
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.glm.cells import Cells
from ratesmith.glm.solver import project, solve
from ratesmith.model_id import Measure

# statsmodels needs a dense design. Past this many entries the solver's answer stands alone.
DENSE_LIMIT = 3_000_000
# A claim-free level has no finite estimate. This many claims at the book's average rate pin it down.
PRIOR_CLAIMS = 0.5
VANISHED = 1e-3  # of the book's rate. A judgement: no claim-free cell is truly so safe
FEWEST_RESIDUALS = 10  # degrees of freedom. With fewer, a normal interval is far narrower than Student's
ALIASED, CLAIM_FREE, NO_DATA = "aliased", "no claims", "no data"

POWERS = (1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9)


@dataclass(frozen=True, eq=False)
class Effect:
    """One factor's log effects against its base level, with their covariance, by level."""

    levels: Levels
    log: np.ndarray
    covariance: np.ndarray
    information: np.ndarray  # already divided by the dispersion
    flags: np.ndarray


@dataclass(frozen=True, eq=False)
class Glm:
    intercept: float
    effects: Mapping[str, Effect]
    dispersion: float
    deviance: float
    parameters: int
    slopes: dict[str, float]
    converged: bool

    def predict(self, rows: pl.DataFrame) -> np.ndarray:
        """A level that the fit had no rows for counts as the base."""
        logs = np.full(rows.height, self.intercept)
        for name, effect in self.effects.items():
            slope = self.slopes.get(name)
            logs += (
                effect.log[effect.levels.locate(rows[name])]
                if slope is None
                else slope * rows[name].to_numpy()
            )
        return np.exp(logs)


def _independent(gram: np.ndarray) -> np.ndarray:
    """Which columns add something to those before them: a Cholesky factorisation that skips the rest."""
    factor, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        kept[j] = column[0] > 1e-9 * gram[j, j]
        if kept[j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return kept


def _basis(cells: Cells, linear: Collection[str], telling: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """A parameter for each estimable level but the base, or a slope; and which levels are aliased.

    Only the `telling` cells can tell one level from others.
    """
    present = cells.sums(cells.weight) > 0
    blocks = [sparse.csr_array(np.ones((1, 1)))]
    for i, (levels,) in enumerate(cells.terms):
        held = present[cells.place(i)]
        if levels.factor in linear and isinstance(levels, Bands):
            blocks.append(sparse.csr_array(np.array([0, *levels.edges, 0])[:, None]))
            continue
        # A base level with no rows, as severity can have, hands its place to the largest level.
        base = levels.base if held[levels.base] else cells.sums(cells.weight)[cells.place(i)].argmax()
        blocks.append(sparse.eye_array(len(levels), format="csc")[:, held & (np.arange(len(levels)) != base)])
    basis = sparse.block_diag(blocks, format="csc")
    kept = _independent(project(cells.gram(telling.astype(float)), basis))
    return sparse.csr_array(basis[:, kept]), abs(basis[:, ~kept]).sum(axis=1) > 0


def _with_prior_claims(cells: Cells, claim_free: np.ndarray, claims: float) -> Cells:
    """Give each claim-free level a fraction of a claim, spread over its cells, fading with its exposure."""
    actual, mean_claim = cells.actual.copy(), cells.actual.sum() / claims
    expected = cells.weight * claims / cells.weight.sum()
    share = claim_free * PRIOR_CLAIMS / (cells.sums(expected) + PRIOR_CLAIMS)
    for codes, start in zip(cells.codes, cells.starts, strict=False):
        actual = np.maximum(actual, share[start:][codes] * expected * mean_claim)
    return replace(cells, actual=actual)


def _by_statsmodels(cells: Cells, basis: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    observed = cells.actual / cells.weight
    if np.allclose(cells.rates(basis @ start), observed):  # as with one factor. statsmodels would only warn
        return start
    log = families.links.Log()
    named = {1.0: families.Poisson(log), 2.0: families.Gamma(log)}
    family = named.get(cells.power) or families.Tweedie(log, var_power=cells.power)
    design: sparse.csr_array = sum(
        basis[c + first] for c, first in zip(cells.codes, cells.starts, strict=False)
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # in statistics that are not used
        model = GLM(observed, design.toarray(), family, var_weights=cells.weight)
        fitted = model.fit(start_params=start, scale=1.0, tol=1e-7, rtol=1e-9, maxiter=10, wls_method="qr")
    return fitted.params if fitted.converged else start


def _dispersion(data: Experience, rates: np.ndarray, parameters: int, offset: np.ndarray | None) -> float:
    """About `rates`; or about one rate, if a fit to costs has too few residuals left to show their noise."""
    if data.measure is Measure.FREQUENCY or len(data.by_policy(data.weight)) - parameters >= FEWEST_RESIDUALS:
        return data.dispersion(rates, parameters)
    return data.dispersion(data.balanced(np.ones(len(rates)) if offset is None else offset))


def fit_glm(
    data: Experience,
    levels: Mapping[str, Levels],
    *,
    offset: np.ndarray | None = None,
    linear: Collection[str] = (),
    benchmark: bool = False,
) -> Glm:
    """Fit one effect for each level, on top of the rates in `offset` if given.

    A factor in `linear` gets one slope in the lower edges of its bands. The `benchmark` GLM is finished by
    statsmodels wherever its design fits in memory.
    """
    cells = Cells.of([(axis,) for axis in levels.values()], data, offset)
    basis, aliased = _basis(cells, linear, np.ones(len(cells.weight), bool))
    present = cells.sums(cells.weight) > 0
    claim_free = present & (cells.sums(cells.actual) == 0)
    for i, name in enumerate(levels):
        claim_free[cells.place(i)] &= name not in linear
    cells = _with_prior_claims(cells, claim_free, data.claims.sum())
    step, converged = solve(cells, basis)
    # If only a few claim-free cells tell two factors apart, as at the edge of an area that is cut from a
    # density, the fit prices them at nothing by sending both factors' effects to infinity.
    least = VANISHED * cells.actual.sum() / cells.weight.sum()
    if not (telling := (cells.actual != 0) | (cells.rates(step.effects) > least)).all():
        basis, aliased = _basis(cells, linear, telling)
        step, converged = solve(cells, basis)
    theta = step.parameters
    if benchmark and len(cells.weight) * len(theta) <= DENSE_LIMIT:
        theta = _by_statsmodels(cells, basis, theta)

    log, cell_rates = basis @ theta, cells.rates(basis @ theta)
    rates = cell_rates[cells.of_row] * (1 if offset is None else offset)
    dispersion = _dispersion(data, rates, len(theta), offset)
    gram = cells.gram(cells.information(cell_rates)) / dispersion
    fisher = project(gram, basis)
    covariance = linalg.inv(fisher + np.diag(1e-12 * np.diag(fisher) + 1e-12))
    flags = np.select([~present, aliased, claim_free], [NO_DATA, ALIASED, CLAIM_FREE], "")
    effects, slopes = {}, {}
    for i, (name, axis) in enumerate(levels.items()):
        at = cells.place(i)
        spread = project(covariance, basis[at].T)
        effects[name] = Effect(axis, log[at], spread, np.diag(gram)[at].copy(), flags[at])
        if name in linear and isinstance(axis, Bands):
            slopes[name] = float(log[at][1:-1] @ axis.edges / np.dot(axis.edges, axis.edges))
    return Glm(
        float(theta[0]),
        effects,
        dispersion,
        float(data.deviances(rates).sum()),
        len(theta),
        slopes,
        converged,
    )


def log_likelihood(data: Experience, rates: np.ndarray) -> float:
    """The compound Poisson-Gamma log-likelihood of counts and costs together, at its best dispersion.

    Deviances at different powers are in different units. Likelihoods compare, and with the claim counts
    known this one needs no series.
    """
    p, costed = data.power, data.claims > 0
    shape = (2 - p) / (p - 1)
    poisson = data.weight * rates ** (2 - p) / (2 - p)
    gamma = data.actual * rates ** (1 - p) / (p - 1)
    dispersion = (poisson + gamma).sum() / ((1 + shape) * data.claims.sum())
    n = data.claims[costed]
    counts = n * np.log(poisson[costed] / dispersion) - gammaln(n + 1)
    amounts = (
        n * shape * np.log(gamma[costed] / dispersion) - gammaln(n * shape) - np.log(data.actual[costed])
    )
    return float((counts + amounts).sum() - (poisson + gamma).sum() / dispersion)


def choose_power(train: Experience, held_out: Experience, levels: Mapping[str, Levels]) -> float:
    """The power whose GLM best predicts `held_out`, found by stepping up or down from the usual one."""
    if not train.claims.any() or not held_out.claims.any():
        return TWEEDIE.power
    scores: dict[int, float] = {}
    best = POWERS.index(TWEEDIE.power)
    while untried := [i for i in (best, best - 1, best + 1) if 0 <= i < len(POWERS) and i not in scores]:
        for i in untried:
            rates = fit_glm(replace(train, family=Family(POWERS[i])), levels).predict(held_out.rows)
            scores[i] = log_likelihood(replace(held_out, family=Family(POWERS[i])), rates)
        best = max(scores, key=scores.__getitem__)
    return POWERS[best]
