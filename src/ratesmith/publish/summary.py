"""A run's verdict as plain text, for the terminal."""

from __future__ import annotations

import textwrap

import polars as pl

from ratesmith.checks import Stage
from ratesmith.price.frame import BASE
from ratesmith.projection.trend import TO
from ratesmith.publish import changes, price, verdict
from ratesmith.publish.recommendation import MAKE_UP_COLUMNS, MOVER_COLUMNS, Recommendation
from ratesmith.publish.wording import in_words, model_named_once, printable, spell_cell, text_table
from ratesmith.results import PREMIUM_TABLES, Results

# What a summary reads, besides the reconciliation.
SUMMARY_TABLES = (
    *("adequacy", "scorecard", "comparisons", "validation_log", "notes", "tariff", "overrides"),
    *("perils", "combined_error", "bridge", "development", "trend", "cost_range", "drift", "change_analysis"),
    *PREMIUM_TABLES,
)
_WIDTH = 100  # characters; a judgement of what a terminal has
_MOST_MOVES = 5  # a judgement: the report lists more


def _wrapped(text: str, indent: str = "  ") -> str:
    return textwrap.fill(printable(text), _WIDTH, initial_indent=indent, subsequent_indent="    ")


def _table(rows: pl.DataFrame, columns: dict[str, str]) -> str:
    return textwrap.indent(text_table(rows, columns), "  ")


def _opening(results: Results, name: str) -> list[str]:
    first, *others = verdict.headline(results)
    points = [f"{heading}: {text}" for heading, text in verdict.standing(results).items()]
    notes = results.notes.filter(stage=Stage.PRICE)["message"].unique(maintain_order=True)
    headline = [_wrapped(text, "") for text in (f"{name}: {first}" if name else first, *others)]
    return [*headline, *map(_wrapped, [*points, *notes])]


def _make_up(results: Results, unit: str) -> list[str]:
    """The price by peril, and each trend."""
    if not price.is_built_up(results):
        return []
    trends = [
        f"{in_words(peril).lower()} {', '.join(f'{model} {rate:+.1%}' for model, rate in rates)}".strip()
        for peril, own in price.by_peril(results).items()
        if (rates := own.trend.filter(period=TO)["model", "rate"].rows())
    ]
    return [
        printable(f"The price, for {unit}") + (" with every cover" if price.perils_in(results) else ""),
        _table(price.split(results), price.SPLIT_COLUMNS),
        _wrapped(price.development_sentence(results)),
        _wrapped(f"Trend a year: {'; '.join(trends)}." if trends else price.trend_sentence(results)),
        _wrapped(price.single_table_sentence(results)),
    ]


def _premium(results: Results, unit: str) -> list[str]:
    if not (found := Recommendation.of(results)):
        return []
    figures = "; ".join(f"{name.lower()} {value}" for name, value in found.filing().items())
    return [
        printable(f"The premium, for {unit}, over {found.totals['book']}"),
        _table(found.make_up(), MAKE_UP_COLUMNS),
        *map(_wrapped, [found.sentence(), f"{figures.capitalize()}.", *found.limits()]),
        _table(found.movers(3), MOVER_COLUMNS),
    ]


def _walk(results: Results) -> list[str]:
    steps = changes.walk(results)
    return [changes.TITLE, _table(steps, changes.WALK_COLUMNS)] if steps.height else []


def _scores(results: Results) -> list[str]:
    scores = verdict.held_out_scores(results).filter(pl.col("candidate") != "constant")
    if scores.is_empty():
        return []
    fold = "; ".join(dict.fromkeys([*scores["fold"], *verdict.score_notes(scores)]))
    heading = _wrapped(f"Test fold: {fold}", "")
    if price.perils_in(results):
        return [heading, _table(verdict.peril_scores(results), verdict.PERIL_SCORE_COLUMNS)]
    findings = verdict.against_benchmarks(results, scores["model"].unique(maintain_order=True))
    return [heading, _table(model_named_once(scores), verdict.SCORE_COLUMNS), *map(_wrapped, findings)]


def _gbm(results: Results) -> list[str]:
    if not (points := verdict.gbm_contributions(results)):
        return []
    if price.perils_in(results):
        notes = results.notes.filter(pl.col("value") > 0, topic="gbm_contribution")
        helped = [in_words(model).lower() for model in notes["model"]]
        return [_wrapped(f"The GBM adds to the curves alone in: {', '.join(helped) or 'no model'}.", "")]
    return ["What the GBM gives", *(_wrapped(f"{model}: {text}") for model, text in points.items())]


def _base_rates(results: Results, unit: str) -> list[str]:
    rates = results.tariff.filter(factor=BASE).select("model", "relativity").rows()
    if not rates or price.perils_in(results):
        return []
    spelled = [f"{in_words(model).lower()} {spell_cell(rate, 'amount')}" for model, rate in rates]
    return [printable(f"Base rates: {', '.join(spelled)}, for {unit}")]


def _moves(results: Results) -> list[str]:
    if not (largest := verdict.largest_moves(results)):
        return []
    heading, moves = largest
    listing = _table(moves.head(_MOST_MOVES), verdict.MOVE_COLUMNS)
    return [heading, listing] if listing else [f"{heading}: none"]


def _decisions(results: Results) -> list[str]:
    points = [_wrapped(f"{heading}. {text}", "  - ") for heading, text in verdict.decisions(results).items()]
    return ["Needs a decision", *points] if points else []


def summary_text(results: Results, *, name: str = "", unit: str = "a unit of exposure") -> str:
    """Adequacy, gates, scores, base rates, moves and flags, from whichever of the run's tables are given."""
    paragraphs = (
        _opening(results, name),
        _premium(results, unit),
        _walk(results),
        _make_up(results, unit),
        _scores(results),
        _gbm(results),
        _base_rates(results, unit),
        _moves(results),
        _decisions(results),
    )
    return "\n\n".join("\n".join(filter(None, lines)) for lines in paragraphs if lines)
