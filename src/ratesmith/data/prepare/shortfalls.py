"""Checks that the book's claims and exposure belong together, read from the reconciliation.

A claim that finds no policy lowers the price, and so does cover that is counted twice or is not yet earned.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping

import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, weighed
from ratesmith.config import Config
from ratesmith.data.prepare import reconcile
from ratesmith.model_id import UNNAMED

log = logging.getLogger("ratesmith")

FLAGGED_SHARE = 0.005  # a judgement: below it, a shortfall is lost in the rounding of a rate
NEWEST_COUNT = 5  # a judgement: how much further the newest claims move a projected price than their share
_FROM_THE_CLAIMS_TABLE = (reconcile.CLAIMS_QUARANTINED, reconcile.NO_POLICY, reconcile.NO_TERM)
_FROM_THE_POLICIES = (reconcile.CLAIMS_WITHOUT_EXPOSURE, reconcile.UNCOUNTED_COST)
_MEASURES = ("claim_count", "incurred")

Steps = Mapping[str, Mapping]

TERM_ENDS = Check(
    "term_ends",
    "Do terms end on the day that the next starts, and so count it twice? Past 1% it is a gate.",
    Severity.GATE,
)
STRAY_PERIODS = Check("stray_periods", "Do a few rows lie in periods apart from the book?", Severity.GATE)
EXPOSURE_UNITS = Check(
    "exposure_units", "Is the exposure in months, weeks or days, with no unit?", Severity.GATE
)
CATASTROPHES = Check("catastrophes", "Is there a storm, or a very bad year, with no load?", Severity.GATE)
LOST_MONEY = Check(
    "lost_money",
    "Do the claims all find a policy that covers them? In sum, it is a gate past `data.max_lost_share`.",
    Severity.GATE,
)
COPIED_CLAIMS = Check(
    "copied_claims",
    "Do rows of the claims table repeat, as when a file is loaded twice? It is a gate past a fifth of "
    "`data.max_lost_share`, or with no dates past all of it.",
    Severity.GATE,
)
OVERLAPPING_TERMS = Check(
    "overlapping_terms",
    "Do one policy's terms overlap? With dated claims, it is a gate past `data.max_lost_share`.",
    Severity.GATE,
)
COVER_WITHOUT_LOSSES = Check(
    "cover_without_losses",
    "Is there a long stretch of cover with no losses? It is a gate past `data.max_lost_share`.",
    Severity.GATE,
)


def _steps(reconciliation: pl.DataFrame) -> Steps:
    whole = reconcile.steps_of(reconciliation, UNNAMED)
    return {row["step"]: row for row in whole.fill_null(0).iter_rows(named=True)}


def _share(steps: Steps, step: str, measure: str) -> float:
    """A step's claims or cost, as a share of all those that it was drawn from."""
    if step in _FROM_THE_CLAIMS_TABLE:
        drawn_from = [
            name for name in steps if name.startswith("claims ") and name not in _FROM_THE_CLAIMS_TABLE
        ]
        whole = sum(steps[name][measure] for name in drawn_from)
    else:
        unexposed = steps.get(reconcile.CLAIMS_WITHOUT_EXPOSURE, {}).get(measure, 0)
        whole = steps[reconcile.PREPARED][measure] - unexposed
    part = abs(steps[step][measure])
    return part / max(whole, part) if part else 0.0


def matched_shares(reconciliation: pl.DataFrame) -> tuple[float, ...]:
    """The shares of the claims table's claims, and of its cost, that found a policy row."""
    steps = _steps(reconciliation)
    lost = [step for step in _FROM_THE_CLAIMS_TABLE if step in steps]
    return tuple(1 - sum(_share(steps, step, measure) for step in lost) for measure in _MEASURES)


def _flagged(check: Check, share: float, found: str, model: str, severity: Severity | None) -> CheckResult:
    return check.result(model, share <= FLAGGED_SHARE, share, FLAGGED_SHARE, found, severity)


def _graded(
    check: Check, share: float, found: str, model: str, limit: float | None, weight: float = 1.0
) -> CheckResult:
    """A failure above FLAGGED_SHARE, which stops the run if `weight` times it is above any `limit`."""
    if limit is not None and (stake := min(share * weight, 1)) > limit:
        remedy = "Mend that. Only if the price is right as it stands, set data.max_lost_share to "
        remedy += f"{math.ceil(stake * 100) / 100:g} or more."
        return check.result(model, False, share, limit / weight, f"{found}\n{remedy}")
    return _flagged(check, share, found, model, Severity.MATERIAL if share > FLAGGED_SHARE else None)


def _lost_shares(reconciliation: pl.DataFrame) -> Iterator[tuple[str, str, list[float]]]:
    """Each way in which money was lost: its name, its rule, and its share of the claims and of the cost."""
    steps = _steps(reconciliation)
    book = steps[reconcile.PREPARED]
    for step in (*_FROM_THE_CLAIMS_TABLE, *_FROM_THE_POLICIES):
        if step in steps:
            shares = [_share(steps, step, measure) for measure in _MEASURES]
            yield step.removeprefix("of which "), steps[step]["rule"], shares
    if aside := steps.get(reconcile.QUARANTINED):  # their exposure goes too, so only a surplus is lost
        exposure, *shares = (
            abs(aside[name]) / max(abs(aside[name]) + abs(book[name]), 1e-12)
            for name in ("exposure", *_MEASURES)
        )
        if max(shares) - exposure > FLAGGED_SHARE:
            yield (
                "claims set aside, beyond their exposure",
                aside["rule"],
                [max(x - exposure, 0) for x in shares],
            )
    for row in reconciliation.filter(step=reconcile.WITHOUT_THE_COVER).fill_null(0).iter_rows(named=True):
        shares = [abs(row[name]) / max(abs(book[name]), abs(row[name]), 1e-12) for name in _MEASURES]
        yield f"{row['peril']} {row['step']}", row["rule"], shares


def _lost_money(reconciliation: pl.DataFrame, config: Config, model: str) -> CheckResult:
    lost = list(_lost_shares(reconciliation))
    found = [
        f"{name[0].upper()}{name[1:]}: {claims:.1%} of claims"
        + (f" and {cost:.1%} of cost. " if config.has_costs else ". ")
        + rule
        for name, rule, (claims, cost) in lost
    ]
    share = min(1.0, max(map(sum, zip(*(shares for *_, shares in lost), strict=True)), default=0.0))
    message = " ".join(found) or "Every claim has a policy, and every cost has a claim."
    return _graded(LOST_MONEY, share, message, model, config.data.max_lost_share)


def _checks(reconciliation: pl.DataFrame, config: Config, model: str) -> Iterator[CheckResult]:
    steps = _steps(reconciliation)
    book, claims, limit = steps[reconcile.PREPARED], config.data.claims, config.data.max_lost_share
    for check, step in ((STRAY_PERIODS, reconcile.STRAY_PERIODS), (EXPOSURE_UNITS, reconcile.NOT_IN_YEARS)):
        if found := steps.get(step):
            yield check.result(model, False, found["n_rows"], 0, f"{found['n_rows']:,} rows. {found['rule']}")
    yield _lost_money(reconciliation, config, model)
    if found := steps.get(reconcile.COPIES):
        measure, what = ("incurred", "cost") if config.has_costs else ("claim_count", "claims")
        share = abs(found[measure]) / max(abs(book[measure]), 1e-12)
        message = f"{found['claim_count']:,.0f} rows hold {share:.1%} of the {what}. {found['rule']}"
        weight = NEWEST_COUNT if claims.as_at or claims.loss_date else 1
        yield _graded(COPIED_CLAIMS, share, message, model, limit, weight)
    if found := steps.get(reconcile.ANNIVERSARIES):
        share = found["exposure"] / book["exposure"]
        message = (
            f"{found['n_rows']:,} terms end whole months after they start, which may add {share:.1%} to the "
            f"exposure. {found['rule']}"
        )
        severity = Severity.GATE if share > 2 * FLAGGED_SHARE else Severity.FLAG
        yield _flagged(TERM_ENDS, share, message, model, severity)
    for storm in reconciliation.filter(step=reconcile.BUNCHED).iter_rows(named=True):
        rest = max(book["incurred"] - storm["incurred"], 1e-12)
        yield weighed(CATASTROPHES, model, storm["incurred"] / rest, storm["rule"])
    # Without loss dates to place, overlapping rows may be a fleet's vehicles, and do no harm.
    for check, step, gate in (
        (OVERLAPPING_TERMS, reconcile.OVERLAPS, limit if claims.loss_date else None),
        (COVER_WITHOUT_LOSSES, reconcile.NO_LOSSES, limit),
    ):
        if found := steps.get(step):
            share = min(1.0, found["exposure"] / book["exposure"])
            yield _graded(check, share, f"{share:.1%} of exposure. {found['rule']}", model, gate)


def shortfall_checks(reconciliation: pl.DataFrame, config: Config, model: str) -> list[CheckResult]:
    """Flags and gates, logged under `model`, for lost money and for exposure that should not be there."""
    is_prepared = reconcile.PREPARED in _steps(reconciliation)
    return list(_checks(reconciliation, config, model)) if is_prepared else []


def warn_of_shortfalls(reconciliation: pl.DataFrame, config: Config) -> None:
    """Log the flags, for work such as one-ways that has no validation log."""
    for check in shortfall_checks(reconciliation, config, ""):
        if not check.passed:
            log.warning("%s", check.message)
