"""Signs that the newest periods do not develop as the older ones did, so that their ultimates are wrong."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult, Severity, misses
from ratesmith.config import Config
from ratesmith.data.book.periods import Periods, span
from ratesmith.data.book.rows import EXPOSURE, LOST_ON
from ratesmith.model_id import Measure
from ratesmith.projection.date_checks import is_whole
from ratesmith.projection.development import HISTORY, Developed
from ratesmith.projection.runoff import Runoff
from ratesmith.projection.trend import Trended
from ratesmith.projection.trend_checks import MATERIAL, exclusion

# These are judgements.
IMMATURE = 0.02  # a period with less than this still to come cannot be far out
MOST_YEARS = 3  # since a change of practice. After that, it is most of the triangle
CHANGED_SHARE, CHANGED_SIZE = (
    0.15,
    3.0,
)  # after a change: the share of cells that move, and by how many errors
MOST_SURPRISE = 6.0  # standard errors, that one cell may count for
CONVINCING = 2.0  # the log likelihood ratio of a change
JUMP = 1.25  # times the exposure that the earlier periods' growth would give

CALENDAR_EFFECT = Check(
    "calendar_effect", "Have claims lately been reported, reserved or paid in a new way?", Severity.MATERIAL
)
EXPOSURE_JUMP = Check(
    "exposure_jump",
    "With no terms, has the exposure jumped in a period that is still immature?",
    Severity.MATERIAL,
)


@dataclass(frozen=True, eq=False)
class Diagonals:
    """A cumulative triangle, with each cell's distance from the valuation."""

    cells: np.ndarray
    months_back: np.ndarray
    squares: np.ndarray | None  # the sum of the squares of each cell's movements, which is about its variance

    @classmethod
    def of(cls, runoff: Runoff, developed: Developed, column: str, config: Config) -> Diagonals | None:
        """By quarter of loss where the history allows: a change shows there long before it does by year."""
        if (ladder := developed.ladder) is None:
            return None
        step = developed.ages[1] - developed.ages[0]
        if developed.source != HISTORY:
            return cls(ladder.triangle, step * (ladder.ages[:, None] - np.arange(len(developed.ages))), None)
        moves = runoff.movements
        origin, age, ages = moves["origin"].to_numpy(), moves["column"].to_numpy(), runoff.columns
        if config.data.claims.rows != "valuations" and not moves[LOST_ON].has_nulls():
            step, origin = 3, runoff.months_back(moves[LOST_ON].to_physical().to_numpy()) // 3
            age, ages = (origin - moves["months_back"].to_numpy() // 3).clip(0), np.arange(origin.max() + 1)
        back = step * (ages[:, None] - np.arange(ages.max() + 1))
        at, values = np.ravel_multi_index((origin, age), back.shape), moves[column].to_numpy()
        sums, squares = (np.bincount(at, each, back.size).reshape(back.shape) for each in (values, values**2))
        known = (back >= 0) & (back <= moves.select(pl.max("months_back")).item())
        return cls(np.where(known, sums.cumsum(axis=1), np.nan), back, squares)

    def evidence(self, months: int) -> float:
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
        ratio = np.exp(surprise * (1 - CHANGED_SIZE**-2) / 2) / CHANGED_SIZE
        by_origin = np.where(usable & is_recent, np.log(1 + CHANGED_SHARE * (ratio - 1)), 0).sum(axis=1)
        return float(by_origin.sum() - by_origin.max())


def _if_material(
    check: CheckResult, periods: Periods, reason: str, trends: Mapping[Measure, Trended], to: float
) -> tuple[CheckResult, Periods]:
    """`check`, failed if leaving out `periods` would move the price materially."""
    rest = [each.without(np.array([p in periods for p in each.periods], bool)) for each in trends.values()]
    move = math.prod(
        [after.level_at(to) / now.level_at(to) for now, after in zip(trends.values(), rest, strict=True)]
    )
    if abs(move - 1) <= MATERIAL or not all(each.used.any() for each in rest):
        return replace(
            check,
            passed=True,
            value=move - 1,
            threshold=MATERIAL,
            message=f"{check.message} It hardly moves the price.",
        ), ()
    message = (
        f"{check.message} By the older periods, the price {misses(move)}: set {exclusion(periods, reason)}, "
        "and give the trends."
    )
    return replace(check, value=move - 1, threshold=MATERIAL, message=message), periods


def calendar_effect(
    model: str,
    diagonals: Diagonals,
    runoff: Runoff,
    developed: Developed,
    trends: Mapping[Measure, Trended],
    to: float,
) -> tuple[CheckResult, Periods]:
    """A flag for a change in reporting, reserving or paying, and the periods that it puts in doubt."""
    evidence, years = max((diagonals.evidence(12 * years), -years) for years in range(1, MOST_YEARS + 1))
    dated = zip(runoff.periods, runoff.loss_dates, developed.factors, strict=True)
    periods = tuple(
        p for p, day, factor in dated if runoff.years_to(day) > years and abs(factor - 1) > IMMATURE
    )
    if evidence < CONVINCING or not periods:
        return CALENDAR_EFFECT.result(
            model, True, 0, MATERIAL, "The newest diagonals are like the older."
        ), ()
    practice = "reported" if model == Measure.FREQUENCY else "reserved or paid"
    message = (
        f"In the last {-12 * years} months, claims have not been {practice} as they were before, so the "
        f"factors do not fit {span(periods)}."
    )
    return _if_material(
        CALENDAR_EFFECT.result(model, False, 0, None, message), periods, "A change of practice", trends, to
    )


def exposure_jump(
    model: str, runoff: Runoff, developed: Developed, trends: Mapping[Measure, Trended], to: float
) -> tuple[CheckResult, Periods]:
    """For a book with no terms, whose losses are taken to fall evenly through each period."""
    exposure, newest = runoff.sums[EXPOSURE].to_numpy(), runoff.periods[-1]
    growth = exposure[1:] / exposure[:-1]
    jump = growth[-1] / np.median(growth[:-1]) if len(growth) > 1 and is_whole(runoff, newest) else 1.0
    if 1 / JUMP < jump < JUMP or abs(developed.factors[-1] - 1) < IMMATURE:
        return EXPOSURE_JUMP.result(
            model, True, 0, MATERIAL, "The newest period's exposure follows the rest."
        ), ()
    message = (
        f"Exposure moved {growth[-1] - 1:+.0%} in {newest.label}, so its losses may be "
        f"{'younger' if jump > 1 else 'older'} than the factors assume. With columns.start_date and "
        "columns.end_date that is allowed for."
    )
    return _if_material(
        EXPOSURE_JUMP.result(model, False, 0, None, message), (newest,), "Uneven exposure", trends, to
    )
