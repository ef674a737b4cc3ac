"""Settle the levels and zones of one peril's curves, before any GBM is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.data_levels import based
from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Categories, Levels
from ratesmith.data.book.loadings import Loading, Loadings
from ratesmith.data.book.rows import Book
from ratesmith.data.book.targets import Peril, Target
from ratesmith.gbm.booster import Encoding
from ratesmith.glm.curves import Curves, Grid
from ratesmith.glm.zones import Zoning, draw_zones, learning_rows, zone_count
from ratesmith.price.assemble import on_levels_of
from ratesmith.price.levels import fixed_logs, settle_levels


@dataclass(frozen=True, eq=False)
class Banded:
    """One peril's curves on fine grids, and the bands that were cut from every peril's."""

    peril: Peril
    grids: Mapping[str, Grid]
    curves: Mapping[str, Curves]  # by model, and by any loading that may vary
    bands: Mapping[str, Bands]

    def finished(self, factor: str) -> list[tuple[np.ndarray, np.ndarray]]:
        """The information and the log effect in each fine band of `factor`, for each model and loading."""
        effects = [curves.factors[factor] for curves in self.curves.values()]
        return [(effect.information, self.grids[factor].finished(effect)) for effect in effects]


@dataclass(frozen=True, eq=False)
class CurveFit:
    """One peril's curves, with the rows, levels and zones that go with them.

    A study has two: one that stops before the test fold, and the final one.
    """

    book: Book  # every row, wherever it is
    rows: pl.DataFrame  # those in memory: all of them, or a reweighted sample
    peril: Peril
    grids: Mapping[str, Grid]
    free: Mapping[str, Curves]  # by model, and by any loading that may vary: with no relativity fixed
    curves: Mapping[str, Curves]  # the same, refitted round any fixed relativities
    fixed: Mapping[str, np.ndarray]  # log relativities on `axes`, by factor
    axes: Mapping[str, Levels]  # the tariff's levels, for every factor and control
    levels: Mapping[str, Levels]  # the GBM's: the same, except that a zoned factor is always in zones
    zonings: Mapping[str, Zoning]
    encoding: Encoding

    @property
    def zones(self) -> dict[str, Levels]:
        return {name: self.levels[name] for name in self.zonings}

    @property
    def learned_by_level(self) -> list[str]:
        """The factors whose tables a GBM could stand in for: not fixed, layers, in zones or on a map."""
        left_out = {*self.fixed, *self.zonings, *(name for name, grid in self.grids.items() if grid.offsets)}
        return [name for name in self.axes if name not in left_out and not self.grids[name].is_long]

    def for_learning(self, rows: pl.DataFrame) -> pl.DataFrame:
        return learning_rows(rows, self.zonings.values())

    def period_adjusted(self, target: Target, rows: pl.DataFrame) -> Experience:
        """A model's experience in `rows`, adjusted for period."""
        data = target.experience(rows)
        for part in [target.name] if target in self.peril.targets else [t.name for t in self.peril.targets]:
            data = self.free[part].period_adjusting(data)
        return data


def _round_fixed(
    free: Mapping[str, Curves],
    peril: Peril,
    grids: Mapping[str, Grid],
    axes: Mapping[str, Levels],
    fixed: Mapping[str, np.ndarray],
) -> Mapping[str, Curves]:
    """The curves refitted without the fixed factors, whose relativities are an offset to frequency."""
    if not fixed:
        return free
    unfixed = {n: grid for n, grid in grids.items() if n not in fixed}
    data = {n: c.data for n, c in free.items()}
    counts = data[peril.by_exposure.name]
    offset = np.exp(sum(logs[axes[name].locate(counts.rows[name])] for name, logs in fixed.items()))
    data[peril.by_exposure.name] = counts.relative_to(offset)
    return {name: Curves.fit(part, unfixed) for name, part in data.items()}


def _varied(
    peril: Peril, curves: Mapping[str, Curves], axes: Mapping[str, Levels], grids: Mapping[str, Grid]
) -> Peril:
    """`peril` with each loading varying as its curves do, about the same average."""
    loadings = dict(peril.loadings.by_name)
    for name in loadings.keys() & curves.keys():
        data, logs = curves[name].data, on_levels_of(curves[name], axes, grids)
        shape = Loading(loadings[name].average, 1.0, [(axes[f], log) for f, log in logs.items() if log.any()])
        loadings[name] = replace(shape, base=float(data.actual.sum() / (data.weight @ shape.rate(data.rows))))
    return replace(peril, loadings=Loadings(loadings))


def settle(
    book: Book,
    rows: pl.DataFrame,
    config: Config,
    banded: Banded,
    approved: Mapping[str, Levels],
    *,
    strict: bool,
) -> CurveFit:
    """Settle the levels and zones of `rows`, a sample of `book`, from the curves that were fitted to them.

    `approved` holds the live levels that are to be kept. Unless `strict`, a configured base level that `rows`
    lacks is passed over.
    """
    peril, grids, free = banded.peril, banded.grids, banded.curves
    grouped: dict[str, Levels] = {name: banded.bands.get(name, grid.levels) for name, grid in grids.items()}
    zonings, models = {}, [free[target.name] for target in peril.targets]
    for name, factor in config.factors.items():
        fine = grids[name].levels
        if isinstance(fine, Categories) and (count := zone_count(factor, fine.missing)):
            live = approved.get(name) if factor.zones else None
            zonings[name] = draw_zones(rows, fine, count, models, live, config.seed)
            grouped[name] = zonings[name].zones
    levels = settle_levels(rows, config, grouped, approved, strict=strict)
    by_value = [name for name in zonings if not config.factors[name].zones]
    axes = levels | {n: _by_value(zonings[n], levels[n], rows, config, approved) for n in by_value}

    fixed = {name: fixed_logs(axes[name], f.fixed, rows) for name, f in config.factors.items() if f.fixed}
    curves = _round_fixed(free, peril, grids, axes, fixed)
    ranked = {name: levels[name] for name, f in config.factors.items() if f.order or name in zonings}
    null_flags = [name for name in config.model_directions if rows[name].has_nulls()]
    spellings = {
        n: axis.groups for n, axis in levels.items() if isinstance(axis, Categories) and n not in ranked
    }
    encoding = Encoding(list(config.factors), ranked, null_flags, spellings)
    peril = _varied(peril, free, axes, grids)
    return CurveFit(book, rows, peril, grids, free, curves, fixed, axes, levels, zonings, encoding)


def _by_value(
    zoning: Zoning, zones: Levels, rows: pl.DataFrame, config: Config, approved: Mapping[str, Levels]
) -> Levels:
    """A zoned factor's values, each a level of its own. A base that names a zone means its largest value."""
    name = zoning.values.factor
    live = approved.get(name)
    base = config.factors[name].base
    if base and base not in zoning.values.members:
        rows, base = rows.filter(zones.locate(rows[name]) == zones.base), None
    elif not base and isinstance(live, Categories):
        in_base = rows.filter(live.locate(rows[name]) == live.base)
        rows = in_base if in_base.height else rows
    return based(zoning.values, rows, base, required=False)
