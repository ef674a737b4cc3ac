"""The sections of the config, each checked on its own. `agreement` checks them against each other."""

from __future__ import annotations

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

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
from ratesmith.config.peril_settings import MAX_PERILS, UNNAMED, PerilName, PerilSettings, cover_factor
from ratesmith.config.projection import ProjectionSettings
from ratesmith.config.retention import JobSettings
from ratesmith.config.section import Section, Text

# Both are judgements, far above what a tariff uses.
MAX_FACTORS = 200
MAX_DERIVED = 200


def _unbuffered(validation: Validation) -> Validation:
    """`validation` with no IBNR buffer, unless one was asked for."""
    is_given = "ibnr_buffer" in validation.model_fields_set
    return validation if is_given else validation.model_copy(update={"ibnr_buffer": 0})


class Outline(Section):
    """Every section of the config. Only `columns` and `factors` are required."""

    name: Text = "motor"
    columns: Columns
    factors: dict[Text, Factor] = Field(min_length=1, max_length=MAX_FACTORS)
    derived: dict[Text, Derived] = Field({}, max_length=MAX_DERIVED)
    protected: Names = Field((), max_length=MAX_FACTORS)
    data: Data = Data()
    perils: dict[PerilName, PerilSettings] = Field({}, max_length=MAX_PERILS)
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

    def factors_of(self, peril: str) -> list[str]:
        """The rated factors that one of the `perils` uses: those that it lists, or else all."""
        listed = self.perils[peril].factors
        return [name for name in self.rated_factors if listed is None or name in listed]

    @property
    def covers(self) -> dict[str, str]:
        """For each peril that a policy may lack: its table in the tariff, and the column that tells."""
        return {cover_factor(n): p.cover_column for n, p in self.perils.items() if p.cover_column}

    @property
    def tariff_factors(self) -> list[str]:
        """All that the tariff has a table for: the rated factors, then the covers."""
        return [*self.rated_factors, *self.covers]

    def is_numeric(self, factor: str) -> bool:
        """Whether a factor is a number. A cover is not."""
        return factor in self.factors and self.factors[factor].numeric

    @property
    def has_costs(self) -> bool:
        """Whether the claims have costs, so that severity is modelled. Those of perils always do."""
        return bool(self.columns.incurred or self.perils)

    @property
    def outcome_columns(self) -> list[str]:
        """The columns of the policy table that may hold a count or a cost of claims."""
        owners: list[Columns | PerilSettings] = [self.columns, *self.perils.values()]
        return [name for owner in owners for name in (owner.claim_count, owner.incurred) if name]

    def projection_of(self, peril: str) -> ProjectionSettings:
        """The book's projection, with any development and trends that the peril has of its own."""
        return self.projection.merged(self.perils[peril].projection) if peril else self.projection

    @property
    def projects(self) -> bool:
        """Whether any claims are to be developed, or moved to another date."""
        return any(self.projection_of(peril).is_set for peril in (UNNAMED, *self.perils))

    def keeps_history(self, peril: str) -> bool:
        """Whether a peril's development is to be measured on its own claims, and they have dates for that."""
        development = self.projection_of(peril).development
        in_the_table = self.perils[peril].claims if peril else not self.perils
        return bool(development and development.is_measured and self.data.claims.as_at and in_the_table)

    @model_validator(mode="after")
    def _developed_periods_need_no_buffer(self) -> Self:
        """The default is written into the config, so that a stored one means the same when it is read."""

        def develops(peril: str) -> bool:
            development = self.projection_of(peril).development
            return self.keeps_history(peril) or bool(development and development.is_given)

        all_develop = all(map(develops, self.perils or [UNNAMED]))
        is_given = "ibnr_buffer" in self.validation.model_fields_set
        for name, peril in self.perils.items():
            if develops(name) and (peril.validation or not (all_develop or is_given)):
                own = _unbuffered(peril.validation or self.validation)
                self.perils[name] = peril.model_copy(update={"validation": own})
        if all_develop:
            object.__setattr__(self, "validation", _unbuffered(self.validation))
        return self

    @field_validator("name")
    @classmethod
    def _safe_anywhere(cls, name: str) -> str:
        if not re.fullmatch(r"[^./\\`;\x00-\x1f][^/\\`;\x00-\x1f]{0,99}", name):
            raise ValueError("needs 1 to 100 characters, with no / \\ ` or ; and no leading dot. Change it.")
        return name
