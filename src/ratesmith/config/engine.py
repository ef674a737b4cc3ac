"""Settings for the files that a rating engine loads."""

from __future__ import annotations

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ratesmith.config.section import Level, Section, Text, nearest, setting

RADAR_COLUMNS = ("FactorName", "Level", "Relativity")

Name = Annotated[Text, Field(min_length=1)]


class AbsentLevel(Section):
    """The price of a level that the engine lists and the data lacks.

    It is written as `nearest`, as a number (a frequency relativity), as `{like: LEVEL}`, or as
    `{frequency: F, severity: S}`.
    """

    short_form = ("string", "number")

    nearest: bool = setting(
        False, "Rate it as the closest level in `engine_levels` that the data has: the earlier one, in a tie."
    )
    like: Text | None = setting(None, "Rate it as this level.")
    frequency: float | None = setting(None, "Rate it at this relativity for frequency.", gt=0)
    severity: float | None = setting(None, "And at this one for severity, which is otherwise 1.", gt=0)

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, rule: Any) -> Any:
        if rule == "nearest":
            return {"nearest": True}
        if isinstance(rule, int | float) and not isinstance(rule, bool):
            return {"frequency": rule}
        if isinstance(rule, str):
            try:
                return {"frequency": float(rule)}
            except ValueError:
                raise ValueError(f"{rule!r} is no rule. Give nearest, a number or {{like: LEVEL}}.") from None
        return rule

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        rules = [self.nearest, self.like is not None, self.frequency is not None]
        if sum(rules) != 1 or (self.severity is not None and self.frequency is None):
            raise ValueError("give one of nearest, a number, {like: LEVEL} or {frequency: F, severity: S}.")
        return self


class EngineFactor(Section):
    """One factor as the engine knows it. `engine_levels` and `absent` use the engine's names."""

    name: Name | None = setting(None, "The engine's name for the factor.")
    levels: dict[Level, Name] = setting({}, "The engine's name for each level or band that differs.")
    engine_levels: tuple[Name, ...] = setting((), "The levels that the engine lists, in order, by its names.")
    absent: dict[Name, AbsentLevel] = setting(
        {},
        "A rule for each of those that the training data lacks: `nearest`, a frequency relativity, or a "
        "block.",
    )

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        for key, names in (("levels", self.levels.values()), ("engine_levels", self.engine_levels)):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"{key} uses the name {twice[0]!r} twice. Give each level its own.")
        for level, rule in self.absent.items():
            if rule.nearest and level not in self.engine_levels:
                raise ValueError(
                    f"nearest needs to know where {level!r} lies. List it, in order, in engine_levels."
                )
        return self


class Export(Section):
    layout: Literal["long", "per_factor"] = setting(
        "long",
        "`long` writes one Radar file for each model. `per_factor` writes `radar/<model>/<factor>.csv`, "
        "with the columns `Level,Relativity`.",
    )
    decimals: int = setting(4, "The decimal places in the Radar files.", ge=4, le=15)
    columns: dict[Text, Name] = setting({}, "The engine's names for `FactorName`, `Level` and `Relativity`.")
    factors: dict[Text, EngineFactor] = setting({}, "Each factor as the engine knows it.")

    @property
    def header(self) -> list[str]:
        """The engine's names for the columns FactorName, Level and Relativity."""
        return [self.columns.get(column, column) for column in RADAR_COLUMNS]

    def of(self, factor: str) -> EngineFactor:
        return self.factors.get(factor) or EngineFactor()

    def faults(self, rated_factors: list[str]) -> list[str]:
        """Where these settings disagree with the factors that are rated."""
        return [
            f"export.factors names {factor!r}, which is not a rated factor. {nearest(factor, rated_factors)}"
            for factor in self.factors
            if factor not in rated_factors
        ]

    @field_validator("columns")
    @classmethod
    def _known_and_distinct(cls, columns: dict[str, str]) -> dict[str, str]:
        for column in columns:
            if column not in RADAR_COLUMNS:
                raise ValueError(f"{column!r} is not a column. {nearest(column, list(RADAR_COLUMNS))}")
        if len({columns.get(column, column) for column in RADAR_COLUMNS}) < len(RADAR_COLUMNS):
            raise ValueError("two columns would share a name. Give each its own.")
        return columns
