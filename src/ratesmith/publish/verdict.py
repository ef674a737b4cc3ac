"""What a reader needs first from a run's tables. The report and the terminal summary both use it."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from ratesmith.publish.wording import CANDIDATES, counted, in_words
from ratesmith.results import result_table

Tables = Mapping[str, pl.DataFrame]


def table_of(tables: Tables, name: str) -> pl.DataFrame:
    """A table in its own order, and empty if the caller does not have it."""
    return tables[name].sort("position") if name in tables else result_table(name)


def gates_sentence(tables: Tables) -> str:
    gates = table_of(tables, "validation_log").filter("is_gate")
    failed = gates.height - int(gates["passed"].sum())
    if failed:
        return f"{failed} of {counted(gates.height, 'gate')} failed"
    return (
        f"All {gates.height} gates passed" if gates.height > 1 else f"{counted(gates.height, 'gate')} passed"
    )


def decisions(tables: Tables) -> pl.DataFrame:
    """The checks that did not pass: gates first, then drift, then the rest."""
    failed = table_of(tables, "validation_log").filter(~pl.col("passed").fill_null(False))
    urgency = [~pl.col("is_gate"), ~pl.col("check").str.contains("drift")]
    return failed.sort(urgency, maintain_order=True)


def held_out_scores(tables: Tables) -> pl.DataFrame:
    """The scorecard of the test fold, which is the one on which the tariff was scored last."""
    scores = table_of(tables, "scorecard")
    folds = scores.filter(pl.col("candidate") == "tariff")["fold"]
    rank = pl.col("candidate").replace_strict({name: i for i, name in enumerate(CANDIDATES)}, default=99)
    held_out = scores.filter(pl.col("fold") == folds[-1]) if folds.len() else scores
    return held_out.sort(pl.col("position").min().over("model"), rank)


def against_glm(tables: Tables, model: str) -> str:
    """Whether the tariff beats the GLM on the test fold, and whether that is more than noise."""
    rows = table_of(tables, "comparisons").filter(
        model=model, candidate="tariff", against="glm", metric="deviance"
    )
    if rows.is_empty() or None in (row := rows.select("difference", "lower_ci", "upper_ci").row(0)):
        return ""
    difference, lower, upper = row
    if lower <= 0 <= upper:
        side = "ahead of" if difference < 0 else "behind" if difference > 0 else "level with"
        return f"{in_words(model)}: the tariff is {side} the GLM, within noise."
    return f"{in_words(model)}: the tariff {'beats' if difference < 0 else 'loses to'} the GLM, beyond noise."


def largest_moves(tables: Tables) -> pl.DataFrame:
    """Moves from the live tariff if there is one, or else from the last run, largest first."""
    moves = table_of(tables, "drift").filter(
        pl.col("kind").is_in(["move", "base_rate"]), pl.col("change").is_not_null()
    )
    against = "live" if "live" in moves["against"] else "previous"
    return moves.filter(against=against).sort(pl.col("change").abs(), descending=True, maintain_order=True)
