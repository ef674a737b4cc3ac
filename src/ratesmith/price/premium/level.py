"""Solve the scale of the rates at which today's book pays the selected total, after every limit.

Each policy pays `clip(scale x its loaded cost + fee, least, most)`. So the total is a straight line in the
scale, with two kinks for each policy. One pass adds the kinks up on a fine grid, and the scale is read off.
It is published as `level`, in the table `premium`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, Stage
from ratesmith.config.premium import Premium
from ratesmith.data.book.rows import CHARGED, EXPOSURE, Book, Sums
from ratesmith.model_id import PREMIUM
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.formula import Formula, sizes

COST = "_cost"  # Float64: the pure premium
SCALES = np.geomspace(1e-3, 1e3, 2**17)  # a hundredth of a percent apart
_STEP = np.log(SCALES[1] / SCALES[0])
_ROUNDING = 1e-9  # of the total
FAR = 0.1  # a judgement: limits that move the scale by more than this share shift much of the bill

SELECTED_TOTAL = Check(
    "selected_total",
    "Can today's book pay the selected total, within the limits?",
    Severity.GATE,
    stage=Stage.PRICE,
)
COST_OF_LIMITS = Check(
    "cost_of_limits",
    "Do the minimum and the limits on renewals move the rates by over a tenth?",
    stage=Stage.PRICE,
)


def charged_in(rows: pl.DataFrame) -> np.ndarray:
    """What each row pays now: what it is charged, or else its premium at today's rates."""
    return rows[CHARGED if CHARGED in rows.columns else CURRENT].to_numpy()


def _kinks(rows: pl.DataFrame, formula: Formula) -> Sums:
    exposure = rows[EXPOSURE].to_numpy()
    loaded = rows[COST].to_numpy() * formula.multiplier
    charged, size = charged_in(rows), sizes(rows)
    fees = np.broadcast_to(formula.fees(size), rows.height)
    least, most = (formula.paid(np.full(rows.height, cost), charged, size) for cost in (0, np.inf))
    slopes, intercepts = np.zeros((2, len(SCALES) + 1))
    for sign, bound in ((1, least), (-1, most)):
        bends = (loaded > 0) & np.isfinite(bound)
        scale, slope = (bound - fees)[bends] / loaded[bends], sign * (exposure * loaded)[bends]
        at = np.ceil(np.log(scale.clip(SCALES[0]) / SCALES[0]) / _STEP).clip(0, len(SCALES)).astype(np.intp)
        slopes += np.bincount(at, slope, len(slopes))
        intercepts -= np.bincount(at, slope * scale, len(slopes))
    intercepts[0] += exposure @ least
    totals = exposure @ fees, exposure @ loaded, exposure @ rows[CURRENT].to_numpy()
    return {"totals": np.array(totals), "lines": np.array([slopes, intercepts])[:, :-1]}


@dataclass(frozen=True)
class Level:
    """What multiplies the loaded cost, and the totals that it was solved from."""

    value: float
    unlimited: float  # the scale that would do if there were no limits
    current: float  # today's book at today's rates; NaN if they are not known
    indicated: float  # what pays the costs and the target profit
    selected: float
    reached: float

    @classmethod
    def solve(cls, today: Book, settings: Premium) -> Level | None:
        """The rows of `today` have their COST and CURRENT. It is None if there are no rows."""
        formula = Formula.of(settings)
        if not (sums := today.total(partial(_kinks, formula=formula))):
            return None
        (fees, loaded, current), (slopes, intercepts) = sums["totals"], sums["lines"].cumsum(axis=1)
        indicated, change = loaded + fees, settings.selected_change
        selected = indicated if change is None else current * (1 + change)
        unlimited = 1.0 if change is None else (selected - fees) / loaded
        totals, scale = np.maximum.accumulate(slopes * SCALES + intercepts), unlimited
        # Where the limits leave the total flat, of the scales that will do, the nearest is taken.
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
        message = f"Today's book is to pay {self._in_words(self.selected)}."
        if not is_met:
            ease = "premium.renewal.cap" if miss < 0 else "the minimum, the collar or the fixed expense"
            message += (
                f" The limits make that unreachable: the nearest is {self._in_words(self.reached)}. Set "
                f"premium.selected_change to something that can be reached, or ease {ease}."
            )
            return [SELECTED_TOTAL.result(PREMIUM, False, miss, 2 * _ROUNDING, message)]
        effect = f"To pay for the minimum and the limits on renewals, the rates move by {moved:+.1%}."
        if abs(moved) > FAR:
            effect += " New business bears that in full. Ease the limits, or select a smaller change."
        return [
            SELECTED_TOTAL.result(PREMIUM, True, miss, 2 * _ROUNDING, message),
            COST_OF_LIMITS.result(PREMIUM, abs(moved) <= FAR, moved, FAR, effect),
        ]
