"""How far the mix of business has moved between two runs, on levels that mean the same in both."""

from __future__ import annotations

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Bands, Categories, Levels
from ratesmith.glm.curves import MANY_LEVELS
from ratesmith.price.table import Tariff
from ratesmith.review.peril_results import Priced

_TIERS = 10  # into which very many levels are gathered, or chance alone would seem to shift them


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
    for name in alike:
        table, level = earlier.by_exposure.main[name], pl.col("level")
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
