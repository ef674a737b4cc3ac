"""What a premium does to today's customers: who pays more or less, and what each limit costs."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ratesmith.data.book.rows import CHARGED, EXPOSURE, Largest, Sums
from ratesmith.price.dislocation import CHANGES, band_of, spread_rows
from ratesmith.price.premium.current_rates import CURRENT
from ratesmith.price.premium.formula import FEE, LIMITS, MINIMUM, POLICY_MINIMUM, Formula, sizes
from ratesmith.price.premium.level import COST
from ratesmith.price.premium.segments import cost_sums
from ratesmith.price.price import Price

MOST_RENEWALS = 6  # that are told apart
_UNCHANGED = 1e-5  # a share of the premium that is less than a penny on most


def charged_in(rows: pl.DataFrame) -> np.ndarray:
    """What each row pays now: what it is charged, or else its premium at today's rates."""
    return rows[CHARGED if CHARGED in rows.columns else CURRENT].to_numpy()


def renewals_needed(formula: Formula, full: np.ndarray, charged: np.ndarray) -> np.ndarray:
    """The renewal at which each policy first pays the `full` rate, if the rates stand still until then.

    >>> renewals_needed(Formula(1, 0, cap=0.15), np.array([110, 120, 140.0]), np.full(3, 100)).tolist()
    [1, 2, 3]
    """
    rise = np.inf if formula.cap is None else np.log1p(formula.cap)
    fall = np.inf if formula.collar is None or formula.ceiling else -np.log1p(-formula.collar)
    move = np.log(full.clip(1e-300) / charged)
    steps = (np.abs(move) - 1e-12) / np.where(move > 0, rise, fall).clip(1e-300)
    return np.asarray(np.ceil(steps.clip(1, MOST_RENEWALS)).astype(np.intp))


def impact_sums(rows: pl.DataFrame, price: Price, formula: Formula, unlimited: Formula) -> Sums:
    """For some of today's rows, which have their costs. `unlimited` would pay the total with no limits."""
    exposure, cost, charged = rows[EXPOSURE].to_numpy(), rows[COST].to_numpy(), charged_in(rows)
    steps = formula.steps(cost, charged, size := sizes(rows))
    paid = list(steps.values())[-1]
    rates = {"charged": charged, "premium": paid, "new_business": steps[MINIMUM]}
    sums = cost_sums(rows, price, rates | {"limits": paid - unlimited.steps(cost, charged, size)[FEE]})
    sums["policies"], sums["above"] = rows.height, (paid > steps[MINIMUM]).sum()
    for (_, before), (step, after) in pairwise(each for each in steps.items() if each[0] != POLICY_MINIMUM):
        if step in LIMITS:
            sums[step] = np.array([exposure @ (after - before), (after != before).sum()])
    if np.isnan(charged).any():
        return sums
    change = paid / charged - 1

    def counted(at: np.ndarray, size: int) -> np.ndarray:
        return np.array([np.bincount(at, minlength=size), np.bincount(at, exposure, size)])

    sums["spread"] = counted(band_of(change), len(CHANGES))
    sums["affected"] = (np.abs(change) > _UNCHANGED).sum()
    sums["rise"], sums["fall"] = Largest(change.max()), Largest(-change.min())
    if formula.renews:
        sums["renewals"] = counted(renewals_needed(formula, steps[MINIMUM], charged), MOST_RENEWALS + 1)
    return sums


def filing_figures(sums: Sums) -> dict[str, Any]:
    """Columns of the table `premium`, from `impact_sums`."""
    figures = {"n_policies": sums["policies"], "n_above_new_business": int(sums["above"])}
    for step in LIMITS:
        amount, count = sums.get(step, (0.0, 0))
        figures |= {f"{step}_amount": float(amount), f"n_at_{step}": int(count)}
    known = "spread" in sums
    return figures | {
        "n_affected": int(sums["affected"]) if known else None,
        "largest_rise": max(sums["rise"].value, 0.0) if known else None,
        "largest_fall": min(-sums["fall"].value, 0.0) if known else None,
    }


def changes_table(sums: Sums) -> pl.DataFrame:
    """The table `premium_changes`, from `impact_sums`."""
    rows = [row | {"kind": "change"} for row in spread_rows(*sums["spread"])] if "spread" in sums else []
    counts, exposures = sums.get("renewals", np.zeros((2, 0)))
    for number in np.flatnonzero(counts).tolist():
        band = {"kind": "renewals", "band": f"{number}{' or more' if number == MOST_RENEWALS else ''}"}
        held = {"exposure": exposures[number], "exposure_share": exposures[number] / exposures.sum()}
        rows.append(band | {"lower": float(number), "upper": None, "n_obs": int(counts[number])} | held)
    return pl.DataFrame(rows)
