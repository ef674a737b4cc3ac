"""Learn the short tables' priors: each table in turn, and each of its parts, as `sizes.py` describes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from ratesmith.data.book.sample import variance
from ratesmith.glm.quadratic import Quadratic
from ratesmith.glm.shapes import JUMPS, Choice, Shape
from ratesmith.glm.sizes import SCALES, SHOWN, SIZES, SizePrior, exception_variances

OPENING_SIZE = 0.2  # of every smooth shape, before any is chosen: a typical factor's
PASSES = 3  # over a table's parts, when they are first fitted
NEGLIGIBLE = 1e-4  # a column with less credibility than this is left out of the equations
_SLIGHT = 0.3  # exceptions whose credibilities sum to less than this hardly overlap


def _normal_evidence(variances: np.ndarray, information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The log marginal likelihood of independent effects with these prior variances, over that of none."""
    growth = 1 + variances * information
    return (variances * score**2 / growth - np.log(growth)).sum(axis=-1) / 2


@dataclass(frozen=True, eq=False)
class Part:
    """One shape, or a table's exceptions, as a normal prior: `columns` times standard normal draws."""

    columns: np.ndarray
    by_scale: np.ndarray  # its log-likelihood of each of SCALES
    normal_evidence: float  # what the normal prior would give in place of that
    size: float = 0.0  # of its posterior mean, as a standard deviation of the log rate


@dataclass(frozen=True, eq=False)
class Prior:
    """The normal prior that stands for one table's parts, by name."""

    parts: Mapping[str, Part]
    columns: np.ndarray

    @classmethod
    def opening(cls, choice: Choice) -> Prior:
        """Every smooth shape at a typical size, with which a fit starts."""
        smooth = (shape.columns for shape in choice.plain.shapes)
        return cls({}, OPENING_SIZE * np.hstack([choice.exceptions[:, :0], *smooth]))

    @property
    def by_scale(self) -> np.ndarray:
        return sum((part.by_scale for part in self.parts.values()), np.zeros(len(SCALES)))

    @property
    def shapes(self) -> list[str]:
        """What the table is made of, in words. Empty if it is nearly flat."""
        return [name for name, part in self.parts.items() if part.size >= SHOWN]


def _shape(shape: Shape, claims: Quadratic, sizes: SizePrior, others: np.ndarray) -> Part:
    information, modes = np.linalg.eigh(shape.columns.T @ claims.information @ shape.columns)
    information, columns = information.clip(0), shape.columns @ modes
    score, squares = claims.score @ columns, SIZES[:, None] ** 2
    posterior, by_scale = sizes.posterior(_normal_evidence(squares, information, score), shape.chance, others)
    shrunk = 1 / (1 + squares * information)  # by size and mode: 1 less its credibility
    variances = posterior @ (squares * shrunk) / (posterior @ shrunk)
    kept = variances * information > NEGLIGIBLE
    evidence = float(_normal_evidence(variances, information, score))
    return Part((columns * np.sqrt(variances))[:, kept], by_scale, evidence)


def _exceptions(choice: Choice, claims: Quadratic) -> Part:
    """The exceptions, strongest first, so that a jump is not counted again at the edges beside it."""
    shared = choice.exceptions.T @ claims.information @ choice.exceptions
    score = claims.score @ choice.exceptions
    waiting, variances = np.ones(len(score), bool), np.zeros(len(score))
    evidence = normal = 0.0
    while waiting.any():
        information = np.diag(shared).clip(0)
        found, logs = exception_variances(information, score, choice.chance)
        credibility = np.where(waiting, found * information, -1)
        # Those that are all slight together cannot count each other twice, and are taken at once.
        taken = waiting & (credibility[waiting].sum() < _SLIGHT)
        taken[best := credibility.argmax()] = True
        variances[taken], waiting = found[taken], waiting & ~taken
        evidence += logs[taken].sum()
        normal += _normal_evidence(found[taken], information[taken], score[taken])
        step = shared[best] * found[best] / (1 + credibility[best])
        shared, score = shared - np.outer(step, shared[best]), score - step * score[best]
    return Part(choice.exceptions * np.sqrt(variances), np.full(len(SCALES), evidence), float(normal))


def _joined(parts: Iterable[Part], levels: int) -> np.ndarray:
    return np.hstack([np.zeros((levels, 0)), *(part.columns for part in parts)])


def _refitted(
    choice: Choice, claims: Quadratic, sizes: SizePrior, start: Mapping[str, Part], order: Sequence[str]
) -> tuple[dict[str, Part], float]:
    """Refit the parts named in `order`, each given the others. Also gives the log evidence for them all."""
    parts, shapes, levels = dict(start), {shape.name: shape for shape in choice.shapes}, len(claims.score)
    for name in order:
        others = [part for other, part in parts.items() if other != name]
        left, _ = claims.absorbing(_joined(others, levels))
        by_scale = sum((part.by_scale for part in others), np.zeros(len(SCALES)))
        parts[name] = (
            _shape(shapes[name], left, sizes, by_scale) if name in shapes else _exceptions(choice, left)
        )
    evidence = claims.absorbing(_joined(parts.values(), levels))[1] / 2
    evidence -= sum(part.normal_evidence for part in parts.values())
    return parts, evidence + logsumexp(sum(part.by_scale for part in parts.values()), b=sizes.shares)


def fit_prior(choice: Choice, claims: Quadratic, sizes: SizePrior, start: Prior | None = None) -> Prior:
    """One table's prior, from its likelihood once all the other tables are integrated out.

    A curve can pass for a jump, and a few jumps for a curve. So with no `start`, both are tried first.
    """
    shapes = [shape.name for shape in choice.shapes]
    order = [*shapes, JUMPS] if choice.exceptions.shape[1] else shapes
    if not order:
        return Prior({}, np.zeros((len(claims.score), 0)))
    if start and start.parts:
        parts, _ = _refitted(choice, claims, sizes, start.parts, order)
    else:
        openings = [[], [shapes[0], JUMPS]] if len(shapes) > 1 and JUMPS in order else [[]]
        passes = order * (PASSES if len(order) > 1 else 1)
        tried = (_refitted(choice, claims, sizes, {}, [*opening, *passes]) for opening in openings)
        parts, _ = max(tried, key=lambda found: found[1])
    columns = _joined(parts.values(), len(claims.score))
    left, share = claims.absorbing(columns)[0], np.diag(claims.information).clip(0) + 1e-300
    for name, part in parts.items():
        parts[name] = replace(part, size=np.sqrt(variance(part.columns @ (left.score @ part.columns), share)))
    credibility, modes = np.linalg.eigh(columns.T @ claims.information @ columns)
    return Prior(parts, columns @ modes[:, credibility > NEGLIGIBLE])


def refit_priors(
    priors: Sequence[Prior], choices: Mapping[int, Choice], claims: Quadratic, sizes: SizePrior
) -> dict[int, Prior]:
    """Refit in turn those of `priors` that have `choices`, each given the others. `claims` covers them all.

    It takes them half at a time, so that the rest are integrated out once for many tables.
    """
    found = dict(enumerate(priors))

    def refit(which: Sequence[int], claims: Quadratic, tables: Sequence[int]) -> None:
        is_kept = np.repeat(np.isin(tables, which), [len(found[i].columns) for i in tables])
        others = block_diag(*(found[i].columns for i in tables if i not in which))
        left = claims.within(is_kept, others)
        if len(which) == 1:
            found[which[0]] = fit_prior(choices[which[0]], left, sizes, found[which[0]])
        else:
            refit(which[: len(which) // 2], left, which)
            refit(which[len(which) // 2 :], left, which)

    refit(list(choices), claims, range(len(priors)))
    return found
