"""Checks and notes, the validation log, and the gate that stops a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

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
    "severity": pl.String,
    "stage": pl.String,
}

Z = 1.959963984540054  # standard errors on each side of a normal 95% interval
THIN_ROWS = 30  # the usual rule of thumb for trusting a mean

ALL, BY_PERIOD = "(all)", "(period)"  # in place of a factor, and of a level
BALANCE_TOLERANCE = 0.005
# Of the whole price: a doubt that is flagged, and one that stops the run. The second is a usual profit.
MATERIAL_SHARE, STOPPING_SHARE = 0.03, 0.05


class Severity(StrEnum):
    """What it means for a check to fail."""

    GATE = "gate"  # the run stops
    MATERIAL = "material"  # the price may not be the cost, though it is balanced to the claims
    FLAG = "flag"  # someone should look


class Stage(StrEnum):
    """What a check or a note is about. An amendment inherits those of the training, and remakes the rest."""

    TRAINING = "training"  # the book and its models
    PRICE = "price"


@dataclass(frozen=True)
class CheckResult:
    """One line of the validation log."""

    model: str
    check: str
    passed: bool
    value: float | None
    threshold: float | None
    message: str
    severity: Severity
    stage: Stage

    @property
    def is_gate(self) -> bool:
        return self.severity is Severity.GATE


CHECKS: dict[str, Check] = {}  # by name: those of every module that has been imported


@dataclass(frozen=True)
class Check:
    """A question that a run asks of its data or its price. To define one is to register it."""

    name: str
    asks: str
    severity: Severity = Severity.FLAG  # at its worst
    stage: Stage = Stage.TRAINING

    def __post_init__(self) -> None:
        CHECKS[self.name] = self

    def result(
        self,
        model: str,
        passed: bool,
        value: float | None,
        threshold: float | None,
        message: str,
        severity: Severity | None = None,
    ) -> CheckResult:
        """What the check found for `model`. Give a `severity` for a failure that is less than its worst."""
        own = self.severity if severity is None else severity
        return CheckResult(model, self.name, bool(passed), value, threshold, message, own, self.stage)

    def none_of(self, model: str, found: Sequence[str], clear: str, flagged: str) -> CheckResult:
        """A result that passes when nothing is found. `flagged` follows the list of what was."""
        return self.result(model, not found, len(found), 0, f"{listed(found)}: {flagged}" if found else clear)

    def by_model(
        self, table: pl.DataFrame, flagged: str, label: pl.Expr, clear: str, advice: str
    ) -> list[CheckResult]:
        """A result for each model in `table`, which lists the `label` of each row where `flagged` is true."""
        results = []
        for rows in table.partition_by("model") if table.height else []:
            found = rows.filter(flagged).select(label).to_series().unique(maintain_order=True).to_list()
            results.append(self.none_of(rows["model"][0], found, clear, advice))
        return results


def weighed(check: Check, model: str, stake: float, message: str) -> CheckResult:
    """The result for a doubt that only the user can settle, and that is worth `stake` of the whole price."""
    if MATERIAL_SHARE < stake <= STOPPING_SHARE:
        return check.result(model, False, stake, MATERIAL_SHARE, message, Severity.MATERIAL)
    return check.result(model, stake <= STOPPING_SHARE, stake, STOPPING_SHARE, message)


@dataclass(frozen=True)
class Note:
    """Something that a reader should know of a run, and which asks for no decision."""

    model: str
    topic: str
    message: str
    value: float | None = None
    stage: Stage = Stage.TRAINING


Finding = CheckResult | Note


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def misses(move: float) -> str:
    """In words, how far out a price is that should be multiplied by `move`.

    >>> misses(1.25), misses(0.8)
    ('is 20% too low', 'is 25% too high')
    """
    return f"is {abs(1 / move - 1):.0%} too {'low' if move > 1 else 'high'}"


def validation_log(checks: Iterable[CheckResult]) -> pl.DataFrame:
    log = pl.DataFrame([vars(check) | {"is_gate": check.is_gate} for check in checks], schema=_SCHEMA)
    return log.with_columns(position=pl.int_range(log.height, dtype=pl.Int64))


def enforce_log(log: pl.DataFrame) -> None:
    """Raise GateError, carrying the whole log, if a gate in it failed."""
    if failed := log.filter("is_gate", ~pl.col("passed"))["check", "model", "message"].rows():
        lines = (f"The {check} gate failed for {model}. {message}" for check, model, message in failed)
        raise GateError("\n".join([*lines, NOTHING_PUBLISHED]), log)


def enforce(checks: Iterable[CheckResult]) -> None:
    enforce_log(validation_log(checks))
