"""The claims table: read its rows, and combine those of one claim.

A row may be a claim, a transaction or a valuation. `ClaimsTable.mark` keeps every row, and so the whole
history of each claim. `ClaimsTable.settle` then says which rows stand, and `whole_claims` adds those up.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.config.data import Claims, Derived
from ratesmith.config.section import fold_name, name_words
from ratesmith.data.book.periods import grain_of, ordinal_of
from ratesmith.data.book.rows import PERIOD, UNVALUED, Sums
from ratesmith.data.prepare import contract, history, peril_columns, reconcile
from ratesmith.data.prepare.columns import TypedColumns, absent_columns, describe_absent
from ratesmith.data.prepare.contract import TOTALS_ROWS
from ratesmith.data.prepare.reconcile import measure_claims
from ratesmith.data.prepare.slips import tally_copies
from ratesmith.data.prepare.working_columns import (
    AMOUNT,
    AS_AT,
    CLAIM,
    FAULTS,
    JOIN,
    LOSS_DATE,
    OUTCOME,
    PERIL,
    PLACE,
    POLICY,
    WANTED,
    leave_out,
    loosely,
)
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED

_CLIPPED = "_clipped"  # Float64: how far a derived clip moved the amount
_PART = "_part"  # String: the values of the filtered columns, which tell the parts of a claim apart
MONEY_DECIMALS = 6  # kept in a sum, so that payments which cancel leave 0 and not 1e-13

_THING = r"(claims?|clm|loss|incident|accident|case|file|sinistre|siniestro|sinistro|schaden|schade|dossier)"
_LABEL = r"(id|identifier|ref|reference|key|no|nr|nb|nbr|num|number|numero|nummer)"
_REFERENCE = rf"{_THING} ?{_LABEL}|{_LABEL} ?{_THING}|claim|id|ref|reference"
_SURELY_OF_A_CLAIM = rf"{_THING} ?(id|ref|key)|(id|ref) ?{_THING}"
_MAY_BE_A_COUNT = r"^[0-9]{1,2}$"


def looks_like_a_reference(column: str) -> bool:
    """Whether a column's name is one that a claim reference might have."""
    return bool(re.fullmatch(_REFERENCE, name_words(column)))


def repeats_a_reference(name: str, values: pl.Expr, key: pl.Expr) -> pl.Expr:
    """The rows that share a value with another row of their policy, in a column that may be a reference.

    `claim_nb` may be a count, and `id` may be the policy's. Either would be the same on all of a policy's
    rows, so there a repeat counts only if the policy has other values too.
    """
    words = name_words(name)
    sure = pl.lit(bool(re.match(_SURELY_OF_A_CLAIM, words)))
    if re.search(_THING, words):
        sure |= ~values.str.contains(_MAY_BE_A_COUNT)
    varies = values.drop_nulls().n_unique().over(key) > 1
    return key.is_not_null() & values.is_not_null() & (pl.len().over(key, values) > 1) & (sure | varies)


@dataclass(frozen=True)
class ClaimsTable:
    """How to read the claims. `keys` maps each key column of the policies to its match among the claims."""

    config: Config
    columns: tuple[str, ...]
    derived: dict[str, Derived]
    keys: dict[str, str]
    amount: str | None

    @classmethod
    def of(cls, config: Config, columns: Sequence[str]) -> Self:
        roles, settings = config.columns, config.data.claims
        derived = {
            n: rule for n, rule in config.derived.items() if not absent_columns([n], config.derived, columns)
        }
        keys = dict(settings.keys)
        if not keys:
            if roles.policy_id is None:
                raise ConfigError(
                    "A claims table needs keys to join on. Set columns.policy_id, or list data.claims.keys."
                )
            keys = {roles.policy_id: roles.policy_id}
            by_term = roles.has_terms and settings.loss_date
            if roles.period and not by_term and not absent_columns([roles.period], derived, columns):
                keys[roles.period] = roles.period
        return cls(config, tuple(columns), derived, keys, settings.amount or roles.incurred)

    @property
    def settings(self) -> Claims:
        return self.config.data.claims

    @property
    def needed(self) -> list[str]:
        """The columns that the config asks of this table."""
        settings = self.settings
        kinds = peril_columns.claim_columns(self.config)
        roles = (self.amount, settings.claim_id, settings.as_at, settings.loss_date)
        return [*self.keys.values(), *filter(None, roles), *settings.keep, *settings.drop, *kinds]

    @property
    def references(self) -> dict[str, str]:
        """The columns that must not repeat if each row is one claim, by the name of their working column."""
        settings, used = self.settings, set(map(fold_name, self.needed))
        if settings.claim_id:
            return {CLAIM: settings.claim_id} if settings.rows in (None, "claims") else {}
        suspects = [c for c in self.columns if looks_like_a_reference(c) and fold_name(c) not in used]
        return {} if settings.rows else {f"_reference_{n}": name for n, name in enumerate(suspects)}

    @property
    def absent(self) -> list[str]:
        """A message for each column that is needed and that the claims lack."""
        absent = absent_columns(self.needed, self.derived, self.columns)
        lines = describe_absent(absent, self.columns, "The claims table")
        return [*lines, "Name its columns under data.claims, as in keys and amount."] if lines else []

    @property
    def schema(self) -> pl.Schema:
        """The columns that `mark` gives."""
        text = dict.fromkeys(
            [JOIN, POLICY, CLAIM, PERIL, *self.references, _PART, OUTCOME, FAULTS], pl.String()
        )
        numbers = dict.fromkeys([AMOUNT, UNVALUED, _CLIPPED], pl.Float64())
        whole = dict.fromkeys([PERIOD, PLACE, TOTALS_ROWS], pl.Int64())
        return pl.Schema({**text, **numbers, **whole, AS_AT: pl.Date(), LOSS_DATE: pl.Date()})

    def _period(self, typed: TypedColumns) -> pl.Expr:
        """Each claim's period, where its own row gives one."""
        if key := self.keys.get(self.config.columns.period or ""):
            return pl.lit(typed.unchecked().period(key))
        return ordinal_of(pl.col(LOSS_DATE), grain_of(self.config))

    def mark(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Type, filter and check one batch, giving `schema`. An empty amount is 0, and is noted."""
        settings = self.settings
        typed = TypedColumns(rows, self.derived, self.config.data, filter(None, [self.amount]))
        place, _ = contract.place_column(self.columns)
        amount = typed.amount(self.amount) if self.amount else typed.constant(0, pl.Float64)
        marked = pl.DataFrame({JOIN: typed.key(self.keys.values()), AMOUNT: amount.fill_null(0)})
        for column, name, read, dtype in (
            (CLAIM, settings.claim_id, typed.category, pl.String),
            (AS_AT, settings.as_at, typed.moment, pl.Date),
            (LOSS_DATE, settings.loss_date, typed.date, pl.Date),
        ):
            values = typed.required(name, read(name)) if name else typed.constant(None, dtype)
            marked = marked.with_columns(values.alias(column))
        filtered = [*settings.keep, *settings.drop, *peril_columns.claim_columns(self.config)]
        marks = {
            **{column: typed.category(name) for column, name in self.references.items()},
            UNVALUED: amount.is_null(),
            _CLIPPED: typed.clipped.get(self.amount or "", 0.0),
            _PART: typed.key(filtered) if filtered else None,
            PLACE: rows.get_column(place) if place else None,
            TOTALS_ROWS: rows.get_column(TOTALS_ROWS, default=None),
            POLICY: typed.category(next(iter(self.keys.values()))),
            PERIOD: self._period(typed),
            OUTCOME: typed.left_out(settings),
            # After the filters, which spare a faulty row.
            PERIL: peril_columns.peril_of_claims(typed, self.config),
            JOIN: loosely(pl.col(JOIN)) if settings.match == "loose" else pl.col(JOIN),
        }
        marked = marked.with_columns(**marks, **{FAULTS: contract.faults_by_row(typed.faults)})
        return self._as_it_stood(self._without_events(marked.select(list(self.schema)).cast(self.schema)))

    def _without_events(self, marked: pl.DataFrame) -> pl.DataFrame:
        """Leave out each claim that was lost during one of its peril's catastrophes."""
        during = [
            (pl.col(PERIL).fill_null(UNNAMED) == peril)
            & pl.col(LOSS_DATE).is_between(event.first, event.last)
            for peril in self.config.peril_names
            if (catastrophes := self.config.projection_of(peril).catastrophes)
            for event in catastrophes.events
        ]
        return leave_out(marked, pl.any_horizontal(False, *during), reconcile.IN_CATASTROPHES)

    def _as_it_stood(self, marked: pl.DataFrame) -> pl.DataFrame:
        """Leave out each row that is dated after the valuation, and let it supersede no other."""
        if (day := self.config.projection.valued_at) is None:
            return marked
        late = (pl.max_horizontal(AS_AT, LOSS_DATE) > day).fill_null(False)
        outcome = pl.when(late).then(pl.lit(reconcile.AFTER_THE_VALUATION)).otherwise(OUTCOME)
        return marked.with_columns(outcome.alias(OUTCOME), pl.when(~late).then(pl.col(AS_AT, PERIL)))

    def _valued_on(self, marked: pl.DataFrame) -> pl.Expr:
        """The date of the valuation that stands, for each row.

        A claim that was ever valued under two perils at once has a part in each, and each part's latest
        stands. Any other claim whose peril changes was reclassified.
        """
        latest = pl.col(AS_AT).max()
        if not self.config.perils:
            return latest.over(JOIN, CLAIM)
        at_once = marked.select(JOIN, CLAIM, _perils=pl.col(PERIL).n_unique().over(JOIN, CLAIM, AS_AT))
        has_parts = at_once.select(pl.col("_perils").max().over(JOIN, CLAIM) > 1).to_series()
        return pl.when(has_parts).then(latest.over(JOIN, CLAIM, PERIL)).otherwise(latest.over(JOIN, CLAIM))

    def settle(self, marked: pl.DataFrame) -> pl.DataFrame:
        """Give an OUTCOME to each row that does not stand. `marked` holds every row of its claims."""
        settings, claim = self.settings, (JOIN, CLAIM)
        if settings.rows == "valuations":
            # Before the filters, so that dropping repudiated claims does not revive an earlier valuation.
            earlier = pl.col(AS_AT) < self._valued_on(marked)
            superseded = pl.when(earlier & pl.col(CLAIM).is_not_null()).then(pl.lit(reconcile.SUPERSEDED))
            marked = marked.with_columns(pl.coalesce(superseded, OUTCOME).alias(OUTCOME))
            dated = pl.col(CLAIM).is_not_null() & pl.col(AS_AT).is_not_null()
            tied = dated & (pl.len().over(*claim, AS_AT, _PART) > 1)
            marked = contract.with_fault(
                marked, tied, str(settings.claim_id), contract.TIED_VALUATIONS, pl.col(CLAIM)
            )
        within = pl.col(JOIN) + pl.col(PERIL).fill_null("")  # one loss may give a claim under each peril
        for column, name in self.references.items():
            repeats = repeats_a_reference(
                "claim_id" if column == CLAIM else name, pl.when(WANTED).then(column), within
            )
            marked = contract.with_fault(marked, repeats, name, contract.REPEATED_CLAIM, pl.col(column))
        marked = marked.with_columns(pl.when(WANTED).then(FAULTS).alias(FAULTS))
        # Part of a claim's cost would be a wrong cost, so one faulty row sets the whole claim aside.
        faulty = pl.col(FAULTS).is_not_null()
        spoiled = faulty | (faulty.any().over(claim) & pl.col(CLAIM).is_not_null())
        return leave_out(marked, spoiled, reconcile.CLAIMS_QUARANTINED)

    def whole_claims(self, settled: pl.DataFrame) -> pl.DataFrame:
        """One row for each claim that stands, with its whole cost and the details of its latest row."""
        standing = settled.filter(WANTED).select(
            JOIN, CLAIM, PERIL, PERIOD, AS_AT, LOSS_DATE, AMOUNT, UNVALUED
        )
        if self.settings.rows in (None, "claims"):
            return standing
        # Sorted, so that neither the latest row nor the sum depends on the order of the table.
        rows = standing.sort(AS_AT, LOSS_DATE, AMOUNT).group_by(JOIN, CLAIM, PERIL, maintain_order=True)
        cost = pl.col(AMOUNT).sum().round(MONEY_DECIMALS)
        return rows.agg(pl.col(PERIOD, AS_AT, LOSS_DATE).last(), cost, pl.col(UNVALUED).min())

    def movements(self, marked: pl.DataFrame, settled: pl.DataFrame) -> pl.DataFrame | None:
        """Each change in the claims, from their rows before and after `settle`, if a history is kept."""
        if not any(map(self.config.keeps_history, self.config.peril_names)):
            return None
        if self.settings.rows != "valuations":
            return history.of_transactions(settled.filter(WANTED), are_claims=self.settings.rows == "claims")
        aside = settled.filter(pl.col(OUTCOME) == reconcile.CLAIMS_QUARANTINED)
        sound = marked.drop_nulls(AS_AT).remove(WANTED & pl.col(FAULTS).is_not_null())
        # Only the valuation that stands was checked for repeats.
        once = sound.sort(AMOUNT).unique([JOIN, CLAIM, AS_AT, _PART], keep="last")
        return history.of_valuations(once.join(aside, on=[JOIN, CLAIM], how="anti"))


def tally_claims(settled: pl.DataFrame, whole: pl.DataFrame) -> Sums:
    """The reconciliation's steps from the rows of the claims table to whole claims."""
    clipped = np.array([0, 0, 0, settled[_CLIPPED].filter(settled[_CLIPPED].is_finite()).sum()], float)
    totals_rows = np.array([0, 0, settled[TOTALS_ROWS].sum(), 0], float)
    combined = whole.height - settled[OUTCOME].null_count()
    return {
        reconcile.CLAIMS_TABLE: measure_claims(settled) - clipped + totals_rows,
        reconcile.CLAIMS_TOTALS: -totals_rows,
        "claims clipped": clipped,
        **tally_copies(settled),
        reconcile.COMBINED: np.array([0, 0, combined, 0], float),
        **{str(step): -measure_claims(part) for (step,), part in settled.filter(~WANTED).group_by(OUTCOME)},
    }
