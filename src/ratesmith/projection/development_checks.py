"""Set out how the claims were developed, and flag what an actuary would question."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.checks import ALL, Check, CheckResult, Finding, Note, Severity, listed
from ratesmith.data.book.periods import Periods
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.model_id import Measure
from ratesmith.projection.chain_ladder import ChainLadder
from ratesmith.projection.development import AS_COUNTS, FACTORS, HISTORY, TRIANGLE, UNDEVELOPED, Developed
from ratesmith.projection.timeline import PREPARED_COLUMN, Timeline
from ratesmith.results import Results

LEAST_LINK = 0.8  # a judgement: a lower factor is more likely a triangle of increments than true savings
LARGEST_LINK = 20  # a judgement

DEVELOPMENT_FACTORS = Check(
    "development_factors", "Is every link ratio measured, and plausible?", Severity.GATE
)


def _triangle_table(model: str, developed: Developed) -> pl.DataFrame:
    """A row for each known cell, with the ultimate on each origin's latest, and then the total."""
    if (ladder := developed.ladder) is None:
        return pl.DataFrame()
    origin, column = np.nonzero(~np.isnan(ladder.triangle))
    is_latest = column == ladder.ages[origin]
    cells = {
        "origin": np.array(developed.origins)[origin],
        "age": np.array(developed.ages)[column],
        "cumulative": ladder.triangle[origin, column],
        "link": np.r_[ladder.links, ladder.tail][column],
        "ultimate": np.where(is_latest, ladder.ultimates[origin], np.nan),
        "std_error": np.where(is_latest, ladder.errors[origin], np.nan),
    }
    total = {"cumulative": ladder.latest.sum(), "ultimate": ladder.ultimates.sum(), "std_error": ladder.error}
    table = pl.concat([pl.DataFrame(cells), pl.DataFrame(total | {"origin": ALL})], how="diagonal")
    return table.fill_nan(None).with_columns(model=pl.lit(model), source=pl.lit(developed.source))


def _development_table(timeline: Timeline, measure: Measure, training: Periods) -> pl.DataFrame:
    runoff, developed = timeline.runoff, timeline.developed[measure]
    reported = runoff.sums[PREPARED_COLUMN[measure]].to_numpy()
    ultimate = reported * developed.factors
    columns = {
        "model": measure.value,
        "period": [period.label for period in runoff.periods],
        "source": developed.source,
        "loss_date": [day.isoformat() for day in runoff.loss_dates],
        "valued_at": runoff.valued_at.isoformat(),
        "exposure": runoff.sums[EXPOSURE],
        "reported": reported,
        "factor": developed.factors,
        "ultimate": ultimate,
        "std_error": np.abs(ultimate) * developed.errors if developed.source == HISTORY else None,
        "age": runoff.ages,
        "is_training": [period in training for period in runoff.periods],
    }
    return pl.DataFrame(columns)


def _source_note(model: str, developed: Developed, table: pl.DataFrame) -> Note:
    reported, ultimate = table.filter("is_training").select("reported", "ultimate").sum().row(0)
    rise = ultimate / reported - 1 if reported else 0.0
    found = f"That changes the training periods' total by {rise:+.1%}."
    if developed.left_out:
        found += f" Left out of the triangle: {listed(developed.left_out)}."
    messages = {
        HISTORY: f"Developed by a chain ladder on the claims' own history. {found}",
        TRIANGLE: f"Developed by a chain ladder on the given triangle. {found}",
        FACTORS: f"Developed by the given factors. {found}",
        AS_COUNTS: f"Costs are developed for late reports alone. {found}",
        UNDEVELOPED: "The claims are taken as reported.",
    }
    message = messages[developed.source]
    if len(developed.links):
        message += (
            f" The last factor, to {developed.ages[-1]} months, is {developed.links[-1]:.3f}, and the tail "
            f"is {developed.tail:.4g}."
        )
    return Note(model, "development", message, rise)


def _are_shares(links: np.ndarray) -> bool:
    """Whether a list rises towards 1 or 100, as shares of the ultimate do. Link ratios fall towards 1."""
    rises = len(links) > 1 and bool((np.diff(links) >= 0).all()) and links[0] < links[-1]
    return rises and any(LEAST_LINK * whole < links[-1] <= whole for whole in (1, 100))


def factor_check(model: str, developed: Developed) -> CheckResult:
    """A flag for link ratios that are not plausible, or a gate if they or the tail are plainly not ratios."""
    links, ages, ladder = np.array(developed.links), developed.ages, developed.ladder
    if (tail := developed.tail) < 0.5:  # nearer to 0 than to 1
        message = (
            f"A tail of {tail:g} takes away {1 - tail:.0%} of the cost. projection.development.tail is a "
            f"factor: to add {tail:.0%}, give {1 + tail:g}."
        )
        return DEVELOPMENT_FACTORS.result(model, False, tail, None, message)
    if ladder is None and _are_shares(links):
        ratios = ", ".join(f"{ratio:.3f}" for ratio in links[1:] / links[:-1])
        message = (
            "The given factors rise as shares of the ultimate do. projection.development takes the ratio of "
            f"each age to the one before: for these shares, [{ratios}]."
        )
        severity = Severity.MATERIAL if LEAST_LINK <= links[0] <= 1 else Severity.GATE
        return DEVELOPMENT_FACTORS.result(model, False, links[0], None, message, severity)
    # Rows of link ratios are small numbers that fall.
    falls = ladder and (
        (links < LEAST_LINK).any() or (links[0] < 1 and np.nanmax(ladder.triangle) < LARGEST_LINK)
    )
    if falls and developed.source == TRIANGLE:
        message = (
            f"The triangle's amounts fall with age (by factors of {listed([f'{x:.2f}' for x in links], 5)}), "
            "so they are not cumulative. If they are each age's payments, add them up along each row. If "
            "they are link ratios, or the savings are real, give the ratios as a list under "
            "projection.development."
        )
        return DEVELOPMENT_FACTORS.result(model, False, links.min(), LEAST_LINK, message)
    is_odd = (links < LEAST_LINK) | (ladder.volumes == 0 if ladder else False)
    first = ladder.ages.min() if ladder else 0
    odd = [f"{ages[at]} to {ages[at + 1]} months" for at in np.flatnonzero(is_odd).tolist() if at >= first]
    advice = (
        f"no origin shows this factor, so it is 1, or it is under {LEAST_LINK}. Check that the amounts are "
        "cumulative, or give factors under projection.development."
    )
    found = DEVELOPMENT_FACTORS.none_of(model, odd, "Every factor that is used is plausible.", advice)
    return replace(found, severity=Severity.MATERIAL)


def _error_note(model: str, ladder: ChainLadder) -> Note:
    share = ladder.error / max(abs(ladder.ultimates.sum()), 1e-12)
    error = (
        f"The triangle's reserve is {ladder.reserve:,.0f}. Mack's standard error is {ladder.error:,.0f}, "
        f"which is {share:.1%} of its ultimate."
    )
    if (~np.isnan(np.diff(ladder.triangle))).sum(axis=0).max() < 2:
        error = "Each factor rests on one origin, so its error cannot be measured."
    return Note(model, "development_error", error, share)


def describe_development(timeline: Timeline, measure: Measure, training: Periods) -> Results:
    """One measure's rows of the tables `development` and `triangles`, with the notes on them."""
    model, developed = measure.value, timeline.developed[measure]
    table = _development_table(timeline, measure, training)
    checks: list[Finding] = [_source_note(model, developed, table)]
    if developed.ladder:
        checks.append(_error_note(model, developed.ladder))
    return Results(checks, development=table, triangles=_triangle_table(model, developed))
