"""Fit the curves, and cut from them the bands that every peril is to share.

An engine defines each factor's bands once, so they must suit all the perils that use it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.config import Config
from ratesmith.experience.loadings import loading_experience
from ratesmith.experience.outcomes import Experience
from ratesmith.experience.targets import Peril
from ratesmith.smoothing.curves import Curves, Grid, grids_for
from ratesmith.tariff.bands import find_bands, kept_bands

LEAST_EVENTS = 20  # rows that a loading must change before it may vary by factor


@dataclass(frozen=True, eq=False)
class Indication:
    """What one peril's claims indicate, on fine grids, and the bands that were cut from that."""

    peril: Peril
    grids: Mapping[str, Grid]
    curves: Mapping[str, Curves]  # by model, and by any loading that may vary
    bands: Mapping[str, Bands]


def _experience(rows: pl.DataFrame, peril: Peril) -> dict[str, Experience]:
    """That of each model, and of each loading that has had enough events to tell one segment from another."""
    loadings = loading_experience(rows, peril.cap) if peril.pure_premium else {}
    models = {target.name: target.experience(rows) for target in peril.targets}
    return models | {name: data for name, data in loadings.items() if data.claims.sum() >= LEAST_EVENTS}


def indicate(
    perils: Sequence[tuple[pl.DataFrame, Config]],
    rows: pl.DataFrame,
    config: Config,
    approved: Mapping[str, Levels],
    places: Mapping[str, pl.DataFrame],
) -> list[Indication]:
    """An Indication for each peril's rows and config. `rows` and `config` are those of them all."""
    kept = kept_bands(config, approved)
    grids, found = grids_for(rows, config, kept, places), []
    for own_rows, own in perils:
        peril, used = Peril.of(own_rows, own).loaded(own_rows), {name: grids[name] for name in own.factors}
        curves = {name: Curves.fit(data, used) for name, data in _experience(own_rows, peril).items()}
        found.append(Indication(peril, used, curves, {}))
    # The first curve sets the fewest claims that a band may have, so it is the commonest peril's frequency.
    commonest = sorted(found, key=lambda each: -each.curves[each.peril.frequency.name].data.claims.sum())
    bands = {}
    for name, grid in grids.items():
        if isinstance(fine := grid.levels, Bands):
            effects = [
                c.factors[name] for each in commonest if name in each.grids for c in each.curves.values()
            ]
            shapes = [(effect.information, grid.finished(effect)) for effect in effects]
            cut = kept.get(name) or find_bands(fine, rows, shapes, config.tariff)
            whole = config.tariff.band_labels == "whole" and (rows[name] % 1 == 0).all()
            bands[name] = replace(cut, whole=whole)
    return [replace(each, bands={n: b for n, b in bands.items() if n in each.grids}) for each in found]
