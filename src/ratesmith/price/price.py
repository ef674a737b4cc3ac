"""The whole price: each peril's tariff, the covers that say who pays for it, and their sum."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from ratesmith.data.book.levels import Categories, Levels, parent_positions
from ratesmith.data.book.peril_views import COVERED, NOT_COVERED
from ratesmith.model_id import COMBINED, UNNAMED, Measure, ModelId, cover_factor, price_among
from ratesmith.price.table import FactorTable, Rating, Tariff, rate_each, rebased, shared_levels


@dataclass(frozen=True, eq=False)
class Price:
    """The perils' tariffs, by peril. A book that names none has one, UNNAMED, and its tariff is the price."""

    tariffs: Mapping[str, Tariff]
    covers: Mapping[ModelId, FactorTable] = field(default_factory=dict)  # of perils that a policy may lack
    combined: Rating | None = None  # for a sum: the single table that is closest to it

    @classmethod
    def of(cls, tariff: Tariff) -> Price:
        """The price of a book with one unnamed peril."""
        return cls({UNNAMED: tariff})

    @classmethod
    def summing(cls, tariffs: Mapping[str, Tariff], optional: Collection[str]) -> Price:
        """The sum of `tariffs`, all on the same base levels. A policy may lack the `optional` perils."""
        levels = shared_levels(rating for tariff in tariffs.values() for rating in tariff.ratings.values())
        based = {
            peril: Tariff({model: _on_bases(rating, levels) for model, rating in tariff.ratings.items()})
            for peril, tariff in tariffs.items()
        }
        by_exposure = Measure.FREQUENCY, Measure.PURE_PREMIUM
        return cls(based, {ModelId(p, measure): _cover_table(p) for p in optional for measure in by_exposure})

    @classmethod
    def read(cls, ratings: Mapping[str, Rating], covers: Collection[str]) -> Price:
        """The price that has these `ratings`, as a file lists them. `covers` names its covers' tables."""
        tariffs: dict[str, dict[str, Rating]] = {}
        found: dict[ModelId, FactorTable] = {}
        for name, rating in ratings.items():
            if name != COMBINED:
                model = ModelId.read(name)
                found.update((model, table) for table in rating.tables if table.factors[0] in covers)
                tariffs.setdefault(model.peril, {})[model.measure.value] = rating.without(covers)
        return cls({peril: Tariff(own) for peril, own in tariffs.items()}, found, ratings.get(COMBINED))

    @property
    def perils(self) -> list[str]:
        """The perils whose prices are added up. Empty for a price that is one product."""
        return [peril for peril in self.tariffs if peril != UNNAMED]

    @property
    def summed(self) -> list[str]:
        """The names of the models that add up to `pure_premium`, if it is a sum."""
        return [ModelId(peril, Measure.PURE_PREMIUM).name for peril in self.perils]

    @cached_property
    def ratings(self) -> dict[str, Rating]:
        """Every Rating as tables and files list it: under its model's name, and with its cover's table."""
        ratings = {}
        for peril, tariff in self.tariffs.items():
            for measure, rating in tariff.ratings.items():
                cover = self.covers.get(model := ModelId(peril, Measure(measure)))
                ratings[model.name] = replace(rating, tables=(*rating.tables, cover)) if cover else rating
        return ratings | ({COMBINED: self.combined} if self.combined else {})

    @property
    def models(self) -> list[str]:
        """The columns that `rate` gives."""
        return [*self.ratings, Measure.PURE_PREMIUM.value] if self.perils else list(self.ratings)

    @property
    def single(self) -> str:
        """The name of the one Rating that stands for the whole price."""
        return COMBINED if self.perils else price_among(self.ratings)

    @cached_property
    def levels(self) -> dict[str, Levels]:
        """The bands or categories, with the base level, of each factor and cover."""
        return shared_levels(self.ratings.values())

    def rate(self, rows: pl.DataFrame) -> pl.DataFrame:
        """One column of rates per model, in row order, for rows whose factors are derived and typed."""
        rates = rate_each(self.ratings, rows)
        if not self.perils:
            return rates
        return rates.with_columns(pure_premium=sum(rates[name].to_numpy() for name in self.summed))

    def with_each(self, change: Callable[[Rating, Measure], Rating]) -> Price:
        """This price with `change` made to every Rating."""
        tariffs = {
            peril: Tariff({name: change(rating, Measure(name)) for name, rating in tariff.ratings.items()})
            for peril, tariff in self.tariffs.items()
        }
        covers = {m: change(Rating(1.0, (cover,)), m.measure).tables[0] for m, cover in self.covers.items()}
        return Price(tariffs, covers, self.combined and change(self.combined, Measure.PURE_PREMIUM))


def _cover_table(peril: str) -> FactorTable:
    """A policy pays for a peril unless it is known to lack the cover."""
    return FactorTable(
        (Categories.of(cover_factor(peril), [COVERED, NOT_COVERED]),), np.array([1.0, 0, 1, 1])
    )


def _on_bases(rating: Rating, levels: Mapping[str, Levels]) -> Rating:
    """The same prices against the base of `levels`, in which this peril may have had no exposure."""
    bases = {n: parent_positions(levels[n], t.axes[0])[levels[n].base] for n, t in rating.main.items()}
    return rebased(rating, bases)
