"""A result that was stored, and the tables from which its price can be finished again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.levels import Categories, Levels
from ratesmith.data.book.loadings import LIMITS, LOADINGS, OFF_BALANCE
from ratesmith.data.book.targets import Peril
from ratesmith.gbm.fitted import TrainingRecord
from ratesmith.price.finish import Extracted
from ratesmith.price.frame import ratings_from_frame
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.results import Results
from ratesmith.study.study import Facts


@dataclass(frozen=True, eq=False)
class Stored:
    """One peril of a version or a folder. `title` names it for a reader, as in "version 3"."""

    title: str
    config: Config
    results: Results
    tariff: Tariff  # without the levels that only the engine knows
    record: TrainingRecord

    def facts(self, rows: pl.DataFrame) -> Facts:
        """What the pack says of the training. `rows` are the training rows, or their sample."""
        test = self.results.folds.filter(role="test")
        if test.is_empty():
            return Facts.of(self.record, rows, self.config, "unknown", len(self.record.periods) > 1)
        fold, trained_on = test["fold", "train_periods"].row(0)
        return Facts.of(self.record, rows, self.config, fold, trained_on != "by policy")

    @property
    def peril(self) -> Peril:
        return self.record.peril

    @property
    def zones(self) -> dict[str, Levels]:
        return {
            n: axis for n, axis in self.record.levels.items() if isinstance(axis, Categories) and axis.grouped
        }

    def extracted(self) -> Extracted:
        """The tables as they were before any override."""
        ratings, peril = ratings_from_frame(self.results.extracted_tariff), self.peril
        models = {target.name: ratings[target.name] for target in peril.targets}
        notes = self.results.adjustments.filter(pl.col("model").is_in(list(models)))
        notes = notes.remove(pl.col("adjustment").is_in([*LOADINGS, OFF_BALANCE, LIMITS]))  # made afresh
        loadings = {name: ratings[name] for name in peril.loadings.by_name}
        adjustments = tuple(notes["model", "adjustment", "value", "message"].rows())
        return Extracted(models, loadings, adjustments, self.zones)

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
