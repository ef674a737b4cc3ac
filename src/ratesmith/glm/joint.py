"""Fit all of a model's tables at once, and learn their priors from the claims on the way.

Each round is one step of the solver (`solver.py` has the objective). In the first few, each table's prior is
refitted given all the others (`priors.py`), and then the book's prior on sizes is learned from them all.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from ratesmith.data.book.experience import Experience
from ratesmith.errors import ConvergenceWarning
from ratesmith.glm.cells import Cells, Term
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.priors import Prior, fit_prior
from ratesmith.glm.shapes import Choice
from ratesmith.glm.sizes import SizePrior
from ratesmith.glm.solver import Approximation, Quadratic
from ratesmith.model_id import Measure

OPENING_SIZE = 0.2  # of every smooth shape in the first rounds, before any is chosen: a typical factor's
CHOOSING_ROUNDS, MOST_ROUNDS = 3, 40  # an ordinary fit takes five to eight rounds in all
# The fit is near its answer once no log rate moves by this much, so that no rate is double what it should be.
# It must be well under 1: however high a rate is, one step lowers its log by less than 1.
NEAR = 0.5
TOLERANCE = 0.01  # the deviance left to gain
NOISE_TOLERANCE = 0.05  # the fall in the dispersion, in one round, that is too small to matter
FREE = 10.0  # the prior size of the intercept: large enough to leave it free
INTERCEPT = -1  # its number among the tables
WINSORISED_ROWS, WINSORISED_SHARE = (
    10,
    0.05,
)  # how many of the largest surprises in cost are cut back to the next

Key = tuple[str, ...]
"""A table's factors."""


@dataclass(frozen=True, eq=False)
class ShortTable:
    """A table to be fitted. Its prior is fixed, or else chosen from `choice`."""

    term: Term
    choice: Choice | None = None
    prior: Prior | None = None
    effects: np.ndarray | None = None  # where to start from
    offset: np.ndarray | None = None  # the prior's mean, where that is not 0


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
    spread: np.ndarray | None  # if asked for, a short table's errors: this times standard normal draws
    offset: np.ndarray | None = None

    @property
    def is_flat(self) -> bool:
        """Whether it is so nearly flat that it has no shape to name."""
        return not self.prior.shapes

    def resumed(self) -> ShortTable | LongTable:
        """The table with which a later fit starts from this effect, and keeps its shapes."""
        if isinstance(self.prior, Credibility):
            return LongTable(self.term, self.prior, self.log)
        return ShortTable(self.term, prior=self.prior, effects=self.log, offset=self.offset)


@dataclass(frozen=True, eq=False)
class Joint:
    """Every table's effect, and the rate that they give each row."""

    effects: Mapping[Key, FittedTable]
    rates: np.ndarray
    dispersion: float
    converged: bool


def winsorised(data: Experience, rates: np.ndarray) -> Experience:
    """`data` with its few largest surprises in cost cut back, so that no one claim can shape a table."""
    most = min(WINSORISED_ROWS, int(WINSORISED_SHARE * np.count_nonzero(data.claims)))
    if data.measure is Measure.FREQUENCY or not most:
        return data
    # A large row is expected to stray further. A small one is not held closer: one claim may fall on it.
    information = data.information(rates)
    usual = np.sqrt(np.maximum(information, information.mean()))
    surprise = data.score(rates) / usual
    beyond = (surprise - max(np.partition(surprise, -most - 1)[-most - 1], 0)).clip(0)
    return replace(data, actual=data.actual - beyond * usual * rates ** (data.power - 1))


def _opening(table: ShortTable) -> Prior:
    """The table's own prior if it has one, and else all its smooth shapes at a typical size."""
    smooth = [shape.columns for shape in table.choice.plain.shapes] if table.choice else []
    size = int(np.prod([len(axis) for axis in table.term]))
    return table.prior or Prior({}, OPENING_SIZE * np.hstack([np.zeros((size, 0)), *smooth]))


class _Fitting:
    """The state of one fit. Short tables come first in `cells`, so theirs is the start of level space."""

    def __init__(
        self, data: Experience, tables: Sequence[ShortTable], long: Sequence[LongTable], sizes: SizePrior
    ) -> None:
        self.data, self.tables, self.sizes = data, tables, sizes
        self.choices = {i: table.choice for i, table in enumerate(tables) if table.choice}
        every: list[ShortTable | LongTable] = [*tables, *long]
        self.cells = Cells.of([table.term for table in every], data)
        self.priors = [_opening(table) for table in tables]
        self.credibilities = {len(tables) + i: table.prior for i, table in enumerate(long)}
        self.offsets = np.zeros(self.cells.size)
        for i, short in enumerate(tables):
            self.offsets[self.cells.place(i)] = 0 if short.offset is None else short.offset
        self.effects = self.offsets.copy()
        for i, table in enumerate(every):
            if table.effects is not None:
                self.effects[self.cells.place(i)] = table.effects
        self.effects[0] = np.log(data.actual.sum() / (data.weight @ self.rates))
        self.dispersion, self.freedom, self.inverse_root = 1.0, 1.0, np.zeros((0, 0))
        self.closest = self._closest()

    @property
    def rates(self) -> np.ndarray:
        return self.cells.rates(self.effects)[self.cells.of_row]

    def measure_noise(self) -> None:
        """Tame the outcomes, and estimate their dispersion, about the current rates."""
        rates = self.rates
        data = winsorised(self.data, rates)
        self.cells, self.dispersion = self.cells.holding(data), data.dispersion(rates, self.freedom)

    def _information(self) -> np.ndarray:
        """What the claims say about each level, at the current rates."""
        return self.cells.sums(self.cells.information(self.cells.rates(self.effects))) / self.dispersion

    def _basis(self) -> sparse.csr_array:
        blocks = [np.array([[FREE]]), *(prior.columns for prior in self.priors)]
        return sparse.csr_array(linalg.block_diag(*blocks))

    def _left_for(self, kept: Sequence[int], claims: Quadratic, tables: Sequence[int]) -> Quadratic:
        """Integrate out the others of `tables`, and return the likelihood of the `kept` ones."""
        blocks = [np.array([[FREE]]) if i == INTERCEPT else self.priors[i].columns for i in tables]
        is_kept = np.isin(tables, kept)
        columns = [block for block, stays in zip(blocks, is_kept, strict=True) if not stays]
        return claims.within(
            np.repeat(is_kept, [len(block) for block in blocks]), linalg.block_diag(*columns)
        )

    def _choose(self, which: Sequence[int], claims: Quadratic, tables: Sequence[int]) -> None:
        """Refit the priors of `which` in turn, each given all the other `tables` in the likelihood `claims`.

        It takes them half at a time, so that the rest are integrated out once for many tables.
        """
        left = self._left_for(which, claims, tables)
        if len(which) == 1:
            table = which[0]
            self.priors[table] = fit_prior(self.choices[table], left, self.sizes, self.priors[table])
            return
        for half in (which[: len(which) // 2], which[len(which) // 2 :]):
            self._choose(half, left, which)

    def _step(self, long: int | None, choosing: bool) -> tuple[float, float]:
        """One step of the solver, with any one `long` table. Gives its gain, and its largest move."""
        count = len(self.tables)
        near = Approximation(self.cells, self.effects, count, long, self.dispersion)
        if long is not None and choosing:
            self.credibilities[long] = self.credibilities[long].refitted(
                near.long_information, near.long_score, self.sizes
            )
        claims, shrinker = near.in_short(None if long is None else self.credibilities[long])
        offsets = self.offsets[: len(claims.score)]
        claims = Quadratic(claims.information, claims.score - claims.information @ offsets)
        if choosing and (which := [i for i in self.choices if self.closest[i] == long]):
            self._choose(which, claims, range(INTERCEPT, count))
        step = near.step(claims, shrinker, self._basis(), 1.0, offsets)
        inverse = linalg.solve_triangular(step.root, np.eye(len(step.root)), lower=True)
        self.effects, self.inverse_root = step.effects, inverse
        self.freedom = len(inverse) - float((inverse**2).sum())
        return step.gain, step.largest

    def round(self, choosing: bool = False) -> tuple[float, float]:
        """A step with each long table in turn. Gives the greatest gain among them, and the largest move."""
        steps = [self._step(long, choosing) for long in self.credibilities or [None]]
        if choosing and self.sizes.shares is not None:
            short = [self.priors[i].by_scale for i in self.choices]
            self.sizes = SizePrior.learned(short + [prior.by_scale for prior in self.credibilities.values()])
        information = self._information() if self.credibilities else np.zeros(0)
        for long, prior in self.credibilities.items():
            self.freedom += float((1 - 1 / (1 + prior.variances * information[self.cells.place(long)])).sum())
        return max(gain for gain, _ in steps), max(move for _, move in steps)

    def _closest(self) -> dict[int, int | None]:
        """For each short table, the long one that says most about it, as postcodes do about density."""
        if len(self.credibilities) < 2:
            return dict.fromkeys(self.choices, next(iter(self.credibilities), None))
        weight = self.cells.information(self.cells.rates(self.effects))
        weight *= self.data.claims.sum() / weight.sum()

        def overlap(table: int, long: int) -> float:
            shared = self.cells.crossed(weight, table, long)
            return float((shared.power(2).sum(axis=0) / (shared.sum(axis=0) + 1)).sum())

        return {table: max(self.credibilities, key=partial(overlap, table)) for table in self.choices}

    def result(self, converged: bool, with_errors: bool) -> Joint:
        cells, effects = self.cells, {}
        priors: list[Prior | Credibility] = [*self.priors, *self.credibilities.values()]
        information = self._information()
        spreads = self._basis() @ self.inverse_root.T if with_errors else None
        for i, (term, prior) in enumerate(zip(cells.terms, priors, strict=True)):
            at = cells.place(i)
            spread = None if spreads is None or i in self.credibilities else spreads[at]
            effects[tuple(axis.factor for axis in term)] = FittedTable(
                term,
                self.effects[at],
                information[at],
                prior,
                spread,
                self.tables[i].offset if i < len(self.tables) else None,
            )
        return Joint(effects, self.rates, self.dispersion, converged)


def fit_jointly(
    data: Experience,
    tables: Sequence[ShortTable | LongTable],
    *,
    plain: bool = False,
    with_errors: bool = False,
) -> Joint:
    """Every table's effect on the rate of `data`. If `plain`, each size is its likeliest, as in a GAM."""
    short = [table for table in tables if isinstance(table, ShortTable)]
    long = [table for table in tables if isinstance(table, LongTable)]
    fitting = _Fitting(data, short, long, SizePrior(None) if plain else SizePrior.learned())
    for number in range(MOST_ROUNDS):  # come near the answer, with every smooth shape allowed
        fitting.measure_noise()
        if fitting.round()[1] < NEAR and number:
            break
    is_noise_settled = False
    for number in range(MOST_ROUNDS):  # choose the shapes there, and then settle with them
        # Effects that are still shrunk too hard pass for noise, which would in turn keep them shrunk.
        if choosing := number < CHOOSING_ROUNDS or not is_noise_settled:
            before = fitting.dispersion
            fitting.measure_noise()
            is_noise_settled = fitting.dispersion > (1 - NOISE_TOLERANCE) * before
        if fitting.round(choosing)[0] < TOLERANCE and number >= CHOOSING_ROUNDS - 1 and is_noise_settled:
            return fitting.result(True, with_errors)
    warnings.warn(f"The curves of {data.model} did not converge.", ConvergenceWarning, 2)
    return fitting.result(False, with_errors)
