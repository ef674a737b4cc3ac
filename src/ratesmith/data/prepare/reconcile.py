"""The reconciliation: where every row, year of exposure, claim and unit of cost went.

The steps above `prepared` add up to it. The notes below it describe rows that were kept.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import Claims, Data, Values
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, UNVALUED, Sums
from ratesmith.data.prepare.working_columns import AMOUNT

SOURCE = "source"
TOTALS = "totals rows"
REPEATED_EXPOSURE = "repeated exposure"
CUT = "terms cut"
# The steps that start with "claims " add up to the claims that found a policy row.
CLAIMS_TABLE = "claims table"
CLAIMS_TOTALS = "claims totals rows"
AFTER_THE_VALUATION = "claims after the valuation"
IN_CATASTROPHES = "claims in catastrophes"
SUPERSEDED = "claims valued again"
CLAIMS_QUARANTINED = "claims quarantined"
COMBINED = "claims combined"
CLAIMS_OUTSIDE_PERIODS = "claims outside the periods"
NO_POLICY = "claims with no policy"
NO_TERM = "claims outside every term"
IN_BOTH = "in both tables"
OUTSIDE_PERIODS = "outside the periods"
UNEARNED = "not yet earned"
REVERSED = "reversals"
QUARANTINED = "quarantined"
NO_EXPOSURE = "zero exposure"
CLAIMS_WITHOUT_EXPOSURE = "zero exposure with claims"
PREPARED = "prepared"
LONG_EXPOSURE = "of which exposure above 1"
NIL_COSTS = "of which counts without amounts"
NEGATIVE_COSTS = "of which negative costs"
UNCOUNTED_COST = "of which amounts without counts"
COUNTS_DIFFER = "of which counts that differ"
UNKNOWN_AMOUNTS = "of which unknown amounts"
COPIES = "of which copied rows"
STRAY_PERIODS = "of which rows in stray periods"
NOT_IN_YEARS = "of which exposure in months or days"
ANNIVERSARIES = "of which terms that end on an anniversary"
OVERLAPS = "of which overlapping terms"
GAPS = "of which terms after a gap"
NO_LOSSES = "of which cover without losses"
BUNCHED = "of which bunched claims"
WITHOUT_THE_COVER = "claims without the cover"
WITH_THE_COVER = "with the cover"

# Each peril has these, after the whole book's steps.
_OWN_STEPS = WITHOUT_THE_COVER, WITH_THE_COVER
_OWN_NOTES = NIL_COSTS, NEGATIVE_COSTS, UNCOUNTED_COST, UNKNOWN_AMOUNTS, BUNCHED
_COLUMNS = {
    **dict.fromkeys(("step", "rule"), pl.String),
    **dict.fromkeys(("exposure", "claim_count", "incurred"), pl.Float64),
    "n_rows": pl.Int64,
    "peril": pl.String,
}


def measure(rows: pl.DataFrame) -> np.ndarray:
    """Rows, exposure, claims and cost."""
    return np.array([rows.height, *(rows[name].sum() for name in (EXPOSURE, CLAIMS, INCURRED))], float)


def measure_claims(claims: pl.DataFrame) -> np.ndarray:
    """The same for rows of the claims table, which are no policy rows and have no exposure."""
    return np.array([0, 0, claims.height, claims[AMOUNT].sum()], float)


def unvalued(rows: pl.DataFrame) -> np.ndarray:
    """The rows that have a claim whose cost is not known, and the number of those claims."""
    return np.array([(rows[UNVALUED] > 0).sum(), 0, rows[UNVALUED].sum(), 0], float)


def odd_costs(rows: pl.DataFrame) -> Sums:
    """The notes on rows that severity is not fitted to, though they have a claim or a cost."""
    claims, cost = pl.col(CLAIMS), pl.col(INCURRED)
    return {
        NIL_COSTS: measure(rows.filter(claims > 0, cost == 0)),
        NEGATIVE_COSTS: measure(rows.filter(cost < 0)),
        UNCOUNTED_COST: measure(rows.filter(claims == 0, cost > 0)),
    }


def filters(settings: Data | Claims) -> Iterator[tuple[str, str, Values, bool]]:
    """Each filter's step, its column, its values, and whether it drops those values or keeps them."""
    table = "claims " if isinstance(settings, Claims) else ""
    for action, listed in (("keep", settings.keep), ("drop", settings.drop)):
        for column, values in listed.items():
            yield f"{table}{action}: {column}", column, values, action == "drop"


def _filter_rules(settings: Data | Claims) -> dict[str, str]:
    rules = {}
    for step, column, values, drops in filters(settings):
        listed = ", ".join("empty" if value is None else value for value in values)
        rules[step] = f"Left out: {column} is {'one of' if drops else 'not'} {listed}."
    return rules


def _rules(config: Config, counts_claim_rows: bool) -> dict[str, str]:
    """Every step that can apply, in order, with its rule."""
    counted = "the claim rows" if counts_claim_rows else "the policy table"
    row = (config.data.claims.rows or "claims").removesuffix("s")
    valued = ", or after projection.valued_at" if config.projection.valued_at else ""
    is_earned = config.data.exposure_is == "earned"
    earned = " The exposure of running terms is earned already, so is kept." if is_earned else ""
    return {
        SOURCE: "Every row of the policy table.",
        TOTALS: "Left out: their amounts are the sums of other rows, and are not counted in the source.",
        "clipped": "What the clips in derived columns added or took away.",
        REPEATED_EXPOSURE: "Counted once: exposure, and any count, that was repeated on each claim.",
        CUT: "Rows added by cutting terms at the ends of periods. Exposure is shared by days.",
        CLAIMS_TABLE: f"Every row of the claims table is one {row}.",
        CLAIMS_TOTALS: "Left out: their amounts are the sums of other rows, and are not counted above.",
        "claims clipped": "What the clip in the derived amount added or took away.",
        AFTER_THE_VALUATION: "Left out: dated after projection.valued_at.",
        SUPERSEDED: "Left out: the claim has a later valuation.",
        **_filter_rules(config.data.claims),
        IN_CATASTROPHES: (
            "Left out: lost in an event under projection.catastrophes, whose load stands for them."
        ),
        CLAIMS_QUARANTINED: "Set aside: claims with a row that breaks the data contract.",
        COMBINED: "Counted once: rows that belong to one claim. Their amounts are added.",
        CLAIMS_OUTSIDE_PERIODS: "Left out: they have no policy row, and are outside the periods wanted.",
        NO_POLICY: "Left out: no policy row has their keys.",
        NO_TERM: "Left out: their policy has no row that covers the loss date. Check the dates, and set "
        "data.periods if the claims go back further than the policies.",
        IN_BOTH: f"Counted once: claims come from {counted}, and costs from the claim rows.",
        OUTSIDE_PERIODS: f"Left out: the period is outside data.periods{valued}.",
        **_filter_rules(config.data),
        UNEARNED: f"Left out: cover after the date of the extract.{earned}",
        REVERSED: "Netted: rows with negative exposure, and the rows that they cancel.",
        QUARANTINED: "Set aside: rows that break the data contract.",
        NO_EXPOSURE: "Left out: with no exposure and no claims, they say nothing about a rate.",
        CLAIMS_WITHOUT_EXPOSURE: "Left out, with their claims and cost: a rate needs exposure. "
        "To keep them, give the exposure a lower limit with a derived clip.",
        PREPARED: "The book that is modelled: the sum of the steps above.",
        LONG_EXPOSURE: "Kept as given, as aggregated cells need. A derived column can clip it, or turn days "
        "into years.",
        NIL_COSTS: "Claims with a nil or empty cost. They count for frequency, and severity is not fitted on "
        "them.",
        NEGATIVE_COSTS: "Net recoveries. Their claims count for frequency, and severity is not fitted on "
        "them.",
        UNCOUNTED_COST: "A cost with no claim counted. No claim is invented, so severity is not fitted on "
        "them. Check that columns.claim_count counts the claims whose cost is columns.incurred.",
        COUNTS_DIFFER: "The policy's count is not its number of claim rows. data.claims.count_from says "
        "which is used.",
        UNKNOWN_AMOUNTS: "Claims whose cost is empty. data.unknown_amounts says whether they are nil or cost "
        "the average.",
        COPIES: "Rows of the claims table with the same keys, dates and amount as another, beyond chance. "
        "Each is counted. If a file was loaded twice, remove the copies. If they are separate claims, name "
        "the column that tells them apart in data.claims.claim_id.",
        STRAY_PERIODS: "A few rows lie apart from the rest, and would move the date and the IBNR buffer.",
        NOT_IN_YEARS: "Their exposure is that of a whole term, counted in part of a year.",
        ANNIVERSARIES: "Their last day is counted, though the next term may start on it. Set "
        "data.end_date_is to next_start, or to last_day if it is on cover.",
        OVERLAPS: "Days that an earlier term of the policy covers too. Both rows keep them, and a claim goes "
        "to the later. If one replaces the other, correct its dates. If they are separate risks, add the "
        "column that tells them apart to data.claims.keys.",
        GAPS: "Terms that start some time after their policy's last one ended. The exposure is the gaps'.",
        NO_LOSSES: "Too long a time with no claim to be chance.",
        BUNCHED: "Claims bunch on a few days.",
        WITHOUT_THE_COVER: "Left out: the policy does not have this cover, so no price pays for them. "
        "Check the peril's covered or exposure column.",
        WITH_THE_COVER: "The part of the prepared book that this peril is modelled on.",
    }


def reconciliation(totals: Sums, config: Config, counts_claim_rows: bool, details: Sums) -> pl.DataFrame:
    """The table, from the combined tallies of every batch. `details` are added to their steps' rules.

    Both are keyed by step, or for a peril's own steps by the peril and the step.
    """
    # A filter is listed even where it removes nothing, which is how a misspelt value shows.
    always = [SOURCE, PREPARED, *_filter_rules(config.data), *_filter_rules(config.data.claims)]
    totals = dict.fromkeys(always, np.zeros(4)) | totals
    rules = _rules(config, counts_claim_rows)
    steps = []
    for peril in (None, *config.perils):
        for step in (*_OWN_STEPS, *_OWN_NOTES) if peril else rules:
            key = (peril, step) if peril else step
            if key in totals and (totals[key].any() or step in (*always, WITH_THE_COVER)):
                rows, *amounts = totals[key] + 0.0  # which turns -0.0 into 0.0
                steps.append((step, rules[step] + details.get(key, ""), *amounts, int(rows), peril))
    table = pl.DataFrame(steps, _COLUMNS, orient="row")
    return table if config.has_costs else table.with_columns(incurred=pl.lit(None, pl.Float64))


def steps_of(reconciliation: pl.DataFrame, peril: str) -> pl.DataFrame:
    """One peril's steps, as those of an ordinary book. With no name, the whole book's."""
    if not peril:
        return reconciliation.filter(pl.col("peril").is_null())
    return reconciliation.filter(peril=peril).with_columns(
        pl.col("step").replace(WITH_THE_COVER, PREPARED), peril=pl.lit(None, pl.String)
    )


def share_of_cost(reconciliation: pl.DataFrame, peril: str) -> float:
    """One peril's share of the cost of all the perils. With no name, it is 1."""
    costs = dict(reconciliation.filter(step=WITH_THE_COVER).select("peril", pl.col("incurred").abs()).rows())
    return float(costs[peril] / max(sum(costs.values()), 1e-12)) if peril else 1.0
