"""The rules that prepare a book, as functions of one batch of rows.

Spark's executors and a laptop call the same functions, so both give the same book.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from ratesmith.book import contract, reconcile
from ratesmith.book.claims import COPIES, FOUND, JOIN, OUTCOME, ClaimsTable, join_key, total_amounts
from ratesmith.book.columns import TypedColumns, absent_columns, describe_absent, is_among
from ratesmith.book.contract import FAULTS
from ratesmith.book.keys import hash_rows
from ratesmith.book.reconcile import measure
from ratesmith.book.rows import AMOUNTS, CLAIMS, EXPOSURE, INCUMBENT, INCURRED, KEY, PERIOD, Totals
from ratesmith.config import Config
from ratesmith.errors import DataError

_CLIPPED = {name: f"_clipped{name}" for name in (EXPOSURE, CLAIMS, INCURRED)}


def type_factor(typed: TypedColumns, name: str, config: Config) -> pl.Series:
    return (typed.number(name) if config.factors[name].numeric else typed.category(name)).alias(name)


@dataclass(frozen=True)
class Preparation:
    """How one policy table, with or without a claims table, becomes a prepared book. It pickles.

    `mark` each batch of policies; join the claims, if any; then `tally`, `quarantined` and `prepared`
    each read batches of the result, and `conclude` stops the run or gives the reconciliation.
    """

    config: Config
    columns: tuple[str, ...]
    claims: ClaimsTable | None = None

    @classmethod
    def of(cls, config: Config, columns: Sequence[str], claim_columns: Sequence[str] | None = None) -> Self:
        return cls(
            config, tuple(columns), None if claim_columns is None else ClaimsTable.of(config, claim_columns)
        )

    def _has(self, name: str | None) -> bool:
        return name is not None and not absent_columns([name], self.config.derived, self.columns)

    @property
    def counts_claim_rows(self) -> bool:
        by_choice = self.config.data.claims.count_from == "claims"
        return self.claims is not None and (by_choice or not self._has(self.config.columns.claim_count))

    @property
    def _incumbent(self) -> dict[str, str]:
        named = {column: getattr(self.config.review.incumbent, model) for model, column in INCUMBENT.items()}
        return {column: name for column, name in named.items() if name}

    @property
    def absent(self) -> list[str]:
        """A message for each column that is needed and missing."""
        config, roles = self.config, self.config.columns
        outcomes = list(self.claims.keys) if self.claims else [roles.claim_count, roles.incurred]
        names = [roles.policy_id, roles.period, roles.exposure, *outcomes, *config.factors, *config.protected]
        names += [*config.data.keep, *config.data.drop, *self._incumbent.values()]
        absent = absent_columns(filter(None, names), config.derived, self.columns)
        return describe_absent(absent, self.columns) + (self.claims.absent if self.claims else [])

    @property
    def schema(self) -> pl.Schema:
        """The columns of the prepared book."""
        config = self.config
        schema = pl.Schema({KEY: pl.Int64, PERIOD: pl.Int64, EXPOSURE: pl.Float64, CLAIMS: pl.Float64})
        if config.columns.incurred:
            schema[INCURRED] = pl.Float64
            if self.claims:
                schema[AMOUNTS] = pl.List(pl.Float64)
        schema.update(dict.fromkeys(self._incumbent, pl.Float64()))
        schema.update(
            {name: pl.Float64() if f.numeric else pl.String() for name, f in config.factors.items()}
        )
        schema.update(dict.fromkeys(config.protected, pl.String()))
        return schema

    @property
    def marked_schema(self) -> pl.Schema:
        """The columns that `mark` gives."""
        kept = {name: dtype for name, dtype in self.schema.items() if name not in (KEY, AMOUNTS)}
        numbers = dict.fromkeys([INCURRED, *_CLIPPED.values()], pl.Float64())
        text = dict.fromkeys(["_policy", JOIN, OUTCOME, FAULTS], pl.String())
        return pl.Schema({**kept, **numbers, "_line": pl.Int64(), **text})

    @property
    def twin_order(self) -> list[str]:
        """With no policy id, the order in which rows that share a key are numbered. Else empty."""
        if self.config.columns.policy_id:
            return []
        return [name for name in self.schema if name not in (KEY, PERIOD, EXPOSURE, *self.config.factors)]

    def _measures(self, typed: TypedColumns) -> dict[str, pl.Series]:
        roles = self.config.columns
        exposure = typed.required(roles.exposure, typed.number(roles.exposure))
        typed.note(roles.exposure, contract.NEGATIVE, exposure < 0)
        # What the claims table replaces is read only to reconcile it, so its faults do not count.
        unchecked = typed.unchecked()
        counter, coster = unchecked if self.counts_claim_rows else typed, unchecked if self.claims else typed
        counts = counter.required(roles.claim_count, counter.amount(roles.claim_count))
        counter.note(roles.claim_count, contract.NEGATIVE, counts < 0)
        counter.note(roles.claim_count, contract.FRACTIONAL, counts != counts.floor())
        costs = coster.amount(roles.incurred) if roles.incurred else typed.constant(0, pl.Float64)
        measures = {EXPOSURE: exposure, CLAIMS: counts, INCURRED: costs.fill_null(0)}
        for column, name in zip(
            _CLIPPED.values(), (roles.exposure, roles.claim_count, roles.incurred), strict=True
        ):
            measures[column] = (unchecked.clipped | typed.clipped).get(
                name or "", typed.constant(0, pl.Float64)
            )
        for column, name in self._incumbent.items():
            measures[column] = typed.required(name, typed.number(name))
            typed.note(name, contract.NOT_POSITIVE, measures[column] <= 0)
        return measures

    def _filtered(self, typed: TypedColumns) -> pl.Expr:
        """The first filter that leaves each row out. A row whose value is unreadable is a fault instead."""
        data, period = self.config.data, pl.col(PERIOD)
        steps: list[pl.Expr] = [pl.lit(None, pl.String)]
        if data.periods.first is not None:
            steps.append(pl.when(period < data.periods.first).then(pl.lit(reconcile.OUTSIDE_PERIODS)))
        if data.periods.last is not None:
            steps.append(pl.when(period > data.periods.last).then(pl.lit(reconcile.OUTSIDE_PERIODS)))
        for action, filters in (("keep", data.keep), ("drop", data.drop)):
            for name, values in filters.items():
                left_out = (is_among(typed.category(name), values) == (action == "drop")) & ~typed.spoiled(
                    name
                )
                steps.append(pl.when(left_out).then(pl.lit(reconcile.filter_step(action, name))))
        return pl.coalesce(steps)

    def mark(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Type, derive, filter and check one batch. Every row stays, marked with what is to become of it."""
        config, roles = self.config, self.config.columns
        typed = TypedColumns(rows, config.derived, config.data)
        place, _ = contract.place_column(self.columns)
        nothing = typed.constant(None, pl.String)
        period = typed.required(roles.period, typed.year(roles.period)) if roles.period else None
        marked = pl.DataFrame(
            {
                PERIOD: typed.constant(0, pl.Int64) if period is None else period,
                **self._measures(typed),
                **{name: type_factor(typed, name, config) for name in config.factors},
                **{name: typed.category(name) for name in config.protected},
                "_line": rows.get_column(place) if place else nothing,
                "_policy": typed.category(roles.policy_id) if roles.policy_id else nothing,
                JOIN: join_key(typed, self.claims.keys) if self.claims else nothing,
            }
        )
        # A row with no exposure is not modelled, so nothing else about it needs to be right.
        unexposed = pl.when(pl.col(EXPOSURE) == 0).then(pl.lit(reconcile.NO_EXPOSURE))
        marked = marked.with_columns(pl.coalesce(self._filtered(typed), unexposed).alias(OUTCOME))
        faults = pl.when(pl.col(OUTCOME).is_null()).then(contract.faults_by_row(typed.faults))
        schema = self.marked_schema
        return marked.with_columns(faults.alias(FAULTS)).select(list(schema)).cast(schema)

    def _settle(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Take counts and costs from any claims, and decide each row's outcome."""
        outcome = pl.col(OUTCOME)
        if self.claims:
            repeats = outcome.is_null() & (pl.col(COPIES) > 1) & pl.col(JOIN).is_not_null()
            repeat = contract.fault_text(" + ".join(self.claims.keys), contract.REPEATED, pl.col(JOIN))
            if rows.select(repeats.any()).item():
                rows = rows.with_columns(contract.add_fault(pl.col(FAULTS), pl.when(repeats).then(repeat)))
            found = pl.col(FOUND)
            rows = rows.with_columns(*total_amounts(rows[AMOUNTS])).with_columns(
                (found if self.counts_claim_rows else pl.col(CLAIMS)).alias(CLAIMS),
                _miscounted=found != pl.col(CLAIMS),
            )
        claimed = (pl.col(CLAIMS).fill_null(0) != 0) | (pl.col(INCURRED) != 0)
        return rows.with_columns(
            pl.when(pl.col(FAULTS).is_not_null())
            .then(pl.lit(reconcile.QUARANTINED))
            .when((outcome == reconcile.NO_EXPOSURE) & claimed)
            .then(pl.lit(reconcile.CLAIMS_WITHOUT_EXPOSURE))
            .otherwise(outcome)
            .alias(OUTCOME)
        )

    def tally(self, rows: pl.DataFrame) -> Totals:
        """One joined batch's part of the reconciliation."""
        notes = reconcile.NOTES | (reconcile.COST_NOTES if self.config.columns.incurred else {})
        clipped = np.array(
            [0, *(rows[name].filter(rows[name].is_finite()).sum() for name in _CLIPPED.values())]
        )
        totals = {"source": measure(rows) - clipped, "clipped": clipped}
        settled = self._settle(rows)
        if self.claims:
            notes |= reconcile.COUNT_NOTES
            matched = np.array([0, 0, settled[FOUND].sum(), settled[INCURRED].sum()], float)
            unused = rows[CLAIMS].sum() if self.counts_claim_rows else matched[2]
            totals |= {
                "matched": matched,
                "in both tables": -np.array([0, 0, unused, rows[INCURRED].sum()], float),
            }
        settled = settled.select(
            OUTCOME, EXPOSURE, CLAIMS, INCURRED, *(["_miscounted"] if self.claims else [])
        )
        for (step,), part in settled.filter(pl.col(OUTCOME).is_not_null()).group_by(OUTCOME):
            totals[str(step)] = -measure(part)
        kept = settled.filter(pl.col(OUTCOME).is_null())
        totals |= {f"of which {name}": measure(kept.filter(applies)) for name, (applies, _) in notes.items()}
        return totals | {reconcile.PREPARED: measure(kept)}

    def quarantined(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The faults in one joined batch, in contract.QUARANTINE_SCHEMA."""
        suspect = pl.col(FAULTS).is_not_null() | ((pl.col(COPIES) > 1) if self.claims else False)
        return contract.list_faults(self._settle(rows.filter(suspect)), "policies")

    def prepared(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows of one joined batch that are modelled, in `schema`. Twins are not yet numbered."""
        kept = self._settle(rows).filter(pl.col(OUTCOME).is_null())
        anonymous = kept["_policy"].is_null()
        keys = hash_rows([kept["_policy"]])
        if anonymous.any():
            contents = hash_rows([kept[name] for name in (*sorted(self.config.factors), PERIOD, EXPOSURE)])
            keys = contents.zip_with(anonymous, keys)
        return kept.with_columns(keys).select(list(self.schema))

    def conclude(self, totals: Totals, faults: pl.DataFrame) -> pl.DataFrame:
        """Raise one DataError that holds every fault, or give the reconciliation.

        `totals` combines every `tally`. `faults` stacks every batch's quarantined rows, of policies and of
        claims, or just their contract.first_faults.
        """
        rows = int(totals["source"][0]) if "source" in totals else 0
        claims = int(totals["claims table"][2]) if "claims table" in totals else 0
        left = int(totals[reconcile.PREPARED][0]) if rows else 0
        lines = self.absent
        if faults.height and (lines or not left or self.config.data.on_invalid == "stop"):
            examples = contract.first_faults(faults)
            lines += contract.describe_faults(
                examples, "policies", rows, contract.place_column(self.columns)[1]
            )
            if self.claims:
                unit = contract.place_column(self.claims.columns)[1]
                lines += contract.describe_faults(examples, "claims", claims, unit)
            or_else = ", or set data.on_invalid: quarantine to set them aside"
            lines.append(f"Correct them{or_else if self.config.data.on_invalid == 'stop' else ''}.")
        elif lines:
            lines.append("Correct the name in the config, or add the column.")
        elif not rows:
            lines.append("The data has no rows. Check that it is the right file or table.")
        elif self.claims and not totals["matched"][2]:
            lines.append(
                f"None of the {claims:,} claims matches a policy on {', '.join(self.claims.keys)}. "
                "Check data.claims.keys, and that both tables spell the keys alike."
            )
        if lines:
            raise DataError("\n".join(lines))
        table = reconcile.reconciliation(totals, self.config, self.counts_claim_rows)
        if not left:
            steps = ", ".join(
                f"{step} ({-n:,})" for step, n in table.select("step", "n_rows").rows() if n < 0
            )
            raise DataError(f"All {rows:,} rows are left out: {steps}. Check the filters under data.")
        return table
