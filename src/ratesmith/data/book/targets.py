"""What is modelled, as values: a peril, the target of each of its models, and the cap on its claims."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.experience import GAMMA, POISSON, TWEEDIE, Cap, CostedClaims, Experience, Family
from ratesmith.data.book.loadings import Loadings
from ratesmith.data.book.rows import AMOUNTS, CLAIMS, EXPOSURE, INCURRED
from ratesmith.model_id import Measure

NO_CAP = Cap()


@dataclass(frozen=True)
class Target:
    """One model's outcome, weight and likelihood."""

    measure: Measure
    family: Family
    cap: Cap = NO_CAP

    @property
    def name(self) -> str:
        """What its peril calls the model."""
        return self.measure.value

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
    """One kind of claim. Its price is the product of its targets' rates and its loadings.

    Its targets are frequency and severity; or frequency alone, with no costs; or with no counts, the pure
    premium.
    """

    targets: tuple[Target, ...]
    loadings: Loadings = field(default_factory=Loadings)

    @classmethod
    def modelled_by(
        cls, models: Collection[str], cap: Cap = NO_CAP, loadings: Loadings | None = None
    ) -> Peril:
        """The peril whose GBMs have these names, as stored results list them."""
        families = {Measure.FREQUENCY: POISSON, Measure.SEVERITY: GAMMA, Measure.PURE_PREMIUM: TWEEDIE}
        targets = (Target(m, family, NO_CAP if family is POISSON else cap) for m, family in families.items())
        return cls(tuple(target for target in targets if target.name in models), loadings or Loadings())

    @classmethod
    def of(cls, rows: pl.DataFrame, config: Config) -> Peril:
        """The peril of prepared rows, with any cap that is a quantile read from them. It has no loadings."""
        if INCURRED not in rows.columns:
            return cls.modelled_by([Measure.FREQUENCY])
        models = [Measure.FREQUENCY, Measure.SEVERITY] if is_counted(rows, config) else [Measure.PURE_PREMIUM]
        return cls.modelled_by(models, Cap.of(rows, config.large_losses))

    def to_json(self) -> dict[str, Any]:
        """What stored models and SHAP state need, beside their models' names, to rebuild this peril."""
        return {"cap": self.cap.limit, "loadings": self.loadings.to_json()}

    @classmethod
    def from_json(cls, models: Collection[str], saved: Mapping[str, Any]) -> Peril:
        return cls.modelled_by(models, Cap(saved["cap"]), Loadings.from_json(saved["loadings"]))

    def loaded(self, rows: pl.DataFrame) -> Peril:
        """This peril with the flat loadings that restore the whole net cost of `rows`."""
        return replace(self, loadings=Loadings.flat(rows, self.cap)) if self.pure_premium else self

    def _measuring(self, measure: Measure) -> Target | None:
        return next((target for target in self.targets if target.measure is measure), None)

    @property
    def by_exposure(self) -> Target:
        """The one target that is a rate for a unit of exposure."""
        return self.targets[0]

    @property
    def severity(self) -> Target | None:
        """None where the book has no costs, or no counts."""
        return self._measuring(Measure.SEVERITY)

    @property
    def product(self) -> Target | None:
        """The pure premium, where it is frequency x severity and so has no GBM of its own."""
        return self.severity and Target(Measure.PURE_PREMIUM, TWEEDIE, self.cap)

    @property
    def pure_premium(self) -> Target | None:
        """None where the book has no costs."""
        return self.product or self._measuring(Measure.PURE_PREMIUM)

    @property
    def price(self) -> Target:
        """The model that stands for the whole price: the pure premium if there is one, else frequency."""
        return self.pure_premium or self.by_exposure

    @property
    def reported(self) -> tuple[Target, ...]:
        """Every model that the results name: the targets, then any product."""
        return (*self.targets, self.product) if self.product else self.targets

    @property
    def cap(self) -> Cap:
        return self.targets[-1].cap


def is_counted(rows: pl.DataFrame, config: Config) -> bool:
    """Whether one peril's prepared rows have true claim counts: from a column, or from a claims table."""
    return bool(config.columns.claim_count) or AMOUNTS in rows.columns or INCURRED not in rows.columns
