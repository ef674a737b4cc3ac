"""Fit the curves that the price is made from, and cut from them the bands that every peril is to share.

An engine defines each factor's bands and base level once, so they must suit all the perils that use it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Levels
from ratesmith.data.book.loadings import LARGE_LOSSES, loading_experience
from ratesmith.data.book.rows import EXPOSURE, LocalBook
from ratesmith.data.book.sample import book_in_periods
from ratesmith.data.book.targets import Peril
from ratesmith.errors import in_peril
from ratesmith.glm.curves import Curves, grids_for
from ratesmith.glm.zones import ZONE
from ratesmith.price.bands import find_bands, kept_bands
from ratesmith.price.engine import check_export_names
from ratesmith.price.levels import settle_levels
from ratesmith.price.overrides import check_overrides
from ratesmith.price.phasing import Phasing
from ratesmith.price.price import Price
from ratesmith.price.rules import Rules
from ratesmith.price.table import Tariff
from ratesmith.projection.layers.rating import Layers, ladder
from ratesmith.study.late_levels import buffered_values
from ratesmith.study.levels import Banded, CurveFit, settle
from ratesmith.study.plan import Plan

LEAST_EVENTS = 20  # rows that a loading must change before it may vary by factor


def _experience(rows: pl.DataFrame, peril: Peril) -> dict[str, Experience]:
    """That of each model, and of each loading that has had enough events to tell one segment from another."""
    loadings = loading_experience(rows, peril.cap) if peril.pure_premium else {}
    models = {target.name: target.experience(rows) for target in peril.targets}
    return models | {name: data for name, data in loadings.items() if data.claims.sum() >= LEAST_EVENTS}


def fit_curves(
    perils: Sequence[tuple[pl.DataFrame, Config, Layers | None]],
    rows: pl.DataFrame,
    config: Config,
    approved: Mapping[str, Levels],
    places: Mapping[str, pl.DataFrame],
    also: Mapping[str, Iterable[str]] | None = None,
) -> list[Banded]:
    """Fit each peril's curves, and cut bands that suit them all. `rows` and `config` are the book's."""
    kept = {name: ladder(rows, name) for name in (config.excess, config.limit) if name}
    kept |= kept_bands(config, approved)
    grids, found = grids_for(rows, config, kept, places, also), []
    for own_rows, own, layers in perils:
        peril = Peril.of(own_rows, own).loaded(own_rows)
        used = {name: grids[name].for_peril(own_rows) for name in own.factors}
        experience = _experience(own_rows, peril)
        cap = peril.cap.limit if LARGE_LOSSES in experience else None
        for name in layers.factors if layers else ():
            if layers and isinstance(fine := used[name].levels, Bands):
                used[name] = replace(used[name], offsets=layers.offsets(fine, own_rows, cap))
        curves = {name: Curves.fit(data, used) for name, data in experience.items()}
        found.append(Banded(peril, used, curves, {}))
    bands = {}
    for name, grid in grids.items():
        if isinstance(fine := grid.levels, Bands):
            by_peril = [each.finished(name) for each in found if name in each.grids]
            shapes = [shape for effects in by_peril for shape in effects]
            prices = [np.sum([log for _, log in effects], axis=0) for effects in by_peril]
            cut = kept.get(name) or find_bands(fine, rows, shapes, config.tariff, prices)
            whole = config.tariff.band_labels == "whole" and (rows[name] % 1 == 0).all()
            bands[name] = replace(cut, whole=whole)
    return [replace(each, bands={n: b for n, b in bands.items() if n in each.grids}) for each in found]


def _kept(live: Price | Tariff | None, config: Config) -> Mapping[str, Levels]:
    return live.levels if live and config.tariff.keep_bands else {}


def _shared_bases(
    plans: Sequence[Plan], rows: pl.DataFrame, config: Config, banded: Sequence[Banded], live: Price | None
) -> list[Config]:
    """Each peril's config, with the base levels that suit all the perils' `rows` together."""
    axes = {n: each.bands.get(n, grid.levels) for each in banded for n, grid in each.grids.items()}
    # A base that names a zone is settled later, once each peril has drawn its own.
    zoned = [n for n, f in config.factors.items() if f.base and f.base.startswith(ZONE) and not f.numeric]
    unzoned = config.changed(factors={n: f for n, f in config.factors.items() if n not in zoned})
    settled = settle_levels(rows, unzoned, axes, _kept(live, config))
    bases = {name: {"base": axis.labels[axis.base]} for name, axis in settled.items()}
    return [
        plan.config.changed(
            factors={n: f.changed(**bases.get(n, {})) for n, f in plan.config.factors.items()}
        )
        for plan in plans
    ]


def fit_final_curves(perils: Mapping[str, Plan], config: Config, live: Price | None) -> dict[str, CurveFit]:
    """Each peril's final curves, on bands and base levels that they all share.

    Raises ConfigError if an override or a name in the export does not fit the levels.
    """
    plans, kept, fits = list(perils.values()), _kept(live, config), {}
    rows = pl.concat(plan.folds.final.select(EXPOSURE, *config.factors) for plan in plans)
    places = {}
    for name in {name for plan in plans for name in plan.places}:
        known = pl.concat(plan.places[name] for plan in plans if name in plan.places)
        places[name] = known.unique("level", keep="first").sort("level")
    own_rows = [(plan.folds.final, plan.config, plan.projected.layers) for plan in plans]
    buffered = [buffered_values(plan) for plan in plans]
    also = {name: [value for each in buffered for value in each.get(name, ())] for name in config.factors}
    banded = fit_curves(own_rows, rows, config, kept, places, also)
    configs = _shared_bases(plans, rows, config, banded, live) if config.perils else [config]
    for (name, plan), own, curves in zip(perils.items(), configs, banded, strict=True):
        book = book_in_periods(plan.book, plan.folds.final_periods)
        approved = _kept(plan.live and plan.live.tariff, config)
        with in_peril(name):
            fits[name] = fit = settle(book, plan.folds.final, own, curves, approved, strict=not name)
            check_overrides(Rules.of(config, name, Phasing(plan.valued_at)), fit.axes, fit.zones, fit.curves)
            check_export_names({factor: fit.axes[factor] for factor in own.rated_factors}, own)
    return fits


def fit_test_curves(plan: Plan, final: CurveFit) -> CurveFit:
    """One peril's curves on the rows before its test fold, or its `final` ones if it is too rare to test."""
    if not plan.is_testable:
        return final
    config, rows = plan.config, plan.folds.test.train
    # The live zones were drawn from the test fold's claims too, so the test fold's tariff draws its own.
    approved = _kept(plan.live and plan.live.tariff, config)
    bands = {name: axis for name, axis in approved.items() if isinstance(axis, Bands)}
    (banded,) = fit_curves([(rows, config, plan.projected.layers)], rows, config, bands, plan.places)
    return settle(LocalBook(rows), rows, config, banded, bands, strict=False)
