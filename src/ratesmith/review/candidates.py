"""The rival prices of a run, each as a function from rows to rates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from ratesmith.book.grid import middle_values, with_values
from ratesmith.experience.outcomes import (
    FREQUENCY,
    PURE_PREMIUM,
    SEVERITY,
    USUAL_POWER,
    Experience,
    costs,
    experience,
)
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
    """A GBM on the terms of a tariff: each control held at its middle value, and the total restored."""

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
    """Predictors by model and candidate. A pure premium is frequency x severity unless one is given.

    The pure premium is judged on capped, positive costs, so of the loadings only `costed_share` applies.
    """

    predictors: Mapping[str, Mapping[str, Predictor]]
    cap: float | None = None
    costed_share: float = 1.0
    power: float = USUAL_POWER
    pure_premium: Mapping[str, Predictor] = field(default_factory=dict)

    def on(self, rows: pl.DataFrame) -> Iterator[tuple[Experience, dict[str, np.ndarray]]]:
        """Each model's experience in `rows`, with every candidate's rates for it."""
        rates = {
            model: {name: predict(rows) for name, predict in by.items()}
            for model, by in self.predictors.items()
        }
        yield experience(FREQUENCY, rows), rates[FREQUENCY]
        if SEVERITY in rates:
            costed = costs(rows, self.cap)[1] > 0
            yield (
                experience(SEVERITY, rows, self.cap),
                {name: r[costed] for name, r in rates[SEVERITY].items()},
            )
            both = [name for name in rates[FREQUENCY] if name in rates[SEVERITY]]
            products = {
                name: self.costed_share * rates[FREQUENCY][name] * rates[SEVERITY][name] for name in both
            }
            own = {name: predict(rows) for name, predict in self.pure_premium.items()}
            yield experience(PURE_PREMIUM, rows, self.cap, self.power), products | own
