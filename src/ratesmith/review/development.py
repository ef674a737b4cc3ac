"""Set out how the claims were developed, and flag what an actuary would question."""

from __future__ import annotations

import numpy as np
import polars as pl
from scipy.special import ndtri

from ratesmith.book.grid import plain_levels
from ratesmith.book.periods import Periods
from ratesmith.book.rows import EXPOSURE
from ratesmith.checks import Check, none_of
from ratesmith.config import Config
from ratesmith.experience.chain_ladder import ChainLadder
from ratesmith.experience.development import AS_COUNTS, FACTORS, HISTORY, TRIANGLE, UNDEVELOPED, Developed
from ratesmith.experience.runoff import ROW, Runoff
from ratesmith.review.adequacy import ALL

# These are all judgements.
STILL_DEVELOPING = 0.01  # a last factor this far from 1 suggests more to come
LARGE_ERROR = 0.05  # of the training periods' ultimate: about a motor book's profit margin
LEAST_LINK = 0.8  # a lower factor is more likely a triangle of increments than true savings
MATERIAL_DEVELOPMENT = 0.05  # of a segment's claims or cost
FALSE_ALARMS = 0.01  # the chance of flagging any level by mistake. Each peril runs that risk twice
SEGMENT_BANDS = 6  # of a numeric factor, where none are given
LEAST_SEGMENT_ROWS = 30  # with claims, for their sum to be near enough normal


def triangle_table(model: str, developed: Developed) -> pl.DataFrame:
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


def development_table(
    model: str, runoff: Runoff, outcome: str, developed: Developed, training: Periods
) -> pl.DataFrame:
    """A row for each period. `outcome` is the prepared column that is developed."""
    ultimate = runoff.sums[outcome].to_numpy() * developed.factors
    columns = {
        "model": model,
        "period": [period.label for period in runoff.periods],
        "source": developed.source,
        "loss_date": [day.isoformat() for day in runoff.loss_dates],
        "valued_at": runoff.valued_at.isoformat(),
        "exposure": runoff.sums[EXPOSURE],
        "reported": runoff.sums[outcome],
        "factor": developed.factors,
        "ultimate": ultimate,
        "std_error": np.abs(ultimate) * developed.errors if developed.source == HISTORY else None,
        "age": runoff.ages,
        "is_training": [period in training for period in runoff.periods],
    }
    return pl.DataFrame(columns)


def _source_check(model: str, developed: Developed, table: pl.DataFrame) -> Check:
    reported, ultimate = table.filter("is_training").select("reported", "ultimate").sum().row(0)
    rise = ultimate / reported - 1 if reported else 0.0
    found = f"That changes the training periods' total by {rise:+.1%}."
    messages = {
        HISTORY: f"Developed by a chain ladder on the claims' own history. {found}",
        TRIANGLE: f"Developed by a chain ladder on the given triangle. {found}",
        FACTORS: f"Developed by the given factors. {found}",
        AS_COUNTS: "Costs are developed for late reports alone, as only the number of claims has a history "
        f"or a pattern. {found} The reserves are undeveloped: give the claims' transactions or "
        "valuations, or projection.development.costs.",
        UNDEVELOPED: "The claims are undeveloped: they are taken as reported, so recent periods may be too "
        "low. projection.development can take given factors, or measure them from transactions or "
        "valuations whose data.claims.as_at spans more than one period.",
    }
    passed = developed.source not in (AS_COUNTS, UNDEVELOPED)
    return Check(model, "development", passed, rise, None, messages[developed.source])


def _ladder_checks(model: str, developed: Developed, ladder: ChainLadder) -> list[Check]:
    ages, last = developed.ages, float(ladder.links[-1])
    odd = [
        f"{ages[at]} to {ages[at + 1]} months"
        for at in np.flatnonzero((ladder.links < LEAST_LINK) | (ladder.volumes == 0)).tolist()
        if at >= ladder.ages.min()
    ]
    advice = (
        f"no origin shows this factor, so it is 1, or it is under {LEAST_LINK}. Check that the amounts are "
        "cumulative, or give factors under projection.development."
    )
    is_open = abs(last - 1) > STILL_DEVELOPING and ladder.tail == 1
    ending = f"The last factor, to {ages[-1]} months, is {last:.3f}, and the tail is {ladder.tail:g}."
    ending += " The claims may not have settled: consider projection.development.tail." * is_open
    share = ladder.error / max(abs(ladder.ultimates.sum()), 1e-12)
    error = (
        f"The triangle's reserve is {ladder.reserve:,.0f}. Mack's standard error is {ladder.error:,.0f}, "
        f"which is {share:.1%} of its ultimate."
    )
    is_sure = share <= LARGE_ERROR
    if (~np.isnan(np.diff(ladder.triangle))).sum(axis=0).max() < 2:
        is_sure, error = False, "Each factor rests on one origin, so its error cannot be measured."
    return [
        none_of(model, "development_factors", odd, "Every factor that is used is measured.", advice),
        Check(model, "development_tail", not is_open, last - 1, STILL_DEVELOPING, ending),
        Check(model, "development_error", is_sure, share, LARGE_ERROR, error),
    ]


def development_checks(model: str, developed: Developed, table: pl.DataFrame) -> list[Check]:
    """Flags on one measure's development. `table` is its `development_table`."""
    ladder = developed.ladder
    return [
        _source_check(model, developed, table),
        *(_ladder_checks(model, developed, ladder) if ladder else []),
    ]


def _surprises(runoff: Runoff, measure: str, ladder: ChainLadder) -> tuple[np.ndarray, np.ndarray]:
    """For each row with claims: how far it has developed beyond the book's factors, and its latest total.

    Both are 0 for a row whose period has been seen at only one age.
    """
    assert runoff.claimed is not None
    moves, seen = runoff.movements, runoff.known[:, :-1] & runoff.known[:, 1:] & (ladder.volumes > 0)
    origin, column, amount = (moves[name].to_numpy() for name in ("origin", "column", measure))
    # A movement is development if it came within a link, and then raises what each later link expects.
    expected = np.pad((seen * (ladder.links - 1))[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    came = np.pad(seen, ((0, 0), (1, 0)))
    surprise, counted = amount * (came - expected)[origin, column], amount * seen.any(axis=1)[origin]
    rows, height = moves[ROW].to_numpy(), runoff.claimed.height
    return np.bincount(rows, surprise, height), np.bincount(rows, counted, height)


def segment_check(model: str, runoff: Runoff, measure: str, ladder: ChainLadder, config: Config) -> Check:
    """A flag for each level whose claims develop materially, and beyond noise, unlike the book's."""
    assert runoff.claimed is not None
    surprise, latest = _surprises(runoff, measure, ladder)
    # The variance of one row's surprise, as a share of the average row's total.
    pooled, tested = (surprise**2).sum() * np.count_nonzero(latest) / max(latest.sum() ** 2, 1e-12), []
    for name in config.rated_factors:
        levels = plain_levels(runoff.claimed, name, config.factors[name], SEGMENT_BANDS)
        codes, columns = levels.locate(runoff.claimed[name]), (surprise, surprise**2, latest, latest != 0)
        gap, scatter, total, count = (np.bincount(codes, values, len(levels)) for values in columns)
        # A level that has had no large movement shows too little scatter, so the book's is the least.
        error = np.sqrt(np.maximum(scatter, pooled * total**2 / count.clip(1)))
        enough = (count >= LEAST_SEGMENT_ROWS) & (total > 0) & (error > 0)
        tested += [
            (abs(gap[at]) / error[at], gap[at] / total[at], f"{name}={levels.labels[at]}")
            for at in np.flatnonzero(enough)
        ]
    limit = -ndtri(FALSE_ALARMS / 2 / max(len(tested), 1))
    found = [
        f"{level} ({share:+.0%})"
        for errors, share, level in sorted(tested, reverse=True)
        if errors > limit and abs(share) > MATERIAL_DEVELOPMENT
    ]
    advice = (
        "has developed by this much of its total more than the book's factors expect, beyond noise. They "
        "misprice it in recent periods: set validation.ibnr_buffer, or make its kind of claim a peril."
    )
    return none_of(model, "segment_development", found, "No level is shown to develop differently.", advice)
