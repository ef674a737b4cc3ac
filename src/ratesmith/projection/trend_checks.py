"""Say how sound a trend is, and name any departure from it, with its effect on the price and its remedy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from ratesmith.checks import Check, CheckResult, Finding, Note, Severity, Z, listed, misses
from ratesmith.config.projection import FITTED, OBSERVED, TwoStep
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS
from ratesmith.data.book.periods import Period, Periods
from ratesmith.model_id import Measure
from ratesmith.projection.restatement import day_of
from ratesmith.projection.time_model import LASTING, LINE, ROUGH_SIZE, SHOCK, STEP, Posterior, chances
from ratesmith.projection.trend import Trended

LEAST_PERIODS = 4  # two to draw the line, and two to show the scatter about it
LEAST_YEARS = 2  # of quarters or months, so that each season can be compared with itself
# These are judgements.
WILD = {Measure.FREQUENCY: 0.15, Measure.SEVERITY: 0.2, Measure.PURE_PREMIUM: 0.25}  # a year
WIDE = 0.1  # of the price
MATERIAL = 0.03  # of the price
DOUBTFUL = 0.3  # the posterior chance of a plain line, below which a departure is named

TREND = Check("trend", "Is a trend applied, and do the claims bear it out?", Severity.GATE)
SHOCK_PERIOD = Check("shock_period", "Is a period far from the line of the others?", Severity.MATERIAL)
TREND_BEND = Check("trend_bend", "Has the trend changed its pace, or the level stepped?", Severity.MATERIAL)


def _shortage(trended: Trended) -> str | None:
    """Why there are too few periods to fit a trend to, if there are."""
    if not trended.periods:
        return f"There are under {MIN_VALIDATION_CLAIMS} claims to fit a trend to."
    grain, count = trended.periods[0].grain, int(trended.used.sum())
    least = max(LEAST_PERIODS, LEAST_YEARS * grain.per_year)
    if count >= least and trended.line:
        return None
    return (
        f"A fitted trend needs {least} whole {grain}s that are not excluded or in the IBNR buffer, and there "
        f"are {count}."
    )


def _in_words(trended: Trended) -> str:
    past, future = trended.steps.past, f"{trended.trend_path.rate:+.1%} a year"
    if past == trended.steps.future:
        return future
    if isinstance(past, dict):
        return f"Each year at its own rate and then {future}"
    if past == OBSERVED:
        return f"Each period at its own level and then {future}"
    return f"{trended.credible_rate if isinstance(past, str) else past:+.1%} a year so far and then {future}"


def rate_checks(trended: Trended, to: float) -> list[Finding]:
    """A gate on a fitted trend, or a flag on any other."""
    model, line, steps, rate = trended.measure.value, trended.line, trended.steps, trended.trend_path.rate
    key, limit, shown, lack = trended.key, WILD[trended.measure], "", _shortage(trended)
    if line:
        shown = f" The claims show {line.rate:+.1%} a year ({line.lower:+.1%} to {line.upper:+.1%})."
    if trended.setting is None:
        message = f"No trend is applied: set {key}.{shown}"
        return [TREND.result(model, False, 0, None, message, Severity.MATERIAL)]
    if FITTED not in (steps.past, steps.future):
        message, agrees = f"{_in_words(trended)} is given.{shown}", True
        if line and not lack and isinstance(steps.past, float):
            agrees = line.lower <= steps.past <= line.upper
        if not agrees:
            move = trended.move_under(FITTED, to)
            message += f" If they are right, the price {misses(move)}: set {key}: {FITTED}."
        return [TREND.result(model, agrees, rate, None, message, Severity.MATERIAL)]
    if lack or not line or abs(line.rate) > limit:
        fault = lack or f"A trend beyond {limit:.0%} a year may be a fault in the data, or may not last."
        remedy = "Exclude a period that was a shock, or decide on a yearly rate and give it as"
        message = f"{fault}{shown}\n{remedy} {key}, such as 0.03 or 0."
        return [TREND.result(model, False, line.rate if line else 0, limit, message)]
    years = abs(to - line.centre)
    reach = (((1 + line.upper) / (1 + line.lower)) ** (years / 2)) - 1
    wide = f"Carried for {years:.1f} years, the trend's interval moves the price by {reach:.0%} either way."
    wide += f" Consider giving {key}." if reach > WIDE else ""
    fitted = f"{_in_words(trended)} is fitted, net of the mix of risks and with credibility.{shown}"
    return [TREND.result(model, True, rate, limit, fitted), Note(model, "trend_interval", wide, reach)]


def exclusion(periods: Periods, reason: str) -> str:
    """The setting that leaves `periods` out."""
    return f"projection.exclude: {{{', '.join(f'{period.label}: {reason}' for period in periods)}}}"


def _likeliest(trended: Trended) -> list[Posterior]:
    """The posteriors of a shock, or else of a lasting change, likeliest first. None, if a line will do."""
    ordinary = [each for each in trended.posteriors if each.scatter != ROUGH_SIZE]
    ordinary.sort(key=lambda each: -each.log_weight)
    kinds = np.array([each.departure.kind for each in ordinary])
    chance = chances(ordinary) if ordinary else None
    if chance is None or chance[kinds == LINE].sum() >= DOUBTFUL:
        return []
    wanted = (SHOCK,) if chance[kinds == SHOCK].sum() > chance[np.isin(kinds, LASTING)].sum() else LASTING
    return [each for each in ordinary if each.departure.kind in wanted]


def _shock(trended: Trended, periods: Periods, to: float) -> CheckResult:
    model, rest, shocked = trended.measure.value, trended.without(periods), trended.among(periods)
    if not periods:
        return SHOCK_PERIOD.result(model, True, 0, MATERIAL, "No period is shown to be a shock.")
    points = trended.points.where(shocked)
    usual = replace(rest, setting=FITTED, trained=rest.used)
    sizes = points.means / [usual.mean_at(year) for year in points.years]
    size, move = np.average(sizes, weights=points.weights) - 1, rest.mean_at(to) / trended.mean_at(to)
    message = (
        f"In {listed([period.label for period in periods], 8)}, {model} was {abs(size):.0%} "
        f"{'above' if size > 0 else 'below'} the other periods' line. If that was a one-off, the price "
        f"{misses(move)}: set {exclusion(periods, 'A shock')}."
    )
    if FITTED in (rest.steps.past, rest.steps.future) and _shortage(rest):
        message += " Then give the trend."
    if shocked[np.flatnonzero(trended.used)[-1]]:
        if trended.measure is not Measure.FREQUENCY:
            message += " A change in reserving looks the same, and has the same remedy."
        lasting = TwoStep(past=OBSERVED, future=round(rest.trend_path.rate, 3))
        move_if_it_lasts = trended.move_under(lasting, to)
        message += f" If it lasts, the price {misses(move_if_it_lasts)}: set {_spelled(trended, lasting)}."
        move = max(move, move_if_it_lasts, key=lambda each: abs(np.log(each)))
    return SHOCK_PERIOD.result(model, abs(move - 1) <= MATERIAL, move - 1, MATERIAL, message)


def _spelled(trended: Trended, steps: TwoStep) -> str:
    return f"{trended.key}: {{past: {steps.past}, future: {steps.future}}}"


def _bend(trended: Trended, posteriors: Sequence[Posterior], to: float) -> CheckResult:
    if not (posteriors and (model := trended.model)) or trended.setting is None:
        message = f"{trended.measure.capitalize()} is not shown to leave a straight line."
        return TREND_BEND.result(trended.measure.value, True, 0, MATERIAL, message)
    departure = posteriors[0].departure
    alike, last = [each for each in posteriors if each.departure == departure], model.years[-1]
    dates = sorted({model.years[0], departure.start, departure.end, last})
    months = [f"{day_of(each + 1 / 24):%B %Y}" for each in dates[1:-1]]
    if departure.kind == STEP:
        step = model.slope(alike, departure.start - 5e-4, departure.start + 5e-4)[0] / 1000
        story = f"stepped by {np.expm1(step):+.0%} in about {months[0]}"
    else:
        rates = [f"{np.expm1(model.slope(alike, *ends)[0]):+.1%}" for ends in pairwise(dates)]
        earlier = (f"{rate} a year until {month}" for rate, month in zip(rates, months, strict=False))
        story = f"moved {', '.join(earlier)}, and {rates[-1]} since"
    lately, variance = model.slope(posteriors, last, last + 1)
    given, future = trended.steps.future, round(float(np.expm1(lately)), 3)
    if not isinstance(given, str) and (
        isinstance(trended.setting, TwoStep) or abs(np.log1p(given) - lately) < Z * np.sqrt(variance)
    ):
        future = given
    mended = TwoStep(past=OBSERVED, future=future)
    move = trended.move_under(mended, to)
    message = f"{trended.measure.capitalize()} {story}."
    if is_material := abs(move - 1) > MATERIAL:
        message += (
            f" If it goes on at {future:+.1%}, the price {misses(move)}: set {_spelled(trended, mended)}."
        )
    return TREND_BEND.result(trended.measure.value, not is_material, move - 1, MATERIAL, message)


def departure_checks(trended: Trended, to: float) -> list[CheckResult]:
    """The flags `shock_period` and `trend_bend`. Each shock is set aside before the next search."""
    shocked: list[Period] = []
    rest = trended
    while (found := _likeliest(rest)) and found[0].departure.kind == SHOCK:
        shocked += compress(trended.periods, found[0].departure.holds(trended.points.years) & rest.used)
        rest = trended.without(shocked)
    return [_shock(trended, tuple(sorted(shocked)), to), _bend(rest, found, to)]
