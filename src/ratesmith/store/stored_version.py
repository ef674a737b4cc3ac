"""A stored version, which reads the same whether a folder or a workspace holds it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import polars as pl

from ratesmith.config import Config
from ratesmith.price.engine import without_levels
from ratesmith.price.frame import price_from_frame
from ratesmith.price.premium.formula import Formula, RatingPlan
from ratesmith.price.price import Price
from ratesmith.results import SCHEMAS, Results
from ratesmith.review.peril_results import results_of
from ratesmith.store.migrations import completed_table, migrated_record, migrated_table
from ratesmith.study.study import COMPARED, WALKED, EarlierRun

# These are imported only where they are used, so that scoring starts without SciPy and Numba.
if TYPE_CHECKING:
    from ratesmith.gbm.fitted import FittedModels
    from ratesmith.study.stored import Stored

T = TypeVar("T")
R = TypeVar("R")

_TABLES_AT_ONCE = 8  # a judgement: it overlaps the waiting without crowding a small driver


def together(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`work(item)` for each item, in order, on several threads: a Delta read or commit is mostly waiting."""
    with ThreadPoolExecutor(_TABLES_AT_ONCE) as threads:
        return list(threads.map(work, items))


class StoredVersion(ABC):
    """A config, result tables and each peril's GBMs. Each table is read once, so open it anew after a write.

    `name` is what a comparison calls it, such as "3", and `title` what a sentence does: "version 3".
    """

    def __init__(self, name: str, title: str, config: Config) -> None:
        self.name, self.title, self.config = name, title, config
        self._read_so_far: dict[str, pl.DataFrame] = {}

    @abstractmethod
    def _read(self, name: str) -> pl.DataFrame:
        """One table, with the columns of its schema. It is empty if the version has none."""

    @abstractmethod
    def models_folder(self, peril: str) -> AbstractContextManager[Path]:
        """The folder in which one peril's GBMs were saved, for as long as the block lasts."""

    def as_stored(self, name: str) -> pl.DataFrame:
        """One table just as it is stored, for a writer to add to."""
        if name not in self._read_so_far:
            self._read_so_far[name] = self._read(name)
        return self._read_so_far[name]

    def table(self, name: str) -> pl.DataFrame:
        """Every stored row of one table, which may be one that is no longer written."""
        return completed_table(name, self.as_stored(name))

    def results(self, names: Iterable[str] = SCHEMAS) -> Results:
        """The tables `names` as today's release would have stored them. The others are left empty."""
        listed = list(names)
        together(self.as_stored, listed)
        return Results.of({name: migrated_table(name, self.as_stored, self.config) for name in listed})

    @cached_property
    def price(self) -> Price:
        return price_from_frame(self.results(["tariff"]).tariff, self.config.covers)

    @property
    def rating_plan(self) -> RatingPlan:
        return RatingPlan(self.price, Formula.in_table(self.results(["premium"]).premium))

    def earlier_run(self, *, is_live: bool = False) -> EarlierRun:
        """What another run is compared with. Only the live one is walked from."""
        results = self.results([*COMPARED, *WALKED] if is_live else COMPARED)
        return EarlierRun(self.name, self.price, results, self.config)

    def models(self) -> dict[str, FittedModels]:
        """Each peril's GBMs."""
        from ratesmith.gbm.fitted import FittedModels

        models = {}
        for peril in self.config.peril_names:
            with self.models_folder(peril) as folder:
                models[peril] = FittedModels.load(folder)
        return models

    def perils(self, results: Results) -> dict[str, Stored]:
        """Each peril's part of the version's `results`, with what else an amendment needs of it."""
        from ratesmith.gbm.fitted import TrainingRecord
        from ratesmith.study.stored import Stored

        fitted, perils = without_levels(self.price, results.added_levels), {}
        for peril in self.config.peril_names:
            own = results_of(results, peril)
            with self.models_folder(peril) as folder:
                record = migrated_record(TrainingRecord.read(folder), folder, own, self.config)
            perils[peril] = Stored(
                self.title, self.config.for_peril(peril), own, fitted.tariffs[peril], record
            )
        return perils
