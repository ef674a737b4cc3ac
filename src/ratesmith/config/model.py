"""The whole config, and the rules that span its sections."""

from __future__ import annotations

from typing import Self

from pydantic import Field, model_validator

from ratesmith.config.data import Columns, Data, Derived
from ratesmith.config.export import Export
from ratesmith.config.job import JobSettings
from ratesmith.config.method import (
    Drift,
    Explain,
    Factor,
    LargeLosses,
    Review,
    TariffSettings,
    Training,
    Tuning,
    Validation,
)
from ratesmith.config.section import Section, Text, nearest


class Config(Section):
    """Everything that a run needs to know. Only `columns` and `factors` are required."""

    name: Text = "motor"
    columns: Columns
    factors: dict[Text, Factor] = Field(min_length=1)
    derived: dict[Text, Derived] = {}
    protected: tuple[Text, ...] = ()
    data: Data = Data()
    validation: Validation = Validation()
    tuning: Tuning = Tuning()
    training: Training = Training()
    large_losses: LargeLosses = LargeLosses()
    explain: Explain = Explain()
    tariff: TariffSettings = TariffSettings()
    review: Review = Review()
    drift: Drift = Drift()
    export: Export = Export()
    job: JobSettings = JobSettings()
    seed: int = Field(42, ge=0, lt=2**31)

    @property
    def rated_factors(self) -> list[str]:
        """The factors that reach the tariff: all but the controls."""
        return [name for name, factor in self.factors.items() if not factor.control]

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        faults = []
        if not self.rated_factors:
            faults.append("every factor is a control, so there is nothing to rate. Add a rating factor.")
        for override in self.tariff.overrides:
            if override.factor not in self.rated_factors:
                hint = nearest(override.factor, self.rated_factors)
                faults.append(f"an override names {override.factor!r}, which is not a rated factor. {hint}")
            if override.model == "severity" and not self.columns.incurred:
                faults.append("an override is for severity, which is not modelled. Set columns.incurred.")
        if faults:
            raise ValueError("\n".join(faults))
        return self
