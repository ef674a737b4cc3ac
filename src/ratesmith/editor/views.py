"""One model's table of one factor, or of a pair, as the page shows it. All of it is totals by level."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ratesmith.data.book.experience import Experience
from ratesmith.data.book.levels import Bands, Categories, Levels, parent_positions
from ratesmith.data.book.rows import EXPOSURE
from ratesmith.editor.pricing import Pricer
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED, Measure, ModelId
from ratesmith.price.members import by_member, on_levels, paid_at_each
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable
from ratesmith.publish.wording import in_words
from ratesmith.review.actual_expected import (
    Sum,
    by_position,
    by_row,
    dispersion,
    ratio_table,
    with_perils_added,
)

_DEGREES = 3  # decimals of a coordinate that the page is given: about a hundred metres


def contents(price: Price) -> list[dict[str, Any]]:
    """The list of perils, each with its models, the price first, and their factors and pairs."""
    groups = []
    if price.perils:
        factors = dict.fromkeys(factor for tariff in price.tariffs.values() for factor in tariff.price.main)
        whole = {"model": Measure.PURE_PREMIUM.value, "title": "Price", "pairs": []}
        groups.append({"title": "Whole price", "factors": list(factors), "models": [whole]})
    for peril, tariff in price.tariffs.items():
        models = [
            {
                "model": ModelId(peril, Measure(name)).name,
                "title": "Price" if rating is tariff.price else in_words(name),
                "pairs": [table.factors for table in rating.two_way],
            }
            for name, rating in sorted(tariff.ratings.items(), key=lambda item: item[1] is not tariff.price)
        ]
        groups.append(
            {"title": in_words(peril) or "Factors", "factors": list(tariff.price.main), "models": models}
        )
    return groups


def _model(price: Price, name: str) -> ModelId:
    if name not in (model["model"] for group in contents(price) for model in group["models"]):
        raise ConfigError(f"There is no model {name!r}. Choose one from the list.")
    return ModelId.read(name)


def pair_view(price: Price, name: str, factors: list[str]) -> dict[str, Any]:
    model = _model(price, name)
    tables = price.tariffs[model.peril].ratings[model.measure].two_way if model.peril in price.tariffs else []
    if not (table := next((each for each in tables if list(each.factors) == factors), None)):
        raise ConfigError(f"{name} has no table of {' x '.join(factors)}. Choose one from the list.")
    down, across = (axis.labels[: axis.missing] for axis in table.axes)
    cells = table.relativities[: len(down), : len(across)]
    return {"model": name, "pair": factors, "down": down, "across": across, "cells": cells}


@dataclass(frozen=True, eq=False)
class FactorView:
    """The levels on which one model's table is edited, and what does not change as it is."""

    pricer: Pricer
    model: ModelId
    factor: str

    @classmethod
    def of(cls, pricer: Pricer, model: str, factor: str) -> FactorView:
        view = cls(pricer, _model(pricer.fitted, model), factor)
        if not any(factor in pricer.fitted.tariffs[peril].price.main for peril in view.perils):
            raise ConfigError(f"{model} does not rate on {factor!r}. Choose a factor from the list.")
        return view

    @property
    def is_sum(self) -> bool:
        return self.model.peril == UNNAMED and bool(self.pricer.fitted.perils)

    @property
    def perils(self) -> list[str]:
        return self.pricer.fitted.perils if self.is_sum else [self.model.peril]

    def _table(self, price: Price) -> FactorTable:
        return price.ratings[self.model.name].main[self.factor]

    @cached_property
    def axis(self) -> Levels:
        """Each peril draws its own zones, so their sum is edited value by value."""
        if not self.is_sum:
            return self._table(self.pricer.fitted).axes[0]
        axis = self.pricer.fitted.levels[self.factor]
        return by_member(axis) if isinstance(axis, Categories) and axis.grouped else axis

    @property
    def is_ordered(self) -> bool:
        return isinstance(self.axis, Bands) or bool(self.pricer.parent.config.factors[self.factor].order)

    def _data(self, peril: str, *, of_price: bool = False) -> Experience:
        totals = self.pricer.totals[peril]
        return totals.experience[totals.peril.price.name if of_price else self.model.measure]

    def _by_level(self, data: Experience, values: np.ndarray) -> np.ndarray:
        return np.bincount(data.located(self.axis), values, len(self.axis))

    def relativities(self, price: Price) -> np.ndarray:
        if self.is_sum:
            weighted = {p: price.tariffs[p].price.scaled(self.pricer.totals[p].weight) for p in self.perils}
            paid = paid_at_each(((rating, self._data(p)) for p, rating in weighted.items()), self.axis)
            return paid / float(paid[self.axis.base])
        return on_levels(self._table(price), self.axis)

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.relativities(self.pricer.fitted)

    @cached_property
    def exposure(self) -> np.ndarray:
        """Each level's exposure, in the peril that has the most of it."""
        prices = (self._data(peril, of_price=True) for peril in self.perils)
        return np.max([self._by_level(data, data.rows[EXPOSURE].to_numpy()) for data in prices], axis=0)

    def _actual(self) -> dict[str, np.ndarray]:
        """The fitted relativity times each level's actual over expected, with its 95% interval."""
        parts = []
        for peril in self.perils:
            data = self._data(peril)
            rates = self.pricer.fitted.tariffs[peril].ratings[data.model].rate(data.rows, data.located)
            own = by_row(data.rows, data.actual, data.weight * rates)
            parts.append(by_position(own, data.located(self.axis), len(self.axis)))
        sums = with_perils_added(parts)
        spread = dispersion(sums, sums.sum(axis=1, keepdims=True))
        table = ratio_table(self.factor, self.axis.labels, sums, spread)
        columns = {"actual": "actual_to_expected", "lower": "lower_ci", "upper": "upper_ci"}
        scaled = {name: self.fitted * table[column].to_numpy() for name, column in columns.items()}
        return {"claims": sums[Sum.CLAIMS], **scaled}

    def _live(self) -> np.ndarray | None:
        live = self.pricer.live
        rating = live.ratings.get(live.single if self.is_sum else self.model.name) if live else None
        table = rating.main.get(self.factor) if rating else None
        return on_levels(table, self.axis) if table and type(table.axes[0]) is type(self.axis) else None

    def _shap(self) -> np.ndarray | None:
        if self.is_sum:
            return None
        stored = self.pricer.parent.perils[self.model.peril]
        rows = stored.results.relativities.filter(model=self.model.measure.value, feature=self.factor)
        stated, levels = dict(rows["level", "relativity"].rows()), stored.record.levels[self.factor]
        values = np.array([stated.get(label) or np.nan for label in levels.labels])[
            parent_positions(self.axis, levels)
        ]
        return values / values[self.axis.base] if stated else None

    def _places(self) -> list[tuple[Any, ...]]:
        """Each place's level, latitude and longitude."""
        places = self.pricer.parent.results.places.filter(factor=self.factor).drop_nulls("latitude")
        places = places.unique("level", maintain_order=True)
        return places.select(
            pl.Series("at", self.axis.locate(places["level"])),
            pl.col("latitude", "longitude").round(_DEGREES),
        ).rows()

    @cached_property
    def _unchanging(self) -> dict[str, Any]:
        about = {
            "model": self.model.name,
            "factor": self.factor,
            "is_ordered": self.is_ordered,
            "places": self._places(),
        }
        about |= {"base": self.axis.base, "ordinary": self.axis.missing, "levels": self.axis.labels}
        return (
            about
            | {"exposure": self.exposure, "fitted": self.fitted, "shap": self._shap(), "live": self._live()}
            | self._actual()
        )

    def shown(self, price: Price, rates: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """The table as the page takes it. `rates` are each peril's under `price`, on its training rows."""
        cost, premium = np.zeros((2, len(self.axis)))
        for peril in self.perils:
            data = self._data(peril, of_price=True)
            cost = cost + self._by_level(data, data.actual)
            premium = premium + self._by_level(data, data.weight * rates[peril])
        return self._unchanging | {
            "edited": self.relativities(price),
            "cost_to_price": cost / np.where(premium > 0, premium, np.nan),
        }
