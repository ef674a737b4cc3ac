"""The one definition of how a pure premium becomes the premium that is charged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config.premium import Premium
from ratesmith.data.book.periods import DAYS_IN_A_YEAR
from ratesmith.data.book.rows import CHARGED, EXPOSURE, SIZE, TERM
from ratesmith.model_id import PREMIUM, RENEWAL_PREMIUM, Measure
from ratesmith.price.price import Price

LOADS, FEE, MINIMUM, CAP, COLLAR, CEILING = "multiplier", "fee", "minimum", "cap", "collar", "ceiling"
POLICY_FEE, POLICY_MINIMUM = "policy_fee", "policy_minimum"
LIMITS = MINIMUM, CAP, COLLAR, CEILING
RULES = {
    LOADS: "Multiply the pure premium by this.",
    POLICY_FEE: "Add this, divided by the policy's exposure for a year.",
    FEE: "Add this.",
    POLICY_MINIMUM: "Raise it to this divided by that exposure, if it is less.",
    MINIMUM: "Raise it to this, if it is less. The result is `premium`, the new-business price.",
    CAP: "For a renewal, lower it to what the policy pays now times 1 plus this, if it is more.",
    COLLAR: "For a renewal, raise it to what the policy pays now times 1 less this, if it is less.",
    CEILING: "For a renewal, lower it to `premium` times this, if it is more.",
}


def sizes(rows: pl.DataFrame, periods_a_year: int = 1) -> np.ndarray:
    """The units of exposure in a year of each row's policy. A row with no term is on cover for its period."""
    if SIZE in rows.columns:
        return rows[SIZE].to_numpy()
    if EXPOSURE not in rows.columns:
        return np.ones(rows.height)
    if TERM[0] in rows.columns:
        days = (rows[TERM[1]] - rows[TERM[0]]).dt.total_days() + 1
        return (rows[EXPOSURE] * DAYS_IN_A_YEAR / days).to_numpy()
    return rows[EXPOSURE].to_numpy() * periods_a_year


@dataclass(frozen=True)
class Formula:
    """The constants of the steps in RULES, for a unit of exposure. A limit of None does not apply.

    >>> formula = Formula.of(Premium(fixed_expense=20, variable_expense=0.15, profit=0.05))
    >>> formula.paid(np.array([135, 180, 225.0]), np.nan).round(2).tolist()
    [193.75, 250.0, 306.25]
    """

    multiplier: float
    fee: float
    minimum: float = 0.0
    cap: float | None = None
    collar: float | None = None
    ceiling: float | None = None
    policy_fee: float | None = None
    policy_minimum: float | None = None

    @classmethod
    def of(cls, settings: Premium, scale: float = 1.0) -> Formula:
        """At a `scale` of 1, and with no limit, every policy pays its costs and the target profit."""
        share, limits = settings.permissible, settings.renewal
        renewal = (limits.cap, limits.collar, 1.0 if limits.ceiling else None) if limits else ()
        multiplier = scale * (1 + settings.claims_handling) / share
        if not settings.is_per_policy:
            fee = (settings.fixed_expense + settings.reinsurance) / share
            return cls(multiplier, fee, settings.minimum, *renewal)
        formula = cls(multiplier, settings.reinsurance / share, 0.0, *renewal)
        return replace(formula, policy_fee=settings.fixed_expense / share, policy_minimum=settings.minimum)

    @classmethod
    def read(cls, stated: Mapping[str, Any] | None) -> Formula | None:
        """From its constants by name, as a file or the table `premium` gives them."""
        if not stated:
            return None
        optional = map(stated.get, (CAP, COLLAR, CEILING, POLICY_FEE, POLICY_MINIMUM))
        return cls(stated[LOADS], stated[FEE], stated[MINIMUM], *optional)

    @classmethod
    def in_table(cls, premium: pl.DataFrame) -> Formula | None:
        return cls.read(premium.row(0, named=True) if premium.height else None)

    @property
    def constants(self) -> dict[str, float]:
        """Those of the steps that apply, in order."""
        return {step: value for step in RULES if (value := getattr(self, step)) is not None}

    @property
    def renews(self) -> bool:
        """Whether a renewal may pay something other than the new-business price."""
        return bool({CAP, COLLAR, CEILING} & self.constants.keys())

    @property
    def is_per_policy(self) -> bool:
        return self.policy_fee is not None

    def fees(self, size: np.ndarray | float) -> np.ndarray | float:
        """All that is added to the loaded cost of a unit of exposure, in a policy that has `size` of them."""
        return self.fee + (self.policy_fee or 0) / size

    def steps(
        self, cost: np.ndarray, charged: np.ndarray | float, size: np.ndarray | float = 1.0
    ) -> dict[str, np.ndarray]:
        """The premium after each step that applies. A renewal's is NaN where `charged` is."""
        after = {LOADS: cost * self.multiplier}
        if self.policy_fee is not None:
            after[POLICY_FEE] = after[LOADS] + self.policy_fee / size
        after[FEE] = new = after[LOADS] + self.fees(size)
        if self.policy_minimum is not None:
            after[POLICY_MINIMUM] = new = np.maximum(new, self.policy_minimum / size)
        after[MINIMUM] = new = renewal = np.maximum(new, self.minimum)
        if self.cap is not None:
            after[CAP] = renewal = np.minimum(renewal, charged * (1 + self.cap))
        if self.collar is not None:
            after[COLLAR] = renewal = np.maximum(renewal, charged * (1 - self.collar))
        if self.ceiling is not None:
            after[CEILING] = np.where(np.isnan(charged), np.nan, np.minimum(renewal, new * self.ceiling))
        return after

    def new_business(self, cost: np.ndarray, size: np.ndarray | float = 1.0) -> np.ndarray:
        """What a new customer pays."""
        return self.steps(cost, np.nan, size)[MINIMUM]

    def paid(
        self, cost: np.ndarray, charged: np.ndarray | float, size: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """What a customer of today pays, after every step."""
        return list(self.steps(cost, charged, size).values())[-1]


@dataclass(frozen=True, eq=False)
class RatingPlan:
    """All that rates a policy: the price of its claims, and any formula for its premium."""

    price: Price
    formula: Formula | None = None

    @property
    def renews(self) -> bool:
        return bool(self.formula and self.formula.renews)

    @property
    def models(self) -> list[str]:
        """The prices of a new customer that `rate` gives."""
        return [*self.price.models, *self.premiums[:1]]

    @property
    def premiums(self) -> list[str]:
        """The columns that `rate` gives after the price's own."""
        return [PREMIUM, RENEWAL_PREMIUM] if self.renews else [PREMIUM] if self.formula else []

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """As `Price.rate`. A row with nothing CHARGED is new business, and has no renewal premium."""
        rates = self.price.rate(rows)
        if not self.formula:
            return rates
        charged = rows[CHARGED].to_numpy() if CHARGED in rows.columns else np.nan
        steps = self.formula.steps(rates[Measure.PURE_PREMIUM].to_numpy(), charged, sizes(rows))
        premiums = zip(self.premiums, (steps[MINIMUM], list(steps.values())[-1]), strict=False)
        return rates.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in premiums)
