"""The whole config."""

from __future__ import annotations

from typing import Self

from pydantic import model_validator

from ratesmith.config.agreement import disagreements
from ratesmith.config.outline import Outline


class Config(Outline):
    """Everything that a run needs to know, with its sections known to agree with each other."""

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if faults := disagreements(self):
            raise ValueError("\n".join(faults))
        return self
