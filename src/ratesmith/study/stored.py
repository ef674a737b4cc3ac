"""A result that was stored, and the tables from which its price can be finished again."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.loadings import LIMITS, LOADINGS, OFF_BALANCE, Loading, Loadings
from ratesmith.data.book.sample import stands_for
from ratesmith.data.book.targets import Peril
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.price.assemble import balanced
from ratesmith.price.engine import without_levels
from ratesmith.price.finish import Extracted
from ratesmith.price.frame import price_from_frame, ratings_from_frame
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.results import Results
from ratesmith.review.peril_results import results_of
from ratesmith.study.study import Facts


@dataclass(frozen=True, eq=False)
class Stored:
    """One peril of a version or a folder. `title` names it for a reader, as in "version 3"."""

    title: str
    config: Config
    results: Results
    tariff: Tariff  # without the levels that only the engine knows
    record: TrainingRecord

    @classmethod
    def by_peril(
        cls, title: str, config: Config, results: Results, records: Mapping[str, TrainingRecord]
    ) -> dict[str, Stored]:
        price = without_levels(price_from_frame(results.tariff, config.covers), results.added_levels)
        return {
            peril: cls(
                title, config.for_peril(peril), results_of(results, peril), price.tariffs[peril], record
            )
            for peril, record in records.items()
        }

    def facts(self, rows: pl.DataFrame) -> Facts:
        """What the pack says of the training. `rows` are the training rows, or their sample."""
        test, record = self.results.folds.filter(role="test"), self.record
        out_of_time = test["train_periods"][0] != "by policy" if test.height else len(record.periods) > 1
        return Facts(
            out_of_time=out_of_time,
            training_periods=list(record.periods) if out_of_time else [],
            test_fold=test["fold"][0] if test.height else "unknown",
            test_is_immature=out_of_time and self.config.validation.ibnr_buffer > 0,
            training_rows=round(stands_for(rows).sum()),
            sample_rate=float(1 / stands_for(rows).max()),
            parameters=record.parameters,
            large_loss_cap=record.peril.cap.limit,
            tweedie_power=record.tweedie_power,
        )

    @property
    def peril(self) -> Peril:
        """The peril with its loadings. Models in format 1 have none: they were flat, and in `adjustments`."""
        peril = self.record.peril
        if peril.loadings.by_name or not peril.pure_premium:
            return peril
        stated = dict(self.results.adjustments["adjustment", "value"].rows())
        flat = {name: Loading(stated[name], stated[name]) for name in LOADINGS}
        return replace(peril, loadings=Loadings(flat))

    @property
    def zones(self) -> dict[str, Levels]:
        return {
            n: axis for n, axis in self.record.levels.items() if isinstance(axis, Categories) and axis.grouped
        }

    def _undone(self, rows: pl.DataFrame) -> dict[str, Rating]:
        """The models and loadings of a result in format 1, which kept what each override replaced."""
        ratings, peril = copy.deepcopy(dict(self.tariff.ratings)), self.peril
        for change in self.results.overrides.reverse().iter_rows(named=True):
            table = ratings[change["model"]].main[change["factor"]]
            table.relativities[table.axes[0].labels.index(change["level"])] = change["extracted"]
        models = {t.name: balanced(ratings[t.name], t.experience(rows)) for t in peril.targets}
        return models | {
            name: Rating(loading.average, ()) for name, loading in peril.loadings.by_name.items()
        }

    def extracted(self, rows: pl.DataFrame) -> Extracted:
        """The tables as they were before any override. `rows` are the training rows."""
        cells, peril = self.results.extracted_tariff, self.peril
        ratings = ratings_from_frame(cells) if cells.height else self._undone(rows)
        models = {target.name: ratings[target.name] for target in peril.targets}
        notes = self.results.adjustments.filter(pl.col("model").is_in(list(models)))
        notes = notes.remove(pl.col("adjustment").is_in([*LOADINGS, OFF_BALANCE, LIMITS]))  # made afresh
        loadings = {name: ratings[name] for name in peril.loadings.by_name}
        return Extracted(
            models, loadings, tuple(notes["model", "adjustment", "value", "message"].rows()), self.zones
        )

    @property
    def glm(self) -> Tariff:
        """The GLM's relativities, for the charts to draw. It has no base rates, so it is no price."""
        ratings = {}
        for (model,), rows in self.results.glm_relativities.group_by("model", maintain_order=True):
            stated = {(f, level): value for f, level, value in rows["feature", "level", "relativity"].rows()}
            tables = (
                FactorTable((axis,), np.array([stated.get((name, level)) or np.nan for level in axis.labels]))
                for name, axis in self.record.levels.items()
            )
            ratings[str(model)] = Rating(1.0, tuple(tables))
        return Tariff(ratings)
