"""A run's verdict as plain text, for the terminal."""

from __future__ import annotations

import textwrap

import polars as pl

from ratesmith.checks import Stage
from ratesmith.price.frame import BASE
from ratesmith.projection.trend import TO
from ratesmith.publish import price, verdict
from ratesmith.publish.recommendation import MAKE_UP_COLUMNS, MOVER_COLUMNS, Recommendation
from ratesmith.publish.terminal import aligned, printable, table_lines
from ratesmith.publish.wording import in_words, spell_cell
from ratesmith.results import PREMIUM_TABLES, Results

# What a summary reads, besides the reconciliation.
SUMMARY_TABLES = (
    *("adequacy", "scorecard", "comparisons", "validation_log", "notes", "tariff", "overrides"),
    *("perils", "combined_error", "bridge", "development", "trend", "cost_range", "drift"),
    *PREMIUM_TABLES,
)
_WIDTH = 100  # characters; a judgement of what a terminal has
_MOST_MOVES = 5  # a judgement: the report lists more


def _make_up(results: Results, unit: str) -> list[str]:
    """The price by peril, and each trend."""
    if not price.is_built_up(results):
        return []
    lines = [
        printable(f"The price, for {unit}") + (" with every cover" if price.perils_in(results) else ""),
        *table_lines(price.split(results), price.SPLIT_COLUMNS),
    ]
    trends = [
        f"{in_words(peril).lower()} {', '.join(f'{model} {rate:+.1%}' for model, rate in rates)}".strip()
        for peril, own in price.by_peril(results).items()
        if (rates := own.trend.filter(period=TO)["model", "rate"].rows())
    ]
    remarks = [
        price.development_sentence(results),
        f"Trend a year: {'; '.join(trends)}." if trends else price.trend_sentence(results),
        price.single_table_sentence(results),
    ]
    return lines + [line for remark in remarks for line in _wrapped(remark, "  ")]


def _premium(results: Results, unit: str) -> list[str]:
    if not (found := Recommendation.of(results)):
        return []
    figures = "; ".join(f"{name.lower()} {value}" for name, value in found.filing().items())
    lines = [
        printable(f"The premium, for {unit}, over {found.totals['book']}"),
        *table_lines(found.make_up(), MAKE_UP_COLUMNS),
    ]
    for text in (found.sentence(), f"{figures[0].upper()}{figures[1:]}.", *found.limits()):
        lines += _wrapped(text, "  ")
    return lines + (table_lines(movers, MOVER_COLUMNS) if (movers := found.movers(3)).height else [])


def _scores(results: Results) -> list[str]:
    scores = verdict.held_out_scores(results).filter(pl.col("candidate") != "constant")
    if scores.is_empty():
        return []
    heading = "Test fold: " + "; ".join(dict.fromkeys([*scores["fold"], *verdict.score_notes(scores)]))
    if price.perils_in(results):
        by_peril = table_lines(verdict.peril_scores(results), verdict.PERIL_SCORE_COLUMNS)
        return [*_wrapped(heading, ""), *by_peril]
    named = scores.with_columns(pl.when(pl.col("model").is_first_distinct()).then("model"))
    columns = {"": "model:words", " ": "candidate:words", "deviance": "deviance:amount", "Gini": "gini:.3f"}
    columns |= {"A/E": "actual_to_expected:.3f", "GBM gain kept": "gain_kept:.0%"}
    findings = [
        verdict.against_benchmark(results, model) for model in scores["model"].unique(maintain_order=True)
    ]
    return [
        *_wrapped(heading, ""),
        *table_lines(named, columns),
        *(f"  {finding}" for finding in findings if finding),
    ]


def _gbm(results: Results) -> list[str]:
    points = verdict.gbm_contributions(results)
    if points and price.perils_in(results):
        notes = results.notes.filter(pl.col("value") > 0, topic="gbm_contribution")
        helped = [in_words(model).lower() for model in notes["model"]]
        return _wrapped(f"The GBM adds to the curves alone in: {', '.join(helped) or 'no model'}.", "")
    lines = [line for model, text in points.items() for line in _wrapped(f"{model}: {text}", "  ")]
    return ["What the GBM gives", *lines] if points else []


def _base_rates(results: Results, unit: str) -> list[str]:
    rates = results.tariff.filter(factor=BASE).select("model", "relativity").rows()
    spelled = [f"{in_words(model).lower()} {spell_cell(rate, 'amount')}" for model, rate in rates]
    return (
        [printable(f"Base rates: {', '.join(spelled)}, for {unit}")]
        if rates and not price.perils_in(results)
        else []
    )


def _moves(results: Results) -> list[str]:
    if not (largest := verdict.largest_moves(results)):
        return []
    heading, moves = largest
    rows = [
        [factor, level, f"{change:+.1%}"]
        for factor, level, change in moves.head(_MOST_MOVES)["feature", "level", "change"].rows()
    ]
    return [heading, *aligned(rows, (0, 1))] if rows else [f"{heading}: none"]


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, initial_indent=indent, subsequent_indent="    ")


def _decisions(results: Results) -> list[str]:
    points = verdict.decisions(results)
    lines = [line for heading, text in points.items() for line in _wrapped(f"{heading}. {text}", "  - ")]
    return ["Needs a decision", *lines] if points else []


def summary_text(results: Results, *, name: str = "", unit: str = "a unit of exposure") -> str:
    """Adequacy, gates, scores, base rates, moves and flags, from whichever of the run's tables are given."""
    first, *others = verdict.headline(results)
    opening = [
        line for text in (f"{name}: {first}" if name else first, *others) for line in _wrapped(text, "")
    ]
    for heading, text in verdict.standing(results).items():
        opening += _wrapped(f"{heading}: {text}", "  ")
    for note in results.notes.filter(stage=Stage.PRICE)["message"].unique(maintain_order=True):
        opening += _wrapped(note, "  ")
    parts = (
        opening,
        _premium(results, unit),
        _make_up(results, unit),
        _scores(results),
        _gbm(results),
        _base_rates(results, unit),
        _moves(results),
        _decisions(results),
    )
    return "\n\n".join("\n".join(lines) for lines in parts if lines)
