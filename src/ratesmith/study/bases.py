"""Fit each Basis that a study needs: the final ones of all its perils together, and one for each test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.book.rows import EXPOSURE, LocalBook
from ratesmith.book.sample import book_in_periods
from ratesmith.config import Config
from ratesmith.smoothing.zones import ZONE
from ratesmith.study.basis import Basis, fit_basis
from ratesmith.study.indication import Indication, indicate
from ratesmith.study.perils import working_on
from ratesmith.study.plan import Plan
from ratesmith.tariff.levels import settle_levels
from ratesmith.tariff.names import check_export_names
from ratesmith.tariff.overrides import check_overrides
from ratesmith.tariff.table import Tariff


def _kept(live: Tariff | None, config: Config) -> Mapping[str, Levels]:
    return live.levels if live and config.tariff.keep_bands else {}


def _shared_bases(
    plans: Sequence[Plan],
    rows: pl.DataFrame,
    config: Config,
    indications: Sequence[Indication],
    live: Tariff | None,
) -> list[Config]:
    """Each peril's config, with the base levels that suit all the perils' `rows` together."""
    axes = {n: each.bands.get(n, grid.levels) for each in indications for n, grid in each.grids.items()}
    # A base that names a zone is settled later, once each peril has drawn its own.
    zoned = [n for n, f in config.factors.items() if f.base and f.base.startswith(ZONE) and not f.numeric]
    unzoned = config.model_copy(
        update={"factors": {n: f for n, f in config.factors.items() if n not in zoned}}
    )
    settled = settle_levels(rows, unzoned, axes, _kept(live, config))
    bases = {name: {"base": axis.labels[axis.base]} for name, axis in settled.items()}
    return [
        plan.config.model_copy(
            update={"factors": {n: f.model_copy(update=bases.get(n)) for n, f in plan.config.factors.items()}}
        )
        for plan in plans
    ]


def _places(plans: Sequence[Plan]) -> dict[str, pl.DataFrame]:
    """Every place that any of the perils knows, by factor."""
    return {
        name: pl.concat(p.places[name] for p in plans if name in p.places)
        .unique("level", keep="first")
        .sort("level")
        for name in {name for plan in plans for name in plan.places}
    }


def final_bases(perils: Mapping[str, Plan], config: Config, live: Tariff | None) -> dict[str, Basis]:
    """The basis of each peril's final tariff. They share their bands and base levels.

    Raises ConfigError if an override or a name in the export does not fit the levels.
    """
    plans, kept, bases = list(perils.values()), _kept(live, config), {}
    rows = pl.concat(plan.folds.final.select(EXPOSURE, *config.factors) for plan in plans)
    indications = indicate([(p.folds.final, p.config) for p in plans], rows, config, kept, _places(plans))
    configs = _shared_bases(plans, rows, config, indications, live) if config.perils else [config]
    for (name, plan), own, indication in zip(perils.items(), configs, indications, strict=True):
        book, approved = book_in_periods(plan.book, plan.folds.final_periods), _kept(plan.live, config)
        with working_on(name):
            bases[name] = basis = fit_basis(
                book, plan.folds.final, own, indication, approved, strict=not name
            )
            check_overrides(plan.config, basis.axes, basis.zones)
            check_export_names({factor: basis.axes[factor] for factor in own.rated_factors}, own)
    return bases


def trial_basis(plan: Plan) -> Basis:
    """The basis of the test fold's tariff."""
    config, rows = plan.config, plan.folds.test.train
    # The live zones were drawn from the test fold's claims too, so the test fold's tariff draws its own.
    bands = {name: axis for name, axis in _kept(plan.live, config).items() if isinstance(axis, Bands)}
    (indication,) = indicate([(rows, config)], rows, config, bands, plan.places)
    return fit_basis(LocalBook(rows), rows, config, indication, bands, strict=False)
