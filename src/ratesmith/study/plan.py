"""All that is settled, and all that can be refused, before any model is trained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from ratesmith.book.levels import Bands, Levels
from ratesmith.book.rows import Book, LocalBook
from ratesmith.book.sample import BookInPeriods, Sample, training_sample
from ratesmith.book.shortfalls import shortfall_checks
from ratesmith.checks import enforce
from ratesmith.config import Config
from ratesmith.experience.targets import Peril
from ratesmith.models.folds import Folds, folds_table, make_folds
from ratesmith.models.zones import Zoned, zone_rows
from ratesmith.review.incumbent import incumbents
from ratesmith.review.reconciliation import to_the_models
from ratesmith.review.screening import screen
from ratesmith.study.findings import Findings
from ratesmith.tariff.ebm import require_interpret
from ratesmith.tariff.levels import settle_levels
from ratesmith.tariff.names import check_export_names
from ratesmith.tariff.overrides import check_overrides
from ratesmith.tariff.table import Tariff


@dataclass(frozen=True, eq=False)
class Basis:
    """The experience that one tariff is built from. A study has two: one to test, and one to price."""

    book: Book  # every row, wherever it is
    rows: pl.DataFrame  # those in memory: all of them, or a reweighted sample
    zoned: Zoned  # the same rows, as the models learn from them
    peril: Peril

    @classmethod
    def of(cls, book: Book, rows: pl.DataFrame, config: Config) -> Basis:
        return cls(book, rows, zone_rows(rows, config), Peril.of(rows, config).loaded(rows))


@dataclass(frozen=True, eq=False)
class Plan:
    """The book and its folds. `trial` is the rows before the test fold, and `final` is what is priced."""

    config: Config
    book: Book
    sample: Sample
    folds: Folds
    trial: Basis
    final: Basis
    live: Tariff | None

    @property
    def test_is_immature(self) -> bool:
        """Whether the test period is one that the IBNR buffer keeps out of the price."""
        return self.folds.out_of_time and self.config.validation.ibnr_buffer > 0

    @property
    def approved(self) -> Mapping[str, Levels]:
        """The live tariff's bands and base levels, if they are to be kept."""
        return self.live.levels if self.live and self.config.tariff.keep_bands else {}

    def final_levels(self, bands: Mapping[str, Bands]) -> dict[str, Levels]:
        """The tariff's levels under `bands`. Raises ConfigError if an override or export name misses them."""
        zoned = self.final.zoned
        levels = settle_levels(zoned.rows, self.config, {**bands, **zoned.zones}, self.approved)
        check_overrides(self.config.tariff.overrides, levels)
        check_export_names({n: levels[n] for n in self.config.rated_factors if n in levels}, self.config)
        return levels


def plan_study(
    book: Book, config: Config, live: Tariff | None, preparation: pl.DataFrame | None
) -> tuple[Plan, Findings]:
    """Gather and split the rows, and screen them. `preparation` is the reconciliation so far."""
    if config.review.ebm:
        require_interpret()
    sample = training_sample(book, config)
    model = Peril.of(sample.rows, config).frequency.name
    shortfalls = [] if preparation is None else shortfall_checks(preparation, config, model)
    enforce(shortfalls)  # first, because lost claims can be why a book is too small to split
    folds = make_folds(sample.rows, config)
    checks = shortfalls + screen(sample, folds, config, Peril.of(folds.final, config))
    final = Basis.of(BookInPeriods(book, folds.final_periods), folds.final, config)
    trial = Basis.of(LocalBook(folds.test.train), folds.test.train, config)
    plan = Plan(config, book, sample, folds, trial, final, live)

    # These are used later. Trying them now finds a fault in the config before the training and not after.
    incumbents(config, sample.rows, final.rows, final.peril)
    plan.final_levels({n: Bands(n, f.bands) for n, f in config.factors.items() if f.bands is not None})

    steps = [] if preparation is None else [preparation.drop("position", strict=False)]
    steps.append(to_the_models(book, folds.final_periods, final.peril))
    reconciliation = pl.concat(steps, how="diagonal_relaxed")
    return plan, Findings.of(checks, folds=folds_table(folds), reconciliation=reconciliation)
