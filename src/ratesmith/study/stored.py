"""A result that was stored, and the tables from which its price can be finished again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ratesmith.book.levels import Categories, Levels
from ratesmith.config import Config
from ratesmith.experience.loadings import LARGE_LOSSES, NIL_CLAIMS, RECOVERIES, Loading, Loadings
from ratesmith.experience.targets import Peril
from ratesmith.explain.state import ShapState
from ratesmith.models.fitted import FittedModels
from ratesmith.study.results import Facts
from ratesmith.study.tabulating import Tables
from ratesmith.tariff.assemble import balanced
from ratesmith.tariff.engine import without_levels
from ratesmith.tariff.frame import tariff_from_frame
from ratesmith.tariff.table import FactorTable, Rating, Tariff


@dataclass(frozen=True, eq=False)
class Stored:
    """What a version or a folder holds. `title` names it for a reader, as in "version 3"."""

    title: str
    config: Config
    facts: Facts
    tables: Mapping[str, pl.DataFrame]
    models: FittedModels
    shap_state: ShapState

    @property
    def tariff(self) -> Tariff:
        """The price, without the levels that only the engine knows."""
        return without_levels(tariff_from_frame(self.tables["tariff"]), self.tables["added_levels"])

    @property
    def peril(self) -> Peril:
        """The peril with its loadings. Models in format 1 have none: they were flat, and in `adjustments`."""
        peril = self.models.peril
        if peril.loadings.by_name or not peril.pure_premium:
            return peril
        stated = dict(self.tables["adjustments"]["adjustment", "value"].rows())
        flat = {name: Loading(stated[name], stated[name]) for name in (NIL_CLAIMS, LARGE_LOSSES, RECOVERIES)}
        return replace(peril, loadings=Loadings(flat))

    @property
    def zones(self) -> dict[str, Levels]:
        return {
            n: axis for n, axis in self.models.levels.items() if isinstance(axis, Categories) and axis.grouped
        }

    def _undone(self, rows: pl.DataFrame) -> dict[str, Rating]:
        """The models and loadings of a result in format 1, which kept what each override replaced."""
        ratings, peril = self.tariff.ratings, self.peril
        for change in self.tables["overrides"].reverse().iter_rows(named=True):
            table = ratings[change["model"]].main[change["factor"]]
            table.relativities[table.axes[0].labels.index(change["level"])] = change["extracted"]
        models = {t.name: balanced(ratings[t.name], t.experience(rows)) for t in peril.targets}
        return models | {
            name: Rating(loading.average, ()) for name, loading in peril.loadings.by_name.items()
        }

    def extracted(self, rows: pl.DataFrame) -> Tables:
        """The tables as they were before any override. `rows` are the training rows."""
        cells, peril = self.tables["extracted_tariff"], self.peril
        ratings = tariff_from_frame(cells).ratings if cells.height else self._undone(rows)
        models = {target.name: ratings[target.name] for target in peril.targets}
        notes = self.tables["adjustments"].filter(pl.col("model").is_in(list(models)))
        loadings = {name: ratings[name] for name in peril.loadings.by_name}
        return Tables(
            models, loadings, tuple(notes["model", "adjustment", "value", "message"].rows()), self.zones
        )

    @property
    def glm(self) -> Tariff:
        """The GLM's relativities, for the charts to draw. It has no base rates, so it is no price."""
        ratings = {}
        for (model,), rows in self.tables["glm_relativities"].group_by("model", maintain_order=True):
            stated = {(f, level): value for f, level, value in rows["feature", "level", "relativity"].rows()}
            tables = (
                FactorTable((axis,), np.array([stated.get((name, level)) or np.nan for level in axis.labels]))
                for name, axis in self.models.levels.items()
            )
            ratings[str(model)] = Rating(1.0, tuple(tables))
        return Tariff(ratings)
