"""A selection applies once. The table `rate_history` goes from version to version, and says what was made.

A run whose `selected_change` and `effective` are those of the live version holds today's rates. Any other
makes a decision, which is measured from a baseline: today's rates, less what was made since `effective`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from ratesmith.config.premium import Premium
from ratesmith.price.premium.formula import RatingPlan
from ratesmith.results import result_table

SELECTED, INDICATED = "selected", "indicated"
_ROUNDING = 1e-7  # a smaller change is none
# These are judgements of how a user would list one of ratesmith's own changes in `rate_changes`.
_ROUNDED, _TO_GO_LIVE = 0.005, timedelta(183)


@dataclass(frozen=True, eq=False)
class LiveRates:
    """The approved premium, and what it was set from."""

    plan: RatingPlan
    settings: Premium
    valued_at: date | None
    history: pl.DataFrame  # its table `rate_history`
    rates_file: str | None  # the checksum of the rates in its `current_rates`


def _index(changes: Mapping[date, float], after: date = date.min) -> float:
    return math.prod(1 + change for day, change in changes.items() if day > after)


@dataclass(frozen=True, eq=False)
class Selection:
    """What the config asks of the rates, given those that are `live`. `day` is the valuation."""

    settings: Premium
    live: LiveRates | None
    day: date

    @property
    def _history(self) -> pl.DataFrame:
        return self.live.history if self.live else result_table("rate_history")

    @property
    def _effective(self) -> date | None:
        return None if self.settings.selected_change is None else self.settings.effective

    def _made_outside(self, listed: Mapping[date, float]) -> dict[date, float]:
        """The `listed` changes, less each that only records one of ratesmith's own."""
        left = dict(listed)
        for began, change, is_dated in self._history["day", "change", "is_dated"].rows():
            first = date.fromisoformat(began)
            last = first if is_dated else first + _TO_GO_LIVE
            alike = [day for day in left if first <= day <= last and abs(left[day] - change) <= _ROUNDED]
            if alike:
                del left[alike[0]]
        return left

    @property
    def own_changes(self) -> list[tuple[date, float]]:
        """The changes that approved versions have made."""
        return [(date.fromisoformat(day), change) for day, change in self._history["day", "change"].rows()]

    @property
    def every_change(self) -> dict[date, float]:
        """Those that were made outside and those of approved versions, by the day on which each began."""
        changes = self._made_outside(self.settings.rate_changes)
        for day, change in self.own_changes:
            changes[day] = (1 + changes.get(day, 0.0)) * (1 + change) - 1
        return dict(sorted(changes.items()))

    @property
    def on_top(self) -> float:
        """What multiplies the live rates, for the changes outside that they do not yet hold."""
        if not self.live:
            return 1.0
        now, then = (self._made_outside(each.rate_changes) for each in (self.settings, self.live.settings))
        since = self.live.valued_at or date.min
        return _index(now, since) / _index(then, since)

    @property
    def is_held(self) -> bool:
        """Whether the live version has made this very selection."""
        if not self.live or self.settings.selected_change is None:
            return False
        now, then = self.settings, self.live.settings
        return (now.selected_change, now.effective) == (then.selected_change, then.effective)

    @property
    def made(self) -> float:
        """Today's rates over the baseline."""
        if self.is_held:
            return math.prod(1 + change for _, change in self.own_changes[-1:])
        if not (effective := self._effective):
            return 1.0
        # A change that is listed for that very day is this one, and is in today's rates already.
        listed = self._made_outside(self.settings.rate_changes).get(effective, 0.0)
        return (1 + listed) * math.prod(1 + own for day, own in self.own_changes if day >= effective)

    @property
    def change(self) -> float | None:
        """What this run is to do to today's rates. It is None if they are to follow the indication."""
        if (selected := self.settings.selected_change) is None:
            return None
        return 0.0 if self.is_held else (1 + selected) / self.made - 1

    def history(self, indicated_change: float) -> pl.DataFrame:
        """The table `rate_history`, with any change that this run makes. One that is not known is NaN."""
        selected, effective, rows = self.settings.selected_change, self._effective, self._history
        is_changed = abs(indicated_change) > _ROUNDING if selected is None else not self.is_held
        if not is_changed:
            return rows
        if effective:
            rows = rows.filter(pl.col("day") < effective.isoformat())
        row = {
            "day": (effective or self.day + timedelta(1)).isoformat(),
            "basis": INDICATED if selected is None else SELECTED,
            "change": indicated_change if selected is None else selected,
            "indicated_change": (1 + indicated_change) * self.made - 1,
            "is_dated": effective is not None,
        }
        return result_table("rate_history", [rows, pl.DataFrame([row])])
