"""Refit the exported tables on overlapping windows of periods, and flag levels that move beyond noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import polars as pl

from ratesmith.checks import Check
from ratesmith.data.book.folds import MIN_VALIDATION_CLAIMS
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.periods import Grain, Periods, is_in, span
from ratesmith.glm.fit import Fit
from ratesmith.glm.intervals import NO_EVIDENCE, Estimate, averaging
from ratesmith.results import Results

MAX_WINDOWS = 4
MATERIAL_MOVE = 0.05  # the default limit for drift between two runs
UNSTABLE_ERRORS = 3.0  # not 2, because every level is compared across every pair of windows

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


def review_stability(fit: Fit, levels: Mapping[str, Levels], spans: Sequence[Periods]) -> Results:
    """The relativities of `levels` when `fit` counts only the rows in each of the windows `spans`."""
    data = fit.data
    inside = {window: data.rows.select(is_in(window)).to_series().to_numpy() for window in spans}
    inside = {w: keep for w, keep in inside.items() if data.claims[keep].sum() >= MIN_VALIDATION_CLAIMS}
    if len(inside) < 2 or not levels:
        return Results()
    refits = {window: fit.refitted(data.reweighted(keep)).effects for window, keep in inside.items()}

    def share(keep: np.ndarray) -> float:
        return float(data.claims[keep].sum() / data.claims.sum())

    tables = []
    for name, axis in levels.items():
        means, logs = averaging(fit.effects[(name,)], axis), {}
        _, error = Estimate.of(fit, name, means).against(axis.base)
        for window, effects in refits.items():
            effect = effects[(name,)]
            log = np.where(means @ effect.information > 0, means @ effect.log, np.nan)
            logs[window] = log - log[axis.base]
        unstable = np.zeros(len(axis), bool)
        for a, b in combinations(inside, 2):
            # Claims that two windows share move both alike, and cancel from the difference.
            apart = np.sqrt(share(inside[a] ^ inside[b]) / (share(inside[a]) * share(inside[b])))
            unstable |= np.abs(logs[a] - logs[b]) > np.maximum(UNSTABLE_ERRORS * apart * error, MATERIAL_MOVE)
        for window, log in logs.items():
            columns = {"model": data.model, "feature": name, "level": axis.labels, "window": span(window)}
            spread = np.minimum(error / np.sqrt(share(inside[window])), NO_EVIDENCE)
            measured = {"relativity": np.exp(log), "std_error": spread, "is_unstable": unstable}
            tables.append(pl.DataFrame(columns | measured).filter(np.isfinite(log)))
    table, label = pl.concat(tables), pl.format("{}={}", "feature", "level")
    clear = "Every level is stable over time."
    advice = "the relativity moves over time by more than noise explains."
    checks = TARIFF_STABILITY.by_model(table, "is_unstable", label, clear, advice)
    return Results(checks, tariff_stability=table)
