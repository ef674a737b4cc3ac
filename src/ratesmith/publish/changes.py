"""Why the indication has changed since the live version, for the pack and the terminal."""

from __future__ import annotations

import polars as pl

from ratesmith.model_id import PREMIUM
from ratesmith.publish.wording import in_words, spell_cell
from ratesmith.results import CAUSES, Results

TITLE = "Why it has changed since the live version"
WALK_COLUMNS = {"Cause": "cause", "Effect": "effect:>", "So far": "so_far:>"}
_LEAST = 0.0005  # anything less would print as 0.0%


def _spelled(value: float, model: str) -> str:
    """An indication as a change, or a cost as an amount."""
    return f"{round(value - 1, 3) + 0.0:+.1%}" if model == PREMIUM else spell_cell(value, "amount")


def walk(results: Results) -> pl.DataFrame:
    """The total's steps, from the live version to this one. Those that change nothing are left out."""
    if results.change_analysis.is_empty():
        return pl.DataFrame()
    total = results.change_analysis.row(0, named=True)
    model, so_far = total["model"], total["before"]
    what = "Indication" if model == PREMIUM else in_words(model)
    rows = [(f"{what} in the live version", "", _spelled(so_far, model))]
    for cause in CAUSES:
        so_far *= total[cause]
        if abs(total[cause] - 1) >= _LEAST:
            rows.append((in_words(cause), f"{total[cause] - 1:+.1%}", _spelled(so_far, model)))
    rows.append((f"{what} now", "", _spelled(total["after"], model)))
    return pl.DataFrame(rows, ["cause", "effect", "so_far"], orient="row")


def by_segment(results: Results) -> pl.DataFrame:
    """Each segment's whole `change`, and each cause's effect where it is large enough to show."""
    effects = (pl.col(cause) - 1 for cause in CAUSES)
    return results.change_analysis.with_columns(
        *(pl.when(effect.abs() >= _LEAST).then(effect) for effect in effects),
        change=pl.col("after") / pl.col("before") - 1,
    )
