"""Fit all of a model's tables at once, choosing each one's shapes from the claims as it goes.

Each round takes the log-likelihood to be a quadratic about the current rates. It rechooses each table's
prior given all the others, and solves for every effect. A factor with many levels never enters a dense
matrix: it is eliminated from the equations, and solved for afterwards.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ratesmith.errors import ConvergenceWarning
from ratesmith.experience.measures import Measure
from ratesmith.experience.outcomes import Experience
from ratesmith.models.loglinear import Cells, Term, project
from ratesmith.smoothing.credibility import Credibility
from ratesmith.smoothing.evidence import Normal, Prior, likeliest
from ratesmith.smoothing.shapes import Choice

OPENING_SIZE = 0.2  # of every smooth shape in the first rounds, before any is chosen: a typical factor's
CHOOSING_ROUNDS, MOST_ROUNDS = 2, 40  # an ordinary fit takes five to eight rounds in all
TOLERANCE = 0.01  # the deviance left to gain
LONGEST_STEP = 1.0  # in any log rate: beyond it the quadratic cannot be trusted
FREE = 10.0  # the prior size of the intercept: large enough to leave it free
INTERCEPT = -1  # its number among the tables
TAMED_ROWS, TAMED_SHARE = 10, 0.05  # how many of the largest surprises in cost are cut back to the next

Key = tuple[str, ...]
"""A table's factors."""


@dataclass(frozen=True, eq=False)
class ShortTable:
    """A table to be fitted. Its prior is fixed, or else chosen from `choice`."""

    term: Term
    choice: Choice | None = None
    prior: Prior | None = None
    effects: np.ndarray | None = None  # where to start from
    is_control: bool = False


@dataclass(frozen=True, eq=False)
class LongTable:
    """The table of a factor with many levels."""

    term: Term
    prior: Credibility
    effects: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class FittedTable:
    """One fitted table, flattened: its log effects, and the information about each."""

    term: Term
    log: np.ndarray
    information: np.ndarray
    prior: Prior | Credibility

    @property
    def is_flat(self) -> bool:
        return not self.prior.shapes

    def resumed(self) -> ShortTable | LongTable:
        """The table with which a later fit starts from this effect, and keeps its shapes."""
        if isinstance(self.prior, Credibility):
            return LongTable(self.term, self.prior, self.log)
        return ShortTable(self.term, prior=self.prior, effects=self.log)


@dataclass(frozen=True, eq=False)
class Joint:
    """Every table's effect, and the rate that they give each row."""

    effects: Mapping[Key, FittedTable]
    rates: np.ndarray
    dispersion: float
    converged: bool


def tamed(data: Experience, rates: np.ndarray) -> Experience:
    """`data` with its few largest surprises in cost cut back, so that no one claim can shape a table."""
    most = min(TAMED_ROWS, int(TAMED_SHARE * np.count_nonzero(data.claims)))
    if data.measure is Measure.FREQUENCY or not most:
        return data
    score = data.score(rates)
    limit = np.partition(np.abs(score), -most - 1)[-most - 1]
    return replace(
        data, actual=data.actual + (np.clip(score, -limit, limit) - score) * rates ** (data.power - 1)
    )


def _opening(table: ShortTable) -> Prior:
    """The table's own prior if it has one, and else all its smooth shapes at a typical size."""
    smooth = [shape.columns for shape in table.choice.plain.shapes] if table.choice else []
    size = int(np.prod([len(axis) for axis in table.term]))
    return table.prior or Prior({}, OPENING_SIZE * np.hstack([np.zeros((size, 0)), *smooth]), np.inf)


class _Fitting:
    """The state of one fit. Short tables come first in `cells`, so theirs is the start of level space."""

    def __init__(
        self, data: Experience, tables: Sequence[ShortTable], long: Sequence[LongTable], price: float
    ) -> None:
        self.data, self.tables, self.price = data, tables, price
        every: list[ShortTable | LongTable] = [*tables, *long]
        self.cells = Cells.of([table.term for table in every], data)
        self.priors = [_opening(table) for table in tables]
        self.credibilities = {len(tables) + i: table.prior for i, table in enumerate(long)}
        self.short = int(self.cells.starts[len(tables) + 1])
        self.effects = np.zeros(self.cells.size)
        for i, table in enumerate(every):
            self.effects[self.cells.place(i)] = 0 if table.effects is None else table.effects
        self.effects[0] = np.log(data.actual.sum() / (data.weight @ self.rates))
        self.dispersion, self.freedom = 1.0, 1.0
        weight = self.cells.information(self.cells.rates(self.effects))
        weight *= data.claims.sum() / weight.sum()
        self.closest = [self._closest(i, weight) if table.choice else None for i, table in enumerate(tables)]

    @property
    def rates(self) -> np.ndarray:
        return self.cells.rates(self.effects)[self.cells.of_row]

    def measure_noise(self) -> None:
        """Tame the outcomes, and estimate their dispersion, about the current rates."""
        rates = self.rates
        data = tamed(self.data, rates)
        self.cells, self.dispersion = self.cells.holding(data), data.dispersion(rates, self.freedom)

    def _basis(self) -> sparse.csr_array:
        blocks = [np.array([[FREE]]), *(prior.columns for prior in self.priors)]
        return sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))

    def _rechoose(self, table: int, left: Normal) -> None:
        """Choose one table's prior, for what the others have `left` to explain."""
        # The fewer rated factors turn out to matter, the more evidence each of them needs.
        is_flat = [
            prior.evidence <= self.price
            for i, (other, prior) in enumerate(zip(self.tables, self.priors, strict=True))
            if other.choice and not other.is_control and i != table
        ]
        odds = (is_flat.count(True) + 1) / (is_flat.count(False) + 1)
        if choice := self.tables[table].choice:
            self.priors[table] = likeliest(choice, left).faded(self.price + 2 * max(np.log(odds), 0))

    def _left_for(self, kept: Sequence[int], claims: Normal, tables: Sequence[int]) -> Normal:
        """From `claims` on the levels of `tables`, what the rest leave for the `kept` ones to explain."""
        blocks = [np.array([[FREE]]) if i == INTERCEPT else self.priors[i].columns for i in tables]
        is_kept = np.isin(tables, kept)
        columns = [block for block, stays in zip(blocks, is_kept, strict=True) if not stays]
        return claims.within(
            np.repeat(is_kept, [len(block) for block in blocks]), linalg.block_diag(*columns)
        )

    def _choose(self, which: Sequence[int], claims: Normal, tables: Sequence[int]) -> None:
        """Rechoose the priors of `which` in turn, each given all the other `tables` that `claims` is about.

        It takes them half at a time, so that the rest are allowed for once for many tables and not for each.
        """
        left = self._left_for(which, claims, tables)
        if len(which) == 1:
            self._rechoose(which[0], left)
            return
        for half in (which[: len(which) // 2], which[len(which) // 2 :]):
            self._choose(half, left, which)

    def _solve(self, claims: Normal) -> np.ndarray:
        """The short tables' likeliest effects under their priors. It also counts their degrees of freedom."""
        basis = self._basis()
        root = linalg.cholesky(project(claims.information, basis) + np.eye(basis.shape[1]), lower=True)
        inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        self.freedom = len(root) - float((inverse**2).sum())
        return basis @ (inverse.T @ (inverse @ (basis.T @ claims.score)))

    def _step(self, long: int | None, choosing: bool) -> tuple[float, float]:
        """One Newton step for the short tables, jointly with one long table if `long` numbers one.

        Gives about the deviance that the whole step would gain, and its largest move in any log rate.
        """
        cells, short, count = self.cells, self.short, len(self.tables)
        rates, effects = cells.rates(self.effects), self.effects.copy()
        weight = cells.information(rates) / self.dispersion
        scores = cells.sums(cells.score(rates)) / self.dispersion
        gram = cells.gram(weight, count)
        claims = Normal(
            gram, gram @ effects[:short] + scores[:short]
        )  # about effects of 0, not the current ones
        if long is not None:
            at, shared = cells.place(long), cells.shared(weight, count, long)
            information = shared[[0]].toarray()[
                0
            ]  # what each level shares with the intercept is all of its own
            own = information * effects[at] + scores[at]
            if choosing:
                self.credibilities[long] = self.credibilities[long].refitted(information, own)
            shrinker = self.credibilities[long].shrinker(information)
            own += shared.T @ effects[:short]
            claims = Normal(
                gram - shrinker.absorbed(shared), claims.score + shared @ (effects[at] - shrinker(own))
            )
        if choosing and (
            which := [i for i, t in enumerate(self.tables) if t.choice and self.closest[i] == long]
        ):
            self._choose(which, claims, range(INTERCEPT, count))
        effects[:short] = self._solve(claims)
        if long is not None:
            effects[at] = shrinker(own - shared.T @ effects[:short])
        moves = cells.logs(effects - self.effects)
        largest = float(np.abs(moves).max())
        self.effects += (effects - self.effects) * LONGEST_STEP / max(largest, LONGEST_STEP)
        return float(weight @ moves**2), largest

    def round(self, choosing: bool = False) -> tuple[float, float]:
        """A step with each long table in turn. Gives the greatest gain among them, and the largest move."""
        steps = [self._step(long, choosing) for long in self.credibilities or [None]]
        information = (
            self.cells.sums(self.cells.information(self.cells.rates(self.effects))) / self.dispersion
        )
        for long, prior in self.credibilities.items():
            self.freedom += float((1 - 1 / (1 + prior.variances * information[self.cells.place(long)])).sum())
        return max(gain for gain, _ in steps), max(move for _, move in steps)

    def _closest(self, table: int, weight: np.ndarray) -> int | None:
        """The long table that says most about a short one's levels, as postcodes do about density."""
        if len(self.credibilities) < 2:
            return next(iter(self.credibilities), None)

        def overlap(long: int) -> float:
            shared = self.cells.crossed(weight, table, long)
            return float((shared.power(2).sum(axis=0) / (shared.sum(axis=0) + 1)).sum())

        return max(self.credibilities, key=overlap)

    def result(self, converged: bool) -> Joint:
        cells, effects = self.cells, {}
        priors: list[Prior | Credibility] = [*self.priors, *self.credibilities.values()]
        information = cells.sums(cells.information(cells.rates(self.effects))) / self.dispersion
        for i, (term, prior) in enumerate(zip(cells.terms, priors, strict=True)):
            at = cells.place(i)
            effects[tuple(axis.factor for axis in term)] = FittedTable(
                term, self.effects[at] * bool(prior.shapes), information[at], prior
            )
        return Joint(effects, self.rates, self.dispersion, converged)


def fit_jointly(
    data: Experience, tables: Sequence[ShortTable | LongTable], *, price: float = -np.inf
) -> Joint:
    """Every table's effect on the rate of `data`.

    A table whose evidence is below `price` is exactly flat.
    """
    short = [table for table in tables if isinstance(table, ShortTable)]
    long = [table for table in tables if isinstance(table, LongTable)]
    fitting = _Fitting(data, short, long, price)
    for number in range(MOST_ROUNDS):  # come near the answer, with every smooth shape allowed
        fitting.measure_noise()
        if fitting.round()[1] < LONGEST_STEP and number:
            break
    for number in range(MOST_ROUNDS):  # choose the shapes there, and then settle with them
        if choosing := number < CHOOSING_ROUNDS:
            fitting.measure_noise()
        if fitting.round(choosing)[0] < TOLERANCE and number >= CHOOSING_ROUNDS - 1:
            return fitting.result(converged=True)
    warnings.warn(f"The curves of {data.model} did not converge.", ConvergenceWarning, 2)
    return fitting.result(converged=False)
