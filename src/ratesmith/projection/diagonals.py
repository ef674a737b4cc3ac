"""Find a change in how claims are reported, reserved or paid, from a triangle's newest diagonals."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np
import polars as pl

from ratesmith.data.book.periods import DAYS_IN_A_YEAR, Periods, span
from ratesmith.data.book.rows import LOST_ON
from ratesmith.model_id import Measure
from ratesmith.projection.development import HISTORY
from ratesmith.projection.runoff import sums_by_cell
from ratesmith.projection.timeline import HISTORY_COLUMN, Timeline

# These are judgements.
IMMATURE = 0.02  # a period with less than this still to come cannot be far out
MOST_YEARS = 3  # since a change of practice
CHANGED_SHARE = 0.15  # of the cells, that move after a change
CHANGED_SIZE = 3.0  # standard errors, by which they move
MOST_SURPRISE = 6.0  # standard errors, that one cell may count for
SLIGHT = 0.002  # a link ratio that moves by less has not changed, however steady it has been
CONVINCING = 2.0  # the log likelihood ratio of a change


@dataclass(frozen=True, eq=False)
class Diagonals:
    """A cumulative triangle, with each cell's distance from the valuation."""

    cells: np.ndarray
    months_back: np.ndarray
    squares: np.ndarray | None  # the sum of the squares of each cell's movements, which is about its variance

    @classmethod
    def of(cls, timeline: Timeline, measure: Measure) -> Diagonals:
        """By quarter of loss where the history allows: a change shows there long before it does by year."""
        runoff, developed = timeline.runoff, timeline.developed[measure]
        step = developed.ages[1] - developed.ages[0]
        if developed.source != HISTORY and (ladder := developed.ladder):
            return cls(ladder.triangle, step * (ladder.ages[:, None] - np.arange(len(developed.ages))), None)
        moves = runoff.movements
        origin, age, ages = moves["origin"].to_numpy(), moves["column"].to_numpy(), runoff.columns
        if timeline.config.data.claims.rows != "valuations" and not moves[LOST_ON].has_nulls():
            step, origin = 3, runoff.months_back(moves[LOST_ON].to_physical().to_numpy()) // 3
            age, ages = (origin - moves["months_back"].to_numpy() // 3).clip(0), np.arange(origin.max() + 1)
        back = step * (ages[:, None] - np.arange(ages.max() + 1))
        values = moves[HISTORY_COLUMN[measure]].to_numpy()
        sums, squares = (sums_by_cell((origin, age), each, back.shape) for each in (values, values**2))
        known = (back >= 0) & (back <= moves.select(pl.max("months_back")).item())
        return cls(np.where(known, sums.cumsum(axis=1), np.nan), back, squares)

    def log_ratio(self, months: int) -> float:
        """The log likelihood ratio that the link ratios of the last `months` are not the earlier ones'.

        The origin that says so most is left out, as one storm or one large claim can bend a single origin.
        """
        held, moved = self.cells[:, :-1], np.diff(self.cells)
        known, is_recent = np.isfinite(moved) & (held > 0), self.months_back[:, 1:] < months
        earlier = known & ~is_recent
        with np.errstate(all="ignore"):
            volume, counts = np.where(earlier, held, 0).sum(axis=0), earlier.sum(axis=0)
            growth = np.where(earlier, moved, 0).sum(axis=0) / volume
            variance = held * np.abs(growth)
            if self.squares is not None:
                own = self.squares[:, 1:]
                variance = np.maximum(own, held * np.where(earlier, own, 0).sum(axis=0) / volume)
            squared = (moved - growth * held) ** 2 / variance
            usable = known & (counts > 1) & (variance > 0) & (np.abs(growth) > IMMATURE)
            if not (spare := np.where(usable.any(axis=0), counts - 1, 0)).sum():
                return 0.0
            # Real triangles scatter by more than their claims alone would, and some ages more than others.
            by_age = np.where(usable & earlier, squared, 0).sum(axis=0)
            least = max(by_age.sum() / spare.sum(), 1 if self.squares is not None else 1e-12)
            scatter = np.maximum(least, np.where(spare > 4, by_age / spare, 0))
            surprise = (squared / scatter / (1 + held / volume)).clip(max=MOST_SURPRISE**2)
            surprise *= np.abs(moved / held - growth) > SLIGHT
        ratio = np.exp(surprise * (1 - CHANGED_SIZE**-2) / 2) / CHANGED_SIZE
        by_origin = np.where(usable & is_recent, np.log(1 + CHANGED_SHARE * (ratio - 1)), 0).sum(axis=1)
        return float(by_origin.sum() - by_origin.max())


def changed_practice(timeline: Timeline, measure: Measure) -> tuple[Periods, str] | None:
    """The periods whose factors a change in reporting, reserving or paying has spoilt, and that in words."""
    diagonals = Diagonals.of(timeline, measure)
    # The earlier diagonals are the measure of all the later, so they must be most of the triangle.
    most_years = np.clip((diagonals.months_back.max() + 12) // 36, 1, MOST_YEARS)
    log_ratios = [diagonals.log_ratio(12 * years) for years in range(1, most_years + 1)]
    runoff, years = timeline.runoff, int(np.argmax(log_ratios)) + 1
    ages = np.array([(runoff.valued_at - day).days / DAYS_IN_A_YEAR for day in runoff.loss_dates])
    is_immature = np.abs(timeline.developed[measure].factors - 1) > IMMATURE
    # Even the newest diagonal holds the late reports, and the first link ratio, of the year before.
    periods = tuple(compress(runoff.periods, is_immature & (ages < max(years, 2))))
    if max(log_ratios) < CONVINCING or not periods:
        return None
    practice = "reported" if measure is Measure.FREQUENCY else "reserved or paid"
    return periods, (
        f"In the last {12 * years} months, claims have not been {practice} as they were before, so the "
        f"factors do not fit {span(periods)}."
    )
