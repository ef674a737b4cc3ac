"""Refit on overlapping windows of periods, and flag levels that move more than noise explains."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
import polars as pl

from ratesmith.checks import Check, CheckResult
from ratesmith.config import Config
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.periods import Grain, Periods, is_in, span
from ratesmith.data.book.sample import draws
from ratesmith.glm.noise import NO_EVIDENCE

MAX_WINDOWS = 4  # each costs a fit of every GBM
ENOUGH_CLAIMS = 200_000  # a material move then shows in a level with about a fiftieth of them
MATERIAL_MOVE = 0.05  # the default limit for drift between two runs
UNSTABLE_ERRORS = 3.0  # not 2, because every level is compared across every pair of windows

Refit = Callable[[Experience], Mapping[str, np.ndarray]]
"""Fits a model to a window's experience, and gives each rated factor's log effects."""

TARIFF_STABILITY = Check("tariff_stability", "Does a level of the tariff move over time by more than noise?")


def windows(periods: Periods, length: int | None) -> list[Periods]:
    """Runs of consecutive periods: by default three of them, where there are periods enough to overlap.

    For 2019 to 2022 they are 2019-2020, 2020-2021 and 2021-2022. Quarters and months are taken two thirds
    at a time, since windows that differ by a month or two could hardly disagree.
    """
    if length is None and periods and periods[0].grain is not Grain.YEAR:
        length = 2 * len(periods) // 3
    length = max(len(periods) - 2, min(2, len(periods) - 1)) if length is None else length
    if not 0 < length < len(periods):
        return []
    starts = np.unique(np.linspace(0, len(periods) - length, MAX_WINDOWS).round().astype(int))
    return [periods[start : start + length] for start in starts]


def stability_table(
    data: Experience,
    periods: Periods,
    errors: Mapping[str, np.ndarray],
    levels: Mapping[str, Levels],
    refit: Refit,
    config: Config,
) -> pl.DataFrame:
    """One model's relativities in each window. `errors` are their standard errors on all of `data`."""
    claims, fits = float(data.claims.sum()), {}
    if claims > ENOUGH_CLAIMS:
        data = data.where(draws(data.rows, config.seed, "stability's policies") < ENOUGH_CLAIMS / claims)
    inside = {
        w: data.rows.select(is_in(w)).to_series().to_numpy()
        for w in windows(periods, config.review.stability_periods)
    }
    for window, keep in inside.items() if levels else ():
        part = data.where(keep)
        if part.claims.sum() >= MIN_VALIDATION_CLAIMS and part.rows.select(list(levels)).n_unique() > 1:
            fits[window] = refit(part)
    if len(fits) < 2:
        return pl.DataFrame()

    def share(keep: np.ndarray) -> float:
        """Of all the claims, from which `errors` were measured."""
        return float(data.claims[keep].sum()) / claims

    tables = []
    for name, axis in levels.items():
        error = errors[name]
        logs = {window: means[name] - means[name][axis.base] for window, means in fits.items()}
        unstable = np.zeros(len(axis), bool)
        for a, b in combinations(fits, 2):
            # Claims that two windows share move both alike, and cancel from the difference.
            apart = np.sqrt(share(inside[a] ^ inside[b]) / (share(inside[a]) * share(inside[b])))
            unstable |= np.abs(logs[a] - logs[b]) > np.maximum(UNSTABLE_ERRORS * apart * error, MATERIAL_MOVE)
        for window, log in logs.items():
            columns = {"model": data.model, "feature": name, "level": axis.labels, "window": span(window)}
            spread = np.minimum(error / np.sqrt(share(inside[window])), NO_EVIDENCE)
            measured = {"relativity": np.exp(log), "std_error": spread, "is_unstable": unstable}
            tables.append(pl.DataFrame(columns | measured).filter(np.isfinite(log)))
    return pl.concat(tables)


def stability_checks(table: pl.DataFrame) -> list[CheckResult]:
    advice = "the relativity moves over time by more than noise explains."
    label = pl.format("{}={}", "feature", "level")
    return TARIFF_STABILITY.by_model(table, "is_unstable", label, "Every level is stable over time.", advice)
