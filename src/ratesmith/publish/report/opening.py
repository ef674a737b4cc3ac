"""The report's first screen: the verdict."""

from __future__ import annotations

from typing import Any

import polars as pl

from ratesmith.publish import verdict
from ratesmith.publish.engine import rebased
from ratesmith.publish.report.blocks import Table, table
from ratesmith.publish.report.record import basis
from ratesmith.publish.wording import counted, in_words, spell_cell
from ratesmith.results import Study

_MOST_DECISIONS = 5
_MOST_MOVES = 6


def _scores(study: Study) -> Table | None:
    scores = verdict.held_out_scores(study.tables).filter(
        pl.col("candidate").is_in(["tariff", "glm", "gbm", "incumbent"])
    )
    scores = scores.with_columns(model=pl.when(pl.col("model").is_first_distinct()).then("model"))
    columns = {
        "Model": "model:words",
        "Candidate": "candidate:words",
        "Deviance": "deviance:amount",
        "Gini": "gini:.3f",
    }
    return table(scores, columns | {"A/E": "actual_to_expected:.2f", "Gain kept": "gain_kept:.0%"})


def _moves(study: Study) -> tuple[str, str, Table | None]:
    """A heading, a remark and a table. With nothing to compare with, the factors that move the price most."""
    moves = verdict.largest_moves(study.tables)
    if moves.height:
        heading = f"Largest moves from the {'live tariff' if moves['against'][0] == 'live' else 'last run'}"
        moves = moves.filter(pl.col("change").abs() >= 0.0005).head(_MOST_MOVES)
        columns = {
            "Model": "model:words",
            "Factor": "feature",
            "Level": "level",
            "Change": "change:+.1%",
            "Beyond noise": "exceeds_noise",
        }
        return (
            heading,
            "" if moves.height else "No relativity moved.",
            table(moves, columns, flag=pl.col("is_flagged")),
        )
    price, rating = list(study.tariff.ratings.items())[-1]
    ranges = [
        (f, float(t.relativities.min()), float(t.relativities.max())) for f, t in rebased(rating).main.items()
    ]
    rows = pl.DataFrame(ranges, schema=["factor", "low", "high"], orient="row").with_columns(
        spread=pl.col("high") / pl.col("low")
    )
    columns = {
        "Factor": "factor",
        "Lowest": "low:.2f",
        "Highest": "high:.2f",
        "Highest / lowest": "spread:.2f",
    }
    remark = f"No earlier tariff to compare with. These factors move {in_words(price).lower()} most."
    return "Largest moves", remark, table(rows.sort("spread", descending=True).head(_MOST_MOVES), columns)


def _decisions(study: Study) -> list[tuple[str, str]]:
    """One point for each kind of check that did not pass, and one for any overrides."""
    points = []
    for (check,), rows in verdict.decisions(study.tables).group_by("check", maintain_order=True):
        models = [in_words(model).lower() for model in rows["model"].drop_nulls().unique(maintain_order=True)]
        also = f" Also for {' and '.join(models[1:])}." if len(models) > 1 else ""
        points.append(
            (in_words(str(check)) + (f", {models[0]}" if models else ""), f"{rows['message'][0]}{also}")
        )
    if agreed := study.tables["overrides"].height:
        points.append(("Overrides", f"{counted(agreed, 'level')} set by judgement, to be confirmed."))
    return points


def opening(study: Study) -> dict[str, Any]:
    facts, points = study.facts, _decisions(study)
    failed = verdict.decisions(study.tables)["is_gate"].any() or study.export_blocked
    needs = f"{counted(len(points), 'point')} for the committee." if points else "Nothing needs a decision."
    scored = "out of time" if facts.out_of_time else "not out of time"
    immature = " That period is immature, so its A/E runs low." if facts.test_is_immature else ""
    return {
        "state": "failed" if failed else "review" if points else "clear",
        "headline": (
            f"{verdict.gates_sentence(study.tables)}. "
            f"{'Drift blocked the export. ' * study.export_blocked}{needs}"
        ),
        "base_rates": {
            in_words(model): spell_cell(rebased(rating).base_rate, "amount")
            for model, rating in study.tariff.ratings.items()
        },
        "scores": _scores(study),
        "scores_note": f"Test fold {facts.test_fold}, {scored}.{immature}",
        "findings": [
            finding for model in study.tariff.ratings if (finding := verdict.against_glm(study.tables, model))
        ],
        "moves": _moves(study),
        "decisions": points[:_MOST_DECISIONS],
        "more_decisions": max(0, len(points) - _MOST_DECISIONS),
        "basis": basis(study),
    }
