"""All that is settled, and all that can be refused, before any model is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.book.rows import Book
from ratesmith.book.sample import Sample, training_sample
from ratesmith.checks import Check
from ratesmith.config import Config
from ratesmith.experience.outcomes import large_loss_cap
from ratesmith.models.folds import Folds, make_folds
from ratesmith.models.zones import Zoned, zone_rows
from ratesmith.review.incumbent import incumbents
from ratesmith.review.reconciliation import to_the_models
from ratesmith.review.screening import screen
from ratesmith.study.results import EarlierRun
from ratesmith.tariff.ebm import require_interpret
from ratesmith.tariff.levels import settle_levels
from ratesmith.tariff.loadings import Loadings
from ratesmith.tariff.names import check_export_names
from ratesmith.tariff.overrides import check_overrides
from ratesmith.tariff.table import Tariff


@dataclass(frozen=True, eq=False)
class Plan:
    """The book, its folds, and the final fit's rows, cap and loadings."""

    config: Config
    book: Book
    sample: Sample
    folds: Folds
    final: Zoned
    cap: float | None
    loadings: Loadings
    live: Tariff | None
    checks: list[Check]

    @property
    def approved(self) -> Mapping[str, Levels]:
        """The live tariff's bands and base levels, if they are to be kept."""
        return self.live.levels if self.live and self.config.tariff.keep_bands else {}

    def final_levels(self, bands: Mapping[str, Bands]) -> dict[str, Levels]:
        """The tariff's levels, once the overrides and the export's names are known to fit them."""
        levels = settle_levels(self.final.rows, self.config, {**bands, **self.final.zones}, self.approved)
        check_overrides(self.config.tariff.overrides, levels)
        check_export_names({n: levels[n] for n in self.config.rated_factors if n in levels}, self.config)
        return levels

    def reconciled(self, preparation: pl.DataFrame | None) -> pl.DataFrame:
        """The account from source to prepared book, carried on to the rows that each model is fitted to."""
        steps = [] if preparation is None else [preparation.drop("position", strict=False)]
        return pl.concat(
            [*steps, to_the_models(self.book, self.folds.final_periods, self.cap)], how="diagonal_relaxed"
        )


def plan_study(book: Book, config: Config, live: EarlierRun | None) -> Plan:
    if config.review.ebm:
        require_interpret()
    sample = training_sample(book, config)
    folds = make_folds(sample.rows, config)
    cap = large_loss_cap(folds.final, config.large_losses)
    checks = screen(sample, folds, config, cap)
    incumbents(config, sample.rows, folds.final, cap)
    final, loadings = zone_rows(folds.final, config), Loadings.of(folds.final, cap)
    plan = Plan(config, book, sample, folds, final, cap, loadings, live.tariff if live else None, checks)
    plan.final_levels(
        {name: Bands(name, f.bands) for name, f in config.factors.items() if f.bands is not None}
    )
    return plan
