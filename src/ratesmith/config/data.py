"""Settings for reading and preparing the book."""

from __future__ import annotations

from typing import Literal

from ratesmith.config.section import Section, Text


class Columns(Section):
    """Which of the user's columns plays each role."""

    exposure: Text
    claim_count: Text
    period: Text | None = None
    incurred: Text | None = None
    policy_id: Text | None = None


class Data(Section):
    on_invalid: Literal["stop", "quarantine"] = "stop"


class Derived(Section):
    """A column computed from others."""
