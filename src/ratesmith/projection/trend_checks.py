"""Say what a trend is and what it corrects, and whether the claims bear it out."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from ratesmith.checks import MATERIAL_SHARE, Check, Finding, Note, Severity, listed, misses
from ratesmith.config.projection import FITTED, NONE
from ratesmith.model_id import Measure
from ratesmith.projection.departures import BEND, STEP, SURGE
from ratesmith.projection.restatement import day_of
from ratesmith.projection.trend import Trended

WILD = {Measure.FREQUENCY: 0.15, Measure.SEVERITY: 0.2, Measure.PURE_PREMIUM: 0.25}  # a year. Judgements
_CHANGES = {BEND: "changed its pace", SURGE: "began a surge that is now over", STEP: "stepped"}

TREND = Check("trend", "Is the trend plausible, and do the claims bear out one that is given?", Severity.GATE)


def _corrections(trended: Trended) -> str:
    """In words, any shocks that are taken out, and any lasting change that is more likely than not."""
    if not trended.model or trended.setting == NONE:
        return ""
    name, changes, chances = trended.measure.capitalize(), trended.model.fits.changes, trended.model.chances
    shocks = [f"{p.label} ({x - 1:+.0%})" for p, x in zip(trended.periods, trended.shocks, strict=True)]
    shocks = list(compress(shocks, np.abs(trended.shocks - 1) > MATERIAL_SHARE))
    sentences = [f"{name} had a shock in {listed(shocks, 8)}, which is taken out."] if shocks else []
    chances = chances * [change.kind in _CHANGES for change in changes]
    if chances.sum() > 0.5:
        change = changes[chances.argmax()]
        when = f"{day_of(change.start + 1 / 24):%B %Y}"
        sentences.append(f"{name} most likely {_CHANGES[change.kind]} in about {when}, which is allowed for.")
    return " ".join(sentences)


def rate_checks(trended: Trended, to: float) -> list[Finding]:
    """A gate on a fitted trend, or a flag on a given one that the claims do not bear out."""
    model, key, rate = trended.measure.value, trended.key, trended.trend_path.rate
    (shown, lower, upper), limit = trended.shown, WILD[trended.measure]
    notes = [Note(model, "corrections", said)] if (said := _corrections(trended)) else []
    interval = f"{shown:+.1%} a year ({lower:+.1%} to {upper:+.1%})"
    if trended.steps.future == FITTED:
        message = f"The trend is {interval}, fitted net of the mix of risks and with credibility."
        if abs(rate) > limit:
            message += (
                f" Beyond {limit:.0%}, it may be a fault in the data, or may not last.\nExclude any period "
                f"that is incomplete, or decide on a yearly rate and give it as {key}, such as 0.03 or 0."
            )
        return [TREND.result(model, abs(rate) <= limit, rate, limit, message), *notes]
    given = "No trend is applied." if trended.setting == NONE else f"{rate:+.1%} a year is given."
    message, move = f"{given} The claims show {interval}.", 1.0
    if trended.steps.past == trended.steps.future and not lower <= rate <= upper:
        move = replace(trended, setting=FITTED).mean_at(to) / trended.mean_at(to)
    if not (agrees := abs(move - 1) <= MATERIAL_SHARE):
        message += f" If they are right, the price {misses(move)}: set {key}: {FITTED}."
    return [TREND.result(model, agrees, rate, None, message, Severity.MATERIAL), *notes]
