"""The one penalised fit: a log-link GLM whose terms are tables of levels, each under a normal prior.

A row's log rate is an intercept plus one effect from each table. `fit_tables` minimises

    deviance / dispersion  +  the sum over the tables of (u - offset)' inverse(C) (u - offset)

where the deviance is Poisson, Gamma or Tweedie, u is a table's effects, and `offset` and C are the mean and
the covariance of their prior. The minimum is the posterior mode, and the inverse of the Fisher information
plus the penalty is the posterior covariance. Under priors of size FREE it is the unpenalised GLM.

The method is penalised IRLS on merged cells (`cells.py`). No step moves a log rate by over LONGEST_STEP, over
which the curvature changes by a factor of at most e, so no line search is needed. A long table, such as that
of postcodes, never enters a dense matrix: it is eliminated from the equations and solved for afterwards, one
long table at a time. Priors are learned between steps, by empirical Bayes (`priors.py`, `credibility.py`).
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ratesmith.data.book.experience import Experience
from ratesmith.errors import ConvergenceWarning
from ratesmith.glm.cells import Cells, Term
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.priors import Prior, refit_priors
from ratesmith.glm.quadratic import Matrix, Quadratic, whitened
from ratesmith.glm.shapes import Choice
from ratesmith.glm.sizes import SizePrior
from ratesmith.model_id import Measure

FREE = 1e5  # a prior size that is no penalty at all
LEAST_ERROR = 1e-5  # in the whole book's rate. Fixed benefits have no scatter, and none cannot be inverted
LONGEST_STEP = 1.0
LEARNING_ROUNDS, MOST_ROUNDS = 3, 100  # an ordinary fit takes five to eight rounds in all
# The fit is near its answer once no log rate moves by this much, so that no rate is double what it should be.
# It must be well under 1: however high a rate is, one step lowers its log by less than 1.
NEAR = 0.5
TOLERANCE = 0.01  # the scaled deviance left to gain: a tenth of a standard error
DISPERSION_TOLERANCE = 0.05  # the fall in the dispersion, in one round, that is too small to matter
WINSORISED_ROWS, WINSORISED_SHARE = 10, 0.05  # how many of the largest residuals in cost are cut back

Key = tuple[str, ...]
"""A table's factors."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table to be fitted. It is a long one if its prior is a Credibility."""

    term: Term
    prior: Prior | Credibility
    choice: Choice | None = None  # the shapes from which a short table's prior is learned, if it is
    offset: np.ndarray | float = 0.0  # the prior's mean

    @classmethod
    def of(cls, term: Term, columns: Matrix, offset: np.ndarray | float = 0.0) -> Table:
        """A table whose prior is fixed: `offset`, plus `columns` times standard normal draws."""
        return cls(term, Prior({}, columns), None, offset)

    @classmethod
    def learned(cls, term: Term, choice: Choice, offset: np.ndarray | float = 0.0) -> Table:
        """A table whose prior is to be learned from `choice`."""
        return cls(term, Prior.opening(choice), choice, offset)

    @property
    def key(self) -> Key:
        return tuple(axis.factor for axis in self.term)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTable(Table):
    """A table's log effects, flattened. A later fit starts from them, and keeps a short table's prior."""

    log: np.ndarray
    information: np.ndarray  # about each level, over the dispersion

    @property
    def is_flat(self) -> bool:
        """Whether it is so nearly flat that it has no shape to name."""
        return not self.prior.shapes


@dataclass(frozen=True, eq=False)
class Fit:
    """The fitted tables. Its vectors are in the level space of `cells`, where short tables come first."""

    data: Experience
    cells: Cells
    tables: Sequence[Table]
    offsets: np.ndarray
    logs: np.ndarray
    dispersion: float
    root: np.ndarray | None = None  # the Cholesky factor of the last step's equations
    converged: bool = False

    @cached_property
    def rates(self) -> np.ndarray:
        """Each row's fitted rate."""
        return self.cell_rates[self.cells.of_row]

    @cached_property
    def cell_rates(self) -> np.ndarray:
        return self.cells.rates(self.logs)

    @cached_property
    def effects(self) -> dict[Key, FittedTable]:
        information = self.cells.sums(self.cells.information(self.cell_rates)) / self.dispersion
        found = {}
        for i, table in enumerate(self.tables):
            at = self.cells.place(i)
            found[table.key] = FittedTable(
                table.term, table.prior, offset=table.offset, log=self.logs[at], information=information[at]
            )
        return found

    @property
    def parameters(self) -> float:
        """The effective number of parameters: the trace of the hat matrix."""
        if self.root is None:
            return 1.0
        count = len(self.root) - (whitened(self.root, np.eye(len(self.root))) ** 2).sum()
        for long, prior in self.long.items():
            information = self.effects[self.tables[long].key].information
            count += (1 - 1 / (1 + prior.variances * information)).sum()
        return float(count)

    def covariance(self, contrasts: Mapping[Key, Matrix]) -> Matrix:
        """The covariance of some contrasts of levels: the sum of each matrix times its table's effects.

        A long table's levels are taken as independent, each with the variance that its own claims leave.
        So the covariance is sparse if every table named is long.
        """
        places = {table.key: self.cells.place(i) for i, table in enumerate(self.tables)}
        of_draws, parts = [], []
        for key, matrix in contrasts.items():
            effect = self.effects[key]
            if isinstance(effect.prior, Credibility):
                size = effect.prior.variances + effect.prior.field
                parts.append(matrix @ sparse.diags_array(size / (1 + size * effect.information)) @ matrix.T)
            else:
                of_draws.append(matrix @ self.columns[places[key]].toarray())
        if of_draws:
            spread = whitened(self._fisher_root, np.sum(of_draws, axis=0).T)
            parts.append(spread.T @ spread)
        return sum(parts[1:], parts[0])

    def refitted(self, data: Experience, tolerance: float = TOLERANCE) -> Fit:
        """The fit to other outcomes or weights for the same rows, with the same priors and dispersion."""
        return _irls(replace(self, data=data, cells=self.cells.holding(data)), None, tolerance)

    @property
    def short(self) -> list[Prior]:
        """The short tables' priors."""
        return [table.prior for table in self.tables if isinstance(table.prior, Prior)]

    @property
    def long(self) -> dict[int, Credibility]:
        """The long tables' priors, by their place among the tables."""
        return {i: t.prior for i, t in enumerate(self.tables) if isinstance(t.prior, Credibility)}

    @cached_property
    def columns(self) -> sparse.csr_array:
        """The prior of the intercept and all the short tables together."""
        blocks = [np.array([[FREE]]), *(prior.columns for prior in self.short)]
        return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")

    def with_priors(self, priors: Mapping[int, Prior | Credibility]) -> Fit:
        """The same effects, with other priors for the tables at these places."""
        tables = [replace(t, prior=priors[i]) if i in priors else t for i, t in enumerate(self.tables)]
        return replace(self, tables=tables)

    @cached_property
    def _fisher_root(self) -> np.ndarray:
        return _Step(self, max(self.long, default=None), newton=False).short.posterior(self.columns)[1]


class _Step:
    """The log-likelihood as a quadratic about a fit: `short`, with any one `long` table integrated out.

    Its unknowns are the effects less their offsets. With `sizes`, the long table's prior is first relearned.
    """

    def __init__(self, fit: Fit, long: int | None, *, newton: bool, sizes: SizePrior | None = None) -> None:
        cells, count = fit.cells, len(fit.short)
        information, score = cells.information(fit.cell_rates), cells.score(fit.cell_rates)
        dispersion = max(fit.dispersion, LEAST_ERROR**2 * information.sum())
        self.weight = (information + newton * (cells.power - 1) * score) / dispersion
        self.long, self.now = long, fit.logs - fit.offsets
        gram, scores = cells.gram(self.weight, count), cells.sums(score) / dispersion
        now = self.now[: len(gram)]
        self.short = Quadratic(gram, gram @ now + scores[: len(gram)])
        if long is not None:
            at, self.shared = cells.place(long), cells.shared(self.weight, count, long)
            own = self.shared[[0]].toarray()[0]  # a level shares all its information with the intercept
            own_score, prior = own * self.now[at] + scores[at], fit.long[long]
            self.shrinker = (prior.refitted(own, own_score, sizes) if sizes else prior).shrinker(own)
            self.long_score = own_score + self.shared.T @ now
            self.short = Quadratic(
                gram - self.shrinker.absorbed(self.shared),
                self.short.score + self.shared @ (self.now[at] - self.shrinker(self.long_score)),
            )

    def taken(self, fit: Fit) -> tuple[Fit, float, float]:
        """The step under the priors of `fit`, about the deviance that it gains, and its largest move."""
        change = np.zeros(len(self.now))
        short, root = self.short.posterior(fit.columns)
        change[: len(short)] = short - self.now[: len(short)]
        if self.long is not None:
            at, fit = fit.cells.place(self.long), fit.with_priors({self.long: self.shrinker.prior})
            change[at] = self.shrinker(self.long_score - self.shared.T @ short) - self.now[at]
        moves = fit.cells.logs(change)
        largest = float(np.abs(moves).max())
        logs = fit.logs + change * LONGEST_STEP / max(largest, LONGEST_STEP)
        return replace(fit, logs=logs, root=root), float(self.weight @ moves**2), largest


def winsorised(data: Experience, rates: np.ndarray) -> Experience:
    """`data` with its few largest residuals in cost cut back, so that no one claim can shape a table."""
    most = min(WINSORISED_ROWS, int(WINSORISED_SHARE * np.count_nonzero(data.claims)))
    if data.measure is Measure.FREQUENCY or not most:
        return data
    # A large row is expected to stray further. A small one is not held closer: one claim may fall on it.
    information = data.information(rates)
    usual = np.sqrt(np.maximum(information, information.mean()))
    residual = data.score(rates) / usual
    beyond = (residual - max(np.partition(residual, -most - 1)[-most - 1], 0)).clip(0)
    return replace(data, actual=data.actual - beyond * usual * rates ** (data.power - 1))


def _choices(fit: Fit) -> dict[int | None, dict[int, Choice]]:
    """The short tables to learn, by the long one that says most about each, as postcodes do about density."""
    weight = fit.cells.information(fit.cell_rates)
    weight *= fit.data.claims.sum() / weight.sum()

    def overlap(table: int, long: int) -> float:
        shared = fit.cells.crossed(weight, table, long)
        return float((shared.power(2).sum(axis=0) / (shared.sum(axis=0) + 1)).sum())

    found: dict[int | None, dict[int, Choice]] = {}
    for i, table in enumerate(fit.tables):
        if table.choice:
            closest = max(fit.long, key=partial(overlap, i) if len(fit.long) > 1 else None, default=None)
            found.setdefault(closest, {})[i] = table.choice
    return found


def _irls(fit: Fit, sizes: SizePrior | None, tolerance: float) -> Fit:
    """Step from `fit` to the minimum. With `sizes`, learn the dispersion and the priors on the way.

    Priors are learned only once the fit is near its answer. Until they settle, the steps are Fisher scoring.
    """
    choices = _choices(fit) if sizes else {}
    is_near, is_settled, rounds_learned = False, sizes is None, 0
    for number in range(MOST_ROUNDS):
        is_fixed = is_settled
        learning = sizes if is_near and not is_fixed else None
        if not is_fixed:
            data = winsorised(fit.data, fit.rates)
            dispersion = data.dispersion(fit.rates, fit.parameters)
            # Effects that are still shrunk too hard pass for noise, which would in turn keep them shrunk.
            is_falling = dispersion <= (1 - DISPERSION_TOLERANCE) * fit.dispersion
            rounds_learned += is_near
            is_settled = rounds_learned >= LEARNING_ROUNDS and not is_falling
            fit = replace(fit, cells=fit.cells.holding(data), dispersion=dispersion)
        gain = move = 0.0
        for long in fit.long or [None]:
            step = _Step(fit, long, newton=is_fixed, sizes=learning)
            if learning and long in choices:
                beside_intercept = step.short.within(np.arange(len(step.short.score)) > 0, np.array([[FREE]]))
                fit = fit.with_priors(refit_priors(fit.short, choices[long], beside_intercept, learning))
            fit, gained, moved = step.taken(fit)
            gain, move = max(gain, gained), max(move, moved)
        if is_settled and gain < tolerance:
            return replace(fit, converged=True)
        if learning and learning.shares is not None:
            learned = [t.prior for i, t in enumerate(fit.tables) if t.choice or i in fit.long]
            sizes = SizePrior.learned([prior.by_scale for prior in learned])
        is_near = is_near or (number > 0 and move < NEAR)
    warnings.warn(f"The fit of {fit.data.model} did not converge.", ConvergenceWarning, 3)
    return replace(fit, converged=False)


def fit_tables(
    data: Experience,
    tables: Sequence[Table],
    dispersion: float | None = None,
    *,
    plain: bool = False,
    tolerance: float = TOLERANCE,
    cells: Cells | None = None,
) -> Fit:
    """Every table's effect on the rate of `data`. A ConvergenceWarning says if it stops short of `tolerance`.

    Given a `dispersion`, every prior is fixed. Without one, the largest costs are winsorised, the dispersion
    is estimated, and the priors of the long tables and of those with a `choice` are learned: each size at its
    posterior mean, or if `plain`, at its likeliest, as in a GAM. Give `cells` if the rows are already merged.
    """
    tables = sorted(tables, key=lambda table: isinstance(table.prior, Credibility))
    cells = cells or Cells.of([table.term for table in tables], data)
    offsets, logs = np.zeros((2, cells.size))
    for i, table in enumerate(tables):
        offsets[cells.place(i)] = table.offset
        logs[cells.place(i)] = table.log if isinstance(table, FittedTable) else table.offset
    offsets[0] = logs[0] = np.log(cells.actual.sum() / (cells.weight @ cells.rates(logs)))
    if dispersion is not None:
        return _irls(Fit(data, cells, tables, offsets, logs, dispersion), None, tolerance)
    sizes = SizePrior(None) if plain else SizePrior.learned()
    return _irls(Fit(data, cells, tables, offsets, logs, 1.0), sizes, tolerance)
