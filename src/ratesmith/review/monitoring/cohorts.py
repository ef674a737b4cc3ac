"""The experience that a tariff has not seen, in cohorts of one peril and period, and how mature each is."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ratesmith.checks import ALL
from ratesmith.config import Config
from ratesmith.data.book.periods import Grain, Period, grain_of
from ratesmith.review.actual_expected import Sum, dispersion
from ratesmith.review.monitoring.sums import Line, Stage, Tally

MATURE, DEVELOPED, IMMATURE = "mature", "developed", "immature"
# All four are judgements.
GROWN = 0.01  # by which a training period's exposure must have risen for the rest to count as new
NEARLY_WHOLE = 0.9  # a newest period with this share of the exposure of the one before is taken to be over
LATE = 0.25  # the share of a part-earned period's claims that may be reported, or revalued, afterwards
DEVELOPMENT_ERROR = 0.15  # of what is still to come: how far it may stray from the earlier periods' pattern
# How far a level's true rate may be from its price where training says nothing. A judgement: a thin
# level's relativity is seldom right to better than a fifth.
UNKNOWN_LEVEL = 0.2


@dataclass(frozen=True, eq=False)
class Cohort:
    """One peril's experience in one period. Of a period that trained the tariff, it is the later part."""

    peril: str
    period: Period
    sums: Mapping[str, np.ndarray]  # by factor: for each Line, Sum and level
    stage: Stage = field(default_factory=Stage)
    years: float = 0.0  # of the calendar, that it covers
    is_mature: bool = True
    seen: Mapping[str, np.ndarray] = field(default_factory=dict)  # the sums of the part that trained it

    def total(self, line: Line, what: Sum) -> float:
        return float(self.sums[ALL][line, what, 0])

    def maturity(self, line: Line) -> str:
        """Small claims develop less than large ones, so only age makes the limited cost comparable."""
        counts, costs = self.stage.develops_counts, self.stage.develops_costs
        known = {Line.CLAIMS: counts, Line.COST: costs, Line.AVERAGE_COST: counts and costs}.get(line)
        return DEVELOPED if known else MATURE if self.is_mature else IMMATURE

    def level_error(self, line: Line) -> float:
        """The standard error of the expected total, from development and trend.

        A later part is the whole period less what was seen, so it has the errors of both.
        """
        sums = self.sums[ALL][line, :, 0] + (2 * self.seen[ALL][line, :, 0] if self.seen else 0)
        expected, ultimate = sums[Sum.EXPECTED], sums[Sum.ULTIMATE]
        measured = self.stage.count_error if line is Line.CLAIMS else self.stage.cost_error
        # Where little is reported yet, it is the share that has been which is uncertain.
        unsettled = min(abs(ultimate - expected), 2 * abs(expected))
        return float(np.hypot(DEVELOPMENT_ERROR * unsettled, measured * expected))

    def shared_out(self, factor: str, line: Line) -> np.ndarray:
        """Each level's share of the cohort's actual total, if the tariff's relativities are right.

        Inflation, seasons and late reports move all of a period's levels alike, and so drop out. A later
        part also holds late reports on the part that was seen, so a level that has shrunk is allowed those.
        """
        expected = [np.maximum(self.sums[factor][line, Sum.EXPECTED], 0)]
        expected += [expected[0] + LATE * self.seen[factor][line, Sum.EXPECTED]] if self.seen else []
        shares = np.max([each / (each.sum() or 1) for each in expected], axis=0)
        return shares * max(self.total(line, Sum.ACTUAL), 0)


@dataclass(frozen=True, eq=False)
class Pool:
    """Cohorts, added together, and those that `trained` the tariff, which they are set against."""

    cohorts: Sequence[Cohort]
    trained: Sequence[Cohort]
    clustering: np.ndarray  # by Line

    def where(self, cohorts: Sequence[Cohort]) -> Pool:
        return replace(self, cohorts=cohorts)

    @property
    def training(self) -> Pool:
        return self.where(self.trained)

    @property
    def by_peril(self) -> dict[str, Pool]:
        perils = sorted({cohort.peril for cohort in self.cohorts})
        return {peril: self.where([c for c in self.cohorts if c.peril == peril]) for peril in perils}

    @property
    def periods(self) -> list[Period]:
        return sorted({cohort.period for cohort in self.cohorts})

    @property
    def years(self) -> float:
        return sum({cohort.period: cohort.years for cohort in self.cohorts}.values())

    def sums(self, factor: str, line: Line) -> np.ndarray:
        """Each Sum, by level."""
        return sum((cohort.sums[factor][line] for cohort in self.cohorts), np.zeros(1))

    def against_the_rest(self, factor: str, line: Line) -> np.ndarray:
        """As `sums`, but with what is expected scaled to each cohort's own total."""
        counted = [cohort for cohort in self.cohorts if cohort.total(line, Sum.ACTUAL) > 0]
        if not counted:
            return np.zeros_like(self.sums(factor, line))
        sums = self.where(counted).sums(factor, line)
        sums[Sum.EXPECTED] = sum(cohort.shared_out(factor, line) for cohort in counted)
        return sums

    def dispersion(self, sums: np.ndarray, line: Line) -> np.ndarray:
        """The variance for each unit that is expected, of each column of `sums`. A count's is at least 1.

        A later part also holds revisions of the part that was seen, and so is the noisier.
        """
        whole = self.sums(ALL, line)
        spread = np.maximum(dispersion(sums, whole), 1 if line is Line.CLAIMS else 0) * self.clustering[line]
        seen = sum(cohort.seen[ALL][line, Sum.EXPECTED, 0] for cohort in self.cohorts if cohort.seen)
        return spread * (1 + LATE * seen / max(whole[Sum.EXPECTED, 0], 1e-9))


def _exposures(tally: Tally, peril: str) -> dict[int, float]:
    periods = sorted(period for name, period in tally.levels if name == peril)
    return {period: tally.levels[peril, period][ALL][Line.CLAIMS, Sum.EXPOSURE, 0] for period in periods}


def training_cohorts(tally: Tally, peril: str, trained: Collection[int], grain: Grain) -> list[Cohort]:
    """The cohorts that a peril's tariff was fitted to."""
    periods = [period for period in _exposures(tally, peril) if period in trained]
    return [Cohort(peril, Period(grain, period), tally.levels[peril, period]) for period in periods]


def unseen_cohorts(
    now: Tally, then: Tally, peril: str, trained: Collection[int], stages: Mapping[int, Stage], config: Config
) -> list[Cohort]:
    """A peril's periods after those `trained` on, and what those that were still earning have added since.

    `then` is the book that the tariff was fitted to. A period is mature once it is followed by the IBNR
    buffer of whole periods, and by a year at least.
    """
    grain, roles = grain_of(config), config.columns
    earning = grain.per_year if roles.has_terms and not roles.cuts_terms else 0  # for underwriting periods
    exposure, before = _exposures(now, peril), _exposures(then, peril)
    if not (exposure and before):
        return []
    newest = max(exposure)
    earned = min(1.0, exposure[newest] / (before | exposure).get(newest - 1, exposure[newest]))
    last_whole = newest - (earned < NEARLY_WHOLE)
    cohorts = []
    for period in exposure:
        key, years = (peril, period), (earned if period == newest else 1) / grain.per_year
        is_mature = last_whole - period >= max(config.validation.ibnr_buffer, grain.per_year)
        stage = stages.get(period, Stage())
        cohort = Cohort(peril, Period(grain, period), now.levels[key], stage, years, is_mature)
        if period > max(trained):
            cohorts.append(cohort)
        elif period in before and period >= max(before) - earning:
            later = 1 - before[period] / exposure[period]
            added = {name: sums - then.levels[key][name] for name, sums in cohort.sums.items()}
            part = replace(cohort, sums=added, years=years * later, is_mature=False, seen=then.levels[key])
            cohorts += [part] if later > GROWN else []
    return cohorts
