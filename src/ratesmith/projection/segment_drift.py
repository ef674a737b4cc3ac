"""Let each factor's effect drift with time as far as the claims show, under a prior like its curve's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ratesmith.checks import Check, Finding, Note, Severity, listed
from ratesmith.config import Config
from ratesmith.data.book.data_levels import plain_levels
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Levels
from ratesmith.glm.curves import Grid
from ratesmith.glm.fit import winsorised
from ratesmith.glm.priors import fit_prior
from ratesmith.glm.quadratic import Quadratic
from ratesmith.glm.shapes import Choice
from ratesmith.glm.sizes import SizePrior
from ratesmith.projection.runoff import sums_by_cell

# These are judgements.
YEARS = 4.0  # over which a drift is measured, so that its sizes are those of the curves' prior
SIZES = SizePrior(np.array([0.8, 0.1, 0.07, 0.029, 0.001]))  # most factors do not drift
SLIGHT = 0.02  # a drift that moves no level by this much in YEARS is rounded to none
FADES_IN = 3.0  # years. Beyond the last claims a drift dies away at this pace, so it adds at most so many
LEAST_YEARS = 1.9  # from the first period to the last, before a drift is priced: two years could be anything
BEYOND_NOISE, MATERIAL = 12.0, 0.03  # the deviance that it saves, and its move in a level's price
BANDS = 6  # of a numeric factor in a message, where none are given

SEGMENT_DRIFT = Check(
    "segment_drift",
    "Does a level's cost drift against the book's, and is that left unpriced?",
    Severity.MATERIAL,
)


@dataclass(frozen=True, eq=False)
class Drift:
    """One factor's yearly change in each level's log rate, against the book's."""

    levels: Levels
    yearly: np.ndarray
    centres: np.ndarray  # each level's mean date, at which its effect was fitted
    gain: float  # the deviance that it saves
    first: float  # the first and last dates that it was measured on
    last: float

    def date_priced(self, to: float) -> float:
        """The date to which it is carried in full, in place of `to` with fading."""
        return min(to, self.last) + FADES_IN * -float(np.expm1(-max(to - self.last, 0) / FADES_IN))


def _drift(
    levels: Levels, choice: Choice, score: np.ndarray, information: np.ndarray, years: np.ndarray
) -> Drift:
    """From the score and the information by level and period. Each level and period keeps its mean."""
    by_level = information.sum(axis=1) + 1e-12
    centres = np.where(by_level > 1e-9, information @ years / by_level, years.mean())
    time = (years - centres[:, None]) / YEARS
    score = score - information * (score.sum(axis=1) / by_level)[:, None]
    periods = np.diag(information.sum(axis=0)) - information.T / by_level @ information
    taken = information * time @ np.linalg.pinv(periods, rcond=1e-9, hermitian=True)
    slopes = np.diag((information * time**2).sum(axis=1)) - taken @ (information * time).T
    slopes_score = (score * time).sum(axis=1) - taken @ score.sum(axis=0)

    def fitted(scatter: float) -> np.ndarray:
        claims = Quadratic(slopes / scatter, slopes_score / scatter)
        effect, _ = claims.posterior(fit_prior(choice, claims, SIZES).columns)
        return np.asarray(effect - np.average(effect, weights=by_level))

    effect, scatter = fitted(1.0), 1.0
    if np.abs(effect).max() > SLIGHT and len(years) > 2:
        # One odd year is no drift. So the periods' scatter about the drift's own line counts as noise.
        contrast = effect[:, None] - effect @ information / information.sum(axis=0).clip(1e-12)
        weight = (contrast**2 * information).sum(axis=0) + 1e-12
        gaps = (contrast * score).sum(axis=0) / weight
        line = np.polyval(np.polyfit(years - years.mean(), gaps, 1, w=np.sqrt(weight)), years - years.mean())
        scatter = max(1.0, weight @ (gaps - line) ** 2 / (len(years) - 2))
        effect = fitted(scatter)
    return Drift(levels, effect / YEARS, centres, float(effect @ slopes_score / scatter), years[0], years[-1])


def find_drifts(
    data: Experience, rates: np.ndarray, years: np.ndarray, counts_for: np.ndarray, grids: Mapping[str, Grid]
) -> tuple[list[Drift], np.ndarray]:
    """The factors' drifts, strongest first so that none is counted twice, and what they multiply each row by.

    `rates` were fitted with no drift. `years` is each row's date, and `counts_for` its weight, up to 1.
    """
    dates, period = np.unique(years, return_inverse=True)
    held = np.bincount(period, counts_for) > 0
    tables = {name: grid.table(data, plain=grid.values is not None) for name, grid in grids.items()}
    choices = {name: table.choice for name, table in tables.items() if table.choice and table.choice.shapes}
    data, found, times = winsorised(data, rates), [], np.ones(len(rates))
    weight = counts_for / data.dispersion(rates)
    while choices and held.sum() > 1:
        options, sums = [], (weight * data.score(rates * times), weight * data.information(rates * times))
        for name, choice in choices.items():
            levels = grids[name].levels
            cell, shape = (levels.locate(data.rows[name]), period), (len(levels), len(dates))
            score, information = (sums_by_cell(cell, each, shape)[:, held] for each in sums)
            drift = _drift(levels, choice, score, information, dates[held])
            if np.abs(drift.yearly[information.any(axis=1)]).max() * YEARS > SLIGHT:
                options.append(drift)
        if not options:
            break
        found.append(best := max(options, key=lambda drift: drift.gain))
        at = best.levels.locate(data.rows[best.levels.factor])
        times = times * np.exp(best.yearly[at] * (years - best.centres[at]))
        choices = {each.levels.factor: choices[each.levels.factor] for each in options if each is not best}
    return found, times


def drift_check(
    data: Experience, drifts: Sequence[Drift], to: float, is_priced: bool, config: Config
) -> Finding:
    """Each level that drifts materially and beyond noise: a note if that is priced, and a flag if not."""
    found = []
    for drift in (each for each in drifts if each.gain > BEYOND_NOISE):
        name = drift.levels.factor
        shown = plain_levels(data.rows, name, config.factors[name], BANDS)
        fine, band = drift.levels.locate(data.rows[name]), shown.locate(data.rows[name])
        claims = np.bincount(band, data.claims, len(shown))
        yearly, move = (
            np.expm1(np.bincount(band, data.claims * logs[fine], len(shown)) / claims.clip(1))
            for logs in (drift.yearly, drift.yearly * (drift.date_priced(to) - drift.centres))
        )
        for at in np.flatnonzero(np.abs(move) > MATERIAL):
            short = f"{abs(1 / (1 + move[at]) - 1):.0%} too {'low' if move[at] > 0 else 'high'}"
            effect = f"priced {move[at]:+.0%} for it" if is_priced else f"priced {short}"
            phrase = f"{name}={shown.labels[at]} ({yearly[at]:+.1%} a year, {effect})"
            found.append((claims[at] * move[at] ** 2, move[at], phrase))
    if not found:
        message = "No level is shown to drift against the book."
        return SEGMENT_DRIFT.result(data.model, True, 0, MATERIAL, message)
    found.sort(reverse=True)
    message = f"{listed([phrase for *_, phrase in found], 4)}: its {data.model} drifts against the book's. "
    if is_priced:
        message += "If that will not last, set projection.segment_drift: false."
        return Note(data.model, SEGMENT_DRIFT.name, message, found[0][1])
    message += "A projection prices it, from three years of claims. Or set an override."
    return SEGMENT_DRIFT.result(data.model, False, found[0][1], MATERIAL, message)
