"""Settings that only the lakehouse job uses."""

from __future__ import annotations

from pydantic import Field

from ratesmith.config.section import Section


class JobSettings(Section):
    """Settings of the Spark job. Tables and paths differ by target, so they are the job's parameters."""

    # Of runs that were never approved; the others are kept for ever. The default is a year of monthly runs.
    keep_snapshots: int = Field(12, ge=1)
