"""The report's first screen: the verdict."""

from __future__ import annotations

from typing import Any

import polars as pl

from ratesmith.model_id import Measure, price_among
from ratesmith.price.table import rebased
from ratesmith.publish import price, verdict
from ratesmith.publish.charts import range_chart
from ratesmith.publish.charts.price import bridge_chart, split_chart
from ratesmith.publish.charts.rows import held_out_fold
from ratesmith.publish.recommendation import Recommendation
from ratesmith.publish.report import changes, premium
from ratesmith.publish.report.blocks import Block, Chapter, Note, PageTable, charts, table
from ratesmith.publish.report.performance import BEYOND_NOISE
from ratesmith.publish.report.projection import trends_table
from ratesmith.publish.report.record import basis
from ratesmith.publish.wording import counted, in_words, spell_cell, spell_day
from ratesmith.study.study import Study

# Both are judgements of what fits on the first screen.
_MOST_DECISIONS = 4
_MOST_MOVES = 7


def _scores(study: Study) -> PageTable | None:
    scores = verdict.held_out_scores(study.results).filter(
        pl.col("candidate").is_in(["tariff", "live", "glm", "gam", "gbm", "incumbent"]),
        model=price_among(study.tariff.ratings),
    )
    return table(scores, verdict.SCORE_COLUMNS, grouped=True)


def _fold_note(study: Study) -> str:
    """Which fold was scored, and any caution on a benchmark's scores."""
    scores = study.results.scorecard
    common, every = verdict.score_notes(scores.filter(candidate="tariff")), verdict.score_notes(scores)
    caveats = "".join(f" {note[0].upper()}{note[1:]}." for note in every if note not in common)
    immature = " Read A/E with care." if study.facts.test_is_immature else ""
    return f"{held_out_fold(study)}{', out of time' if study.facts.out_of_time else ''}.{immature}{caveats}"


def _ratios_note(study: Study) -> str:
    """The tariff's A/E in each model: two gaps can cancel in the price."""
    scores = verdict.held_out_scores(study.results).filter(candidate="tariff")
    ratios = scores["model", "actual_to_expected"].drop_nulls().rows()
    parts = [f"{in_words(model).lower()} {ratio:.2f}" for model, ratio in ratios]
    return f" The tariff's A/E: {', '.join(parts)}." if len(parts) > 1 else ""


def _benchmarks(study: Study) -> Chapter:
    title, benchmark = "Tariff against its benchmarks", "Against the better of the GLM and the GAM"
    if study.perils:
        scores = table(verdict.peril_scores(study.results), verdict.PERIL_SCORE_COLUMNS)
        about = "Each peril's pure premium is set against the better of the GLM and the GAM."
        return Chapter(title, [Note(f"{_fold_note(study)} {about}"), scores])
    findings = verdict.against_benchmarks(study.results, study.tariff.ratings)
    note = Note(f"{_fold_note(study)}{_ratios_note(study)}")
    return Chapter(title, [note, _scores(study), Note(f"{benchmark}:"), findings])


def _moves(study: Study) -> Chapter:
    """The largest moves. With no earlier tariff to compare with, a chart of each factor's range."""
    if not (largest := verdict.largest_moves(study.results)):
        widest = [range_chart(study, study.tariff.single)]
        return Chapter("Largest moves", [Note("None: there is no earlier tariff to compare with."), widest])
    heading, moves = largest
    moves = moves.head(_MOST_MOVES).with_columns(noise=BEYOND_NOISE)
    shown = table(moves, verdict.MOVE_COLUMNS | {"Beyond noise": "noise"}, flag=pl.col("is_flagged"))
    remark = "Up to two from each table. Amber is past the limit for drift." if shown else "Nothing moved."
    return Chapter(heading, [Note(remark), shown])


def _make_up(study: Study) -> list[Chapter]:
    """Two cards on what the price is made of."""
    if not price.is_built_up(study.results):
        return []
    title, split = f"The price, for {study.config.exposure_in_words}", price.split(study.results)
    columns = {heading: column for heading, column in price.SPLIT_COLUMNS.items() if heading != "Share"}
    blocks: list[Block] = [
        charts(split_chart, study),
        table(split, columns, strong=pl.col("peril").eq_missing(price.TOTAL)),
    ]
    if study.perils:
        every_cover = "The whole price is for a policy with every cover. " if study.config.covers else ""
        blocks.append(Note(every_cover + price.single_table_sentence(study.results)))
    else:
        blocks.append(trends_table(study))
    bridge = charts(bridge_chart, study)
    return [Chapter(title, blocks), Chapter("From reported cost to the base rate", [bridge])]


def _rates(study: Study) -> dict[str, str]:
    """The figures beside the title."""
    rates = {model: rebased(rating).base_rate for model, rating in study.tariff.ratings.items()}
    if study.perils:
        rates = {Measure.PURE_PREMIUM: sum(rates[model] for model in study.tariff.summed)}
    day = price.priced_for(study.results)
    figures = {f"Base {in_words(model).lower()}": spell_cell(rate, "amount") for model, rate in rates.items()}
    unit = study.config.data.exposure_unit
    return (
        ({"Priced for": spell_day(day)} if day else {}) | figures | ({"Rates are for": unit} if unit else {})
    )


def opening(study: Study) -> dict[str, Any]:
    points = list(verdict.decisions(study.results).items())
    failed = not study.results.validation_log.filter("is_gate")["passed"].all() or study.export_blocked
    needs = f"{counted(len(points), 'point')} for the committee." if points else "Nothing needs a decision."
    recommended = Recommendation.of(study.results)
    return {
        "recommendation": recommended
        and {
            "headline": recommended.sentence(),
            "cards": [*changes.card(study), *premium.cards(study, recommended)],
        },
        "adequacy": verdict.standing(study.results),
        "state": "failed" if failed else "review" if points else "clear",
        "headline": (
            f"{' '.join(verdict.headline(study.results))} "
            f"{'Drift blocked the export. ' if study.export_blocked else ''}{needs}"
        ),
        "rates": _rates(study),
        "cards": [*_make_up(study), _benchmarks(study), _moves(study)],
        "decisions": points[:_MOST_DECISIONS],
        "more_decisions": max(0, len(points) - _MOST_DECISIONS),
        "basis": basis(study),
    }
