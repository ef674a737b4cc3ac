"""The Study: one run's price and results, and the earlier runs that it is compared with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Levels
from ratesmith.data.book.sample import stands_for
from ratesmith.data.prepare.valuation import valuation_in
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED, Measure, ModelId, price_among
from ratesmith.price.frame import tariff_to_frame
from ratesmith.price.phasing import Phasing
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.premium.selection import LiveRates
from ratesmith.price.price import Price
from ratesmith.price.referral import Scope
from ratesmith.price.table import Tariff
from ratesmith.results import Results
from ratesmith.review.peril_results import Priced, results_of

if TYPE_CHECKING:
    from ratesmith.gbm.fitted import FittedModels, TrainingRecord
    from ratesmith.gbm.state import ShapState


# The tables of an earlier run that set a later one's price or its drift, and those that only the walk reads.
COMPARED = "relativities", "adequacy", "premium", "rate_history", "limited_moves"
WALKED = "indication", "development", "trend", "bridge", "overrides", "extracted_tariff"


@dataclass(frozen=True)
class EarlierRun:
    """What a new run is compared with: the last run, or the one that is live."""

    version: str
    tariff: Price
    results: Results  # it need hold only the tables in COMPARED and WALKED
    config: Config

    @property
    def rates(self) -> LiveRates | None:
        """Its premium, as the live one."""
        if not self.config.premium or self.results.premium.is_empty():
            return None
        history, file = self.results.rate_history, self.results.premium["rates_file"][0]
        return LiveRates(
            self.rating_plan, self.config.premium, valuation_in(self.results, self.config), history, file
        )

    def can_be_walked_to(self, price: Price) -> bool:
        """Whether it prices the same thing, and has what a walk needs. An old export's folder does not."""
        is_whole = self.results.adequacy.height and self.results.extracted_tariff.height
        return bool(is_whole) and price_among(self.tariff.models) == price_among(price.models)

    @property
    def rating_plan(self) -> RatingPlan:
        return RatingPlan(self.tariff, Formula.in_table(self.results.premium))

    def of_peril(self, peril: str) -> Priced | None:
        """One peril's part of the run, if it had that peril."""
        if peril not in self.tariff.tariffs:
            return None
        return Priced(self.tariff.tariffs[peril], results_of(self.results, peril))


def phasing_from(live: EarlierRun | None, day: date | None) -> Phasing:
    """For a run that is valued on `day`, if its book has dates."""
    undated = Phasing(live=live.tariff, moves=live.results.limited_moves) if live else Phasing()
    return replace(undated, day=day) if day else undated


@dataclass(frozen=True)
class Facts:
    """What a reader needs to know about a run that is not a table."""

    out_of_time: bool
    training_periods: list[int]
    test_fold: str
    test_is_immature: bool  # whether the IBNR buffer keeps the test period out of the price
    training_rows: int
    sample_rate: float  # the share of claim-free rows that the models saw
    parameters: dict[str, dict[str, float]]  # by model: depth, learning_rate, l2_leaf_reg, trees
    large_loss_cap: float | None
    tweedie_power: float | None

    @classmethod
    def of(
        cls, record: TrainingRecord, rows: pl.DataFrame, config: Config, test_fold: str, out_of_time: bool
    ) -> Facts:
        """Those of one peril. `rows` are its training rows, or their sample."""
        return cls(
            out_of_time=out_of_time,
            training_periods=list(record.periods) if out_of_time else [],
            test_fold=test_fold,
            test_is_immature=out_of_time and config.validation.ibnr_buffer > 0,
            training_rows=round(stands_for(rows).sum()),
            sample_rate=float(1 / stands_for(rows).max()),
            parameters=record.parameters,
            large_loss_cap=record.peril.cap.limit,
            tweedie_power=record.tweedie_power,
        )


@dataclass(frozen=True, eq=False)
class PerilFit:
    """What training settled for one peril, which no amendment changes."""

    facts: Facts
    levels: Mapping[str, Levels]  # on which the GBMs are shown: a factor with many values is in zones
    glm: Tariff


@dataclass(frozen=True, eq=False)
class Gbms:
    """One peril's final GBMs, and the SHAP values of the rows that they learned from."""

    models: FittedModels
    shap_state: ShapState


@dataclass(frozen=True, eq=False)
class Study:
    """One run: its price and its `tables`, which are of all the perils, and a Study for each of `perils`."""

    config: Config
    tariff: Price
    results: Results
    fits: Mapping[str, PerilFit]  # by peril
    gbms: Mapping[str, Gbms]  # by peril. An amendment trains none, and shares its parent's
    live: Price | None = None

    @cached_property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every result table by name, empty where it does not apply."""
        return {name: rows.clone() for name, rows in self.results.by_name().items()}

    @property
    def scope(self) -> Scope:
        """The rows that it can price."""
        return Scope.of(self.results.ranges, self.tariff, self.config)

    @property
    def rating_plan(self) -> RatingPlan:
        return RatingPlan(self.tariff, Formula.in_table(self.results.premium))

    @cached_property
    def facts(self) -> Facts:
        """With perils, those of the one with most rows, and every peril's parameters."""
        if UNNAMED in self.fits:
            return self.fits[UNNAMED].facts
        parameters = {
            ModelId(peril, Measure(measure)).name: settings
            for peril, fit in self.fits.items()
            for measure, settings in fit.facts.parameters.items()
        }
        largest = max((fit.facts for fit in self.fits.values()), key=lambda facts: facts.training_rows)
        return replace(largest, parameters=parameters, large_loss_cap=None, tweedie_power=None)

    @cached_property
    def perils(self) -> dict[str, Study]:
        """Each named peril's part of the study, as that of a book with no other claims."""
        return {peril: self._part(peril) for peril in self.tariff.perils}

    def _part(self, peril: str) -> Study:
        price, live = Price.of(self.tariff.tariffs[peril]), self.live and self.live.tariffs.get(peril)
        return Study(
            self.config.for_peril(peril),
            price,
            replace(results_of(self.results, peril), tariff=tariff_to_frame(price)),
            {UNNAMED: self.fits[peril]},
            {UNNAMED: self.gbms[peril]} if self.gbms else {},
            Price.of(live) if live else None,
        )

    @property
    def parts(self) -> Mapping[str, Study]:
        """The Study of each peril. A book that names none is its own one peril."""
        return self.perils or {UNNAMED: self}

    def _only_gbms(self, member: str) -> Gbms:
        if UNNAMED not in self.gbms:
            raise ConfigError(f"Each peril has its own {member}. Use study.perils[NAME].{member}.")
        return self.gbms[UNNAMED]

    @property
    def models(self) -> FittedModels:
        return self._only_gbms("models").models

    @property
    def shap_state(self) -> ShapState:
        return self._only_gbms("shap_state").shap_state

    @property
    def glm(self) -> Price:
        """The benchmark GLMs."""
        return Price({peril: fit.glm for peril, fit in self.fits.items()})

    @property
    def export_blocked(self) -> bool:
        """Whether drift was flagged, and the config says that drift blocks the export."""
        return self.config.drift.action == "block" and bool(self.results.drift["is_flagged"].any())

    def with_log(self, log: pl.DataFrame) -> Study:
        """This study with another validation log, such as one that has the export's gates too."""
        return replace(self, results=replace(self.results, validation_log=log))
