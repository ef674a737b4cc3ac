"""Settings that turn the cost of claims into a premium that can be charged."""

from __future__ import annotations

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from ratesmith.config.projection import Day, as_day, as_share
from ratesmith.config.section import File, Section, Text, setting

SAY_PER = (
    "Say whether the fixed expense and the minimum are for each unit of it, or for each policy: set "
    "premium.per to exposure or to policy."
)


def _share(value: Any) -> Any:
    if value is None or -1 < (share := as_share(value)) <= 3:
        return None if value is None else share
    raise ValueError(f"cannot be {value!r}. Give a share, such as 0.05 or 5%.")


def _rate_changes(changes: Any) -> Any:
    remedy = "Give each change with the day on which it began, as in {2024-07-01: 0.05}."
    if not isinstance(changes, dict):
        raise ValueError(f"has a change with no date. {remedy}")
    dated = {}
    for day, change in changes.items():
        try:
            dated[date.fromisoformat(str(as_day(day)))] = change
        except ValueError:
            raise ValueError(f"has {day!r} in place of a date. {remedy}") from None
    return dict(sorted(dated.items()))


Share = Annotated[float, BeforeValidator(_share, json_schema_input_type=float | str)]


class Renewal(Section):
    """Limits on a renewal's premium, which apply in this order."""

    cap: Share | None = setting(None, "The most that it may rise from `charged`, as a share.", ge=0)
    collar: Share | None = setting(None, "The most that it may fall.", ge=0, lt=1)
    ceiling: Literal["new_business"] | None = setting(
        None, "`new_business` keeps it at or below a new customer's premium, and so overrules the collar."
    )

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.cap is None and self.collar is None and self.ceiling is None:
            raise ValueError("limits nothing. Set cap, collar or ceiling, or remove it.")
        return self


class Premium(Section):
    """Amounts are for a unit of exposure, unless `per` says otherwise."""

    claims_handling: Share = setting(
        0.0, "The cost of handling claims, as a share of their cost.", ge=0, lt=1
    )
    reinsurance: float = setting(0.0, "The net cost of reinsurance, for a unit of exposure.", ge=0)
    fixed_expense: float = setting(0.0, "Expenses that no relativity multiplies.", ge=0)
    variable_expense: Share = setting(0.0, "Commission and other expenses, as a share of the premium.", ge=0)
    profit: Share = setting(0.0, "The target profit, as a share of the premium. It may be negative.")
    minimum: float = setting(0.0, "The least premium.", ge=0)
    per: Literal["exposure", "policy"] | None = setting(
        None,
        "Whether `fixed_expense` and `minimum` are for a unit of `exposure`, or for a year of each `policy`, "
        "whatever its size. It is required where exposure is not policy years.",
    )
    charged: Text | None = setting(None, "The column of what each policy pays, for a unit of exposure.")
    charged_by_peril: dict[Text, Text] = setting(
        {}, "For any peril, the column of its own part of `charged`. It gives that peril's indicated change."
    )
    rate_changes: Annotated[
        dict[date, Share], BeforeValidator(_rate_changes, json_schema_input_type=dict[str, float | str])
    ] = setting({}, "Each change that was made to the rates outside ratesmith, by the day on which it began.")
    term_months: float = setting(
        12.0,
        "The length of a term, for a book with no term dates. Give 0 if each row's period is the one in "
        "which it was written.",
        ge=0,
        le=120,
    )
    current_rates: File = setting(
        None,
        "A CSV file of the rates in use: `factor`, `level` and `relativity`, with a row for the factor "
        "`(base)` and any for `(fee)`. It gives today's rates, until a version that read it is live.",
    )
    selected_change: Share | None = setting(
        None,
        "The change in the new-business rates, on today's book. It applies once, and later runs hold it. "
        "Left out, the rates follow the indication.",
    )
    effective: Day = setting(
        None,
        "The day on which the selection begins. It is measured from the rates that were live the day before, "
        "and another day is another decision.",
    )
    renewal: Renewal | None = setting(None, "Limits on each renewal's change.")
    accept_rates: Text | None = setting(None, "If today's rates fail their gate and are right, the reason.")

    @property
    def permissible(self) -> float:
        """The share of the premium that is left for claims and fixed costs."""
        return 1 - self.variable_expense - self.profit

    @property
    def is_per_policy(self) -> bool:
        return self.per == "policy"

    def fixed_expenses(self, exposure: Any, policies: Any) -> Any:
        """Those of so much `exposure`, in so many years of `policies`."""
        return self.fixed_expense * (policies if self.is_per_policy else exposure)

    @property
    def columns(self) -> list[str]:
        """The columns of the policy table that it reads."""
        return [self.charged, *self.charged_by_peril.values()] if self.charged else []

    @model_validator(mode="after")
    def _can_be_charged(self) -> Self:
        faults = []
        if self.permissible <= 1e-9:
            faults.append(
                f"variable_expense and profit come to {1 - self.permissible:.0%} of the premium, which "
                "leaves nothing for claims. Give each as a share, such as 0.18."
            )
        needs = [key for key in ("renewal", "rate_changes", "charged_by_peril") if getattr(self, key)]
        if self.selected_change is not None and not self.current_rates:
            needs.append("selected_change")
        if needs and not self.charged:
            faults.append(f"{needs[0]} needs what each policy pays now. Name that column in premium.charged.")
        if faults:
            raise ValueError("\n".join(faults))
        return self
