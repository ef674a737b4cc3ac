"""A run's verdict as plain text, for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Container, Mapping, Sequence

import polars as pl

from ratesmith.publish import price, verdict
from ratesmith.publish.price import Tables, table_of
from ratesmith.publish.wording import in_words, spell_cell, spell_columns
from ratesmith.study.trending import TO
from ratesmith.tariff.frame import BASE

# What a summary reads, besides the reconciliation.
SUMMARY_TABLES = (
    *("adequacy", "scorecard", "comparisons", "validation_log", "tariff", "overrides"),
    *("perils", "combined_error", "bridge", "development", "trend", "drift"),
)
_WIDTH = 100  # characters; a judgement of what a terminal has
_MOST_MOVES = 5  # a judgement: the report lists more


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _columns(rows: Sequence[Sequence[str]], left: Container[int]) -> list[str]:
    """Align cells: the columns numbered in `left` to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [f"{cell:{'<' if i in left else '>'}{widths[i]}}" for i, cell in enumerate(row)] for row in rows
    )
    return [_printable("  " + "  ".join(row)).rstrip() for row in padded]


def _table(rows: pl.DataFrame, columns: Mapping[str, str]) -> list[str]:
    spelled = spell_columns(rows, columns)
    left = [at for at, (_, is_numeric) in enumerate(spelled.values()) if not is_numeric]
    return _columns([list(spelled), *zip(*(cells for cells, _ in spelled.values()), strict=True)], left)


def _make_up(tables: Tables) -> list[str]:
    """The price by peril, and each trend."""
    if not price.is_built_up(tables):
        return []
    lines = [
        "The price, for a unit of exposure" + " with every cover" * bool(price.perils_in(tables)),
        *_table(price.split(tables), price.SPLIT_COLUMNS),
    ]
    trends = [
        f"{in_words(peril).lower()} {', '.join(f'{model} {rate:+.1%}' for model, rate in rates)}".strip()
        for peril, own in price.by_peril(tables, "trend").items()
        if (rates := own["trend"].filter(period=TO)["model", "rate"].rows())
    ]
    remarks = [
        price.development_sentence(tables),
        f"Trend a year: {'; '.join(trends)}." if trends else price.trend_sentence(tables),
        price.single_table_sentence(tables),
    ]
    return lines + [line for remark in remarks for line in _wrapped(remark, "  ")]


def _scores(tables: Tables) -> list[str]:
    scores = verdict.held_out_scores(tables).filter(pl.col("candidate") != "constant")
    if scores.is_empty():
        return []
    heading = "Test fold: " + "; ".join(dict.fromkeys([*scores["fold"], *verdict.score_notes(scores)]))
    if price.perils_in(tables):
        by_peril = _table(verdict.peril_scores(tables), verdict.PERIL_SCORE_COLUMNS)
        return [*_wrapped(heading, ""), *by_peril]
    specs = {
        "candidate": "words",
        "deviance": "amount",
        "gini": ".3f",
        "actual_to_expected": ".3f",
        "gain_kept": ".0%",
    }
    rows = [["", "", "deviance", "Gini", "A/E", "GBM gain kept"]]
    for first, row in zip(scores["model"].is_first_distinct(), scores.iter_rows(named=True), strict=True):
        rows.append(
            [in_words(row["model"]) * first, *(spell_cell(row[c], spec) for c, spec in specs.items())]
        )
    findings = [verdict.against_rival(tables, model) for model in scores["model"].unique(maintain_order=True)]
    return [
        *_wrapped(heading, ""),
        *_columns(rows, (0, 1)),
        *(f"  {finding}" for finding in findings if finding),
    ]


def _base_rates(tables: Tables) -> list[str]:
    rates = table_of(tables, "tariff").filter(factor=BASE).select("model", "relativity").rows()
    spelled = [f"{in_words(model).lower()} {spell_cell(rate, 'amount')}" for model, rate in rates]
    return [f"Base rates: {', '.join(spelled)}"] if rates and not price.perils_in(tables) else []


def _moves(tables: Tables) -> list[str]:
    if not (largest := verdict.largest_moves(tables)):
        return []
    heading, moves = largest
    rows = [
        [factor, level, f"{change:+.1%}"]
        for factor, level, change in moves.head(_MOST_MOVES)["feature", "level", "change"].rows()
    ]
    return [heading, *_columns(rows, (0, 1))] if rows else [f"{heading}: none"]


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent=indent, subsequent_indent="    ")


def _decisions(tables: Tables) -> list[str]:
    points = verdict.decisions(tables)
    lines = [line for heading, text in points.items() for line in _wrapped(f"{heading}. {text}", "  - ")]
    return ["Needs a decision", *lines] if points else []


def summary_text(tables: Tables, *, name: str = "") -> str:
    """Adequacy, gates, scores, base rates, moves and flags, from whichever of the run's tables are given."""
    opening = [_printable(line) for line in verdict.headline(tables)]
    opening[0] = _printable(f"{name}: " * bool(name)) + opening[0]
    if adequacy := verdict.adequacy_of(tables):
        for heading, text in adequacy.points().items():
            opening += _wrapped(f"{heading}: {text}", "  ")
    parts = (
        opening,
        _make_up(tables),
        _scores(tables),
        _base_rates(tables),
        _moves(tables),
        _decisions(tables),
    )
    return "\n\n".join("\n".join(lines) for lines in parts if lines)
