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

Z = 1.959963984540054  # standard errors on each side of a normal 95% interval
THIN_ROWS = 30  # the usual rule of thumb for trusting a mean

ALL, BY_PERIOD = "(all)", "(period)"  # in place of a factor, and of a level
BALANCE_TOLERANCE = 0.005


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


def misses(move: float) -> str:
    """In words, how far out a price is that should be multiplied by `move`.

    >>> misses(1.25), misses(0.8)
    ('is 20% too low', 'is 25% too high')
    """
    return f"is {abs(1 / move - 1):.0%} too {'low' if move > 1 else 'high'}"


def none_of(model: str, check: str, found: Sequence[str], clear: str, flagged: str) -> Check:
    """A flag that passes when nothing is found. `flagged` follows the list of what was."""
    return Check(model, check, not found, len(found), 0, f"{listed(found)}: {flagged}" if found else clear)


def validation_log(checks: Iterable[Check]) -> pl.DataFrame:
    log = pl.DataFrame([astuple(check) for check in checks], schema=_SCHEMA, orient="row")
    return log.with_columns(position=pl.int_range(log.height, dtype=pl.Int64))


def enforce_log(log: pl.DataFrame) -> None:
    """Raise GateError, carrying the whole log, if a gate in it failed."""
    if failed := log.filter("is_gate", ~pl.col("passed"))["check", "model", "message"].rows():
        lines = (f"The {check} gate failed for {model}. {message}" for check, model, message in failed)
        raise GateError("\n".join([*lines, NOTHING_PUBLISHED]), log)


def enforce(checks: Iterable[Check]) -> None:
    enforce_log(validation_log(checks))


def flags_by_model(
    check: str, table: pl.DataFrame, flagged: str, label: pl.Expr, clear: str, advice: str
) -> list[Check]:
    """A flag for each model in `table`, which lists the `label` of each row where `flagged` is true."""
    checks = []
    for rows in table.partition_by("model") if table.height else []:
        found = rows.filter(flagged).select(label).to_series().unique(maintain_order=True).to_list()
        checks.append(none_of(rows["model"][0], check, found, clear, advice))
    return checks
