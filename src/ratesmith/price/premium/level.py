"""Solve the scale of the rates at which today's book, as new business, pays the selected total.

Each policy pays `max(scale x its loaded cost + fee, minimum)`. So the total is a straight line in the scale,
with a kink for each policy. One pass adds the kinks up on a fine grid, and the scale is read off. The limits
on renewals come afterwards, and what they cost is not loaded on the rates.
It is published as `level`, in the table `premium`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, Stage
from ratesmith.config.premium import Premium
from ratesmith.data.book.rows import EXPOSURE, Book, Sums
from ratesmith.model_id import PREMIUM
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.formula import Formula, sizes

COST = "_cost"  # Float64: the pure premium
SCALES = np.geomspace(1e-3, 1e3, 2**17)  # a hundredth of a percent apart
_STEP = np.log(SCALES[1] / SCALES[0])
_ROUNDING = 1e-9  # of the total
FAR = 0.1  # a judgement: a minimum that moves the scale by more than this share shifts much of the bill

SELECTED_TOTAL = Check(
    "selected_total",
    "Can today's book pay the selected total, with the minimum and the fee?",
    Severity.GATE,
    stage=Stage.PRICE,
)
COST_OF_LIMITS = Check(
    "cost_of_limits",
    "Does the minimum move the other rates by over a tenth?",
    stage=Stage.PRICE,
)


def _kinks(rows: pl.DataFrame, formula: Formula) -> Sums:
    exposure = rows[EXPOSURE].to_numpy()
    loaded = rows[COST].to_numpy() * formula.multiplier
    fees = np.broadcast_to(formula.fees(size := sizes(rows)), rows.height)
    least, bends = formula.new_business(np.zeros(rows.height), size), loaded > 0
    scale, slope = (least - fees)[bends] / loaded[bends], (exposure * loaded)[bends]
    at = np.ceil(np.log(scale.clip(SCALES[0]) / SCALES[0]) / _STEP).clip(0, len(SCALES)).astype(np.intp)
    slopes, intercepts = (np.bincount(at, each, len(SCALES) + 1) for each in (slope, -slope * scale))
    intercepts[0] += exposure @ least
    totals = exposure @ fees, exposure @ loaded, exposure @ rows[CURRENT].to_numpy()
    return {"totals": np.array(totals), "lines": np.array([slopes, intercepts])[:, :-1]}


@dataclass(frozen=True)
class Level:
    """What multiplies the loaded cost, and the totals that it was solved from."""

    value: float
    unlimited: float  # the scale that would do if there were no minimum
    current: float  # today's book at today's rates; NaN if they are not known
    indicated: float  # what pays the costs and the target profit
    selected: float
    reached: float

    @classmethod
    def solve(cls, today: Book, settings: Premium, change: float | None) -> Level | None:
        """For a `change` from CURRENT, or else the indication. It is None if `today` has no rows."""
        formula = Formula.of(settings)
        if not (sums := today.total(partial(_kinks, formula=formula))):
            return None
        (fees, loaded, current), (slopes, intercepts) = sums["totals"], sums["lines"].cumsum(axis=1)
        indicated = loaded + fees
        selected = indicated if change is None else current * (1 + change)
        unlimited = 1.0 if change is None else (selected - fees) / loaded
        totals, scale = np.maximum.accumulate(slopes * SCALES + intercepts), unlimited
        # Where the minimum leaves the total flat, of the scales that will do, the nearest is taken.
        gap = np.interp(scale, SCALES, totals) / selected - 1
        if abs(gap) > _ROUNDING or scale < SCALES[0]:
            scale = np.interp(selected * (1 + np.sign(gap) * _ROUNDING), totals, SCALES)
        reached = np.interp(scale, SCALES, totals)
        return cls(*map(float, (scale, unlimited, current, indicated, selected, reached)))

    def _in_words(self, total: float) -> str:
        return f"{total:,.0f}" + ("" if np.isnan(self.current) else f" ({total / self.current - 1:+.2%})")

    def checks(self) -> list[CheckResult]:
        miss, moved = self.reached / self.selected - 1, self.value / max(self.unlimited, SCALES[0]) - 1
        is_met = abs(miss) <= 2 * _ROUNDING
        message = f"As new business, today's book is to pay {self._in_words(self.selected)}."
        if not is_met:
            message += (
                f" That is unreachable: the nearest is {self._in_words(self.reached)}. Set "
                f"premium.selected_change to something that can be reached, or ease the minimum or the "
                "fixed expense."
            )
            return [SELECTED_TOTAL.result(PREMIUM, False, miss, 2 * _ROUNDING, message)]
        effect = f"As the minimum brings in more, the other rates move by {moved:+.1%}."
        if abs(moved) > FAR:
            effect += " Lower the minimum, or accept that the cheapest risks pay for the rest."
        return [
            SELECTED_TOTAL.result(PREMIUM, True, miss, 2 * _ROUNDING, message),
            COST_OF_LIMITS.result(PREMIUM, abs(moved) <= FAR, moved, FAR, effect),
        ]
