"""One peril's settings, and the names that its models and its cover go by."""

from __future__ import annotations

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ratesmith.config.data import Names, Values
from ratesmith.config.method import LargeLosses, Validation
from ratesmith.config.projection import PerilProjection
from ratesmith.config.section import Section, Text

UNNAMED = ""  # the one peril of a book that names none
PERIL_NAME = r"[A-Za-z][A-Za-z0-9_]{0,39}"
MAX_PERILS = 30  # a judgement, far above the dozen that a home or motor tariff may have


def _plain(name: str) -> str:
    if not re.fullmatch(PERIL_NAME, name):
        raise ValueError(
            "cannot name a peril, as it becomes part of the names of columns, files and models. "
            "Use a letter from a to z, then up to 39 more letters, digits or _."
        )
    return name


PerilName = Annotated[Text, AfterValidator(_plain)]


def model_name(peril: str, measure: str) -> str:
    """What tables and files call one of a peril's models.

    >>> model_name("glass", "frequency"), model_name(UNNAMED, "frequency")
    ('glass_frequency', 'frequency')
    """
    return f"{peril}_{measure}" if peril else str(measure)


def cover_factor(peril: str) -> str:
    """The name of the tariff's table that says whether a policy pays for a peril."""
    return f"{peril}_cover"


class PerilSettings(Section):
    """One kind of claim. Its claims are columns of the policy table, or rows of the claims table."""

    claim_count: Text | None = None
    incurred: Text | None = None
    claims: dict[Text, Values] = Field({})
    exposure: Text | None = None
    covered: Text | None = None
    factors: Names | None = Field(None, min_length=1)
    large_losses: LargeLosses | None = None
    validation: Validation | None = None
    projection: PerilProjection = PerilProjection()

    @property
    def cover_column(self) -> str | None:
        """The column that says which policies have this cover. None if they all do."""
        return self.covered or self.exposure

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        columns = [self.claim_count, self.incurred]
        if any(columns) if self.claims else not all(columns):
            raise ValueError(
                "give either claim_count and incurred, which are columns of the policy table, or claims, "
                "which picks rows of the claims table, as in claims: {cover: [GLASS]}."
            )
        return self
