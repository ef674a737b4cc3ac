"""The sections of the config, each checked on its own. `agreement` checks them against each other."""

from __future__ import annotations

import re

from pydantic import Field, field_validator

from ratesmith.config.data import Columns, Data, Derived, Names
from ratesmith.config.engine import Export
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
from ratesmith.config.projection import ProjectionSettings
from ratesmith.config.retention import JobSettings
from ratesmith.config.section import Section, Text

# Both are judgements, far above what a tariff uses.
MAX_FACTORS = 200
MAX_DERIVED = 200


class Outline(Section):
    """Every section of the config. Only `columns` and `factors` are required."""

    name: Text = "motor"
    columns: Columns
    factors: dict[Text, Factor] = Field(min_length=1, max_length=MAX_FACTORS)
    derived: dict[Text, Derived] = Field({}, max_length=MAX_DERIVED)
    protected: Names = Field((), max_length=MAX_FACTORS)
    data: Data = Data()
    validation: Validation = Validation()
    tuning: Tuning = Tuning()
    training: Training = Training()
    large_losses: LargeLosses = LargeLosses()
    projection: ProjectionSettings = ProjectionSettings()
    explain: Explain = Explain()
    tariff: TariffSettings = TariffSettings()
    review: Review = Review()
    drift: Drift = Drift()
    export: Export = Export()
    job: JobSettings = JobSettings()
    seed: int = Field(42, ge=0, lt=2**31)

    @property
    def controls(self) -> list[str]:
        """The factors that are modelled and not exported."""
        return [name for name, factor in self.factors.items() if factor.control]

    @property
    def rated_factors(self) -> list[str]:
        """The factors that reach the tariff: all but the controls."""
        return [name for name, factor in self.factors.items() if not factor.control]

    @field_validator("name")
    @classmethod
    def _safe_anywhere(cls, name: str) -> str:
        if not re.fullmatch(r"[^./\\`;\x00-\x1f][^/\\`;\x00-\x1f]{0,99}", name):
            raise ValueError("needs 1 to 100 characters, with no / \\ ` or ; and no leading dot. Change it.")
        return name
