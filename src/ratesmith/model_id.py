"""Which model is which: its peril, and what it measures."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

UNNAMED = ""  # the one peril of a book that names none. Beside named perils, it stands for their sum
COMBINED = "combined"  # what tables and files call the single table that is closest to a sum of perils
GLM, TARIFF = "glm", "tariff"  # what a version calls those of its models that are no GBM
REFER = "refer"  # the column that says why a row has no price
PREMIUM, RENEWAL_PREMIUM = "premium", "renewal_premium"  # what a new customer pays, and what a renewal does


class Measure(StrEnum):
    """The rate that a model predicts."""

    FREQUENCY = "frequency"  # claims per unit of exposure
    SEVERITY = "severity"  # cost per claim
    PURE_PREMIUM = "pure_premium"  # cost per unit of exposure


@dataclass(frozen=True)
class ModelId:
    """One model. Only tables and files spell it as one string, its `name`.

    >>> ModelId("glass", Measure.FREQUENCY).name, ModelId(UNNAMED, Measure.FREQUENCY).name
    ('glass_frequency', 'frequency')
    >>> ModelId.read("third_party_pure_premium").peril
    'third_party'
    """

    peril: str
    measure: Measure

    @property
    def name(self) -> str:
        return with_peril(self.peril, self.measure.value)

    @classmethod
    def read(cls, name: str) -> ModelId:
        """The model that a table or a file calls `name`. COMBINED is read as the whole pure premium."""
        for measure in Measure:
            if name == measure or name.endswith(f"_{measure}"):
                return cls(name.removesuffix(measure).removesuffix("_"), measure)
        if name != COMBINED:
            raise ValueError(f"{name!r} is not the name of a model")
        return cls(UNNAMED, Measure.PURE_PREMIUM)


def with_peril(peril: str, name: str) -> str:
    """What tables and files call something that each peril has, such as its GLM or a loading."""
    return f"{peril}_{name}" if peril else str(name)


def price_among(models: Iterable[str]) -> str:
    """The model that stands for the whole price: the pure premium if there is one, else frequency."""
    return (Measure.PURE_PREMIUM if Measure.PURE_PREMIUM in list(models) else Measure.FREQUENCY).value


def cover_factor(peril: str) -> str:
    """The name of the tariff's table that says whether a policy pays for a peril."""
    return f"{peril}_cover"
