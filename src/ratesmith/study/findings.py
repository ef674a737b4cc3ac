"""What a step of the study hands back: rows of the result tables, and checks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from ratesmith.checks import Check, enforce, validation_log
from ratesmith.study.results import SCHEMAS, result_table


@dataclass(frozen=True, eq=False)
class Findings:
    """Checks, and parts of result tables, each with the name of its table. Findings add up, in order."""

    checks: tuple[Check, ...] = ()
    parts: tuple[tuple[str, pl.DataFrame], ...] = ()

    @classmethod
    def of(cls, checks: Iterable[Check] = (), **tables: pl.DataFrame) -> Findings:
        return cls(tuple(checks), tuple(tables.items()))

    def __add__(self, other: Findings) -> Findings:
        return Findings(self.checks + other.checks, self.parts + other.parts)

    def gated(self) -> Findings:
        """These findings, if no gate among them failed. Otherwise GateError, with the log of every check."""
        enforce(self.checks)
        return self

    def table(self, name: str) -> pl.DataFrame:
        """One result table, empty if no step added to it."""
        parts = [*self.parts, ("validation_log", validation_log(self.checks))]
        return result_table(name, (part for n, part in parts if n == name))

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: self.table(name) for name in SCHEMAS}
