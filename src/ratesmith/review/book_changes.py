"""How the book changed between two runs: its mix of business, and the claims that they do not share."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.checks import ALL, BY_PERIOD, Z
from ratesmith.data.book.levels import MANY_LEVELS, Bands, Categories, Levels
from ratesmith.price.table import Tariff
from ratesmith.review.peril_results import Priced

_TIERS = 10  # into which very many levels are gathered, or chance alone would seem to shift them
_MEDIAN_SQUARE = 0.4549  # of a standard normal


def _same_levels(was: Levels | None, now: Levels) -> bool:
    """Whether each label that two tariffs share stands for the same values in both."""
    if isinstance(was, Bands) and isinstance(now, Bands):
        return was.labels == now.labels
    if not (isinstance(was, Categories) and isinstance(now, Categories)):
        return False
    shared = was.members.keys() & now.members.keys()
    return all(was.groups[was.members[value]] == now.groups[now.members[value]] for value in shared)


def alike_factors(earlier: Tariff, later: Tariff) -> list[str]:
    """The factors whose levels can be matched by label."""
    return [name for name, axis in later.levels.items() if _same_levels(earlier.levels.get(name), axis)]


def exposures(run: Priced, earlier: Tariff, alike: list[str]) -> pl.DataFrame:
    """A run's exposure by level. Very many levels are gathered into tiers of the `earlier` price."""
    parts = [run.results.adequacy.clear().select("feature", "level", "exposure")]
    frequency = next(iter(earlier.ratings.values()))  # or, in a book with no counts, the pure premium
    for name in alike:
        table, level = frequency.main[name], pl.col("level")
        if isinstance(axis := table.axes[0], Categories) and len(axis) > MANY_LEVELS:
            rank = np.argsort(np.argsort(table.relativities, kind="stable"))
            tiers = dict(zip(axis.labels, map(str, rank * _TIERS // len(rank)), strict=True))
            level = level.replace_strict(tiers, default="new")
        parts.append(run.results.adequacy.filter(feature=name).select("feature", level, "exposure"))
    return pl.concat(parts).group_by("feature", "level", maintain_order=True).sum()


def mix_shifts(earlier: pl.DataFrame, later: pl.DataFrame) -> pl.DataFrame:
    """Each factor's population stability index, from two runs' `exposure` by `feature` and `level`."""
    share = pl.col("exposure") / pl.col("exposure").sum().over("feature")
    old = earlier.select("feature", "level", old=share)
    new = later.select("feature", "level", new=share)
    shares = new.join(old, on=["feature", "level"], how="full", coalesce=True, maintain_order="left_right")
    shares = shares.filter(*(pl.col(run).is_not_null().any().over("feature") for run in ("old", "new")))
    a, b = (pl.col(name).fill_null(0).clip(lower_bound=1e-4) for name in ("old", "new"))
    return shares.group_by("feature", maintain_order=True).agg(change=((b - a) * (b / a).log()).sum())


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
