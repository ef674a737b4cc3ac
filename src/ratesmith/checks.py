"""Checks, the validation log that records them, and the gate that stops a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

import polars as pl

from ratesmith.errors import GateError

NOTHING_PUBLISHED = "Nothing was published."
_SCHEMA = {
    "model": pl.String,
    "check": pl.String,
    "passed": pl.Boolean,
    "value": pl.Float64,
    "threshold": pl.Float64,
    "message": pl.String,
    "is_gate": pl.Boolean,
}


@dataclass(frozen=True)
class Check:
    """One line of the validation log. A gate that fails stops the run; any other failure is a flag."""

    model: str
    check: str
    passed: bool
    value: float | None
    threshold: float | None
    message: str
    is_gate: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", bool(self.passed))


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def none_of(model: str, check: str, found: Sequence[str], clear: str, flagged: str) -> Check:
    """A flag that passes when nothing is found. `flagged` follows the list of what was."""
    return Check(model, check, not found, len(found), 0, f"{listed(found)}: {flagged}" if found else clear)


def validation_log(checks: Iterable[Check]) -> pl.DataFrame:
    log = pl.DataFrame([astuple(check) for check in checks], schema=_SCHEMA, orient="row")
    return log.with_columns(position=pl.int_range(log.height, dtype=pl.Int64))


def enforce(checks: Sequence[Check]) -> None:
    """Raise GateError, carrying the log of all the checks, if a gate failed."""
    if failed := [check for check in checks if check.is_gate and not check.passed]:
        lines = (f"The {check.check} gate failed for {check.model}. {check.message}" for check in failed)
        raise GateError("\n".join([*lines, NOTHING_PUBLISHED]), validation_log(checks))
