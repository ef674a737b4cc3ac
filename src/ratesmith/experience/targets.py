"""What is modelled, as values: a peril, and the target of each of its models."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ratesmith.book.rows import CLAIMS, EXPOSURE, INCURRED
from ratesmith.config import Config
from ratesmith.config.peril_settings import UNNAMED, model_name
from ratesmith.experience.costs import Cap, CostedClaims
from ratesmith.experience.loadings import Loadings
from ratesmith.experience.measures import GAMMA, POISSON, TWEEDIE, Family, Measure
from ratesmith.experience.outcomes import Experience

NO_CAP = Cap()


@dataclass(frozen=True)
class Target:
    """One model's outcome, weight and likelihood."""

    peril: str
    measure: Measure
    family: Family
    cap: Cap = NO_CAP

    @property
    def name(self) -> str:
        """The model's name in tables and files."""
        return model_name(self.peril, self.measure.value)

    def weights(self, rows: pl.DataFrame) -> np.ndarray:
        """What each row counts for: its costed claims for severity, else its exposure."""
        return (
            CostedClaims.of(rows).counts() if self.measure is Measure.SEVERITY else rows[EXPOSURE].to_numpy()
        )

    def experience(self, rows: pl.DataFrame) -> Experience:
        """The rows that have any weight, with their outcomes. Costs are positive, and capped."""
        if self.measure is Measure.FREQUENCY:
            actual = claims = rows[CLAIMS].to_numpy()
        else:
            costed = CostedClaims.of(rows)
            actual, claims = costed.costs(), costed.counts()
        data = Experience(self.name, self.measure, self.family, rows, actual, self.weights(rows), claims)
        return self.cap(data if data.weight.all() else data.where(data.weight > 0))


@dataclass(frozen=True)
class Peril:
    """One kind of claim. Its price is the product of its targets' rates and its loadings."""

    name: str
    targets: tuple[Target, ...]
    loadings: Loadings = field(default_factory=Loadings)

    @classmethod
    def modelled_by(
        cls, models: Collection[str], cap: Cap = NO_CAP, loadings: Loadings | None = None
    ) -> Peril:
        """The peril whose GBMs have these names, as stored results list them."""
        frequency = Target(UNNAMED, Measure.FREQUENCY, POISSON)
        severity = Target(UNNAMED, Measure.SEVERITY, GAMMA, cap)
        return cls(
            UNNAMED,
            tuple(target for target in (frequency, severity) if target.name in models),
            loadings or Loadings(),
        )

    @classmethod
    def of(cls, rows: pl.DataFrame, config: Config) -> Peril:
        """The peril of prepared rows, with any cap that is a quantile read from them. It has no loadings."""
        if INCURRED not in rows.columns:
            return cls.modelled_by([Measure.FREQUENCY])
        return cls.modelled_by([Measure.FREQUENCY, Measure.SEVERITY], Cap.of(rows, config.large_losses))

    def to_json(self) -> dict[str, Any]:
        """What stored models and SHAP state need, beside their models' names, to rebuild this peril."""
        return {"cap": self.cap.limit, "loadings": self.loadings.to_json()}

    @classmethod
    def from_json(cls, models: Collection[str], saved: Mapping[str, Any]) -> Peril:
        return cls.modelled_by(models, Cap(saved["cap"]), Loadings.from_json(saved.get("loadings", {})))

    def loaded(self, rows: pl.DataFrame) -> Peril:
        """This peril with the flat loadings that restore the whole net cost of `rows`."""
        return replace(self, loadings=Loadings.flat(rows, self.cap)) if self.severity else self

    def _measuring(self, measure: Measure) -> Target | None:
        return next((target for target in self.targets if target.measure is measure), None)

    @property
    def frequency(self) -> Target:
        return self.targets[0]

    @property
    def severity(self) -> Target | None:
        """None where the book has no costs."""
        return self._measuring(Measure.SEVERITY)

    @property
    def pure_premium(self) -> Target | None:
        """The product of the targets, which has no GBM of its own. None where the book has no costs."""
        return self.severity and Target(self.name, Measure.PURE_PREMIUM, TWEEDIE, self.cap)

    @property
    def price(self) -> Target:
        """The model that stands for the whole price: the pure premium if there is one, else frequency."""
        return self.pure_premium or self.frequency

    @property
    def reported(self) -> tuple[Target, ...]:
        """Every model that the results name: the targets, then any pure premium."""
        return (*self.targets, self.pure_premium) if self.pure_premium else self.targets

    @property
    def cap(self) -> Cap:
        return self.severity.cap if self.severity else NO_CAP
