"""Gather the flags on an uneven history, and say what is excluded from it or added to it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ratesmith.checks import Check, CheckResult, Note, listed
from ratesmith.errors import ConfigError
from ratesmith.model_id import Measure
from ratesmith.projection.development import Developed
from ratesmith.projection.immature import Diagonals, calendar_effect, exposure_jump
from ratesmith.projection.projected import MEASURES
from ratesmith.projection.timeline import Timeline
from ratesmith.projection.trend import Trended
from ratesmith.projection.trend_checks import departure_checks

RARE = 20  # years: the return period of the event that is given as an example

EXCLUDED_PERIODS = Check("excluded_periods", "Is every excluded period in the book?")


def exclusion_checks(model: str, timeline: Timeline) -> list[CheckResult]:
    """A flag for an exclusion that names no period of the book. Raises ConfigError if they leave none."""
    settings, runoff = timeline.config.projection, timeline.runoff
    if timeline.excluded.any() and not (timeline.training & ~timeline.excluded).any():
        raise ConfigError("projection.exclude leaves no training period to set the level. Exclude fewer.")
    absent = [
        label
        for label, reason in settings.exclude.items()
        if not any(
            settings.model_copy(update={"exclude": {label: reason}}).excludes(
                p.ordinal * runoff.step, runoff.step
            )
            for p in runoff.periods
        )
    ]
    reasons = "; ".join(f"{label} ({reason})" for label, reason in settings.exclude.items())
    clear, advice = f"These set neither the level nor the trend: {reasons}.", "excluded, but not in the book."
    return [EXCLUDED_PERIODS.none_of(model, absent, clear, advice)] if reasons else []


def unevenness_checks(
    timeline: Timeline, developed: Mapping[Measure, Developed], trends: Mapping[Measure, Trended]
) -> list[CheckResult]:
    """The flags on an uneven history. A period whose development is in doubt cannot show a shock."""
    runoff, config, to, found = timeline.runoff, timeline.config, timeline.to, []
    for measure, each in developed.items():
        if diagonals := Diagonals.of(runoff, each, MEASURES[measure][1], config):
            found.append(calendar_effect(measure.value, diagonals, runoff, each, trends, to))
    if not config.columns.has_terms and config.projection.development:
        found.append(exposure_jump(next(iter(developed)).value, runoff, timeline.costs, trends, to))
    checks, doubtful = [check for check, _ in found], {period for _, periods in found for period in periods}
    for trended in trends.values():
        checks += departure_checks(
            trended.without(np.array([p in doubtful for p in trended.periods], bool)), to
        )
    return checks


def rare_events_note(model: str, timeline: Timeline) -> Note:
    """A statement of what the price holds for events that the history is too short to show."""
    catastrophes = timeline.config.projection.catastrophes
    years = timeline.training.sum() * timeline.runoff.step / 12
    message = (
        f"There is no load for catastrophes. {years:.3g} years of claims miss a 1-in-{RARE}-year event "
        f"{np.exp(-years / RARE):.0%} of the time: if the peril has such events, set "
        "projection.catastrophes.load."
    )
    if catastrophes:
        events = listed([event.name for event in catastrophes.events]) or "no event"
        message = f"{catastrophes.load:.0%} is added for catastrophes, with {events} taken out."
    return Note(model, "rare_events", message, catastrophes.load if catastrophes else 0)
