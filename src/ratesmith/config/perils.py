"""One peril's settings."""

from __future__ import annotations

import re
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from ratesmith.config.data import Names, Values
from ratesmith.config.modelling import LargeLosses, Validation
from ratesmith.config.projection import PerilProjection
from ratesmith.config.section import Section, Text, setting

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


class PerilSettings(Section):
    """One kind of claim. Its claims are columns of the policy table, or rows of the claims table."""

    claim_count: Text | None = setting(None, "The column of this peril's claim counts, in the policy table.")
    incurred: Text | None = setting(None, "The column of its cost.")
    claims: dict[Text, Values] = setting(
        {},
        "Or else its rows of the claims table, as in `{cover: [GLASS]}`. Their cost is `data.claims.amount`.",
    )
    exposure: Text | None = setting(
        None,
        "The column of years for which the policy had this cover, in which 0 or empty means none. By "
        "default it is the policy's exposure.",
    )
    covered: Text | None = setting(
        None,
        "A column that is yes, true or above 0 where the policy has this cover. By default every policy "
        "has it.",
    )
    factors: Names | None = setting(
        None, "The factors that it is rated on, by default all. Controls always apply.", min_length=1
    )
    large_losses: LargeLosses | None = setting(None, "Replaces the book's `large_losses`, for this peril.")
    validation: Validation | None = setting(None, "Replaces the book's `validation`, for this peril.")
    projection: PerilProjection = setting(
        PerilProjection(), "Its own development, trend and catastrophes, in place of the book's."
    )

    @property
    def cover_column(self) -> str | None:
        """The column that says which policies have this cover. None if they all do."""
        return self.covered or self.exposure

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        columns = [self.claim_count, self.incurred]
        if any(columns) if self.claims else not self.incurred:
            raise ValueError(
                "give either incurred and any claim_count, which are columns of the policy table, or claims, "
                "which picks rows of the claims table, as in claims: {cover: [GLASS]}."
            )
        return self
