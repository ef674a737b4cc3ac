"""Group a factor with many levels into zones: for the GBM, and for an engine that cannot hold every level."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.config import Factor
from ratesmith.data.book.data_levels import level_sums
from ratesmith.data.book.folds import PARTS, parts
from ratesmith.data.book.levels import MANY_LEVELS, Categories, Levels
from ratesmith.data.book.rows import EXPOSURE, quoted
from ratesmith.glm.credibility import Credibility
from ratesmith.glm.curves import Curves
from ratesmith.glm.sizes import SizePrior

DEFAULT_ZONES = 10
ZONE = "Zone "


def zone_count(factor: Factor, values: int) -> int:
    """How many zones the GBM sees a factor in, given the number of its values. 0 is none."""
    if factor.numeric or factor.order or not values:
        return 0
    if factor.zones is None:
        return DEFAULT_ZONES if values > MANY_LEVELS else 0
    return factor.zones


@dataclass(frozen=True, eq=False)
class Zoning:
    """Each value's zone, and for each part of the policies, the zone that the other parts' claims give it."""

    zones: Categories
    values: Categories
    held_out: np.ndarray  # PARTS by values
    seed: int

    def out_of_fold(self, rows: pl.DataFrame) -> pl.Series:
        """The factor as a model may learn from it: each value replaced by one from its held-out zone.

        A row's own claims must not choose its zone, or the zones would seem to predict them.
        """
        column = rows[self.zones.factor]
        position, example = self.values.locate(column), {z: value for value, z in self.zones.members.items()}
        listed = position < self.values.missing
        zone = self.held_out[parts(rows, self.seed, "zones"), position * listed]
        chosen = pl.Series(column.name, [example[z] for z in range(self.zones.missing)]).gather(zone)
        return chosen.zip_with(pl.Series(listed), column)


def learning_rows(rows: pl.DataFrame, zonings: Iterable[Zoning]) -> pl.DataFrame:
    """`rows` with each zoned factor replaced by its out-of-fold encoding, and its own values beside it."""
    for zoning in zonings:
        name = zoning.zones.factor
        rows = rows.with_columns(zoning.out_of_fold(rows), rows[name].alias(quoted(name)))
    return rows


def _credible_logs(name: str, values: Categories, models: Sequence[Curves], seed: int) -> np.ndarray:
    """Each value's credible effect on the price: without each part of the policies, and last, with all."""
    logs = np.zeros((PARTS + 1, len(values)))
    for curves in models:
        data, effect = curves.data, curves.factors[name]
        position, part = values.locate(data.rows[name]), parts(data.rows, seed, "zones")
        rates = data.balanced(curves.joint.rates / np.exp(effect.log[position]))
        information, score = (
            np.bincount(part * len(values) + position, by_row, PARTS * len(values)).reshape(PARTS, -1)
            for by_row in np.array([data.information(rates), data.score(rates)]) / curves.joint.dispersion
        )
        prior = effect.prior
        if not isinstance(prior, Credibility):
            prior = Credibility(0).refitted(information.sum(axis=0), score.sum(axis=0), SizePrior.learned())
        for left_out in range(PARTS + 1):
            kept = np.arange(PARTS) != left_out
            logs[left_out] += prior.shrinker(information[kept].sum(axis=0))(score[kept].sum(axis=0))
    return logs[:, : values.missing]


def _kept_zones(live: Levels | None, values: Categories) -> np.ndarray | None:
    """Each value's zone in the live tariff, or -1 where it has none. None if that tariff has no zones."""
    if not isinstance(live, Categories) or not live.grouped:
        return None
    position = live.locate(pl.Series(values.groups))
    is_zone = np.array([label.startswith(ZONE) for label in live.labels])[position]
    return np.where(is_zone, position, -1) if is_zone.any() else None


def draw_zones(
    rows: pl.DataFrame,
    values: Categories,
    count: int,
    models: Sequence[Curves],
    live: Levels | None,
    seed: int,
) -> Zoning:
    """Zones of about equal exposure, in order of price.

    If `live` has zones, they are kept, and each new value joins the nearest.
    """
    logs = _credible_logs(values.factor, values, models, seed)
    exposure = level_sums(values, rows, rows[EXPOSURE].to_numpy())[: values.missing] + 1e-12
    if (kept := _kept_zones(live, values)) is not None and live:
        numbers = np.unique(kept[kept >= 0])
        centres = np.array([np.average(logs[-1, kept == n], weights=exposure[kept == n]) for n in numbers])
        nearest = np.abs(logs[:, :, None] - centres).argmin(axis=2)
        nearest[-1, kept >= 0] = np.searchsorted(numbers, kept[kept >= 0])
        names = tuple(live.labels[number] for number in numbers)
    else:
        shares = np.arange(1, count) / count
        cuts = np.unique(np.quantile(logs[-1], shares, weights=exposure, method="inverted_cdf"))
        cuts = cuts[cuts < logs[-1].max()]
        nearest = np.searchsorted(cuts, logs)
        names = tuple(f"{ZONE}{i + 1:02}" for i in range(len(cuts) + 1))
    zones = Categories(values.factor, names, dict(zip(values.groups, nearest[-1].tolist(), strict=True)))
    return Zoning(zones, values, nearest[:-1], seed)
