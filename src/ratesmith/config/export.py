"""Settings for the files that a rating engine loads."""

from __future__ import annotations

from ratesmith.config.section import Section


class Export(Section):
    decimals: int = 4
