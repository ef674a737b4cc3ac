"""The whole Config, and the rules that span its sections. Each gives a sentence for every fault."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import ValidationInfo, field_validator, model_validator

from ratesmith.config.data import Derived, lineage, months_of
from ratesmith.config.modelling import TariffSettings
from ratesmith.config.outline import Outline
from ratesmith.config.premium import SAY_PER
from ratesmith.config.section import fold_name, nearest
from ratesmith.model_id import UNNAMED, Measure, ModelId, cover_factor

MAX_NAME_LENGTH = 200  # a judgement, under Unity Catalog's limit of 255 characters for a column's name


def is_usable_name(name: str) -> bool:
    """Whether a factor or a protected column may have this name.

    The prepared book's own columns start with _, and Polars reads * and ^...$ as patterns.
    """
    reserved = re.search(r"^_|^\*$|^\^.*\$$|^\(base\)$|^\s*$|[\x00-\x1f]", name)
    return not reserved and len(name) <= MAX_NAME_LENGTH


def _names(config: Outline) -> Iterator[str]:
    seen: dict[str, str] = {}
    for name in dict.fromkeys((*config.factors, *config.protected)):
        if not is_usable_name(name):
            yield (
                f"{name[:MAX_NAME_LENGTH]!r} cannot name a factor or a protected column. Give it a name "
                "that does not start with _, as in derived: {new_name: {from: old_name}}."
            )
        elif (first := seen.setdefault(name.casefold(), name)) != name:
            yield f"{first!r} and {name!r} differ only by case, so Spark would confuse them. Keep one."


def _origins(name: str, derived: Mapping[str, Derived], *, renames_only: bool = False) -> set[str]:
    """The name of a column, and those of the columns that it is derived `from`, step by step.

    Other inputs do not count: an excess that is subtracted from a cost is not itself an outcome. With
    `renames_only`, the search stops at the first step that changes any value.
    """
    names = [name]
    while (rule := derived.get(names[-1])) and rule.source and rule.source not in names:
        if renames_only and (rule.computes or rule.flag or rule.prefix):
            break
        names.append(rule.source)
    return {fold_name(name) for name in names}


def _leaks(config: Outline) -> Iterator[str]:
    """A fault for each factor that is, or is derived from, an outcome or a protected column."""
    derived = config.derived
    barred = {
        origin: f"the protected column {name!r}, which must never be modelled"
        for name in config.protected
        for origin in _origins(name, derived, renames_only=True)
    } | {
        origin: f"the outcome {name!r}, so the model would be given its own answer"
        for name in filter(None, (*config.outcome_columns, config.data.claims.amount))
        for part in (name, *(derived[name].plus if name in derived else ()))
        for origin in _origins(part, derived)
    }
    for factor in config.factors:
        if used := next((name for name in lineage(factor, derived) if fold_name(name) in barred), None):
            relation = "is" if used == factor and factor not in derived else "is derived from"
            yield f"The factor {factor!r} {relation} {barred[fold_name(used)]}. Remove it from factors."


def _circles(config: Outline) -> Iterator[str]:
    for name, rule in config.derived.items():
        if any(name in lineage(source, config.derived) for source in rule.inputs if source != name):
            yield f"derived.{name} depends on itself through other derived columns. Rename one of them."
            return


def _roles(config: Outline) -> Iterator[str]:
    roles, data = config.columns, config.data
    taken: dict[str, str] = {}
    for role, name in roles:
        if role == "start_date" and name == roles.period:
            continue  # the period in which a term starts is its underwriting period
        if isinstance(name, str) and (first := taken.setdefault(name, role)) != role:
            yield f"columns.{first} and columns.{role} are both {name!r}. Give each its own column."
    if bool(roles.start_date) != bool(roles.end_date):
        yield "columns.start_date and columns.end_date go together. Set both."
    if roles.exposure is None and not roles.has_terms:
        yield (
            "columns.exposure is required. Name the column of years on risk, write 1 if every row is a "
            "whole year, or set columns.start_date and columns.end_date."
        )
    need_periods = {
        "data.periods": data.periods.first is not None or data.periods.last is not None,
        "data.period_length": data.period_length != "year",
        "data.claims.loss_date": data.claims.loss_date,
    }
    for setting, is_set in need_periods.items():
        if is_set and not roles.has_periods:
            yield f"{setting} needs a period. Set columns.period, or columns.start_date and columns.end_date."
    if data.earned_to and not roles.has_terms:
        yield "data.earned_to shortens terms. Set columns.start_date and columns.end_date."
    if data.repeated_rows == "claims" and not roles.policy_id:
        yield "data.repeated_rows needs to know which rows are one policy's. Set columns.policy_id."
    for role, name in (("excess", config.excess), ("limit", config.limit)):
        if name and not (config.is_numeric(name) and config.has_costs):
            yield (
                f"columns.{role} bears on the cost of claims. Set columns.incurred, and make {name} numeric."
            )
    if data.end_date_is and not roles.has_terms:
        yield "data.end_date_is describes terms. Set columns.start_date and columns.end_date."
    if data.unknown_amounts == "average" and config.develops_amounts:
        yield "The chain ladder already allows for amounts that come later. Remove data.unknown_amounts."
    if data.claims.amount and not config.has_costs:
        yield "data.claims.amount is for severity, which is not modelled. Set columns.incurred."


def _rated(config: Outline) -> Iterator[str]:
    models = {ModelId(p, m).name: p for p in (UNNAMED, *config.perils) for m in Measure}
    if not config.rated_factors:
        yield "Every factor is a control, so there is nothing to rate. Add a rating factor."
    for override in config.tariff.overrides:
        if override.factor not in config.rated_factors:
            hint = nearest(override.factor, config.rated_factors)
            yield f"An override names {override.factor!r}, which is not a rated factor. {hint}"
        elif config.factors[override.factor].fixed:
            yield f"An override names {override.factor!r}, which is fixed. Change it under fixed instead."
        if override.model not in models:
            yield f"An override's model cannot be {override.model!r}. {nearest(override.model, list(models))}"
        elif override.model != Measure.FREQUENCY and not config.has_costs:
            yield f"An override is for {override.model}, which is not modelled. Set columns.incurred."
        elif (peril := models[override.model]) and override.factor not in config.factors_of(peril):
            yield f"An override names {override.factor!r}, which {peril} does not use. Add it to its factors."
    yield from config.export.faults(config.tariff_factors)


def _perils(config: Outline) -> Iterator[str]:
    taken = {name.casefold(): repr(name) for name in (*config.factors, *config.protected)}
    counted_by: dict[str, str] = {}
    for name, peril in config.perils.items():
        if (first := taken.setdefault(cover_factor(name).casefold(), name)) != name:
            if first in config.perils:
                yield f"The perils {first} and {name} differ only by case. Rename one."
            elif peril.cover_column:
                yield f"The tariff calls the cover for {name} {first}, which is taken. Rename one of them."
        for factor in peril.factors or ():
            if factor not in config.factors:
                hint = nearest(factor, config.rated_factors)
                yield f"perils.{name}.factors names {factor!r}, which is not under factors. {hint}"
        if config.rated_factors and not config.factors_of(name):
            yield f"perils.{name}.factors has nothing to rate on. List a factor that is not a control."
        for column in filter(None, (peril.claim_count, peril.incurred)):
            if (first := counted_by.setdefault(fold_name(column), name)) != name:
                yield f"{column!r} is in both {first} and {name}, so would be paid for twice. Keep one."
        if peril.incurred and not peril.claim_count and config.columns.claim_count:
            yield f"columns.claim_count totals the perils' counts, but {name} has none. Remove it."
        if peril.claims and not (config.columns.incurred or config.data.claims.amount):
            yield f"perils.{name} needs each claim's cost. Name that column in data.claims.amount."
    if config.perils:
        used = {factor for name in config.perils for factor in config.factors_of(name)}
        for factor in config.rated_factors:
            if factor not in used:
                yield f"No peril uses the factor {factor!r}. List it under a peril's factors, or remove it."
        if any(config.review.incumbent.model_dump().values()):
            yield "review.incumbent is one model, and cannot be compared with perils. Remove it."


def _projection(config: Outline) -> Iterator[str]:
    settings, roles, data = config.projection, config.columns, config.data
    if (config.projects or settings.valued_at) and not roles.has_periods:
        yield "projection needs to know when the claims were. Set columns.period, or the term's dates."
    if settings.period_offset and roles.has_terms:
        yield "projection.period_offset is for a book with no terms, whose dates would tell. Remove it."
    owners = {"projection": settings} | {
        f"perils.{n}.projection": p.projection for n, p in config.perils.items()
    }
    for key, own in owners.items():
        if own.catastrophes and own.catastrophes.events and not data.claims.loss_date:
            yield f"{key}.catastrophes.events finds claims by their date. Set data.claims.loss_date."
        if own.catastrophes and not config.has_costs:
            yield f"{key}.catastrophes loads the cost of claims. Set columns.incurred."
        if (
            (given := own.development)
            and given.is_given
            and data.period_length != "year"
            and not given.months
        ):
            yield f"{key}.development.months is needed: 12 if the factors are of years, or else 3 or 1."


def _exclusions(config: Outline) -> Iterator[str]:
    months = {"year": 12, "quarter": 3, "month": 1}[config.data.period_length]
    projections = [config.projection_of(peril) for peril in config.peril_names]
    named = ((key, p) for own in projections for key in ("exclude", "lasting") for p in getattr(own, key))
    for key, label in dict.fromkeys(named):
        if key == "lasting" and any(label in own.exclude for own in projections if label in own.lasting):
            yield f"{label} is under both projection.exclude and projection.lasting. Keep one."
        first, last = months_of(label)
        if last - first + 1 < months:
            yield (
                f"projection.{key} names {label}, but the book is in {config.data.period_length}s. "
                "Name a whole one, or shorten data.period_length."
            )
    for name, peril in config.perils.items():
        if (own := config.projection_of(name).catastrophes) and own.events and not peril.claims:
            yield f"perils.{name} has no dated claims for catastrophes.events to take out. Give it claims."


def _premium(config: Outline) -> Iterator[str]:
    if not (settings := config.premium):
        return
    if not config.has_costs:
        yield "premium starts from the cost of claims. Set columns.incurred."
    if settings.is_per_policy and not config.columns.exposure_column:
        yield "premium.per: policy needs each policy's size. Name that column in columns.exposure."
    if config.data.exposure_unit and (settings.fixed_expense or settings.minimum) and not settings.per:
        yield f"Exposure is in {config.data.exposure_unit}. {SAY_PER}"
    if settings.rate_changes and not config.columns.has_periods:
        yield "premium.rate_changes needs to know when each policy was written. Set columns.period."
    for peril in settings.charged_by_peril.keys() - config.perils.keys():
        yield (
            f"premium.charged_by_peril names {peril!r}, which is no peril. "
            f"{nearest(peril, list(config.perils))}"
        )


def disagreements(config: Outline) -> list[str]:
    """A sentence for each way in which the config's sections contradict each other."""
    rules = (_names, _leaks, _circles, _roles, _rated, _perils, _projection, _exclusions, _premium)
    return [fault for rule in rules for fault in rule(config)]


class Config(Outline):
    """Everything that a run needs to know, with its sections known to agree with each other."""

    @field_validator("tariff")
    @classmethod
    def _price_is_frequency_without_costs(
        cls, tariff: TariffSettings, info: ValidationInfo
    ) -> TariffSettings:
        if "columns" not in info.data or info.data["columns"].incurred or info.data.get("perils"):
            return tariff
        overrides = tuple(
            o.changed(model=Measure.FREQUENCY.value) if o.model == Measure.PURE_PREMIUM else o
            for o in tariff.overrides
        )
        return tariff.changed(overrides=overrides) if overrides else tariff

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if faults := disagreements(self):
            raise ValueError("\n".join(faults))
        return self
