"""The reconciliation: where every row, year of exposure, claim and unit of cost went.

The steps above `prepared` add up to it. The notes below it describe rows that were kept.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.book.rows import CLAIMS, EXPOSURE, INCURRED, Totals
from ratesmith.config import Config

OUTSIDE_PERIODS = "outside the periods"
QUARANTINED = "quarantined"
NO_EXPOSURE = "zero exposure"
CLAIMS_WITHOUT_EXPOSURE = "zero exposure with claims"
PREPARED = "prepared"
NO_POLICY = "claims with no policy"

_claims, _cost = pl.col(CLAIMS), pl.col(INCURRED)
NOTES = {
    "exposure above 1": (
        pl.col(EXPOSURE) > 1,
        "Kept as given, as aggregated cells need. A derived column can clip it, or turn days into years.",
    )
}
COST_NOTES = {
    "counts without amounts": (
        (_claims > 0) & (_cost == 0),
        "Claims with a nil or empty cost. They count for frequency, and severity is not fitted on them.",
    ),
    "negative costs": (
        _cost < 0,
        "Net recoveries. Their claims count for frequency, and severity is not fitted on them.",
    ),
    "amounts without counts": (
        (_claims == 0) & (_cost > 0),
        "A cost with no claim counted. No claim is invented, so severity is not fitted on them.",
    ),
}
COUNT_NOTES = {
    "counts that differ": (
        pl.col("_miscounted"),
        "The policy's count is not its number of claim rows. data.claims.count_from says which is used.",
    )
}


def measure(rows: pl.DataFrame) -> np.ndarray:
    """Rows, exposure, claims and cost."""
    return np.array([rows.height, *(rows[name].sum() for name in (EXPOSURE, CLAIMS, INCURRED))], float)


def filter_step(action: str, column: str) -> str:
    return f"{action}: {column}"


def _rules(config: Config, counts_claim_rows: bool) -> dict[str, str]:
    """Every step that can apply, in order, with its rule."""
    data = config.data
    counted = "the claim rows" if counts_claim_rows else "the policy table"
    filters = {
        filter_step(action, column): f"Left out: {column} is {word} "
        + ", ".join("empty" if value is None else value for value in values)
        + "."
        for action, word, listed in (("keep", "not", data.keep), ("drop", "one of", data.drop))
        for column, values in listed.items()
    }
    return {
        "source": "Every row of the policy table.",
        "clipped": "What the clips in derived columns added or took away.",
        "claims table": "Every row of the claims table is one claim.",
        "claims clipped": "What the clip in the derived amount added or took away.",
        "claims quarantined": "Set aside: claim rows that break the data contract.",
        NO_POLICY: "Left out: no policy row has their keys.",
        "in both tables": f"Counted once: claims come from {counted}, and costs from the claim rows.",
        OUTSIDE_PERIODS: "Left out: the period is outside data.periods.",
        **filters,
        QUARANTINED: "Set aside: rows that break the data contract.",
        NO_EXPOSURE: "Left out: with no exposure and no claims, they say nothing about a rate.",
        CLAIMS_WITHOUT_EXPOSURE: "Left out, with their claims and cost: a rate needs exposure. "
        "To keep them, give the exposure a lower limit with a derived clip.",
        PREPARED: "The book that is modelled: the sum of the steps above.",
        **{f"of which {name}": rule for name, (_, rule) in (NOTES | COST_NOTES | COUNT_NOTES).items()},
    }


def reconciliation(totals: Totals, config: Config, counts_claim_rows: bool) -> pl.DataFrame:
    """The table, from the combined tallies of every batch."""
    data = config.data
    # A filter is listed even where it removes nothing, which is how a misspelt value shows.
    always = [
        "source",
        PREPARED,
        *(filter_step(a, name) for a in ("keep", "drop") for name in getattr(data, a)),
    ]
    totals = dict.fromkeys(always, np.zeros(4)) | totals
    if "claims table" in totals:
        sound = sum(totals[step] for step in ("claims table", "claims clipped", "claims quarantined"))
        unmatched = totals["matched"] - sound
        totals[NO_POLICY] = unmatched * (unmatched[2] != 0)
    steps = [
        (step, rule, *(totals[step][1:] + 0.0), int(totals[step][0]))
        for step, rule in _rules(config, counts_claim_rows).items()
        if step in totals and (totals[step].any() or step in always)
    ]
    numbers = dict.fromkeys(("exposure", "claim_count", "incurred"), pl.Float64)
    table = pl.DataFrame(
        steps, {"step": pl.String, "rule": pl.String, **numbers, "n_rows": pl.Int64}, orient="row"
    )
    return table if config.columns.incurred else table.with_columns(incurred=pl.lit(None, pl.Float64))
