"""Cut a batch's terms, and give each piece its claims."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from ratesmith.config import Config
from ratesmith.data.book.rows import (
    CLAIMS,
    INCURRED,
    PERIOD,
    Sums,
    of_peril,
)
from ratesmith.data.prepare import contract, matching, reconcile, terms
from ratesmith.data.prepare.claims import ClaimsTable, measure_claims
from ratesmith.data.prepare.contract import FAULTS
from ratesmith.data.prepare.history import history_by_row
from ratesmith.data.prepare.loss_dates import tally_dates
from ratesmith.data.prepare.matching import FOUND
from ratesmith.data.prepare.policies import PolicyTable
from ratesmith.data.prepare.reconcile import MISCOUNTED
from ratesmith.data.prepare.working_columns import (
    INDEX,
    JOIN,
    OUTCOME,
    PERIL,
    WANTED,
)
from ratesmith.model_id import UNNAMED

CLAIMED = (pl.col(CLAIMS).fill_null(0) != 0) | (pl.col(INCURRED) != 0)


def cut(rows: pl.DataFrame, claimed: pl.Expr, config: Config) -> tuple[pl.DataFrame, Sums]:
    """Cut the terms. `claimed` picks the rows that have claims with no date."""
    if config.columns.cuts_terms:
        rows = terms.refuse_undated_claims(rows, claimed, config)
    pieces = terms.cut_terms(rows, config)
    added = np.array([pieces.height - rows.height, 0, 0, 0], float)
    counts_days = config.columns.exposure is None and config.data.end_date_is is None
    anniversaries = terms.tally_anniversaries(rows) if counts_days else {}
    return pieces, {reconcile.CUT: added, **terms.tally_overlaps(rows), **anniversaries}


@dataclass(frozen=True)
class Joining:
    """How the claims of a claims table find their policy rows."""

    config: Config
    policies: PolicyTable
    claims: ClaimsTable

    def _place(self, rows: pl.DataFrame, claims: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows, now faulty where a claim could not tell them apart, and the claims with their INDEX."""
        config = self.config
        if config.data.claims.loss_date and config.columns.has_terms:
            return rows, matching.place_by_term(rows, claims, list(config.factors))
        on = [JOIN, PERIOD] if config.data.claims.loss_date else [JOIN]
        if rows[JOIN].n_unique() < rows.height:
            repeats = WANTED & pl.col(JOIN).is_not_null() & (WANTED.sum().over(on) > 1)
            keys = " + ".join(self.claims.keys)
            rows = contract.with_fault(rows, repeats, keys, contract.REPEATED, pl.col(JOIN))
        return rows, matching.place_by_key(rows, claims, on)

    def join(
        self, rows: pl.DataFrame, claims: pl.DataFrame, moves: pl.DataFrame | None
    ) -> tuple[pl.DataFrame, Sums, pl.DataFrame]:
        """Give each row its whole `claims`, and any `moves` in them. Also returns totals, and stray keys."""
        config, counts_rows = self.config, self.policies.counts_claim_rows
        moves = None if moves is None else self._place(rows, moves)[1]
        rows, claims = self._place(rows, claims)
        lost = matching.unplaced(rows, claims, config)
        matched = measure_claims(claims.drop_nulls(INDEX))
        # With perils, the policy rows hold only the claims of those perils that the claims table lacks.
        unused = rows[CLAIMS].sum() if counts_rows else matched[2], rows[INCURRED].sum()
        totals = {str(step): -measure_claims(part) for (step,), part in lost.group_by(OUTCOME)}
        totals |= {
            "matched": matched,
            reconcile.IN_BOTH: -np.array([0, 0, *unused], float) * (not config.perils),
        }
        found = pl.Series(np.bincount(claims[INDEX].drop_nulls().to_numpy(), minlength=rows.height))
        rows = rows.with_columns(((pl.col(CLAIMS) != found) & (not config.perils)).alias(MISCOUNTED))
        if config.columns.has_terms:
            claimed = pl.lit(found > 0) if counts_rows else pl.lit(found > 0) | CLAIMED
            undated = claimed & (config.data.claims.loss_date is None)
            rows, cutting = cut(rows, undated | CLAIMED if config.perils else undated, config)
            claims, totals = terms.place_on_pieces(rows, claims), totals | cutting
        kept = rows.select(WANTED & pl.col(FAULTS).is_null()).to_series()
        totals |= tally_dates(rows, kept, claims, config)
        if moves is not None:
            rows = self._with_history(rows, moves)
        return self._with_claims(rows, claims), totals, matching.stray_keys(rows, lost)

    def _with_history(self, rows: pl.DataFrame, moves: pl.DataFrame) -> pl.DataFrame:
        """`rows`, whose terms are cut, with the placed `moves` of each peril that keeps a history."""
        config = self.config
        moves = terms.place_on_pieces(rows, moves) if config.columns.has_terms else moves
        for name in filter(config.keeps_history, config.peril_names):
            own = history_by_row(moves.filter(pl.col(PERIL).fill_null(UNNAMED) == name), rows.height)
            rows = rows.with_columns(column.alias(of_peril(column.name, name)) for column in own)
        return rows

    def _with_claims(self, rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
        """`rows`, with the placed `claims` of each: all together, or peril by peril."""
        if not self.config.perils:
            rows = rows.with_columns(*matching.claims_by_row(claims, rows.height))
            return rows.with_columns(
                pl.col(FOUND if self.policies.counts_claim_rows else CLAIMS).alias(CLAIMS)
            )
        for name in (name for name, peril in self.config.perils.items() if peril.claims):
            own = matching.claims_by_row(claims.filter(pl.col(PERIL) == name), rows.height)
            own = own.rename({FOUND: CLAIMS})
            rows = rows.with_columns(
                *(column.alias(of_peril(column.name, name)) for column in own),
                *(pl.col(total) + own[total] for total in (CLAIMS, INCURRED)),
            )
        return rows
