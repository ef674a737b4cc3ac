"""What turns frequency x severity into the whole cost of claims."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.book.rows import CLAIMS, INCURRED
from ratesmith.errors import DataError
from ratesmith.experience.costs import Cap, CostedClaims


@dataclass(frozen=True)
class Loadings:
    """Multipliers of the pure premium. Each is 1 where the book gives no cause for it."""

    nil_claims: float = 1.0
    large_losses: float = 1.0
    recoveries: float = 1.0

    @classmethod
    def of(cls, rows: pl.DataFrame, cap: Cap) -> Loadings:
        claims = CostedClaims.of(rows)
        capped, positive, costed = claims.costs(cap.limit or np.inf), claims.costs(), claims.counts()
        net = float(rows[INCURRED].to_numpy().sum())
        if net <= 0:
            raise DataError(
                f"The training rows' claims cost {net:,.2f} in all, net of recoveries, so there is no cost "
                "to price. Check the sign of columns.incurred, or remove it to model frequency alone."
            )
        ratios = (
            costed.sum() / rows[CLAIMS].to_numpy().sum(),
            positive.sum() / capped.sum(),
            net / positive.sum(),
        )
        return cls(*(round(float(ratio), 12) for ratio in ratios))

    @property
    def total(self) -> float:
        return self.nil_claims * self.large_losses * self.recoveries

    def described(self, cap: Cap) -> dict[str, tuple[float, str]]:
        capped = (
            f"Cost above the cap of {cap.limit:,.2f} a claim, spread over all policies."
            if cap.limit
            else "No cap is set."
        )
        return {
            "nil_claims": (self.nil_claims, "The share of counted claims that have a positive cost."),
            "large_losses": (self.large_losses, capped),
            "recoveries": (
                self.recoveries,
                "Net over positive cost: recoveries, and amounts with no claim count.",
            ),
        }
