"""Checks that the book's claims and exposure belong together, read from the reconciliation.

A claim that finds no policy lowers the price, and so does cover that is counted twice or is not yet earned.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping

import polars as pl

from ratesmith.checks import Check, CheckResult, Severity
from ratesmith.config import Config
from ratesmith.data.prepare import reconcile
from ratesmith.model_id import UNNAMED

log = logging.getLogger("ratesmith")

FLAGGED_SHARE = 0.005  # a judgement: below it, a shortfall is lost in the rounding of a rate
_FROM_THE_CLAIMS_TABLE = (reconcile.CLAIMS_QUARANTINED, reconcile.NO_POLICY, reconcile.NO_TERM)
_FROM_THE_POLICIES = (reconcile.CLAIMS_WITHOUT_EXPOSURE, reconcile.UNCOUNTED_COST)
_MEASURES = ("claim_count", "incurred")

Steps = Mapping[str, Mapping]

UNKNOWN_AMOUNTS_CHECK = Check(
    "unknown_amounts",
    "Do any claims have an empty cost? Past `data.max_lost_share` it is a gate.",
    Severity.GATE,
)
TERM_ENDS = Check(
    "term_ends",
    "Do terms end on the day that the next starts, and so count it twice? Past 1% it is a gate.",
    Severity.GATE,
)
CLAIMS_WITHOUT_COVER = Check(
    "claims_without_cover", "Are any of a peril's claims on policies without its cover?"
)
BUNCHED_CLAIMS = Check(
    "bunched_claims", "Do the claims bunch on a few days, as in a storm?", Severity.MATERIAL
)
LOST_MONEY = Check(
    "lost_money",
    "Do the claims and costs all find a policy? It is a gate past `data.max_lost_share`.",
    Severity.GATE,
)
COPIED_CLAIMS = Check(
    "copied_claims",
    "Do dated rows of the claims table repeat, as when a file is loaded twice?",
    Severity.MATERIAL,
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


def _graded(check: Check, share: float, found: str, model: str, limit: float | None) -> CheckResult:
    """A failure above FLAGGED_SHARE, which stops the run above `limit` if there is one."""
    if limit is not None and share > limit:
        remedy = "Mend that. Only if the price is right as it stands, set data.max_lost_share to "
        remedy += f"{math.ceil(share * 100) / 100:g} or more."
        return check.result(model, False, share, limit, f"{found}\n{remedy}")
    return _flagged(check, share, found, model, Severity.MATERIAL if share > FLAGGED_SHARE else None)


def _lost_money(steps: Steps, config: Config, model: str) -> CheckResult:
    lost = [step for step in (*_FROM_THE_CLAIMS_TABLE, *_FROM_THE_POLICIES) if step in steps]
    shares = {step: [_share(steps, step, measure) for measure in _MEASURES] for step in lost}
    found = [
        f"{step.removeprefix('of which ').capitalize()}: {claims:.1%} of claims"
        + (f" and {cost:.1%} of cost. " if config.has_costs else ". ")
        + steps[step]["rule"]
        for step, (claims, cost) in shares.items()
    ]
    share = min(1.0, max(map(sum, zip(*shares.values(), strict=True)), default=0.0))
    message = " ".join(found) or "Every claim has a policy, and every cost has a claim."
    return _graded(LOST_MONEY, share, message, model, config.data.max_lost_share)


def _unknown_amounts(count: float, share: float, config: Config, model: str) -> CheckResult:
    found = f"{count:,.0f} claims ({share:.1%}) have an empty cost."
    if setting := config.data.unknown_amounts:
        return UNKNOWN_AMOUNTS_CHECK.result(model, True, share, None, f"{found} Each is taken as {setting}.")
    found += (
        f" If they will cost the average, the price is {share:.0%} too low. Set data.unknown_amounts to "
        "average, or to nil."
    )
    severity = Severity.GATE if share > config.data.max_lost_share else Severity.MATERIAL
    return _flagged(UNKNOWN_AMOUNTS_CHECK, share, found, model, severity)


def _checks(steps: Steps, config: Config, model: str) -> Iterator[CheckResult]:
    book, claims, limit = steps[reconcile.PREPARED], config.data.claims, config.data.max_lost_share
    yield _lost_money(steps, config, model)
    if found := steps.get(reconcile.WITHOUT_THE_COVER):
        cost = abs(found["incurred"])
        share = cost / max(cost + abs(book["incurred"]), 1e-12)
        message = (
            f"{abs(found['claim_count']):,.0f} claims, costing {cost:,.0f} ({share:.1%} of this peril's "
            f"cost), are on policies without the cover. {found['rule']}"
        )
        yield CLAIMS_WITHOUT_COVER.result(model, False, share, 0, message)
    # A chain ladder on the claims' history allows for amounts that come later, so they need no decision.
    has_history = claims.rows != "claims" and claims.as_at
    develops = has_history and any(config.projection_of(peril).development for peril in config.peril_names)
    if (found := steps.get(reconcile.UNKNOWN_AMOUNTS)) and not develops:
        count = found["claim_count"]
        yield _unknown_amounts(count, count / book["claim_count"], config, model)
    if found := steps.get(reconcile.COPIES):  # no gate, as two equal payments on one day may both be real
        share = abs(found["incurred"]) / max(abs(book["incurred"]), 1e-12)
        message = (
            f"{found['claim_count']:,.0f} rows {'add' if found['incurred'] > 0 else 'take away'} {share:.1%} "
            f"of the cost, and move a projected price further if they are recent. {found['rule']}"
        )
        yield _graded(COPIED_CLAIMS, share, message, model, None)
    if found := steps.get(reconcile.ANNIVERSARIES):
        share = found["exposure"] / book["exposure"]
        message = (
            f"{found['n_rows']:,} terms end whole months after they start, which may add {share:.1%} to the "
            f"exposure. {found['rule']}"
        )
        severity = Severity.GATE if share > 2 * FLAGGED_SHARE else Severity.FLAG
        yield _flagged(TERM_ENDS, share, message, model, severity)
    if found := steps.get(reconcile.BUNCHED):
        share = found["incurred"] / max(book["incurred"], found["incurred"], 1e-12)
        yield BUNCHED_CLAIMS.result(model, False, share, None, found["rule"])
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
    steps = _steps(reconciliation)
    return list(_checks(steps, config, model)) if reconcile.PREPARED in steps else []


def warn_of_shortfalls(reconciliation: pl.DataFrame, config: Config) -> None:
    """Log the flags, for work such as one-ways that has no validation log."""
    for check in shortfall_checks(reconciliation, config, ""):
        if not check.passed:
            log.warning("%s", check.message)
