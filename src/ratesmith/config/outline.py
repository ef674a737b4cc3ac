"""The sections of the config, each checked on its own. `agreement` checks them against each other."""

from __future__ import annotations

import re
from datetime import date
from typing import Any, Self

from pydantic import field_validator, model_validator

from ratesmith.config.data import Columns, Data, Derived, Names
from ratesmith.config.engine import Export
from ratesmith.config.modelling import (
    Drift,
    Explain,
    Factor,
    LargeLosses,
    Override,
    Review,
    TariffSettings,
    Training,
    Tuning,
    Validation,
)
from ratesmith.config.perils import MAX_PERILS, PerilName, PerilSettings
from ratesmith.config.premium import Premium
from ratesmith.config.projection import ProjectionSettings
from ratesmith.config.section import REQUIRED, Section, Text, setting
from ratesmith.model_id import UNNAMED, Measure, ModelId, cover_factor

# Both are judgements, far above what a tariff uses.
MAX_FACTORS = 200
MAX_DERIVED = 200

# Every peril's rows and curves wait in memory while one is studied. Each takes about this share of what
# the study itself does: 8 to 16 bytes a cell, against `book.sample`'s 130.
WAITING_SHARE = 0.2


class JobSettings(Section):
    keep_snapshots: int = setting(
        12,
        "The snapshots to keep, with their SHAP state, of runs that were never approved. The others are kept "
        "for ever. The default is a year of monthly runs.",
        ge=1,
    )


class Outline(Section):
    """Every section of the config. Only `columns` and `factors` are required."""

    name: Text = setting("motor", "It names the models and the report.")
    columns: Columns = setting(REQUIRED, "Which of your columns plays each role.")
    factors: dict[Text, Factor] = setting(
        REQUIRED, "The rating factors and controls, by column.", min_length=1, max_length=MAX_FACTORS
    )
    derived: dict[Text, Derived] = setting(
        {},
        "Columns that are computed from others, by name: one source, then any steps in the order listed "
        "here.",
        max_length=MAX_DERIVED,
    )
    protected: Names = setting(
        (),
        "Columns that are never modelled, and against which each factor is checked for being a proxy.",
        max_length=MAX_FACTORS,
    )
    data: Data = setting(Data(), "Which rows to use, and how to read what a file leaves ambiguous.")
    perils: dict[PerilName, PerilSettings] = setting(
        {}, "The kinds of claim that are priced apart and added up, by name.", max_length=MAX_PERILS
    )
    validation: Validation = setting(Validation(), "How the folds walk forward over the periods.")
    tuning: Tuning = setting(Tuning(), "The search for CatBoost's settings.")
    training: Training = setting(Training(), "CatBoost's settings. One that is given is not tuned.")
    large_losses: LargeLosses = setting(
        LargeLosses(), "The cap on each claim. The cost above it returns as a stated loading."
    )
    projection: ProjectionSettings = setting(
        ProjectionSettings(),
        "Takes claims to ultimate, and to the date that is priced for. Left out, a book with periods is "
        "projected. `none` takes the claims as reported, at their own periods' level.",
    )
    explain: Explain = setting(Explain(), "How the GBMs are explained.")
    tariff: TariffSettings = setting(TariffSettings(), "How the exported tables are made.")
    premium: Premium | None = setting(
        None, "Expenses, profit and limits, which turn the cost into a premium. Without it there is none."
    )
    review: Review = setting(Review(), "What the price is set against.")
    drift: Drift = setting(Drift(), "The limits on moves from earlier runs.")
    export: Export = setting(Export(), "The files that a rating engine loads.")
    job: JobSettings = setting(
        JobSettings(),
        "Settings of the Spark job. Tables and paths differ by target, so they are the job's parameters.",
    )
    seed: int = setting(42, "The same data, config and seed give the same tariff.", ge=0, lt=2**31)

    @property
    def controls(self) -> list[str]:
        """The factors that are modelled and not exported."""
        return [name for name, factor in self.factors.items() if factor.control]

    @property
    def rated_factors(self) -> list[str]:
        """The factors that reach the tariff: all but the controls."""
        return [name for name, factor in self.factors.items() if not factor.control]

    @property
    def model_directions(self) -> dict[str, int]:
        """Each `monotone` factor's direction, where the one model is the price and must keep to it.

        Frequency and severity often oppose each other, so to constrain each would misprice their product.
        """
        return {} if self.has_costs else {n: f.direction for n, f in self.factors.items() if f.monotone}

    @property
    def excess(self) -> str | None:
        """The column of excesses, if it is one of the factors: a peril may leave it out."""
        return self.columns.excess if self.columns.excess in self.factors else None

    @property
    def limit(self) -> str | None:
        return self.columns.limit if self.columns.limit in self.factors else None

    @property
    def renews_from(self) -> str | None:
        """The column of what each policy pays now, if that limits its renewal."""
        return self.premium.charged if self.premium and self.premium.renewal else None

    @property
    def sizes_from(self) -> str | None:
        """The column of a quote's exposure, if a fee or a minimum is for each policy."""
        return self.columns.exposure_column if self.premium and self.premium.is_per_policy else None

    @property
    def exposure_in_words(self) -> str:
        return self.data.exposure_unit or "a unit of exposure"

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

    @property
    def peril_names(self) -> list[str]:
        """The perils, in order. A config that names none has one, UNNAMED."""
        return list(self.perils) or [UNNAMED]

    @property
    def standing_overrides(self) -> list[Override]:
        """Those that had not ended by any `valued_at`."""
        return [o for o in self.tariff.overrides if o.applies_on(self.projection.valued_at or date.min)]

    def for_peril(self, name: str) -> Self:
        """The config of a book that holds one peril's claims alone, with its factors, cap and overrides."""
        if name == UNNAMED:
            return self
        peril, rated = self.perils[name], self.factors_of(name)
        overrides = tuple(
            override.changed(model=measure.value)
            for override in self.tariff.overrides
            if override.model != Measure.PURE_PREMIUM  # that is of the sum, and no peril's own
            for measure in Measure
            if override.factor in rated and override.model in (measure, ModelId(name, measure).name)
        )
        columns = self.columns.changed(
            claim_count=peril.claim_count if peril.incurred else self.columns.claim_count,
            incurred=peril.incurred or self.columns.incurred or self.data.claims.amount,
        )
        memory_gb = self.training.memory_gb / (1 + WAITING_SHARE * (len(self.perils) - 1))
        engine_factors = {n: factor for n, factor in self.export.factors.items() if n in rated}
        return self.changed(
            perils={},
            premium=None,
            columns=columns,
            factors={n: factor for n, factor in self.factors.items() if factor.control or n in rated},
            large_losses=peril.large_losses or self.large_losses,
            validation=peril.validation or self.validation,
            projection=self.projection_of(name),
            training=self.training.changed(memory_gb=memory_gb),
            tariff=self.tariff.changed(overrides=overrides),
            export=self.export.changed(factors=engine_factors),
        )

    def projection_of(self, peril: str) -> ProjectionSettings:
        """The book's projection, with any development and trends that the peril has of its own."""
        return self.projection.merged(self.perils[peril].projection) if peril else self.projection

    @property
    def projects(self) -> bool:
        """Whether any claims are to be developed, or moved to another date."""
        return any(self.projection_of(peril).is_set for peril in (UNNAMED, *self.perils))

    def keeps_history(self, peril: str) -> bool:
        """Whether a peril's development is to be measured on its own claims, and they have dates for that."""
        is_measured = self.projection_of(peril).developing.is_measured
        in_the_table = self.perils[peril].claims if peril else not self.perils
        return bool(is_measured and self.data.claims.as_at and in_the_table)

    def develops(self, peril: str = UNNAMED) -> bool:
        """Whether a peril's claims have a history or a pattern to be developed by."""
        return self.keeps_history(peril) or self.projection_of(peril).developing.is_given

    @property
    def develops_amounts(self) -> bool:
        """Whether the history of the claims' own amounts is to develop them."""
        return self.data.claims.rows != "claims" and any(map(self.keeps_history, self.peril_names))

    @model_validator(mode="before")
    @classmethod
    def _layers_are_factors(cls, data: Any) -> Any:
        columns, factors = (
            data.get(key) if isinstance(data, dict) else None for key in ("columns", "factors")
        )
        if not (isinstance(columns, dict) and isinstance(factors, dict)):
            return data
        layers = {
            name: {"type": "numeric", "monotone": direction}
            for role, direction in (("excess", "decreasing"), ("limit", "increasing"))
            if isinstance(name := columns.get(role), str) and name not in factors
        }
        return data | {"factors": factors | layers}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Write in the defaults that depend on other settings, so that a stored config keeps its meaning."""
        object.__setattr__(self, "projection", self.projection.completed(self.columns.has_periods))

        # Developed periods need no IBNR buffer.
        all_develop = all(map(self.develops, self.peril_names))
        for name, peril in self.perils.items():
            if self.develops(name) and peril.validation:
                self.perils[name] = peril.changed(validation=peril.validation.defaulting(ibnr_buffer=0))
            elif self.develops(name) and not all_develop and self.validation.leaves_out("ibnr_buffer"):
                self.perils[name] = peril.defaulting(validation=self.validation.defaulting(ibnr_buffer=0))
        if all_develop:
            object.__setattr__(self, "validation", self.validation.defaulting(ibnr_buffer=0))

        # A chain ladder on the claims' movements already allows for amounts that come later.
        unknown = "nil" if self.develops_amounts else "average"
        object.__setattr__(self, "data", self.data.defaulting(unknown_amounts=unknown))
        return self

    @field_validator("name")
    @classmethod
    def _safe_anywhere(cls, name: str) -> str:
        if not re.fullmatch(r"[^./\\`;\x00-\x1f][^/\\`;\x00-\x1f]{0,99}", name):
            raise ValueError("needs 1 to 100 characters, with no / \\ ` or ; and no leading dot. Change it.")
        return name
