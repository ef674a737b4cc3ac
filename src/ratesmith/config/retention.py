"""Settings that only the lakehouse job uses."""

from __future__ import annotations

from pydantic import Field

from ratesmith.config.section import Section


class JobSettings(Section):
    """Settings of the Spark job. Tables and paths differ by target, so they are the job's parameters."""

    keep_snapshots: int = Field(12, ge=1)  # of runs never approved; an approved one is kept for ever
