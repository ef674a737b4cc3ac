"""The rival prices of a run, each as a function from rows to rates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np
import polars as pl

from ratesmith.book.grid import middle_values, with_values
from ratesmith.experience.loadings import NIL_CLAIMS
from ratesmith.experience.measures import TWEEDIE, Family
from ratesmith.experience.outcomes import Experience
from ratesmith.experience.targets import Peril
from ratesmith.models.booster import RiskModel
from ratesmith.review.scorecard import Predictor


@dataclass(frozen=True)
class Flat:
    """The same rate for every row."""

    rate: float

    def __call__(self, rows: pl.DataFrame) -> np.ndarray:
        return np.full(rows.height, self.rate)


@dataclass(frozen=True, eq=False)
class Uncontrolled:
    """A GBM that rates as a tariff must, with each control at its middle value and the total rebalanced."""

    model: RiskModel
    held: pl.DataFrame
    scale: float = 1.0

    @classmethod
    def of(cls, model: RiskModel, train: Experience, controls: list[str]) -> Predictor:
        if not controls:
            return model.predict
        unscaled = cls(model, middle_values(train.rows, controls))
        return replace(unscaled, scale=train.actual.sum() / (train.weight @ unscaled(train.rows)))

    def __call__(self, rows: pl.DataFrame) -> np.ndarray:
        return self.scale * self.model.predict(with_values(rows, self.held))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each rival's predictor, by model and then by rival. A pure premium that is not given is the product.

    The pure premium is judged on capped, positive costs, so of the loadings only `nil_claims` applies.
    """

    peril: Peril
    predictors: Mapping[str, Mapping[str, Predictor]]
    tweedie: Family = TWEEDIE

    def on(self, rows: pl.DataFrame) -> Iterator[tuple[Experience, dict[str, np.ndarray]]]:
        """Each model's experience in `rows`, with every rival's rates for it."""
        rates = {
            model: {name: predict(rows) for name, predict in by_rival.items()}
            for model, by_rival in self.predictors.items()
        }
        for target in self.peril.targets:
            weighted = target.weights(rows) > 0
            yield target.experience(rows), {name: r[weighted] for name, r in rates[target.name].items()}
        if whole := self.peril.pure_premium:
            parts = [rates[target.name] for target in self.peril.targets]
            costed = self.peril.loadings.by_name[NIL_CLAIMS].rate(rows)
            products = {
                name: reduce(mul, (part[name] for part in parts), costed)
                for name in parts[0]
                if all(name in part for part in parts)
            }
            yield replace(whole, family=self.tweedie).experience(rows), products | rates.get(whole.name, {})
