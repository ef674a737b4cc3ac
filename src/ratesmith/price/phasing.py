"""What overrides know of time: when each ends, and how much of a year's `max_move` each level has used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import polars as pl

from ratesmith.checks import Check, Finding, Note, Stage, listed
from ratesmith.config.modelling import Override
from ratesmith.config.projection import months_after
from ratesmith.data.book.levels import MISSING, Bands, Levels
from ratesmith.price.frame import listed_levels
from ratesmith.price.price import Price
from ratesmith.results import result_table

_A_YEAR = 350  # days, as one December's extract may end a little before the last one's did
NOTICE_MONTHS = 3  # a judgement: time for a committee to meet

OVERRIDES_ENDING = Check("overrides_ending", "Does an override end within three months?", stage=Stage.PRICE)


@dataclass(frozen=True, eq=False)
class Phasing:
    """The valuation `day`, and any `live` price, with its table `limited_moves`."""

    day: date = field(
        default_factory=lambda: datetime.now(UTC).date()
    )  # a book with no dates is valued today
    live: Price | None = None
    moves: pl.DataFrame = field(default_factory=lambda: result_table("limited_moves"))

    def in_force(self, overrides: Sequence[Override]) -> list[Override]:
        return [override for override in overrides if override.applies_on(self.day)]

    def so_far(self, model: str, members: Levels) -> tuple[np.ndarray, np.ndarray]:
        """For each level: its live rate over that at the start of its year, and the day when that began."""
        times, since = np.ones(len(members)), np.full(len(members), self.day.isoformat())
        age = (self.day - pl.col("since").str.to_date("%Y-%m-%d")).dt.total_days()
        rows = self.moves.filter(age < _A_YEAR, model=model, factor=members.factor)
        positions = {label: at for at, label in enumerate(members.labels)}
        for level, lower, upper, moved, began in rows["level", "lower", "upper", "moved", "since"].rows():
            at: Any = positions.get(level, [])
            if isinstance(members, Bands) and level != MISSING:  # the bands may have been drawn anew
                edges = np.array([-np.inf, *members.edges])
                low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
                at = np.flatnonzero((low <= edges) & (edges < high))
            times[at], since[at] = 1 + moved, began
        return times, since


def moved_rows(
    model: str, members: Levels, times: np.ndarray, since: np.ndarray, is_limited: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Rows of `limited_moves`, for levels whose rates are now `times` those at the start of their year."""
    for each in listed_levels(members):
        if is_limited[at := each.position]:
            level = {"level": members.labels[at], "lower": each.lower, "upper": each.upper}
            yield {
                "model": model,
                "factor": members.factor,
                "moved": times[at] - 1,
                "since": since[at],
            } | level


def ending(model: str, overrides: Sequence[Override], day: date) -> list[Finding]:
    """A flag for the overrides that are about to end, and a note of those that have."""

    def named(first: date, last: date) -> list[str]:
        return [
            f"{o.factor}{f'={o.level}' if o.level else ''} ({o.rule}, until {o.until})"
            for o in overrides
            if o.until and first <= o.until < last
        ]

    if not any(override.until for override in overrides):
        return []
    advice = "about to end, after which the fitted rate applies. To keep one, change its `until`."
    soon = named(day, months_after(day, NOTICE_MONTHS) + date.resolution)
    found: list[Finding] = [OVERRIDES_ENDING.none_of(model, soon, "No override is about to end.", advice)]
    if ended := named(date.min, day):
        message = f"Overrides that have ended, and are not applied: {listed(ended)}."
        found.append(Note(model, "overrides_ended", message, len(ended), Stage.PRICE))
    return found
