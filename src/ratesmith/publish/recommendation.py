"""What the rates should do, and to whom, for the pack and the terminal. It is drawn from the tables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from ratesmith.checks import ALL
from ratesmith.price.premium.formula import CAP, CEILING, COLLAR, MINIMUM
from ratesmith.price.premium.selection import INDICATED, SELECTED
from ratesmith.publish.wording import spell_cell, spell_change, spell_day
from ratesmith.results import Results

_PARTS = {
    "cost": "Claims",
    "claims_handling": "Claims handling",
    "reinsurance": "Reinsurance",
    "fixed_expense": "Fixed expenses",
    "variable_expense": "Variable expenses",
    "profit": "Profit",
}
_LEAST_SHARE = 0.005  # of the exposure. A judgement: a smaller segment is no headline
MAKE_UP_COLUMNS = {"Part": "part", "Average": "average:money", "Share": "share:.1%"}
MOVER_COLUMNS = {"Factor": "feature", "Level": "level", "Of the book": "share:.1%", "Change": "change:+.1%"}


def most_moved(segments: pl.DataFrame, column: str, count: int) -> pl.DataFrame:
    """The levels at each end of `column`, highest first: up to `count` above 0 and as many below.

    A factor gives its most extreme level first, so that one factor cannot crowd out the rest.
    """
    rows = segments.with_columns(share=pl.col("exposure") / pl.col("exposure").max())
    rows = rows.filter(pl.col("feature") != ALL, pl.col("share") >= _LEAST_SHARE)
    ends = []
    for sign in (1, -1):
        ranked = rows.filter(sign * pl.col(column) > 1e-9).sort(-sign * pl.col(column))
        ends.append(ranked.sort(pl.int_range(pl.len()).over("feature"), maintain_order=True).head(count))
    return pl.concat(ends).sort(column, descending=True)


@dataclass(frozen=True, eq=False)
class Recommendation:
    """`totals` is the row of the table `premium`, and `whole` the total's row of `indication`."""

    totals: dict[str, Any]
    whole: dict[str, Any]
    results: Results

    @classmethod
    def of(cls, results: Results) -> Recommendation | None:
        if results.premium.is_empty():
            return None
        return cls(results.premium.row(0, named=True), results.indication.row(0, named=True), results)

    @property
    def is_compared(self) -> bool:
        """Whether today's rates are known."""
        return self.totals["current"] is not None

    @property
    def profit(self) -> float:
        return float(self.totals["profit"] / self.totals["premium"])

    def sentence(self) -> str:
        whole = self.whole
        implied = f"a loss ratio of {whole['selected_loss_ratio']:.1%} and a profit of {self.profit:.1%}"
        if not self.is_compared:
            return f"The average premium is {spell_cell(whole['premium'], 'money')}, at {implied}."
        reach = "" if whole["lower"] is None else f" ({whole['lower']:+.1%} to {whole['upper']:+.1%})"
        indicated = f"The indicated change in the rates is {spell_change(whole['indicated_change'])}{reach}."
        return f"{indicated} {self._decision()} These rates imply {implied}."

    @property
    def _latest(self) -> dict[str, Any]:
        """The latest change in the rates. It is empty if there has been none."""
        return next(iter(self.results.rate_history.tail(1).to_dicts()), {})

    @property
    def basis(self) -> str:
        """Whether the change is selected or indicated."""
        follows = math.isclose(self.totals["new_business"], self.totals["indicated"], rel_tol=1e-7)
        return INDICATED if follows and not self.totals["is_held"] else SELECTED

    def _decision(self) -> str:
        """What the rates do, and why."""
        totals, latest, change = self.totals, self._latest, spell_change(self.whole["selected_change"])
        if self.basis == INDICATED:
            return "No change is selected, so the rates follow it."
        if not latest:
            return f"The selected change is {change}."
        selected, since = spell_change(latest["change"]), spell_day(date.fromisoformat(latest["day"]))
        if totals["is_held"]:
            now, then = totals["indicated"] / totals["baseline"] - 1, latest["indicated_change"]
            return (
                f"The rates are held: the {selected} that was selected from {since} is in them. From the "
                f"rates before it, the indication was {spell_change(then)} and is now {spell_change(now)}."
            )
        if selected == change:
            return f"The selected change is {change}."
        return f"The selected change is {selected} from the rates before {since}, or {change} from today's."

    def filing(self) -> dict[str, str]:
        """The figures that a rate filing asks for."""
        totals, whole = self.totals, self.whole
        if not self.is_compared:
            return {"Policies": f"{totals['n_policies']:,}", "Premium": f"{totals['premium']:,.0f}"}
        above = totals["n_above_new_business"]
        is_counted = above is not None and any(totals[step] is not None for step in (CAP, COLLAR, CEILING))
        return {
            f"{self.basis.capitalize()} change in the rates": spell_change(whole["selected_change"]),
            "Average for new business": spell_cell(whole["new_business"], "money"),
            "Premium change": f"{round(totals['new_business'] - totals['current']):+,}",
            "On a premium of": f"{totals['current']:,.0f}",
            "Change in what is paid": spell_change(whole["change"]),
            "Average at renewal": spell_cell(whole["premium"], "money"),
            **({"Renewals above new business": f"{above:,}"} if is_counted else {}),
            "Policies affected": f"{totals['n_affected']:,} of {totals['n_policies']:,}",
            "Largest rise": f"{totals['largest_rise']:+.1%}",
            "Largest fall": f"{totals['largest_fall']:+.1%}",
        }

    def make_up(self) -> pl.DataFrame:
        """Each part of the average premium, and then the whole."""
        totals = self.totals
        named = {label: totals[part] for part, label in _PARTS.items() if totals[part] or part == "profit"}
        amounts = named | {"Premium": totals["premium"]}
        rows = [(part, each / totals["exposure"], each / totals["premium"]) for part, each in amounts.items()]
        return pl.DataFrame(rows, ["part", "average", "share"], orient="row")

    def limits(self) -> list[str]:
        """A sentence on what each limit costs or brings in, and on the renewals to reach the full rate."""
        totals, sentences = self.totals, []
        for step in (MINIMUM, CAP, COLLAR, CEILING):
            if count := totals[f"n_at_{step}"]:
                amount = totals[f"{step}_amount"]
                sentences.append(
                    f"The {step} {'adds' if amount > 0 else 'gives up'} {abs(amount):,.0f} "
                    f"({abs(amount) / totals['premium']:.1%}) on {count:,} of the policies."
                )
        renewals = self.results.premium_changes.filter(kind="renewals")
        if renewals.height > 1:
            later = ", ".join(
                f"{s:.1%} at renewal {band}" for band, s in renewals["band", "exposure_share"].rows()
            )
            sentences.append(f"If the rates then stand still, the full rate is reached by {later}.")
        return sentences

    def movers(self, count: int) -> pl.DataFrame:
        """Who pays most more, and who most less."""
        return most_moved(self.results.indication, "change", count)
