"""Choose the shapes of one table, and the size of each, by marginal likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ratesmith.smoothing.shapes import Choice, Shape

VARIANCES = np.geomspace(1e-7, 10, 321)  # of the log rate: steps of 3% in a shape's size
RAMP = 3.0  # evidence over which an effect fades in, so that a few more claims cannot switch it on whole
PASSES = 4
MOST_EXCEPTIONS = 12

Parts = Mapping[str | int, np.ndarray]
"""The columns in use, at their fitted sizes: shapes by name, and exceptions by number."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The claims' log-likelihood in some levels' effects x, as `score @ x - x @ information @ x / 2`."""

    information: np.ndarray
    score: np.ndarray

    def absorbing(self, columns: np.ndarray) -> tuple[Normal, float]:
        """What is left to explain once `columns` have had their share, and the evidence for them."""
        if not columns.shape[1]:
            return self, 0.0
        across = self.information @ columns
        root = linalg.cholesky(columns.T @ across + np.eye(columns.shape[1]), lower=True, check_finite=False)
        taken, fit = (
            linalg.solve_triangular(root, side, lower=True, check_finite=False)
            for side in (across.T, columns.T @ self.score)
        )
        left = Normal(self.information - taken.T @ taken, self.score - taken.T @ fit)
        return left, float(fit @ fit - 2 * np.log(np.diag(root)).sum())

    def within(self, kept: np.ndarray, columns: np.ndarray) -> Normal:
        """The likelihood in the `kept` levels alone, where the others' effects have the prior `columns`."""
        own = Normal(self.information[np.ix_(kept, kept)], self.score[kept])
        if not columns.shape[1]:
            return own
        across = columns.T @ self.information[~kept]
        root = linalg.cholesky(
            across[:, ~kept] @ columns + np.eye(len(across)), lower=True, check_finite=False
        )
        taken, fit = (
            linalg.solve_triangular(root, side, lower=True, check_finite=False)
            for side in (across[:, kept], columns.T @ self.score[~kept])
        )
        return Normal(own.information - taken.T @ taken, own.score - taken.T @ fit)


@dataclass(frozen=True, eq=False)
class Prior:
    """The chosen columns of one table. `evidence` is for all of them, less their prices."""

    parts: Parts
    columns: np.ndarray
    evidence: float

    @property
    def shapes(self) -> list[str]:
        """What the table is made of, in words. Empty if it is flat."""
        return list(dict.fromkeys(key if isinstance(key, str) else "jumps" for key in self.parts))

    def faded(self, price: float) -> Prior:
        """This prior if its evidence is well above `price`, a flat one if below, and else a smaller one."""
        share = float(np.clip((self.evidence - price) / RAMP, 0, 1))
        return Prior(
            self.parts if share else {}, share * self.columns[:, : None if share else 0], self.evidence
        )


def _joined(parts: Iterable[np.ndarray], levels: int) -> np.ndarray:
    return np.hstack([np.zeros((levels, 0)), *parts])


def _sized(shape: Shape, left: Normal) -> np.ndarray | None:
    """The shape at its likeliest size, or None if its evidence does not pay its price."""
    information, modes = np.linalg.eigh(shape.columns.T @ left.information @ shape.columns)
    scores = modes.T @ (shape.columns.T @ left.score)
    growth = 1 + VARIANCES[:, None] * np.maximum(information, 0)
    evidence = (VARIANCES[:, None] * scores**2 / growth - np.log(growth)).sum(axis=1)
    return shape.columns * np.sqrt(VARIANCES[evidence.argmax()]) if evidence.max() > shape.price else None


def _best_exception(choice: Choice, left: Normal, taken: Parts) -> dict[str | int, np.ndarray]:
    """The likeliest exception that is not yet taken, at its likeliest size, if it pays its price."""
    columns = choice.exceptions
    information = np.maximum((columns * (left.information @ columns)).sum(axis=0), 1e-9)
    squared = np.maximum((left.score @ columns) ** 2 / information, 1)
    squared[[key for key in taken if isinstance(key, int)]] = 1
    evidence = squared - 1 - np.log(squared)
    if not len(evidence) or evidence.max() <= choice.exception_price:
        return {}
    best = int(evidence.argmax())
    return {best: columns[:, [best]] * np.sqrt(min((squared[best] - 1) / information[best], VARIANCES[-1]))}


def _climb(choice: Choice, claims: Normal, first_exceptions: int) -> Prior:
    """Refit one part at a time, given the others, starting from up to `first_exceptions` exceptions."""
    parts: dict[str | int, np.ndarray] = {}
    levels = len(claims.score)

    def left() -> Normal:
        return claims.absorbing(_joined(parts.values(), levels))[0]

    def add_exceptions(most: int) -> None:
        while sum(isinstance(key, int) for key in parts) < most and (
            found := _best_exception(choice, left(), parts)
        ):
            parts.update(found)

    def refit_shapes(shapes: Iterable[Shape]) -> None:
        for shape in shapes:
            parts.pop(shape.name, None)
            if (sized := _sized(shape, left())) is not None:
                parts[shape.name] = sized

    if first_exceptions:
        refit_shapes(shape for shape in choice.shapes if shape.columns.shape[1] == 1)
        add_exceptions(first_exceptions)
    prices, best = {shape.name: shape.price for shape in choice.shapes}, Prior({}, _joined([], levels), 0.0)
    for _ in range(PASSES):
        refit_shapes(choice.shapes)
        for key in [key for key in parts if isinstance(key, int)]:  # each may move, or go
            del parts[key]
            parts.update(_best_exception(choice, left(), parts))
        add_exceptions(MOST_EXCEPTIONS)
        columns = _joined(parts.values(), levels)
        paid = sum(prices[key] if isinstance(key, str) else choice.exception_price for key in parts)
        found = Prior(dict(parts), columns, claims.absorbing(columns)[1] - paid)
        if found.evidence < best.evidence + 0.1:
            break
        best = found
    return best


def likeliest(choice: Choice, claims: Normal) -> Prior:
    """The prior with most evidence.

    A curve can pass for a jump, and a few jumps for a curve, so the search starts from each.
    """
    smooth = _climb(choice, claims, 0)
    if not choice.exceptions.shape[1] or not any(part.shape[1] > 1 for part in smooth.parts.values()):
        return smooth
    return max(
        [smooth, *(_climb(choice, claims, most) for most in (1, 2, 4))], key=lambda prior: prior.evidence
    )
