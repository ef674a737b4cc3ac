"""Whether the price is adequate, and for what date, in words. It is all drawn from the table `adequacy`."""

from __future__ import annotations

import calendar
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from ratesmith.checks import ALL, BALANCE_TOLERANCE, BY_PERIOD, listed
from ratesmith.data.book.periods import Grain, Period, span
from ratesmith.data.prepare.period_labels import as_period
from ratesmith.model_id import Measure
from ratesmith.publish.wording import counted, spell_day
from ratesmith.review.scorecard import MATERIAL_LEVEL

_MOST_NAMED = 2  # flagged levels on each side; a judgement of what fits on a first screen
_MOST_UNCERTAINTIES = 3


@dataclass(frozen=True)
class Gap:
    """How far some periods' cost lies from the tariff's, as a share, with half its 95% interval."""

    periods: str
    share: float
    margin: float
    is_training: bool

    @classmethod
    def of(cls, rows: pl.DataFrame, periods: list[Period]) -> Gap:
        premium = rows["premium"].to_numpy()
        margins = (rows["upper_ci"] - rows["lower_ci"]).to_numpy() / 2 * premium
        share, margin = rows["cost"].to_numpy().sum() / premium.sum() - 1, math.hypot(*margins)
        return cls(span(periods), share, margin / premium.sum(), rows["is_training"][0])

    @property
    def size(self) -> str:
        return f"{abs(self.share):.0%} {'above' if self.share > 0 else 'below'}"


@dataclass(frozen=True, eq=False)
class Adequacy:
    """A summary of the table `adequacy`, which must have rows, all of one model."""

    rows: pl.DataFrame
    is_projected: bool = False  # whether its costs are developed or trended
    priced_for: date | None = None
    uncertainties: Sequence[str] = ()  # the flagged checks that put the price in doubt, in words

    @property
    def outcome(self) -> str:
        return "claim count" if self.rows["model"][0] == Measure.FREQUENCY else "cost"

    @property
    def levels(self) -> pl.DataFrame:
        return self.rows.filter(~pl.col("feature").is_in([ALL, BY_PERIOD]))

    @property
    def flagged(self) -> pl.DataFrame:
        """The levels whose cost is not their premium, beyond noise, widest gap first."""
        gap = (pl.col("cost_to_premium") - 1).abs()
        return self.levels.filter("is_flagged").sort(gap, descending=True, maintain_order=True)

    @property
    def _dated(self) -> tuple[pl.DataFrame, list[Period]]:
        rows = self.rows.filter(feature=BY_PERIOD)
        label = next(iter(rows["level"]), "")
        grain = Grain.QUARTER if "Q" in label else Grain.MONTH if "-" in label else Grain.YEAR
        return rows, [Period(grain, ordinal) for ordinal in as_period(rows["level"], grain)]

    @property
    def newest(self) -> list[Gap]:
        """The gap in the last year of training, and in all that came after it."""
        rows, periods = self._dated
        if not (trained := rows["is_training"].arg_true().to_list()):
            return []
        end = trained[-1] + 1
        start = max(end - periods[0].grain.per_year, trained[0])
        last_year = [slice(start, end)] if start > trained[0] else []
        later = [slice(end, None)] if end < rows.height else []
        return [Gap.of(rows[part], periods[part]) for part in last_year + later]

    @property
    def shortfall(self) -> Gap | None:
        """The newest gap that is a material shortfall, beyond noise."""
        return next((gap for gap in self.newest[::-1] if gap.share > max(gap.margin, MATERIAL_LEVEL)), None)

    @property
    def cost_date(self) -> str | None:
        """The month at the cost-weighted middle of the training periods, if the book has periods."""
        rows, periods = self._dated
        weights = (rows["cost"].clip(0) * rows["is_training"]).to_numpy()
        # A period that is a mere number, such as 1, 2 or 3, has no place in the calendar.
        if not weights.any() or periods[0].ordinal < 1900 * periods[0].grain.per_year:
            return None
        day = date.fromordinal(round(np.average([p.midpoint.toordinal() for p in periods], weights=weights)))
        return f"{calendar.month_name[day.month]} {day.year}"

    def _named(self, side: pl.Expr) -> list[str]:
        rows = self.flagged.filter(side).select("feature", "level", "cost_to_premium").rows()
        return [f"{factor} {level} ({share:.0%})" for factor, level, share in rows]

    def headline(self) -> list[str]:
        """One sentence on the total and the segments, and one on any shortfall in the newest periods."""
        ratio = self.rows.filter(feature=ALL)["cost_to_premium"][0]
        short = self.flagged.filter(pl.col("cost_to_premium") > 1).height
        when = f" as at {self.cost_date}" if self.cost_date else ""
        if self.priced_for:
            when = f" projected to {spell_day(self.priced_for)}"
        if abs(ratio - 1) > BALANCE_TOLERANCE:
            text = f"The {self.outcome}{when} is {ratio:.1%} of the price."
        elif self.uncertainties or self.shortfall:
            text = f"The price is balanced to the {self.outcome}{when}"
            text += f", and falls short in {counted(short, 'level')}." if short else "."
            if self.uncertainties:
                text += f" That is in doubt: see {listed(self.uncertainties, _MOST_UNCERTAINTIES)}."
        elif short:
            text = f"The price covers the total {self.outcome}{when}, "
            text += f"but falls short in {counted(short, 'level')}."
        else:
            text = f"The price covers the {self.outcome}{when}, and no level is shown to fall short."
        if gap := self.shortfall:
            return [text, f"The {self.outcome} in {gap.periods} is {gap.size} the price."]
        return [text]

    def _by_segment(self) -> str:
        ratio = pl.col("cost_to_premium")
        sides = {"Underpriced": self._named(ratio > 1), "Overpriced": self._named(ratio < 1)}
        found = [f"{side}: {listed(names, _MOST_NAMED)}." for side, names in sides.items() if names]
        if not found:
            return f"Of {counted(self.levels.height, 'level')}, none is under- or overpriced beyond noise."
        return " ".join([f"{self.outcome.capitalize()} as a share of price.", *found])

    def _cost_level(self) -> str:
        middle = f"{self.cost_date}, the {self.outcome}-weighted middle" if self.cost_date else "the average"
        text = f"That of {middle} of the training data. It is not next year's {self.outcome}."
        if self.priced_for:
            text = f"That of losses on {spell_day(self.priced_for)}. Every period is moved to that date."
        for gap in self.newest:
            text += f" {gap.periods} lies {gap.size} it (\u00b1{gap.margin:.0%})"
            text += "." if gap.is_training else ", and is immature."
        return text

    def points(self) -> dict[str, str]:
        """What stands behind the headline, by heading."""
        total = self.rows.filter(feature=ALL).row(0, named=True)
        what = "claims" if self.outcome != "cost" else "of net, uncapped cost"
        what += ", as projected" if self.is_projected else ""
        return {
            "In total": (
                f"On the training data the tariff expects {total['premium']:,.0f}, against "
                f"{total['cost']:,.0f} {what}. It is balanced to match."
            ),
            "By segment": self._by_segment(),
            "Cost level": self._cost_level(),
        }
