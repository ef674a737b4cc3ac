"""The report's first screen: the verdict."""

from __future__ import annotations

from typing import Any

import polars as pl

from ratesmith.experience.measures import price_among
from ratesmith.publish import verdict
from ratesmith.publish.charts import range_chart
from ratesmith.publish.charts.rows import held_out_fold
from ratesmith.publish.report.blocks import Block, Charts, PageTable, Points, table
from ratesmith.publish.report.performance import BEYOND_NOISE
from ratesmith.publish.report.record import basis
from ratesmith.publish.wording import counted, in_words, spell_cell
from ratesmith.study.results import Study
from ratesmith.tariff.engine import rebased

# Both are judgements of what fits on the first screen.
_MOST_DECISIONS = 4
_MOST_MOVES = 7


def _scores(study: Study) -> PageTable | None:
    scores = verdict.held_out_scores(study.tables).filter(
        pl.col("candidate").is_in(["tariff", "live", "glm", "gam", "gbm", "incumbent"]),
        model=price_among(study.tariff.ratings),
    )
    columns = {
        "Model": "model:words",
        "Candidate": "candidate:words",
        "Deviance": "deviance:amount",
        "Gini": "gini:.3f",
    }
    return table(
        scores, columns | {"A/E": "actual_to_expected:.2f", "Gain kept": "gain_kept:.0%"}, grouped=True
    )


def _scores_note(study: Study) -> str:
    """Which fold was scored, and the tariff's A/E in each model: two gaps can cancel in the price."""
    scores = verdict.held_out_scores(study.tables).filter(candidate="tariff").drop_nulls("actual_to_expected")
    parts = [
        f"{in_words(model).lower()} {ratio:.2f}"
        for model, ratio in scores["model", "actual_to_expected"].rows()
    ]
    levels = f" The tariff's A/E: {', '.join(parts)}." * (len(parts) > 1)
    immature = " Read A/E with care." * study.facts.test_is_immature
    own, every = verdict.score_notes(scores), verdict.score_notes(study.tables["scorecard"])
    caveats = "".join(f" {note[0].upper()}{note[1:]}." for note in every if note not in own)
    return f"{held_out_fold(study)}{', out of time' * study.facts.out_of_time}.{levels}{immature}{caveats}"


def _moves(study: Study) -> tuple[str, str, Block]:
    """A heading, a remark and a table of the largest moves.

    With no earlier tariff to compare with, a chart of each factor's range takes the table's place.
    """
    if largest := verdict.largest_moves(study.tables):
        heading, moves = largest
        columns = {"Factor": "feature", "Level": "level", "Change": "change:+.1%", "Beyond noise": "noise"}
        shown = table(
            moves.head(_MOST_MOVES).with_columns(noise=BEYOND_NOISE), columns, flag=pl.col("is_flagged")
        )
        return (
            heading,
            "Up to two from each table. Amber is past the limit for drift." if shown else "Nothing moved.",
            shown,
        )
    widest = range_chart(study, price_among(study.tariff.ratings))
    return "Largest moves", "None: there is no earlier tariff to compare with.", Charts([widest])


def opening(study: Study) -> dict[str, Any]:
    points = list(verdict.decisions(study.tables).items())
    failed = not study.tables["validation_log"].filter("is_gate")["passed"].all() or study.export_blocked
    needs = f"{counted(len(points), 'point')} for the committee." if points else "Nothing needs a decision."
    adequacy = verdict.adequacy_of(study.tables)
    return {
        "adequacy": Points(adequacy.points()) if adequacy else None,
        "state": "failed" if failed else "review" if points else "clear",
        "headline": (
            f"{' '.join(verdict.headline(study.tables))} "
            f"{'Drift blocked the export. ' * study.export_blocked}{needs}"
        ),
        "base_rates": {
            in_words(model): spell_cell(rebased(rating).base_rate, "amount")
            for model, rating in study.tariff.ratings.items()
        },
        "scores": _scores(study),
        "scores_note": _scores_note(study),
        "findings": [
            finding
            for model in study.tariff.ratings
            if (finding := verdict.against_rival(study.tables, model))
        ],
        "moves": _moves(study),
        "decisions": points[:_MOST_DECISIONS],
        "more_decisions": max(0, len(points) - _MOST_DECISIONS),
        "basis": basis(study),
    }
