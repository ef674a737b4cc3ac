"""How far the mix of business has moved between two runs, on levels that mean the same in both."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Bands, Categories, Levels
from ratesmith.price.table import Tariff

_TIERS = 10  # into which very many levels are gathered, or chance alone would seem to shift them


class Priced(NamedTuple):
    """One run's tariff, with its tables `relativities` and `adequacy`. A refresh has only the first table."""

    tariff: Tariff | None
    relativities: pl.DataFrame
    adequacy: pl.DataFrame


def _same_levels(was: Levels | None, now: Levels | None, labels: set[str]) -> bool:
    """Whether each label in a factor's `relativities` stands for the same values in two tariffs."""
    if isinstance(was, Bands) and isinstance(now, Bands):
        return was.labels == now.labels
    if not (isinstance(was, Categories) and isinstance(now, Categories) and labels <= set(now.labels)):
        return False
    zones = (
        (was.groups[was.members[v]], now.groups[at]) for v, at in now.members.items() if v in was.members
    )
    return was.grouped == now.grouped and all(a == b for a, b in zones if {a, b} <= labels)


def _exposures(run: Priced, alike: list[str], tiers: dict[str, dict[str, str]]) -> pl.DataFrame:
    """Exposure by level for the factors in `alike`, and by tier for those in `tiers`."""
    rows = run.relativities.filter(pl.col("feature").is_in(alike), model=pl.col("model").first())
    parts = [rows.select("feature", "level", exposure="exposure_weight")]
    for name, tier_of in tiers.items():
        tier = pl.col("level").replace_strict(tier_of, default="new")
        parts.append(run.adequacy.filter(feature=name).select("feature", tier, "exposure"))
    return pl.concat(parts).group_by("feature", "level", maintain_order=True).sum()


def _tiers(earlier: Priced, later: Priced, alike: list[str]) -> dict[str, dict[str, str]]:
    """For each factor that both rate level by level, though its zones are redrawn: tiers of the old price."""
    if not (earlier.tariff and later.tariff and earlier.adequacy.height and later.adequacy.height):
        return {}
    tiers = {}
    for name, table in earlier.tariff.by_exposure.main.items():
        axes = table.axes[0], later.tariff.levels.get(name)
        if name not in alike and all(isinstance(a, Categories) and not a.grouped for a in axes):
            rank = np.argsort(np.argsort(table.relativities, kind="stable"))
            tiers[name] = dict(zip(table.axes[0].labels, map(str, rank * _TIERS // len(rank)), strict=True))
    return tiers


def mix_shifts(earlier: Priced, later: Priced, alike: list[str]) -> pl.DataFrame:
    """Each factor's population stability index: how far its exposure has moved between levels."""
    tiers = _tiers(earlier, later, alike)
    share = pl.col("exposure") / pl.col("exposure").sum().over("feature")
    old, new = (
        _exposures(run, alike, tiers).select("feature", "level", share.alias(name))
        for run, name in ((earlier, "old"), (later, "new"))
    )
    shares = new.join(old, on=["feature", "level"], how="full", coalesce=True, maintain_order="left_right")
    a, b = (pl.col(name).fill_null(0).clip(lower_bound=1e-4) for name in ("old", "new"))
    index = shares.group_by("feature", maintain_order=True).agg(change=((b - a) * (b / a).log()).sum())
    return index.with_columns(model=pl.lit(later.relativities["model"][0]))


def alike_factors(earlier: Priced, later: Priced) -> list[str]:
    """The rated factors whose rows in `relativities` can be matched by label."""
    rated = later.relativities.filter(
        ~pl.col("is_control"), pl.col("feature").is_in(earlier.relativities["feature"].implode())
    )
    labels = rated.group_by("feature", maintain_order=True).agg("level").rows()
    if not (earlier.tariff and later.tariff):  # a refresh keeps the levels of the models that it explains
        return [name for name, _ in labels]
    was, now = earlier.tariff.levels, later.tariff.levels
    old = earlier.relativities
    return [
        name
        for name, found in labels
        if _same_levels(was.get(name), now.get(name), set(found))
        and set(old.filter(feature=name)["level"]) <= set(was[name].labels)
    ]
