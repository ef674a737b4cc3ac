"""Stop where only the user can choose between two readings of the claims, and show both prices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ratesmith.checks import Check, CheckResult, Severity, weighed
from ratesmith.config.projection import CHAIN_LADDER, NONE, OBSERVED
from ratesmith.data.book.periods import Period, Periods, span
from ratesmith.data.prepare.shortfalls import CATASTROPHES
from ratesmith.model_id import Measure
from ratesmith.projection.development import HISTORY
from ratesmith.projection.diagonals import changed_practice
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended

# These are judgements.
LIKELY = 0.3  # the posterior chance at which a change in the newest periods must be asked about
OPEN_YEARS = 2  # for which most of a period's cost may still be reserves
BEYOND_NOISE = 3.0  # standard errors
RECURS = 0.5  # the chance that an event comes again as often as it was seen

CALENDAR_EFFECT = Check(
    "calendar_effect", "Have claims lately been reported, reserved or paid in a new way?", Severity.GATE
)
NEWEST_CHANGE = Check(
    "newest_change", "Have the newest claims changed in a way that may or may not last?", Severity.GATE
)
DEVELOPMENT = Check(
    "development", "Are there open costs that have no history to develop them?", Severity.GATE
)


def _named(key: str, periods: Periods, reason: str) -> str:
    return f"projection.{key}: {{{', '.join(f'{period.label}: {reason}' for period in periods)}}}"


@dataclass(frozen=True, eq=False)
class Readings:
    """One peril's trends, and its `share` of the whole book's cost."""

    timeline: Timeline
    trends: Sequence[Trended]
    share: float

    @property
    def _open(self) -> list[Trended]:
        """The trends whose history the user has not said how to read."""
        return [t for t in self.trends if t.model and t.setting != NONE and t.steps.past != OBSERVED]

    def _price(self, reading: Callable[[Trended], Trended]) -> float:
        """The capped cost of a unit of exposure at the date that is priced for, under a `reading`."""
        return math.prod(reading(each).mean_at(self.timeline.to) for each in self.trends)

    def _stake(self, *readings: float) -> float:
        """How far apart the readings' prices are, and the price that would be exported."""
        prices = *readings, self._price(lambda each: each)
        return self.share * (max(prices) / min(prices) - 1)

    def _departures(self) -> Iterator[tuple[Periods, str]]:
        """The newest periods in each measure that has likely left its line, and that in words."""
        for each in self._open:
            assert each.model
            chance, start = each.model.new_change()
            if chance > LIKELY:
                periods = tuple(compress(each.periods, each.used & (each.points.years > start)))
                points, rest = each.points.where(each.among(periods)), each.without(periods)
                sizes = points.means / [rest.mean_at(year) for year in points.years]
                size = np.average(sizes, weights=points.weights) - 1
                side = f"{abs(size):.0%} {'above' if size > 0 else 'below'}"
                yield (
                    periods,
                    f"In {span(periods)}, {each.measure.replace('_', ' ')} is {side} the line of the "
                    "earlier periods.",
                )

    def _unsettled(self, evidence: Iterable[tuple[Periods, str] | None]) -> list[tuple[set[Period], str]]:
        """Those of some signs of a change that bear on the price, and that the user has not answered."""
        trained = set(compress(self.timeline.runoff.periods, self.timeline.priced_on))
        return [
            (trained.intersection(periods), sentence)
            for periods, sentence in filter(None, evidence if self._open else ())
            if 0 < len(trained.intersection(periods)) < len(trained)
            and not set(periods) & set(self.timeline.lasting)
        ]

    def newest_changes(self) -> list[CheckResult]:
        """The gates for a change that a triangle's diagonals show, and for one that only the level does."""
        timeline, model = self.timeline, self.timeline.models[-1]
        ladders = [measure for measure, each in timeline.developed.items() if each.ladder]
        departures = self._unsettled(self._departures())
        if practices := self._unsettled(changed_practice(timeline, measure) for measure in ladders):
            return [self._either(CALENDAR_EFFECT, practices + departures)]
        alike = (
            [weighed(CALENDAR_EFFECT, model, 0, "The newest diagonals are like the older.")]
            if ladders
            else []
        )
        if departures:
            return [*alike, self._either(NEWEST_CHANGE, departures)]
        return [
            *alike,
            weighed(NEWEST_CHANGE, model, 0, "The newest periods are not shown to differ from the rest."),
        ]

    def _either(self, check: Check, found: Sequence[tuple[set[Period], str]]) -> CheckResult:
        """The price if the suspect periods are a one-off, against that if they began a lasting change."""
        periods = tuple(sorted({period for suspects, _ in found for period in suspects}))
        one_off = self._price(lambda each: each.without(periods))
        start = min(found[-1][0])
        lasting = self._price(lambda each: replace(each, lasting=(*each.lasting, start)))
        message = (
            f"{' '.join(sentence for _, sentence in found)}\n"
            "If that is a one-off, a change in reserving or paying, or an extract that lacks open claims, a "
            f"unit of exposure costs {one_off:,.4g}: set {_named('exclude', periods, 'your reason')}, or "
            "mend the extract.\n"
            f"If it will last, as after a reform, it costs {lasting:,.4g} ({lasting / one_off - 1:+.0%}): "
            f"set {_named('lasting', (start,), 'your reason')}."
        )
        return weighed(check, self.timeline.models[-1], self._stake(one_off, lasting), message)

    def _buffer_is_cheap(self) -> bool:
        """Whether the average claim in the IBNR buffer costs too little for its cost to be final."""
        severity, mature = self.trends[-1], self.timeline.mature
        buffered = severity.points.where(
            severity.among(list(compress(self.timeline.runoff.periods, ~mature)))
        )
        if not (severity.measure is Measure.SEVERITY and severity.model and len(buffered.years)):
            return False
        year = float(np.average(buffered.years, weights=buffered.weights))
        mean, error = severity.model.forecast(year)
        error = math.sqrt(error**2 + severity.model.scatter + 1 / buffered.weights.sum())
        return bool(buffered.average(np.ones(len(buffered.years))) < np.exp(mean - BEYOND_NOISE * error))

    def undeveloped_costs(self) -> list[CheckResult]:
        """The gate for costs that may be open reserves, where nothing shows how reserves develop."""
        timeline, config = self.timeline, self.timeline.config
        is_unknown = config.projection.developing.costs == CHAIN_LADDER and timeline.costs.source != HISTORY
        if not (is_unknown and config.has_costs and (config.develops() or self._buffer_is_cheap())):
            return []
        is_open = timeline.priced_on & (timeline.years > self.trends[-1].valued_at - OPEN_YEARS)
        periods = tuple(compress(timeline.runoff.periods, is_open))
        if not periods:
            return []
        final = self._price(lambda each: each)
        message = (
            f"The costs of {span(periods)} may be open reserves, and have no history to develop them by.\n"
            f"If they are final, a unit of exposure costs {final:,.4g}: set projection.development.costs: "
            "final.\nIf not, give the claims' transactions or valuations, or link ratios or a triangle under "
            "projection.development.costs."
        )
        stake = self.share
        if (timeline.priced_on & ~is_open).any():
            developed = [self.trends[0]] if timeline.counts.source == HISTORY else []
            older = self._price(lambda each: each if each in developed else each.without(periods))
            message += f" By the older periods alone, it costs {older:,.4g} ({older / final - 1:+.0%})."
            stake = self._stake(older)
        return [weighed(DEVELOPMENT, timeline.models[-1], stake, message)]

    def bad_year(self) -> list[CheckResult]:
        """The gate for a past shock that is so costly that to correct it is to price for no such event."""
        timeline = self.timeline
        excess = np.prod([timeline.of_every_period(each, each.shocks) for each in self.trends], axis=0) - 1
        shares = timeline.priced_on / timeline.priced_on.sum()
        per_year = timeline.runoff.periods[0].grain.per_year
        load = float(np.convolve(shares * excess, np.ones(per_year)).max())  # that of the worst year
        if timeline.config.projection.catastrophes or load <= 0 or not timeline.config.has_costs:
            return []
        worst, without = timeline.runoff.periods[np.argmax(shares * excess)], self._price(lambda each: each)
        message = (
            f"The cost of {worst.label} was {excess[np.argmax(shares * excess)]:.0%} above the line of the "
            f"other periods.\nIf that will never recur, a unit of exposure costs {without:,.4g}: set "
            f"projection.catastrophes.load: 0.\nIf it recurs every {timeline.training_years:.0f} years, as "
            f"it has so far, it costs {without * (1 + load):,.4g}: set a load of {load:.2f}, or less if it "
            "is rarer."
        )
        check = weighed(CATASTROPHES, timeline.models[-1], RECURS * self.share * load, message)
        return [] if check.passed else [check]

    def checks(self) -> list[CheckResult]:
        """Each question in turn, until one stops the run: its cause would also seem to answer the rest."""
        found: list[CheckResult] = []
        for ask in (self.undeveloped_costs, self.newest_changes, self.bad_year):
            found += ask()
            if any(check.is_gate and not check.passed for check in found):
                break
        return found
