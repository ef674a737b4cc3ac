"""Why the indication has changed since the live version, for the pack and the terminal."""

from __future__ import annotations

import polars as pl

from ratesmith.model_id import PREMIUM
from ratesmith.publish.wording import LEAST_SHOWN, in_words, spell_cell, spell_change
from ratesmith.results import CAUSES, Results

TITLE = "Why it has changed since the live version"
WALK_COLUMNS = {"Cause": "cause", "Effect": "effect:>", "So far": "so_far:>"}


def _spelled(value: float, model: str) -> str:
    """An indication as a change, or a cost as an amount."""
    return spell_change(value - 1) if model == PREMIUM else spell_cell(value, "amount")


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
        if abs(total[cause] - 1) >= LEAST_SHOWN:
            rows.append((in_words(cause), f"{total[cause] - 1:+.1%}", _spelled(so_far, model)))
    rows.append((f"{what} now", "", _spelled(total["after"], model)))
    return pl.DataFrame(rows, ["cause", "effect", "so_far"], orient="row")


def by_segment(results: Results) -> pl.DataFrame:
    """Each segment's whole `change`, and each cause's effect where it is large enough to show."""
    effects = (pl.col(cause) - 1 for cause in CAUSES)
    return results.change_analysis.with_columns(
        *(pl.when(effect.abs() >= LEAST_SHOWN).then(effect) for effect in effects),
        change=pl.col("after") / pl.col("before") - 1,
    )
