"""The overrides of one table as bounds on its levels, and the nearest table that is within them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ratesmith.config.modelling import Override
from ratesmith.data.book.levels import Levels

TINY = 1e-9  # in place of a relativity or a scale of 0
ROUNDING = 1e-12  # a relative change that is no more than this is no change
_UNBOUNDED = np.array([[0], [np.inf]])


class ContradictionError(Exception):
    """Its arguments are rules, in words, that no monotone price can meet together."""


def named(overrides: Iterable[Override]) -> list[str]:
    """A phrase by which to find each of `overrides` in the config."""
    return [f"{o.model} at {o.level or 'every level'} ({o.rule})" for o in overrides]


def in_order(bounds: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Lower and upper `bounds`, tightened for levels that must run from cheap to dear in `order`."""
    low, high = tight = bounds.copy()
    low[..., order] = np.maximum.accumulate(low[..., order], axis=-1)
    high[..., order[::-1]] = np.minimum.accumulate(high[..., order[::-1]], axis=-1)
    return tight


@dataclass(frozen=True, eq=False)
class Held:
    """A table that is within its limits."""

    relativities: np.ndarray
    bounds: np.ndarray  # the least and the most that each could be
    scale: float  # of the levels that no bound holds
    base_price: float  # the price at the base level, over the book's average
    reach: tuple[float, float]  # the least and the most that it could be


@dataclass(frozen=True, eq=False)
class Limits:
    """What some overrides ask of each level. Bounds have two rows, the lower and the upper."""

    overrides: Sequence[Override]
    covered: Sequence[np.ndarray]  # each override's levels
    base: int
    ratios: np.ndarray  # bounds on the relativity
    ratios_by: np.ndarray  # the number of the override that set each. The base level's comes after them all
    moves: np.ndarray  # bounds on the price over the book's average
    moves_by: np.ndarray
    has_live: bool
    is_phased: np.ndarray  # the levels that a `max_move` limits

    @classmethod
    def of(
        cls,
        overrides: Sequence[Override],
        covered: Sequence[np.ndarray],
        levels: Levels,
        live: np.ndarray | None,
    ) -> Limits:
        """Each override applies to what those before it left. `live` has the rates that moves start from."""
        ratios, moves = np.tile(_UNBOUNDED, (2, 1, len(levels)))
        ratios_by, moves_by, base = np.full(ratios.shape, -1), np.full(len(levels), -1), levels.base
        is_phased = np.zeros(len(levels), bool)

        def narrow(at: np.ndarray, low: np.ndarray | float, high: np.ndarray | float, number: int) -> None:
            was = ratios[:, at]
            ratios[:, at] = was.clip(low, high)
            ratios_by[:, at] = np.where((was <= low) | (was >= high), number, ratios_by[:, at])

        for number, (override, at) in enumerate(zip(overrides, covered, strict=True)):
            if live is not None and (move := override.max_move) is not None:
                low, high = np.outer([1 - move, 1 + move], live[at])
                is_phased[at] = True
                if override.is_of_pure_premium:
                    moves[:, at], moves_by[at] = moves[:, at].clip(low, high), number
                else:
                    narrow(at, low, high, number)
            narrow(at, override.fix or override.floor or 0, override.fix or override.cap or np.inf, number)
            if override.fix:
                moves[:, at], is_phased[at] = _UNBOUNDED, False
        ratios[:, base], ratios_by[:, base] = 1, len(overrides)
        return cls(overrides, covered, base, ratios, ratios_by, moves, moves_by, live is not None, is_phased)

    @property
    def has_moves(self) -> bool:
        return bool(self.moves[0].any())

    def _bounds(self, base_price: float) -> np.ndarray:
        """Both kinds as bounds on the relativity. Where a level cannot meet both, the later one holds."""
        (low, high), (least, most) = self.ratios, self.moves / base_price
        is_later = self.ratios_by >= self.moves_by
        least = np.where(is_later[1], np.minimum(least, high), least)
        most = np.where(is_later[0], np.maximum(most, low), most)
        return self.ratios.clip(least, most)

    def _set_by(self, held: Held, side: int, order: np.ndarray) -> np.ndarray:
        """For each level, the number of the override behind its lower (0) or upper (1) bound."""
        own = self._bounds(held.base_price)[side]
        numbers = np.where(own == self.ratios[side], self.ratios_by[side], self.moves_by)
        path = order[::-1] if side else order
        is_own = np.isclose(own[path], held.bounds[side, path], rtol=TINY, atol=0)
        numbers[path] = numbers[path[np.maximum.accumulate(is_own * np.arange(len(path)))]]
        return numbers

    def moved_by(self, held: Held, order: np.ndarray) -> np.ndarray:
        """For each level, the number of the override at whose bound it stands, or else that of the last."""
        at_bounds = np.isclose(held.relativities, held.bounds, rtol=TINY, atol=0)
        numbers = np.select(list(at_bounds), [self._set_by(held, side, order) for side in (0, 1)], -1)
        return numbers.clip(max=len(self.overrides) - 1) % len(self.overrides)

    def clipped(
        self,
        start: np.ndarray,
        scale: float,
        reach: tuple[float, float],
        order: np.ndarray,
        rest: float = 0.0,
    ) -> Held:
        """The prices `rest` + `scale` x `start`, over the book's average, held within the limits.

        `rest` is the share of the premium that does not vary by level. As `start` is in `order` already, to
        clip it to the tightened bounds keeps the order and moves every level least.
        """
        free = rest + scale * start
        base_price = min(max(free[self.base], reach[0]), reach[1])
        bounds = in_order(self._bounds(base_price), order)
        return Held((free / base_price).clip(*bounds), bounds, scale, base_price, reach)

    def held(self, start: np.ndarray, weights: np.ndarray, order: np.ndarray, rest: float = 0.0) -> Held:
        """`start`, `clipped` at the scale at which it comes nearest to balancing on `weights`."""

        def excess(scale: float, reach: tuple[float, float]) -> float:
            found = self.clipped(start, scale, reach, order, rest)
            return float(weights @ (found.base_price * found.relativities - rest) - (1 - rest))

        moves, ratios = in_order(self.moves, order), in_order(self.ratios, order)
        with np.errstate(divide="ignore"):
            together = (moves[0] / ratios[1]).max(), (moves[1] / ratios[0]).min()
        # The base level's price goes where both kinds of bound can hold, if the book can balance there.
        scale = 1.0
        for reach in (together, tuple(moves[:, self.base])):
            if not (rest or self.has_moves):
                break
            under, over = excess(TINY, reach), excess(1 / TINY, reach)
            if reach[0] <= reach[1] and under < 0 < over:
                # Most scales are near 1, where a narrow bracket shortens the search.
                ends = (0.25, 4) if excess(0.25, reach) < 0 < excess(4, reach) else (TINY, 1 / TINY)
                scale = brentq(excess, *ends, (reach,), xtol=TINY * ROUNDING, maxiter=500)
                break
            scale = TINY if under >= 0 else 1 / TINY
        else:
            # No scale balances. Bounds from before a `max_move` give way to it, and only say where to start.
            eased = np.where(self.ratios_by < self.moves_by, _UNBOUNDED, self.ratios)
            if (eased != self.ratios).any():
                return replace(self, ratios=eased).held(start.clip(*ratios), weights, order, rest)
        found = self.clipped(start, scale, reach, order, rest)
        if (crossed := found.bounds[0] > found.bounds[1] * (1 + ROUNDING)).any():
            rules = [*named(self.overrides), "the base level, which is 1"]
            numbers = np.unique([self._set_by(found, side, order)[crossed] for side in (0, 1)])
            raise ContradictionError(*(rules[number] for number in numbers))
        return found
