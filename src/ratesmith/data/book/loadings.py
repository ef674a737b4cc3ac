"""What turns frequency x severity into the whole, net cost of claims.

Each loading is the ratio of two amounts on a row, such as its cost before and after recoveries. That makes it
a rate like any other, with one amount as the outcome and the other as the weight, so it can vary by factor.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from ratesmith.data.book.experience import POISSON, Cap, CostedClaims, Experience
from ratesmith.data.book.levels import Levels, levels_from_json, levels_to_json
from ratesmith.data.book.rows import CLAIMS, INCURRED
from ratesmith.errors import DataError
from ratesmith.model_id import Measure

NIL_CLAIMS, LARGE_LOSSES, RECOVERIES = "nil_claims", "large_losses", "recoveries"
LOADINGS = NIL_CLAIMS, LARGE_LOSSES, RECOVERIES
OFF_BALANCE = "off_balance"  # what is still needed to make the product of all the tables reproduce the cost
LIMITS = "limits"  # what constraints and overrides of the price make of the product of the tables
ROUNDING = 1e-9  # the share by which two sums of the same amounts may differ


def loading_experience(rows: pl.DataFrame, cap: Cap) -> dict[str, Experience]:
    """Each loading's experience. Its `claims` is 1 on each row that the loading changes, and else 0."""
    costed, net = CostedClaims.of(rows), rows[INCURRED].to_numpy()
    amounts = {
        NIL_CLAIMS: (costed.counts(), rows[CLAIMS].to_numpy()),
        LARGE_LOSSES: (costed.costs(), costed.costs(cap.limit or np.inf)),
        RECOVERIES: (net, costed.costs()),
    }
    found = {}
    for name, (after, before) in amounts.items():
        changed = ~np.isclose(after, before, rtol=ROUNDING, atol=0)
        data = Experience(name, Measure.PURE_PREMIUM, POISSON, rows, after, before, changed * 1.0)
        found[name] = data.where((after != 0) | (before != 0))
    return found


@dataclass(frozen=True, eq=False)
class Loading:
    """One multiplier of the pure premium: its average over the book, and how it varies by factor."""

    average: float
    base: float  # its value where every log effect is 0
    effects: Sequence[tuple[Levels, np.ndarray]] = ()

    def logs(self, rows: pl.DataFrame) -> dict[str, np.ndarray]:
        """Each row's log effect, for each factor by which the loading varies."""
        return {axis.factor: log[axis.locate(rows[axis.factor])] for axis, log in self.effects}

    def rate(self, rows: pl.DataFrame) -> np.ndarray:
        return self.base * np.exp(sum(self.logs(rows).values(), np.zeros(rows.height)))

    def to_json(self) -> dict[str, Any]:
        effects = [levels_to_json(axis) | {"log": log.tolist()} for axis, log in self.effects]
        return {"average": self.average, "base": self.base, "effects": effects}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Loading:
        effects = [(levels_from_json(effect), np.array(effect["log"])) for effect in saved["effects"]]
        return cls(saved["average"], saved["base"], effects)


@dataclass(frozen=True, eq=False)
class Loadings:
    """A peril's loadings, by name. It has none until they are measured, or if the book has no costs."""

    by_name: Mapping[str, Loading] = field(default_factory=dict)

    @classmethod
    def flat(cls, rows: pl.DataFrame, cap: Cap) -> Loadings:
        """The same loadings for every policy. Raises DataError if the claims cost nothing on balance."""
        if (net := float(rows[INCURRED].to_numpy().sum())) <= 0:
            raise DataError(
                f"The training rows' claims cost {net:,.2f} in all, net of recoveries, so there is no cost "
                "to price. Check the sign of columns.incurred, or remove it to model frequency alone."
            )
        averages = {name: round(data.rate, 12) for name, data in loading_experience(rows, cap).items()}
        return cls({name: Loading(average, average) for name, average in averages.items()})

    @property
    def averages(self) -> dict[str, float]:
        return {name: loading.average for name, loading in self.by_name.items()}

    def to_json(self) -> dict[str, Any]:
        return {name: loading.to_json() for name, loading in self.by_name.items()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Loadings:
        return cls({name: Loading.from_json(each) for name, each in saved.items()})
