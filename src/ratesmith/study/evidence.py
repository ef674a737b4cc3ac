"""The tables and checks of a study, as its steps gather them."""

from __future__ import annotations

from dataclasses import dataclass, field

import polars as pl

from ratesmith.checks import Check, none_of, validation_log
from ratesmith.study.results import SCHEMAS, result_table


@dataclass(frozen=True, eq=False)
class Evidence:
    checks: list[Check] = field(default_factory=list)
    parts: dict[str, list[pl.DataFrame]] = field(default_factory=dict)

    def add(self, **tables: pl.DataFrame) -> None:
        for name, table in tables.items():
            self.parts.setdefault(name, []).append(table)

    def table(self, name: str) -> pl.DataFrame:
        parts = [validation_log(self.checks)] if name == "validation_log" else self.parts.get(name, [])
        return result_table(name, parts)

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: self.table(name) for name in SCHEMAS}

    def flag(self, name: str, flagged: str, label: pl.Expr, clear: str, advice: str) -> None:
        """Log a check for each model in the table `name`, which lists the rows where `flagged` is true."""
        for (model,), rows in self.table(name).group_by("model", maintain_order=True):
            found = rows.filter(flagged).select(label).to_series().unique(maintain_order=True).to_list()
            self.checks.append(none_of(str(model), name, found, clear, advice))
