"""Whether leaving a control out of the price moves money between the levels that are rated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ratesmith.book.grid import level_sums
from ratesmith.book.levels import Levels
from ratesmith.book.rows import EXPOSURE
from ratesmith.checks import Check, none_of
from ratesmith.explain.intervals import Z
from ratesmith.review.adequacy import MATERIAL_GAP
from ratesmith.smoothing.curves import Curves

CHANCE_ERRORS = (
    2 * Z
)  # a thin level's mix of a control differs from the book's by chance, and many are compared


def control_checks(
    model: str,
    rows: pl.DataFrame,
    price: np.ndarray,
    parts: Sequence[Curves],
    levels: Mapping[str, Levels],
    controls: Sequence[str],
) -> list[Check]:
    """A flag for each control whose effect falls unevenly on the rated `levels`.

    The price charges every policy the control's average effect. A level that has more of the control than
    the average then pays too little. `parts` are the fitted models and loadings, whose product is the price.
    """
    premium, checks = price * rows[EXPOSURE].to_numpy(), []
    for control in controls:
        effects = [curves.factors[control] for curves in parts]
        left_out = np.exp(sum(e.log[e.term[0].locate(rows[control])] for e in effects))
        left_out = left_out / np.average(left_out, weights=premium) - 1
        found = []
        for name, axis in levels.items():
            charged, missed, squared = (
                level_sums(axis, rows, values)
                for values in (premium, premium * left_out, (premium * left_out) ** 2)
            )
            moved = (np.abs(missed) > MATERIAL_GAP * charged) & (
                np.abs(missed) > CHANCE_ERRORS * np.sqrt(squared)
            )
            found += [
                (charged[i] / (charged[i] + missed[i]), name, axis.labels[i]) for i in np.flatnonzero(moved)
            ]
        named = [f"{name}={level} pays {share:.0%} of its cost" for share, name, level in sorted(found)]
        advice = (
            f"because the control {control} goes with it. If {control} is merely unknown at quote, remove "
            "it from factors."
        )
        checks.append(
            none_of(
                model, "control_adequacy", named, f"The control {control} moves no level's adequacy.", advice
            )
        )
    return checks
