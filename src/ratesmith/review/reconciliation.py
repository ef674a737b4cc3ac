"""The last steps of the reconciliation: from the prepared book to what each model is fitted to."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl

from ratesmith.data.book.experience import CostedClaims
from ratesmith.data.book.passes import Aggregation
from ratesmith.data.book.periods import Periods, is_in
from ratesmith.data.book.rows import CLAIMS, EXPOSURE, INCURRED, Book, Sums
from ratesmith.data.book.targets import Peril

_RULES = {
    "outside the training periods": "Left out of the final fit: the IBNR buffer, or before the window.",
    "frequency model": "What frequency is fitted to, and what the tariff is balanced to.",
    "no positive cost": "Left out of severity: claim-free rows, nil claims and recoveries. See the loadings.",
    "above the cap": "Left out of severity, and restored by the large-loss loading.",
    "severity model": "What severity is fitted to.",
}


def _sums(rows: pl.DataFrame, periods: Periods, peril: Peril) -> Sums:
    def measure(part: pl.DataFrame) -> np.ndarray:
        sums = (part[c].sum() if c in part.columns else np.nan for c in (EXPOSURE, CLAIMS, INCURRED))
        return np.array([part.height, *sums])

    kept = rows.filter(is_in(periods))
    totals = {"outside the training periods": measure(kept) - measure(rows), "frequency model": measure(kept)}
    if peril.severity:
        found, capped = CostedClaims.of(kept), peril.severity.experience(kept).actual
        positive, claims = found.costs(), found.counts()
        costed = np.array(
            [np.count_nonzero(claims), kept[EXPOSURE].to_numpy() @ (claims > 0), claims.sum(), positive.sum()]
        )
        excess = np.array([0, 0, 0, capped.sum() - positive[claims > 0].sum()])
        totals |= {
            "no positive cost": costed - measure(kept),
            "above the cap": excess,
            "severity model": costed + excess,
        }
    return totals


def _steps(totals: Sums) -> pl.DataFrame:
    steps = [
        (step, rule, *(totals[step][1:] + 0.0), round(totals[step][0]))
        for step, rule in _RULES.items()
        if step in totals and np.nan_to_num(totals[step]).any()
    ]
    columns = ["step", "rule", "exposure", "claim_count", "incurred", "n_rows"]
    return pl.DataFrame(steps, schema=columns, orient="row").fill_nan(None)


def to_the_models(book: Book, periods: Periods, peril: Peril) -> Aggregation[pl.DataFrame]:
    """The reconciliation's rows from the prepared book to each model. Each model's row is a subtotal."""
    return Aggregation.of(book, partial(_sums, periods=periods, peril=peril), _steps)
