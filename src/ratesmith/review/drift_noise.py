"""How far a relativity may move between two runs by chance, given that they share most of their claims."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import ALL, BY_PERIOD, Z

_MEDIAN_SQUARE = 0.4549  # of a standard normal


def unshared(earlier: pl.DataFrame, later: pl.DataFrame, alike: list[str]) -> float:
    """The claims that only one of two runs has, over the earlier run's, from their tables `adequacy`.

    A training period's claims are shared as far as both runs have them. Without periods, the scatter in the
    changes of claims by level tells how many were swapped: `alike` names the factors whose levels match.
    """
    runs = earlier, later
    old, new = (float(run.filter(feature=ALL)["claim_count"].sum()) for run in runs)
    if not (old and new):
        return 1.0
    was, now = (dict(t.filter("is_training", feature=BY_PERIOD)["level", "claim_count"].rows()) for t in runs)
    if was and now:
        return float(sum(abs(now.get(period, 0) - was.get(period, 0)) for period in was | now) / old)
    before, after = (
        t.filter(pl.col("feature").is_in(alike))["feature", "level", "claim_count"] for t in runs
    )
    counts = before.join(after, on=["feature", "level"]).select(pl.nth(2, 3)).to_numpy()
    share = counts.sum(axis=1) / (old + new)
    varies = (share > 0) & (share < 1)
    if not varies.any():
        return 1.0
    squares = (counts[:, 1] - counts[:, 0] - share * (new - old))[varies] ** 2 / (share * (1 - share))[varies]
    return float(np.clip(np.median(squares) / _MEDIAN_SQUARE, abs(new - old), old + new) / old)


def move_errors(intervals: pl.DataFrame, share: float) -> pl.DataFrame:
    """The standard `error` of each level's log move between two runs, from the table `tariff_intervals`.

    SE of the move = SE of the level x sqrt(`share` of claims that are not in both runs). Claims come whole,
    and one more moves a level by about its variance, so that is allowed too.
    """
    variance = ((pl.col("upper_ci") / pl.col("lower_ci")).log() / (2 * Z)) ** 2
    one_claim = variance if share else pl.lit(0.0)
    return intervals.select("model", "feature", "level", error=(variance * share + one_claim**2).sqrt())
