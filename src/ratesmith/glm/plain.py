"""The unpenalised GLM on the factors' levels: Poisson, Gamma, or Tweedie with a chosen power."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import gammaln

from ratesmith.data.book.experience import TWEEDIE, Experience, Family
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.errors import ConvergenceWarning
from ratesmith.glm.cells import Cells
from ratesmith.glm.fit import FREE, Fit, Table, fit_tables
from ratesmith.glm.intervals import NO_EVIDENCE, Estimate
from ratesmith.glm.quadratic import project
from ratesmith.model_id import Measure

DENSE_LIMIT = 10_000_000  # cells times parameters: statsmodels holds them all, and takes about two seconds
STATSMODELS, OWN_SOLVER = "statsmodels", "ratesmith"
TOLERANCE = 1e-10  # the scaled deviance left to gain
# A claim-free level has no finite estimate. This many claims at the book's average rate pin it down.
PRIOR_CLAIMS = 0.5
VANISHED = 1e-3  # of the book's rate. A judgement: no claim-free cell is truly so safe
FEWEST_RESIDUALS = 10  # degrees of freedom. With fewer, a normal interval is far narrower than Student's
ALIASED, CLAIM_FREE, NO_DATA = "aliased", "no claims", "no data"

POWERS = (1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9)


@dataclass(frozen=True, eq=False)
class Effect:
    """One factor's log effects against its base level, and a flag on each level that is unreliable."""

    levels: Levels
    estimate: Estimate
    flags: np.ndarray


@dataclass(frozen=True, eq=False)
class Glm:
    intercept: float
    effects: Mapping[str, Effect]
    dispersion: float
    deviance: float
    parameters: int
    slopes: dict[str, float]
    fitted_by: str  # STATSMODELS or OWN_SOLVER
    converged: bool  # False too if statsmodels was asked and failed, so that the estimates are not its own

    def predict(self, rows: pl.DataFrame) -> np.ndarray:
        """A level that the fit had no rows for counts as the base."""
        logs = np.full(rows.height, self.intercept)
        for name, effect in self.effects.items():
            if name in self.slopes:
                logs += self.slopes[name] * rows[name].to_numpy()
            else:
                logs += effect.estimate.log[effect.levels.locate(rows[name])]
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


def _tables(cells: Cells, linear: Collection[str], telling: np.ndarray) -> tuple[list[Table], np.ndarray]:
    """Tables with a free parameter for each estimable level but the base, or a slope; and the aliased levels.

    Only the `telling` cells can tell one level from others.
    """
    weights, blocks = cells.sums(cells.weight), [sparse.csc_array(np.ones((1, 1)))]
    for i, (levels,) in enumerate(cells.terms):
        weight = weights[cells.place(i)]
        if levels.factor in linear and isinstance(levels, Bands):
            values = np.array([0, *levels.edges, 0])[:, None]
            blocks.append(sparse.csc_array(values / (np.abs(values).max() or 1)))
            continue
        # A base level with no rows, as severity can have, hands its place to the largest level.
        base = levels.base if weight[levels.base] else weight.argmax()
        is_free = (weight > 0) & (np.arange(len(levels)) != base)
        blocks.append(sparse.eye_array(len(levels), format="csc")[:, is_free])
    columns = sparse.block_diag(blocks, format="csc")
    kept = _independent(project(cells.gram(telling.astype(float)), columns))
    by_block = np.split(kept, np.cumsum([block.shape[1] for block in blocks]))
    tables = [Table.of(term, FREE * blocks[i][:, by_block[i]]) for i, term in enumerate(cells.terms, 1)]
    return tables, abs(columns[:, ~kept]).sum(axis=1) > 0


def _with_prior_claims(cells: Cells, claim_free: np.ndarray, claims: float) -> Cells:
    """Give each claim-free level a fraction of a claim, spread over its cells, fading with its exposure."""
    actual, mean_claim = cells.actual.copy(), cells.actual.sum() / claims
    expected = cells.weight * claims / cells.weight.sum()
    share = claim_free * PRIOR_CLAIMS / (cells.sums(expected) + PRIOR_CLAIMS)
    for codes, start in zip(cells.codes, cells.starts, strict=False):
        actual = np.maximum(actual, share[start:][codes] * expected * mean_claim)
    return replace(cells, actual=actual)


def _by_statsmodels(cells: Cells, columns: sparse.csr_array) -> np.ndarray | None:
    """Every level's effect, as statsmodels finds it from its own start. None if it does not converge."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import ModelWarning

    log = families.links.Log()
    named = {1.0: families.Poisson(log), 2.0: families.Gamma(log)}
    family = named.get(cells.power) or families.Tweedie(log, var_power=cells.power)
    design: sparse.csr_array = sum(
        columns[codes + first] for codes, first in zip(cells.codes, cells.starts, strict=False)
    )
    # It warns of a fit that is exact, as with one factor, and of statistics that are not used.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=ModelWarning):
        model = GLM(cells.actual / cells.weight, design.toarray(), family, var_weights=cells.weight)
        try:
            start = None
            if cells.power == 2:  # one huge claim throws its usual steps, so a trust region comes first
                start = model.fit(method="minimize", min_method="trust-exact", max_start_irls=0).params
            fitted = model.fit(start, method="newton", scale=1.0, max_start_irls=1)
        except ValueError:  # its steps overflowed
            return None
    is_found = fitted.mle_retvals["converged"] and np.isfinite(fitted.params).all()  # NaN passes its test
    return columns @ fitted.params if is_found else None


def _dispersion(fit: Fit, parameters: int) -> float:
    """About the fit; or about one rate, if a fit to costs has too few residuals left to show their noise."""
    data = fit.data
    if data.measure is Measure.FREQUENCY or len(data.by_policy(data.weight)) - parameters >= FEWEST_RESIDUALS:
        return data.dispersion(fit.rates, parameters)
    return data.dispersion(np.full(len(data.weight), data.rate))


def _effect(fit: Fit, axis: Levels, flags: np.ndarray) -> Effect:
    """A level that the fit cannot estimate is judged on its own claims, against the largest level's."""
    estimate = Estimate.of(fit, axis.factor, sparse.eye_array(len(axis)))
    alone = 1 / np.maximum(fit.effects[(axis.factor,)].information, NO_EVIDENCE**-2)
    unknown = np.diag(np.isin(flags, [ALIASED, NO_DATA]) * (alone + alone.min()))
    return Effect(axis, Estimate(estimate.log, estimate.covariance + unknown), flags)


def fit_glm(
    data: Experience, levels: Mapping[str, Levels], *, linear: Collection[str] = (), benchmark: bool = False
) -> Glm:
    """Fit one effect for each level. A factor in `linear` gets one slope in the lower edges of its bands.

    statsmodels fits a `benchmark` of up to DENSE_LIMIT, and is told only which levels can be estimated.
    """
    cells = Cells.of([(axis,) for axis in levels.values()], data)
    present = cells.sums(cells.weight) > 0
    claim_free = present & (cells.sums(cells.actual) == 0)
    for i, name in enumerate(levels):
        claim_free[cells.place(i)] &= name not in linear
    cells = _with_prior_claims(cells, claim_free, data.claims.sum())
    rough = data.dispersion(np.full(len(data.weight), data.rate))
    tables, aliased = _tables(cells, linear, np.ones(len(cells.weight), bool))
    fit = fit_tables(data, tables, rough, tolerance=TOLERANCE, cells=cells)
    # If only a few claim-free cells tell two factors apart, as at the edge of an area that is cut from a
    # density, the fit prices them at nothing by sending both factors' effects to infinity.
    if not (telling := (cells.actual != 0) | (fit.cell_rates > VANISHED * data.rate)).all():
        tables, aliased = _tables(cells, linear, telling)
        fit = fit_tables(data, tables, rough, tolerance=TOLERANCE, cells=cells)
    parameters, fitted_by = fit.columns.shape[1], OWN_SOLVER
    if benchmark and len(cells.weight) * parameters <= DENSE_LIMIT:
        if (logs := _by_statsmodels(cells, fit.columns / FREE)) is None:
            message = f"statsmodels did not converge on {data.model}. The estimates are ratesmith's own."
            warnings.warn(message, ConvergenceWarning, 2)
            fit = replace(fit, converged=False)
        else:
            fit, fitted_by = replace(fit, logs=logs, converged=True), STATSMODELS

    fit = replace(fit, dispersion=_dispersion(fit, parameters))
    flags = np.select([~present, aliased, claim_free], [NO_DATA, ALIASED, CLAIM_FREE], "")
    effects = {
        name: _effect(fit, axis, flags[cells.place(i)]) for i, (name, axis) in enumerate(levels.items())
    }
    slopes = {
        name: float(effects[name].estimate.log[1:-1] @ axis.edges / np.dot(axis.edges, axis.edges))
        for name, axis in levels.items()
        if name in linear and isinstance(axis, Bands)
    }
    deviance = float(data.deviances(fit.rates).sum())
    return Glm(fit.logs[0], effects, fit.dispersion, deviance, parameters, slopes, fitted_by, fit.converged)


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
