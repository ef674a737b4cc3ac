"""Settings that only the lakehouse job uses."""

from __future__ import annotations

from ratesmith.config.section import Section


class JobSettings(Section):
    """Settings of the Spark job."""
